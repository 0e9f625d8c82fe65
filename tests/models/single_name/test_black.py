"""Credit options under Black's model, against QuantLib and the integral that it stands for."""

import dataclasses
import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql
from checks import central_difference
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import jaxcred as jc
from jaxcred.models.single_name.black_formula import BlackTerms

TODAY, EXPIRY, END = (
    datetime.date.fromisoformat(x) for x in ("2025-02-10", "2025-08-20", "2029-12-20")
)
RATE, COUPON, TIME = 0.04, 0.01, (EXPIRY - TODAY).days / 365
MARKET = jc.Market(trade_date=TODAY, rate=RATE)
PAYER = jc.IndexOption(expiry="Aug25", maturity="5Y", running=COUPON, strike=0.007)
TABLE = {
    "expiry": ["Apr25"] * 3 + ["2025-08-20"] * 3,
    "strike_bp": [80, 50, 60, 50, 60, 80],
    "volatility": [0.70, 0.35, 0.48, 0.37, 0.44, 0.56],
}


def ql_date(date):
    return ql.Date(date.day, date.month, date.year)


def ql_market(date, hazard):
    day = ql.Settings.instance().evaluationDate = ql_date(date)
    rate = ql.QuoteHandle(ql.SimpleQuote(hazard))
    credit = ql.FlatHazardRate(day, rate, ql.Actual365Fixed())
    discount = ql.FlatForward(day, RATE, ql.Actual365Fixed())
    return (
        ql.DefaultProbabilityTermStructureHandle(credit),
        0.4,
        ql.YieldTermStructureHandle(discount),
    )


def ql_standard(date, hazard, running=COUPON):
    """The standard CDS to `END` that is traded on `date`, on a flat hazard."""
    engine, day = ql.IsdaCdsEngine(*ql_market(date, hazard)), ql_date(date)
    swap = ql.MakeCreditDefaultSwap(ql_date(END), running, tradeDate=day, nominal=1.0)
    swap.setPricingEngine(engine)
    return swap


def upfront_at_expiry():
    """The upfront as a function of the conventional spread, by QuantLib."""
    swaps = (ql_standard(EXPIRY, hazard) for hazard in np.geomspace(1e-4, 0.6, 60))
    return CubicSpline(*np.array([(x.fairSpread(), x.fairUpfront()) for x in swaps]).T)


@pytest.mark.inner
def test_the_formula_and_its_inverse():
    strikes, signs = np.array([0.002, 0.005, 0.006, 0.02]), np.array([[1.0], [-1.0]])
    terms = BlackTerms(np.array(0.005), strikes, np.array(4.0), 0.5, signs)

    @jax.jit
    def run(volatility):
        premium = terms.premium(volatility)
        slope = jax.jvp(lambda x: terms.implied_volatility(x).point, (premium,), (1 + 0 * premium,))
        beyond = terms.implied_volatility(np.array([0.0, 1.0])[:, None, None])
        return premium, terms.vega(volatility), *slope, beyond.found

    premium, vega, implied, slope, found = run(0.6)
    expected = [
        [ql.blackFormula(kind, strike, 0.005, 0.6 * 0.5**0.5, 4.0) for strike in strikes]
        for kind in (ql.Option.Call, ql.Option.Put)
    ]
    np.testing.assert_allclose(premium, expected, rtol=1e-11)
    np.testing.assert_allclose(implied, 0.6, rtol=1e-9)
    np.testing.assert_allclose(slope * vega, 1, rtol=1e-8)
    assert not found.any()


