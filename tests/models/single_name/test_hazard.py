import dataclasses

import jax
import numpy as np
import pytest
from checks import central_difference, compilations
from hypothesis import given
from hypothesis import strategies as st

import jaxcred as jc

MARKET = jc.Market(trade_date="2024-03-01", rate=0.03)
SPREADS = jc.Spreads(
    names=["Ash", "Birch", "Cedar"],
    maturities=["5Y", "1Y", "3Y"],
    quoted=[[0.012, 0.004, 0.008], [0.09, 0.15, np.nan], [0.02, 0.01, 0.016]],
    recovery=[0.4, 0.25, 0.3],
)
MODEL = jc.Hazard(spreads=SPREADS)
TRADE = jc.CDS(maturity="4Y", running=0.01, upfront=0.02, name="Birch")


@pytest.mark.slow
def test_greeks_through_the_bootstrap_match_bumps_without_recompiling():
    def value(inputs):
        return jc.greeks(inputs[0], TRADE, inputs[1]).price.value

    risk, inputs = jc.greeks(MODEL, TRADE, MARKET), (MODEL, MARKET)
    bumps = [(lambda x: x[0].spreads.quoted, cell.reshape(3, 3)) for cell in np.eye(9)[2:5]]
    bumps += [(lambda x: x[0].recovery, np.eye(3)[1]), (lambda x: x[1].rate, np.ones(()))]
    with compilations() as names:
        slopes = [central_difference(value, inputs, where, 1e-6 * way) for where, way in bumps]
    for (where, way), slope in zip(bumps, slopes, strict=True):
        greek = (where((risk.model, risk.market)).value * way).sum()
        assert greek == pytest.approx(float(slope), abs=1e-8)
    assert np.count_nonzero(risk.model.spreads.quoted.value) == 2
    assert not [name for name in names if "_exact" in name]
    jump = 0.75 - 0.02 * np.exp(-0.03 * 5 / 365) - risk.price.value
    np.testing.assert_allclose(risk.model.jump_to_default.value, [0, jump, 0], atol=1e-12)


def test_the_index_is_the_mean_of_its_names():
    trade = jc.Index(maturity="5Y", running=0.01)
    index = jc.price(MODEL, trade, MARKET)
    book = jc.Book([*(jc.CDS(maturity="5Y", running=0.01, name=row) for row in range(3)), trade])
    names, (last,) = np.split(
        np.asarray(jc.price(MODEL, book, MARKET).details["trades"].value), [3]
    )
    assert last == pytest.approx(index.value)
    assert index.value == pytest.approx(names.mean(), rel=1e-12)
    annuities = names / (SPREADS.quoted[:, 0] - 0.01)
    spread = np.average(SPREADS.quoted[:, 0], weights=annuities)
    assert index.details["par_spread"].value == pytest.approx(float(spread), rel=1e-10)


@pytest.mark.slow
def test_weighted_names_are_adjusted_to_a_seasoned_index():
    quotes = jc.Spreads(names=["index"], maturities=["5Y", "3Y"], quoted=[[0.03, 0.026]])
    keys = {"index_spreads": quotes, "index_coupon": 0.05, "weights": [2, 1, 1], "defaults": 1}
    model = dataclasses.replace(MODEL, **keys)
    found = jc.price(model, jc.Index(maturity="5Y", running=0.05), MARKET).details
    flat = jc.Hazard(quoted_spread=0.03, recovery=np.average(SPREADS.recovery, weights=[2, 1, 1]))
    upfront = jc.price(flat, jc.CDS(maturity="5Y", running=0.05), MARKET).details["upfront"].value
    assert found["upfront"].value == pytest.approx(0.75 * float(upfront), abs=1e-12)
    assert found["price"].value == pytest.approx(1 - float(upfront), abs=1e-12)


