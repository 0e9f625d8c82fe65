"""Dates are data: a new trade date compiles nothing, and a history goes through one scan."""

import dataclasses
import datetime
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from checks import compilations

import jaxcred as jc
from jaxcred.engine.resolve import resolve, undated
from jaxcred.io.jobs import read_job
from jaxcred.models.loss.calibration.problem import resolve_quotes
from jaxcred.models.loss.calibration.solve import solve
from jaxcred.numerics.stacking import stack_alike

YEAR = [datetime.date(2024, 2, 5) + datetime.timedelta(days) for days in range(0, 365, 3)]
#: A standard contract loses a period a day or so off each twentieth.
ROLLS = [datetime.date(2024, month, day) for month in (3, 6, 9, 12) for day in range(18, 24)]
TENORS = ("1Y", "3Y", "5Y", "7Y", "10Y")
SPREADS = jc.Spreads(names=["Ash", "Birch"], maturities=TENORS, quoted=np.full((2, 5), 0.01))
CURVE = jc.Curve(maturities=("1M", "6M", "2Y", *TENORS), zero_rates=np.linspace(0.02, 0.04, 8))
TWO_QUOTES = {
    "maturity": "2026-06-20",
    "attachment_pct": [0, 10],
    "detachment_pct": [10, 30],
    "upfront_pct": [5, 0],
    "running_bp": [500, 60],
}
POOL = jc.LocalIntensity(names=20, rate=1.0)
SLI = jc.SLI(POOL, jc.LogOU(reversion=1.0, volatility=0.5))
FIRMS = jc.Contagion(names=jc.FirmValue(count=2, barrier=0.7, volatility=0.2))
LARGE = jc.LargePool(
    barrier=-0.5, scale=0.2, timescale=1, asset_loading=0.3, vol_of_vol=0.3, reversion=1.0
)
DEALERS = read_job(Path(jc.__file__).parent / "examples/jump-intensities-netting-set.toml").model
STRIKES = {"attachment": 0.03, "detachment": 0.06}


def netting_set(maturity):
    swap = jc.CDS(maturity=maturity, running=0.01, name="ALDER")
    return jc.NettingSet(trades=[swap], collateral=jc.Collateral(margin_period_days=14))


@pytest.mark.parametrize("maturity", ["5Y", "2028-12-20"])
@pytest.mark.parametrize(
    ("model", "product", "terms", "method"),
    [
        (jc.Hazard(spreads=SPREADS), jc.CDS, {"name": "Ash"}, None),
        (jc.GaussianCopula(spreads=SPREADS, correlation=0.3), jc.Tranche, STRIKES, None),
        (SLI, jc.ForwardTranche, {"start": "1Y", **STRIKES}, None),
        (SLI, jc.Tranche, STRIKES, jc.Lattice()),
        (SLI, jc.Asian, {"strike": 1.0}, None),
        (FIRMS, jc.Basket, {"order": 1}, None),
        (LARGE, jc.LossCall, {"strike": 0.1}, None),
        (jc.Contagion(spreads=SPREADS, contagion=0.5), jc.CDS, {"name": "Ash"}, None),
        (DEALERS, jc.CDSPortfolio, {"running": 0.01}, None),
        (DEALERS, jc.CDSPortfolio, {"running": 0.01}, jc.Simulation()),
        (DEALERS, netting_set, {}, None),
    ],
    ids=lambda x: getattr(x, "kind", ""),
)
def test_a_year_of_trade_dates_has_at_most_five_shapes(model, product, terms, method, maturity):
    fixed = {"start": "2025-12-20"} if "start" in terms and maturity != "5Y" else {}
    trade = product(maturity=maturity, **terms | fixed)
    markets = (jc.Market(trade_date=day, curve=CURVE) for day in YEAR + ROLLS)
    days = [(resolve(model, trade, x, method), *undated(model, x)) for x in markets]
    assert len(stack_alike(days)) <= 5


def test_the_exact_fit_keeps_its_shape_while_a_first_period_runs_out():
    quotes = jc.read_quotes(TWO_QUOTES)
    markets = (jc.Market(trade_date=day, rate=0.03) for day in YEAR)
    model = jc.LocalIntensity(names=20, quotes=quotes)
    assert len(stack_alike([resolve_quotes(model, market)[0] for market in markets])) <= 5


@pytest.mark.slow
def test_a_fit_without_the_padding_of_its_multipliers_still_stands():
    market = jc.Market(trade_date="2024-12-10", rate=0.03)
    model = jc.calibrate(jc.LocalIntensity(names=20), jc.read_quotes(TWO_QUOTES), market).model
    padded = np.asarray(model.solution.multipliers)
    assert (padded == 0).sum() == 2
    short = dataclasses.replace(model.solution, multipliers=padded[padded != 0])
    problem = resolve_quotes(model, market)[0]
    found = solve(problem, model, market, short).unpadded(problem)
    np.testing.assert_array_equal(found.solution.multipliers, padded)


