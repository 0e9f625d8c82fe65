import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred.numerics.recurrence import linear_steps


def by_hand(start, matrix, added):
    states = [start]
    for more in added:
        states.append(states[-1] @ matrix + more)
    return jnp.stack(states[1:])


@pytest.mark.parametrize("rows", [(), (2,)])
@pytest.mark.parametrize("moving", [(0,), (0, 1, 2)])
def test_two_derivatives_are_those_of_a_plain_loop(rows, moving):
    random = np.random.default_rng(0)
    inputs = [random.normal(size=shape) for shape in ((*rows, 3), (3, 3), (4, *rows, 3))]

    def derivatives(steps):
        def total(*inputs):
            return jnp.sin(steps(*inputs)).sum()

        both = jax.value_and_grad(total, moving), jax.hessian(total, moving)
        return jax.tree.leaves(jax.jit(lambda *x: [f(*x) for f in both])(*inputs))

    for found, expected in zip(derivatives(linear_steps), derivatives(by_hand), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)
