"""The closed forms and the grid solver, against the Riccati equations solved numerically."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxcred.models.counterparty.dynamics import affine, cev
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.numerics.scan import Grid

TIMES = np.array([0.01, 0.3, 1.0, 3.0, 30.0])
# initial, drift, reversion, volatility, common jump, own jump, own rate; then the common rate
POINTS = {
    "usual": [0.02, 0.01, 0.5, 0.3, 0.05, 0.1, 0.2, 0.5],
    "no volatility": [0.02, 0.01, 0.5, 0.0, 0.05, 0.1, 0.2, 0.5],
    "no reversion": [0.02, 0.01, 0.0, 0.3, 0.05, 0.1, 0.2, 0.5],
    "neither": [0.02, 0.001, 0.0, 0.0, 0.01, 2.0, 0.2, 0.5],
    "nearly neither": [0.02, 0.001, 1e-7, 1e-6, 1e-9, 0.3, 0.2, 0.5],
    "no jump sizes": [0.02, 0.01, 0.5, 0.3, 0.0, 0.0, 0.2, 0.5],
    "jump that cancels the volatility": [0.02, 0.01, 0.4, 0.1**0.5, 0.1, 0.1, 0.2, 0.5],
    "fast": [2.0, 1.0, 20.0, 3.0, 5.0, 1.0, 2.0, 3.0],
}


def integrate(slope, size):
    run = solve_ivp(
        slope, (0, 30), np.zeros(size, complex), "DOP853", TIMES, rtol=1e-12, atol=1e-14
    )
    return run.y


def solved_log_survival(point):
    initial, drift, reversion, volatility, common, own, own_rate, common_rate = point

    def slope(_, state):
        b = state[0]
        jumps = own_rate * (1 - 1 / (1 + own * b)) + common_rate * (1 - 1 / (1 + common * b))
        return [1 - reversion * b - volatility**2 * b**2 / 2, drift * b + jumps]

    loading, intercept = integrate(slope, 2)
    return -initial * loading - intercept


@jax.jit
def log_survival_and_slopes(point, direction):
    def value(point):
        return affine.log_survival(Intensity(*point[:7], None), TIMES, point[7])

    return value(point), *jax.jvp(jax.jacrev(value), (point,), (direction,))


@pytest.mark.slow
@pytest.mark.parametrize("name", POINTS)
def test_survival_and_two_of_its_derivatives_solve_the_riccati_equations(name):
    point, direction = np.array(POINTS[name]), np.linspace(0.5, 1.2, 8)

    def slopes_at(point):  # by complex steps, which have no cancellation
        return np.stack(
            [solved_log_survival(point + 1e-20j * e).imag / 1e-20 for e in np.eye(8)], 1
        )

    value, slopes, curvature = log_survival_and_slopes(point, direction)
    np.testing.assert_allclose(value, solved_log_survival(point).real, rtol=1e-9)
    np.testing.assert_allclose(slopes, slopes_at(point), rtol=1e-7, atol=1e-11)
    up, down = (slopes_at(point + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(curvature, (up - down) / 2e-6, rtol=1e-4, atol=1e-5)


def marshall_olkin(correlation, asymmetry=0.0):
    """The paper's (47), for sizes scaled to a mean of 1; and the chances that the code takes."""
    first, second = (1 - correlation) * (1 + np.array([asymmetry, -asymmetry])) / 2
    rates = np.array([first, second]) + correlation  # with γ₀ = 1

    def transform(weights):
        p, q = weights * rates
        top = (1 + p + q) * rates.prod() + p * q * correlation
        return top / ((1 + p + q) * (rates[0] + p) * (rates[1] + q))

    return transform, np.array([second, first])


def solved_densities(pair, common_rate, transform, shape=1):
    """H₂ and H₁, as complex-step slopes of the joint transform."""
    initial, drift, reversion, volatility, common, own, own_rate = np.array(pair).T

    def densities(end):
        def slope(_, state):
            b = state[:2] + end
            rise = (drift * b + own_rate * (1 - (1 + own * b / shape) ** -shape)).sum()
            return [
                *(1 - reversion * b - volatility**2 * b**2 / 2),
                rise + common_rate * (1 - transform(common * b)),
            ]

        state = integrate(slope, 3)
        return -np.exp(-initial @ (state[:2] + end[:, None]) - state[2]).imag / 1e-20

    return np.stack([densities(1e-20j * e) for e in np.eye(2)], 1)


def parties_of(*pair):
    return Intensity(*jnp.array(pair).T, None)


@pytest.mark.parametrize("law", [(0.0, 0.0), (0.6, -0.7), (1.0, 0.0)])
@pytest.mark.parametrize("other", ["no volatility", "neither", "no jump sizes", "fast"])
@pytest.mark.inner
def test_the_first_default_densities_solve_their_equations(other, law):
    transform, further = marshall_olkin(*law)
    pair = [0.2, 0.04, 0.6, 0.3, 0.4, 0.2, 0.4], POINTS[other][:7]
    found = jax.jit(affine.first_default_densities)(parties_of(*pair), 0.7, further, TIMES)
    np.testing.assert_allclose(found, solved_densities(pair, 0.7, transform), 1e-6, 1e-14)


@pytest.mark.slow
def test_gamma_jumps_give_the_densities_that_solve_their_equations():
    def transform(weights):
        return 0.6 * (1 + weights.sum() / 3) ** -3 + 0.4 * ((1 + weights / 3) ** -3).prod()

    pair = [0.2, 0.04, 0.6, 0.3, 0.8, 0.2, 0.4], [0.03, 0.01, 0.2, 0.4, 0.5, 0.1, 0.2]
    parties = parties_of(*pair)._replace(jump_shape=jnp.full(2, 3.0))
    found = jax.jit(affine.first_default_densities)(parties, 0.7, np.full(2, 0.2), TIMES)
    np.testing.assert_allclose(found, solved_densities(pair, 0.7, transform, 3), 1e-6, 1e-14)


@pytest.mark.inner
def test_the_grid_gives_the_same_densities_with_dependent_jumps():
    pair = [0.2, 0.04, 0.6, 0.3, 0.8, 0.2, 0.4], [0.03, 0.01, 0.2, 0.4, 0.5, 0.1, 0.2]
    grid, (transform, further) = Grid(np.linspace(0, 3, 97), 1), marshall_olkin(0.6, 0.8)
    found = jax.jit(cev.first_default_densities)(parties_of(*pair), 1.5, further, TIMES[:4], grid)
    np.testing.assert_allclose(found, solved_densities(pair, 1.5, transform)[:4], rtol=1e-3)


@pytest.mark.inner
def test_the_grid_gives_the_same_survival():
    @jax.jit
    def survival(point):
        names = Intensity(*point[:7, None], None)
        return cev.look_up(cev.survival_table(names, point[7], TIMES)[0], jnp.full(5, point[0]))

    for point in POINTS.values():
        expected = np.exp(solved_log_survival(point).real)
        np.testing.assert_allclose(survival(np.array(point)), expected, atol=1e-4)
