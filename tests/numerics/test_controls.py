"""Control variates, on a payoff whose mean and slope are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred.numerics.controls import Controls


@pytest.mark.inner
def test_controls_cut_the_noise_and_add_no_bias_even_on_few_paths():
    """U has the density a·uᵃ⁻¹, so E[Uⁿ] is a/(a + n). It is drawn at a = 1."""

    def estimate(power, drawn):
        weights = power * drawn ** (power - 1)
        controls = Controls.of(drawn[:, None], jnp.array([power / (power + 1)]))
        return controls.mean(drawn**4, weights)

    drawn = np.random.default_rng(0).uniform(size=(40_000, 24))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(1.0, drawn)
    for found, wanted in ((values, 1 / 5), (slopes, 4 / 25)):
        assert abs(found.mean() - wanted) < 4 * found.std() / len(found) ** 0.5
    assert values.std() < 0.7 * (drawn**4).mean(1).std()
