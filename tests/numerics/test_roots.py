import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred.numerics.roots import find_root


def test_roots_are_found_where_newton_alone_diverges_and_missing_ones_are_flagged():
    targets = jnp.array([-20.0, -10.0, 0.3, 7.0, 20.0])
    point, found = find_root(lambda x: jnp.arctan(5 * (x - targets)), jnp.zeros(5), -10, 10)
    np.testing.assert_allclose(point, [-10, -10, 0.3, 7, 10], atol=1e-14)
    assert found.tolist() == [False, True, True, True, False]


def test_second_derivatives_hold_inside_a_scan():
    def ninth_root(x):
        def cube_root(x, _):
            return find_root(lambda y: y**3 - x, 1.0, 0, 10).point, None

        return jax.lax.scan(cube_root, x, length=2)[0]

    assert jax.jit(jax.hessian(ninth_root))(2.0) == pytest.approx(-8 / 81 * 2 ** (1 / 9 - 2))


def test_a_root_in_a_scan_has_its_second_derivative_on_a_bound():
    def last_root(target):
        def step(_, target):
            return None, find_root(lambda x: jnp.expm1(x) - target, 0.0, 0.0, 5.0).point

        return jax.lax.scan(step, None, target[None])[1][0]

    bends = jax.jit(jax.vmap(jax.hessian(last_root)))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(bends, [-1.0, -0.25])  # of log(1 + target)
