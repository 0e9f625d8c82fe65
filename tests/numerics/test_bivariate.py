import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

from jaxcred.numerics.bivariate import bivariate_normal_cdf

cdf = jax.jit(bivariate_normal_cdf)


def by_quadrature(x, y, correlation):
    """Adaptive quadrature of Sheppard's integral, in the angle from perfect correlation."""
    if correlation < 0:
        return norm.cdf(x) - by_quadrature(x, -y, -correlation)

    def density(angle):
        return np.exp(-((x - y) ** 2) / (2 * np.sin(angle) ** 2) - x * y / (1 + np.cos(angle)))

    end = np.arccos(correlation)
    breaks = end * np.logspace(-8, -1, 8)
    area = quad(density, 0, end, points=breaks, epsabs=1e-15, epsrel=1e-13, limit=200)[0]
    return norm.cdf(min(x, y)) - area / (2 * np.pi)


def test_it_matches_adaptive_quadrature_up_to_extreme_correlations():
    limits = [-7.0, -2.5, -0.3, 0.0, 0.001, 1.2, 4.0]
    correlations = [-1 + 1e-12, -0.9999, -0.8, -0.1, 0.0, 0.4, 0.93, 0.999999, 1 - 1e-12]
    points = np.array(list(itertools.product(limits, limits, correlations)))
    expected = [by_quadrature(*point) for point in points]
    np.testing.assert_allclose(cdf(*points.T), expected, rtol=0, atol=2e-15)
    with jax.enable_x64(False):
        single = points.astype(np.float32)
        inside = np.abs(single[:, 2]) < 1
        expected = [by_quadrature(*point) for point in single[inside].astype(float)]
        np.testing.assert_allclose(cdf(*single[inside].T), expected, rtol=0, atol=5e-7)


def test_the_edges_have_their_limits_and_finite_slopes():
    edges = [
        (0.3, -0.2, 1.0, norm.cdf(-0.2)),
        (0.3, 0.3, 1.0, norm.cdf(0.3)),
        (0.3, 0.2, -1.0, norm.cdf(0.3) - norm.cdf(-0.2)),
        (0.3, np.inf, 0.5, norm.cdf(0.3)),
        (-np.inf, 0.3, -0.5, 0.0),
        (np.inf, np.inf, 1.0, 1.0),
    ]
    *point, expected = np.array(edges).T
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cdf, (0, 1, 2))))(*point)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-15)
    assert np.isfinite(slopes).all()


def test_two_derivatives_inside_a_scan_match_central_differences():
    def squared(point):
        return jax.lax.map(lambda p: bivariate_normal_cdf(*p) ** 2, point[None])[0]

    def slope(function, point):
        return (
            np.array([function(point + h) - function(point - h) for h in 1e-4 * np.eye(3)]) / 2e-4
        )

    def reference(point):
        return by_quadrature(*point) ** 2

    both = jax.jit(lambda p: (jax.grad(squared)(p), jax.hessian(squared)(p)))
    for point in np.array([[0.4, 0.4, 0.0], [-0.5, 0.9, -0.7], [0.2, 0.1, 0.95]]):
        first, second = both(jnp.asarray(point))
        np.testing.assert_allclose(first, slope(reference, point), atol=1e-6)
        np.testing.assert_allclose(second, slope(lambda p: slope(reference, p), point), atol=1e-4)