def test_another_gap_in_the_spreads_compiles_nothing():
    def risk(gap):
        quoted = np.array([[0.01, 0.014, 0.02], [0.01, 0.014, 0.02]])
        quoted[gap, 1] = np.nan
        spreads = jc.Spreads(names=["Ash", "Birch"], maturities=(1.0, 2.0, 3.0), quoted=quoted)
        swap = jc.CDS(maturity=2.0, running=0.014, name="Ash")
        return jc.price(jc.Hazard(spreads=spreads), swap, jc.Market(rate=0.03)).value

    with_gap = risk(0)
    with compilations() as names:
        at_par = risk(1)
    assert names == [] and abs(at_par) < 1e-12 and with_gap > 1e-3


def test_the_next_day_compiles_nothing_and_its_greeks_keep_their_dates():
    def risk(day):
        market = jc.Market(trade_date=day, curve=CURVE)
        return jc.greeks(POOL, jc.Index(maturity="1Y", running=0.01), market)

    today = risk("2025-02-10")
    with compilations() as names:
        tomorrow = risk("2025-02-11")
    assert names == [] and tomorrow.price.value < today.price.value
    assert str(tomorrow.market.trade_date) == "2025-02-11"
    assert tomorrow.market.curve.zero_rates.value.shape == (8,)


@pytest.mark.slow
def test_a_history_gives_each_days_price_and_its_derivative():
    markets = [jc.Market(trade_date=day, rate=0.03) for day in YEAR[:30:3]]
    swap = jc.CDS(maturity="2025-06-20", running=0.01)

    def history(hazards):
        return jc.price_history([jc.Hazard(hazard=x) for x in hazards], swap, markets)

    hazards = np.linspace(0.01, 0.03, len(markets))
    each = [jc.greeks(jc.Hazard(hazard=x), swap, y) for x, y in zip(hazards, markets, strict=True)]
    found = history(hazards)
    np.testing.assert_allclose(found.value, [x.price.value for x in each], rtol=1e-10)
    accrued = [x.price.details["accrued"].value for x in each]
    np.testing.assert_allclose(found.details["accrued"].value, accrued, rtol=1e-10)
    slopes = jax.jit(jax.grad(lambda x: history(x).value.sum()))(hazards)
    np.testing.assert_allclose(slopes, [x.model.hazard.value for x in each], rtol=1e-9)


@pytest.mark.slow
def test_a_history_names_the_day_that_fails():
    markets = [jc.Market(trade_date=day, rate=0.03) for day in YEAR[:3]]
    models = [jc.Hazard(quoted_upfront=x) for x in (0.01, 0.9, 0.02)]
    with pytest.raises(jc.InputError, match=r"2024-02-08: No hazard rate gives"):
        jc.price_history(models, jc.CDS(maturity="1Y", running=0.01), markets)
    with pytest.raises(jc.InputError, match="3 entries for 2 markets"):
        jc.price_history(models, jc.CDS(maturity="1Y"), markets[:2])


@pytest.mark.parametrize("family", [jc.Hazard, partial(jc.GaussianCopula, correlation=0.3)])
def test_other_names_compile_nothing_and_a_fault_names_its_own(family):
    def risk(names, last):
        spreads = jc.Spreads(
            names=names, maturities=(1.0, 2.0), quoted=[[0.01, 0.01], [0.05, last]]
        )
        return jc.greeks(family(spreads=spreads), jc.Index(maturity=2.0), jc.Market(rate=0.03))

    risk(["Ash", "Birch"], 0.06)
    with compilations() as names:
        other = risk(["Cedar", "Elm"], 0.06)
        with pytest.raises(jc.InputError, match="The 2-year spread of Fir"):
            risk(["Cedar", "Fir"], 0.001)
    assert names == [] and other.model.spreads.names == ("Cedar", "Elm")


@pytest.mark.slow
def test_a_day_with_other_quotes_compiles_nothing_and_is_hedged_in_those():
    market = jc.Market(trade_date="2024-12-10", rate=0.03)
    three = {
        "maturity": "2026-06-20",
        "attachment_pct": [30, 10, 0],
        "detachment_pct": [60, 30, 10],
        "upfront_pct": [0, -0.5, 5],
        "running_bp": [5, 100, 500],
    }

    def hedge(columns):
        fit = jc.calibrate(jc.LocalIntensity(names=20), jc.read_quotes(columns), market)
        assert fit.converged and fit.errors.shape == (len(columns["running_bp"]),)
        equity = jc.Tranche(maturity="2026-06-20", attachment=0, detachment=0.1, running=0.05)
        risk = jc.greeks(fit.model, equity, market)
        assert risk.model.quotes.quoted.value.shape == fit.errors.shape
        return risk.hedge.value

    np.testing.assert_allclose(hedge(TWO_QUOTES), [1, 0], atol=1e-6)
    with compilations() as names:
        other = hedge(three)
    np.testing.assert_allclose(other, [0, 0, 1], atol=1e-6)
    assert names == []
