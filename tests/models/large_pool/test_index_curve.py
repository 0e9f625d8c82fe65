"""The pool on an index curve, and with a drift of its own."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, central_difference
from scipy.stats import norm

import jaxcred as jc

MARKET = jc.Market(trade_date="2024-03-20", rate=0.04)
CURVE = jc.Spreads(names=["index"], maturities=["2Y", "1Y"], quoted=[[0.02, 0.012]])
SHAPE = {"scale": 0.2, "vol_of_vol": 0.4, "timescale": 0.02, "asset_loading": 0.5}
POOL = jc.LargePool(index_spreads=CURVE, volatility_loading=0.5, market_correlation=-0.5, **SHAPE)
AT_PAR = jc.Book([jc.Index(maturity="1Y", running=0.012), jc.Index(maturity="2Y", running=0.02)])
CLOSED, CLT = jc.Ergodic(over="all"), jc.CLT(paths=256, steps_per_year=16)


@pytest.mark.slow
def test_a_finite_pool_reprices_the_curve():
    method = jc.Firms(paths=4096, steps_per_year=16, firms=32)
    values = jc.price(POOL, AT_PAR, MARKET, method=method).details["trades"]
    assert_agree(values, 0.0)
    assert (values.stderr < 1e-3).all()


@pytest.mark.slow
def test_the_curve_is_repriced_and_greeks_to_it_match_a_bump_and_a_new_fit():
    def risk(model, attachment=0.03, detachment=0.07):
        strikes = {"attachment": attachment, "detachment": detachment}
        return jc.greeks(model, jc.Tranche(maturity="2Y", **strikes), MARKET, method=CLT)

    assert risk(POOL, 0.0, 1.0).price.details["par_spread"].value == pytest.approx(0.02, abs=1e-12)
    slopes = risk(POOL).model
    for slope, where, step in [
        (slopes.index_spreads.quoted.value[0, 0], lambda x: x.index_spreads.quoted, np.eye(2)[0]),
        (slopes.index_spreads.quoted.value[0, 1], lambda x: x.index_spreads.quoted, np.eye(2)[1]),
        (slopes.asset_loading.value, lambda x: x.asset_loading, 1.0),
    ]:
        bump = central_difference(lambda x: risk(x).price.value, POOL, where, 1e-6 * step)
        assert slope == pytest.approx(float(bump), rel=1e-5)
    with pytest.raises(jc.InputError, match="index's 2Y spread"):
        risk(
            dataclasses.replace(
                POOL, index_spreads=dataclasses.replace(CURVE, quoted=[[0.002, 0.012]])
            )
        )


@pytest.mark.slow
def test_conventional_spreads_give_the_standard_models_upfront():
    model, index = (
        dataclasses.replace(POOL, index_coupon=0.01),
        jc.Index(maturity="2Y", running=0.01),
    )
    standard = jc.price(jc.Hazard(quoted_spread=0.02), index, MARKET).value
    assert jc.price(model, index, MARKET, method=CLOSED).value == pytest.approx(float(standard))

    row = {"attachment": [0.0], "detachment": [1.0], "is_upfront": [False], "coupon": [0.01]}
    quotes = jc.Quotes(maturity=["2Y"], quoted=[0.02], is_conventional=[True], **row)
    start = jc.LargePool(barrier=-0.6, **SHAPE)
    fit = jc.calibrate(start, quotes, MARKET, free=["barrier"], method=CLOSED)
    assert abs(fit.errors[0]) < 1e-7
    found = jc.price(fit.model, index, MARKET, method=CLOSED).value
    assert found == pytest.approx(float(standard), abs=2e-7)
    for stated in ({"defaults": 2}, {"index_factor": 0.98}, {"loss": 0.01}):
        with pytest.raises(jc.InputError, match="has had defaults"):
            jc.calibrate(start, dataclasses.replace(quotes, **stated), MARKET)


class Tilt(eqx.Module):
    slope: float

    def __call__(self, state):
        return 0.03 - self.slope * jnp.exp(state)


@pytest.mark.slow
def test_a_drift_of_ones_own_matches_its_mean_and_the_nested_method():
    model = jc.LargePool(barrier=-0.2, drift_function=Tilt(0.1), **SHAPE | {"timescale": 0.002})
    call, market = jc.LossCall(maturity=1.0, strike=0.0), jc.Market(rate=0.0)
    spread = 0.2 * np.exp(0.4**2)
    threshold = (-0.2 - 0.03 + 0.1 * np.exp(0.4**2 / 2)) / spread
    risk = jc.greeks(model, call, market, method=jc.Ergodic(over="all", average="quadratic"))
    assert risk.price.value == pytest.approx(norm.cdf(threshold))
    slope = norm.pdf(threshold) * np.exp(0.4**2 / 2) / spread
    assert risk.model.drift_function.slope.value == pytest.approx(slope)
    nested = jc.price(
        model, call, market, method=jc.Nested(paths=2048, steps_per_year=512, inner=4)
    )
    assert_agree(nested, norm.cdf(threshold), within=2e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "barrier: is missing"),
        ({"barrier": -0.5, "index_spreads": CURVE}, "Keep one"),
        ({"barrier": -0.5, "index_coupon": 0.01}, "goes with index_spreads"),
    ],
)
def test_a_pool_has_exactly_one_level(keys, words):
    with pytest.raises(jc.InputError, match=words):
        jc.LargePool(**keys, **SHAPE)
