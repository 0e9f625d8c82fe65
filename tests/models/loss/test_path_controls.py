"""A path trade's controls, against names that default independently."""

import numpy as np
import pytest
from checks import assert_agree

import jaxcred as jc


@pytest.mark.slow
def test_an_asian_and_its_greek_are_right_with_far_less_noise_than_plain_paths_give():
    names, rate, paths, plain_paths = 20, 2.5, 32_768, 400_000
    waits = np.random.default_rng(0).exponential(names, (plain_paths, names))

    def payoffs(rate):
        return np.maximum(np.maximum(1 - waits / rate, 0).sum(1) - 2, 0)

    def mean(values):
        return jc.Result(values.mean(), values.std() / plain_paths**0.5)

    model, trade = jc.LocalIntensity(names=names, rate=rate), jc.Asian(maturity=1.0, strike=2.0)
    method = jc.Particles(paths=paths, steps_per_year=100)
    risk = jc.greeks(model, trade, jc.Market(rate=0.0), method=method)
    assert_agree(risk.price, mean(payoffs(rate)))
    assert_agree(risk.model.rate, mean((payoffs(rate + 0.01) - payoffs(rate - 0.01)) / 0.02))
    assert risk.price.stderr < 0.5 * payoffs(rate).std() / paths**0.5