@pytest.mark.slow
def test_index_options_match_the_integral_over_a_lognormal_conventional_spread():
    hazard, volatility, upfront = 0.009, 0.5, upfront_at_expiry()
    settled, alive = np.exp(-RATE * (TIME + 5 / 365)), np.exp(-hazard * TIME)
    forward = alive * ql_standard(EXPIRY, hazard).fairUpfront() + 0.6 * (1 - alive)
    normal = np.linspace(-7, 7, 20_001)
    weights = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()
    shape = np.exp(volatility * TIME**0.5 * normal)
    level = brentq(lambda level: weights @ upfront(level * shape) - forward, 1e-3, 0.02)
    at_the_money = brentq(lambda spread: upfront(spread) - forward, 1e-3, 0.02)

    model = jc.Black(hazard=hazard, volatility=volatility)
    for strike in (0.004, at_the_money, 0.007, 0.012):
        result = jc.price(model, dataclasses.replace(PAYER, strike=strike), MARKET)
        details = {name: figure.value for name, figure in result.details.items()}
        expected = settled * weights @ np.maximum(upfront(level * shape) - upfront(strike), 0)
        assert result.value == pytest.approx(expected, abs=2e-5)
        assert details["exercise_payment"] == pytest.approx(upfront(strike), abs=2e-7)
        assert details["forward"] == pytest.approx(settled * (forward - upfront(strike)), abs=2e-7)
        assert details["forward_spread"] == pytest.approx(at_the_money, abs=1e-7)
        assert details["front_end_protection"] == pytest.approx(settled * 0.6 * (1 - alive))
    assert PAYER.exercise_payment(MARKET, 0.4) == pytest.approx(upfront(0.007), abs=2e-7)

    by_price = dataclasses.replace(PAYER, strike=None, strike_price=1.015, right="receiver")
    result = jc.price(
        jc.Black(hazard=hazard, volatility=0.02, volatility_of="price"), by_price, MARKET
    )
    call = ql.blackFormula(ql.Option.Call, 1.015, 1 - forward, 0.02 * TIME**0.5, settled)
    assert result.value == pytest.approx(call, abs=2e-7)


@pytest.mark.slow
def test_a_book_on_one_name_matches_quantlib_and_obeys_parity():
    model, terms = jc.Black(hazard=0.03, volatility=0.6), {"expiry": EXPIRY, "maturity": END}
    trades = [
        jc.CDSOption(**terms, strike=0.02),
        jc.CDSOption(**terms, strike=0.02, right="receiver"),
        jc.CDSOption(**terms, strike=0.02, knock_out=False),
        jc.ForwardCDS(start="Aug25", maturity="5Y", running=0.02),
    ]
    payer, receiver, kept, forward = (
        jc.price(model, jc.Book(trades), MARKET).details["trades"].value.tolist()
    )
    swap, weight = ql_standard(EXPIRY, 0.03, 0.02), np.exp(-(RATE + 0.03) * TIME)
    annuity = weight * swap.defaultLegNPV() / swap.fairSpread()
    expected = ql.blackFormula(ql.Option.Call, 0.02, swap.fairSpread(), 0.6 * TIME**0.5, annuity)
    assert payer == pytest.approx(expected, abs=2e-7)
    assert forward == pytest.approx(weight * swap.NPV(), abs=2e-7)
    assert payer - receiver == pytest.approx(forward, abs=1e-14)
    assert kept - payer == pytest.approx(
        0.6 * -np.expm1(-0.03 * TIME) * np.exp(-RATE * TIME), rel=1e-3
    )