@pytest.mark.slow
def test_conventional_quotes_and_their_upfronts_give_one_curve():
    tenors, spreads = ["1Y", "5Y"], [0.015, 0.045]
    trades = [jc.CDS(maturity=tenor, running=0.01) for tenor in tenors]

    def upfront(model, trade):
        return float(jc.price(model, trade, MARKET).details["upfront"].value)

    quoted = jc.Spreads(names=["Ash"], maturities=tenors, quoted=[spreads])
    fit = jc.calibrate(jc.Hazard(quoted_coupon=0.01), quoted, MARKET)
    np.testing.assert_allclose(fit.errors, 0, atol=1e-13)
    flat = [jc.Hazard(quoted_spread=spread, recovery=0.4) for spread in spreads]
    upfronts = list(map(upfront, flat, trades))
    by_upfront = jc.Hazard(quoted_upfront=upfronts, maturities=tenors, quoted_coupon=0.01)
    survival = jc.price(by_upfront, trades[1], MARKET).details["survival"].value
    assert survival == pytest.approx(float(fit.details["survival"][0, 1]), abs=1e-12)


@given(
    hazard=st.sampled_from([0.0, 0.01, 1000.0]) | st.floats(0, 5),
    rate=st.sampled_from([0.0, -0.01]) | st.floats(-0.05, 0.3),
    recovery=st.floats(0, 0.99),
)
def test_a_flat_hazard_gives_the_closed_form_and_finite_greeks(hazard, rate, recovery):
    model = jc.Hazard(hazard=hazard, recovery=recovery)
    risk = jc.greeks(model, jc.CDS(maturity=3.0, running=0.01), jc.Market(rate=rate))
    decay = 3 * (hazard + rate)
    protection = (1 - recovery) * hazard * 3 * (-np.expm1(-decay) / decay if decay else 1)
    assert risk.price.details["protection_leg"].value == pytest.approx(protection, abs=1e-12)
    assert hazard > 0 or risk.model.hazard.value > 0


def test_spreads_that_no_hazard_fits_are_named_and_are_nan_under_jit():
    def with_cedar(five_years):
        quoted = SPREADS.quoted.at[2, 0].set(five_years)
        return jc.Hazard(spreads=dataclasses.replace(SPREADS, quoted=quoted))

    index = jc.Index(maturity="5Y", running=0.01)
    with pytest.raises(jc.InputError, match=r"5Y spread of Cedar .* negative hazard"):
        jc.price(with_cedar(0.002), index, MARKET)
    with pytest.raises(jc.InputError, match="5Y spread of Cedar is too high"):
        jc.price(with_cedar(2.0), index, MARKET)
    assert np.isnan(jax.jit(lambda model: jc.price(model, index, MARKET).value)(with_cedar(0.002)))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.Hazard(hazard=0.01, quoted_spread=0.01), "Keep one"),
        (lambda: jc.Hazard(quoted_spread=100), "0.01 is 100bp"),
        (lambda: jc.Hazard(hazard=0.01, recovery=40), "0.4 is 40%"),
        (lambda: jc.Hazard(hazard=[0.01, 0.02], recovery=[0.4] * 3), "for 3 names"),
        (lambda: jc.Hazard(hazard=[0.01, 0.02], maturities=["1Y"]), "one rate for each"),
        (lambda: jc.Hazard(hazard=[0.01, 0.02], jump_to_default=1.0), "one per name"),
        (lambda: jc.price(jc.Hazard(), TRADE, MARKET), "calibrate first"),
        (lambda: jc.price(MODEL, jc.CDS(maturity="5Y"), MARKET), "Say which"),
        (lambda: jc.price(MODEL, jc.CDS(maturity="5Y", name="Brich"), MARKET), "'Birch'"),
        (lambda: jc.price(MODEL, jc.CDS(maturity="5Y", name=3), MARKET), "from 0 to 2"),
        (
            lambda: jc.price(jc.Hazard(hazard=[0.1, 0.2], maturities=[2, 1]), TRADE, MARKET),
            "must rise",
        ),
        (
            lambda: jc.calibrate(
                jc.Hazard(),
                jc.Spreads(names=["A"], maturities=["1Y", "2024-12-20"], quoted=[[0.01, 0.01]]),
                MARKET,
            ),
            "same maturity",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


@pytest.mark.parametrize("option", [{"tolerance": 1e-4}, {"method": jc.Exact()}])
def test_an_option_that_the_bootstrap_does_not_read_warns(option):
    spreads = jc.read_spreads({"name": ["A"], "5Y": [100.0]})
    market = jc.Market(trade_date="2024-03-20", rate=0.04)
    with pytest.warns(jc.JaxcredWarning, match=f"{next(iter(option))} has no effect"):
        fit = jc.calibrate(jc.Hazard(), spreads, market, **option)
    np.testing.assert_allclose(fit.errors, 0, atol=1e-10)
