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