@pytest.mark.slow
def test_a_surface_its_greeks_and_its_arbitrage(tmp_path):
    spreads = jc.read_spreads({"name": ["IG"], "3Y": [30], "5Y": [48]})
    model = jc.Black(spreads=spreads, names=125, volatility=jc.read_volatilities(TABLE))
    jc.save(model, tmp_path / "black.json")
    model, option = jc.load(tmp_path / "black.json"), dataclasses.replace(PAYER, expiry="3M")
    risk = jc.greeks(model, option, MARKET)
    times = np.array([65, 191]) / 365
    variance = np.interp(89 / 365, times, np.array([0.59, 0.50]) ** 2 * times)
    assert risk.price.details["implied_volatility"].value == pytest.approx(
        (variance * 365 / 89) ** 0.5
    )

    def value(model):
        return jc.greeks(model, option, MARKET).price.value

    for where, step in (
        (lambda m: m.volatilities.volatility, 1e-5 * np.array([1, 0, 0.3, 0, -0.2, 0.5])),
        (lambda m: m.spreads.quoted, 1e-7 * np.array([[-0.5, 1]])),
        (lambda m: m.recovery, np.array(1e-4)),
    ):
        slope = (where(risk.model).value * step).sum() / np.abs(step).max()
        assert slope == pytest.approx(
            float(central_difference(value, model, where, step)), rel=1e-5
        )

    # After one default, an option that was traded before it is worth the jump more.
    after = dataclasses.replace(model, defaults=1, loss=0.6 / 125)
    owed = dataclasses.replace(option, index_factor=1.0, front_end_loss=0.6 / 125)
    jumped = risk.price.value + risk.model.jump_to_default.value
    fixed = {"volatilities": None, "volatility": risk.price.details["implied_volatility"].value}
    assert jc.price(dataclasses.replace(after, **fixed), owed, MARKET).value == pytest.approx(
        float(jumped), rel=1e-2
    )

    broken = jc.read_volatilities(TABLE | {"volatility": [0.70, 0.35, 0.48, 0.37, 0.70, 0.38]})
    with pytest.warns(jc.JaxcredWarning) as caught:
        value(dataclasses.replace(model, volatilities=broken))
    vertical, butterfly, calendar = (str(warning.message) for warning in caught)
    assert "between 2025-08-20 50bp, 2025-08-20 60bp." in vertical
    assert "centred on 2025-08-20 60bp." in butterfly and "at 2025-08-20 80bp." in calendar


@pytest.mark.slow
def test_a_premium_gives_back_its_volatility_or_says_why_not():
    option = dataclasses.replace(PAYER, strike=0.004)
    premium = jc.price(jc.Black(hazard=0.009, volatility=0.5), option, MARKET).value
    result = jc.price(jc.Black(hazard=0.009, premium=premium), option, MARKET)
    assert result.details["implied_volatility"].value == pytest.approx(0.5, abs=1e-9)
    with pytest.raises(jc.InputError, match="not above the option's intrinsic value"):
        jc.price(jc.Black(hazard=0.009, premium=premium / 2), option, MARKET)
    high_yield = dataclasses.replace(PAYER, running=0.05, strike=0.01075)
    with pytest.raises(jc.InputError, match="looks like a price"):
        jc.price(jc.Black(hazard=0.05, volatility=0.5), high_yield, MARKET)


def test_expiries():
    for given, meant in {
        "Jun25": "2025-06-18",
        "jan 2026": "2026-01-21",
        "3M": "2025-05-10",
    }.items():
        assert str(dataclasses.replace(PAYER, expiry=given).expires(MARKET)) == meant
    with pytest.warns(jc.JaxcredWarning, match="is 2025-06-20, not 2025-08-10"):
        jc.TrancheOption(expiry="6M", maturity="5Y").schedule(MARKET)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jc.Black(hazard=0.01, volatility=45), "0.45 is 45%"),
        (lambda: jc.read_volatilities(TABLE | {"volatility": [45] * 6}), "row 2.*0.45 is 45%"),
        (lambda: dataclasses.replace(PAYER, strike=1.075), "price as strike_price"),
        (lambda: dataclasses.replace(PAYER, strike_price=1.075), "together with a price"),
        (lambda: dataclasses.replace(PAYER, expiry="6Y").expires(MARKET), "before the maturity"),
        (
            lambda: dataclasses.replace(PAYER, expiry="Jan25").expires(MARKET),
            "after the trade date",
        ),
        (lambda: jc.price(jc.Black(hazard=0.01), PAYER, MARKET), "volatility: is missing"),
        (
            lambda: jc.read_volatilities({"expiry": ["3M"], "strike": [107.5], "vol": [0.06]}),
            "spreads or prices",
        ),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(jc.InputError, match=words):
        make()
