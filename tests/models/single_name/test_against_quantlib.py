"""The standard model against QuantLib's ISDA engine, on seeded random trades, dates and curves."""

import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxcred as jc
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.products.cds import cds_terms
from jaxcred.products.isda import Calendar, make_contracts

RATE_DAYS, HAZARD_DAYS = np.array([40, 400, 1500, 5000]), np.array([200, 900, 2000, 5000])
TENORS = ["6M", "9M", "1Y", "18M", "2Y", "33M", "5Y", "10Y"]


def ql_date(date):
    return ql.Date(date.day, date.month, date.year)


def ql_swap(market, tenor, running):
    today, calendar = ql_date(market.trade_date), ql.BespokeCalendar(str(market.holidays))
    ql.Settings.instance().evaluationDate = today
    calendar.addWeekend(ql.Saturday)
    calendar.addWeekend(ql.Sunday)
    for holiday in market.holidays:
        calendar.addHoliday(ql_date(holiday))
    rule = ql.DateGeneration.CDS2015
    end = ql.cdsMaturity(today, ql.Period(tenor), rule)
    schedule = ql.Schedule(
        today, end, ql.Period("3M"), calendar, ql.Following, ql.Unadjusted, rule, False
    )
    settlement = calendar.advance(today, 3, ql.Days)
    return ql.CreditDefaultSwap(
        *(ql.Protection.Buyer, 1.0, 0.0, running, schedule, ql.Following, ql.Actual360()),
        *(True, True, today, settlement, ql.FaceValueClaim(), ql.Actual360(True), True, today, 3),
    )


def ql_priced(market, tenor, running, recovery, hazard_days, hazards):
    swap, today = ql_swap(market, tenor, running), ql_date(market.trade_date)
    dates, pillars = ([today + int(day) for day in (0, *days)] for days in (RATE_DAYS, hazard_days))
    factors = [1.0, *np.asarray(market.curve.discount_factors).tolist()]
    discount = ql.DiscountCurve(dates, factors, ql.Actual365Fixed())
    credit = ql.HazardRateCurve(pillars, [hazards[0], *hazards], ql.Actual365Fixed())
    credit.enableExtrapolation()
    handles = (
        ql.DefaultProbabilityTermStructureHandle(credit),
        ql.YieldTermStructureHandle(discount),
    )
    swap.setPricingEngine(ql.IsdaCdsEngine(handles[0], recovery, handles[1]))
    return swap


def random_market(rng, date=None):
    """Half of the dates fall within three days of a coupon date, where holidays cluster too."""
    twentieth = datetime.date(rng.integers(2016, 2031), rng.choice([3, 6, 9, 12]), 20)
    shift = rng.integers(-3, 4) if rng.random() < 0.5 else rng.integers(-45, 46)
    date = date or twentieth + datetime.timedelta(int(shift))
    holidays = [date + datetime.timedelta(2), twentieth] if rng.random() < 0.3 else []
    factors = np.exp(-np.cumsum(rng.uniform(-0.02, 0.07, 4) * np.diff(RATE_DAYS, prepend=0) / 365))
    curve = jc.Curve(maturities=RATE_DAYS / 365, discount_factors=factors)
    return jc.Market(trade_date=date, curve=curve, holidays=holidays)


def test_coupons_and_settlement_fall_on_the_standard_days():
    rng = np.random.default_rng(1)
    for _ in range(300):
        market, tenor = random_market(rng), str(rng.choice(TENORS))
        terms, swap, today = (
            cds_terms(market, tenor),
            ql_swap(market, tenor, 1.0),
            market.trade_date,
        )
        live = [coupon for coupon in swap.coupons() if coupon.date() > ql_date(today) + 1]
        np.testing.assert_allclose(terms.coupons, [coupon.amount() for coupon in live])
        np.testing.assert_allclose(365 * terms.payments, [c.date() - ql_date(today) for c in live])
        assert terms.accrued == pytest.approx(swap.accrualRebate().amount(), abs=1e-14), today
        assert 365 * terms.settlement == pytest.approx(swap.accrualRebate().date() - ql_date(today))


@pytest.mark.inner
def test_legs_match_on_random_curves():
    @jax.jit
    def legs(contracts, curve, hazards):
        cumulative = HazardCurves(HAZARD_DAYS / 365, hazards[None], None).cumulative(
            contracts.edges
        )[0]
        return contracts.discounted(jc.Market(curve=curve)).of(0).legs(cumulative)

    rng = np.random.default_rng(2)
    for _ in range(100):
        market, tenor = random_market(rng), str(rng.choice(TENORS))
        hazards = np.exp(rng.uniform(np.log(1e-3), np.log(2), 4))
        contracts = make_contracts(Calendar.of(market), (tenor,), tuple(HAZARD_DAYS / 365))
        protection, annuity = legs(contracts, market.curve, hazards)
        swap = ql_priced(market, tenor, 1.0, 0.0, HAZARD_DAYS, hazards.tolist())
        assert protection == pytest.approx(swap.defaultLegNPV(), abs=1e-12)
        # QuantLib watches for default up to the eve of the last payment, not up to the maturity.
        sunday = market.date_of(tenor).weekday() == 6 and not market.holidays
        assert annuity == pytest.approx(-swap.couponLegNPV(), abs=1e-11 if sunday else 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("date", ["2024-03-19", "2025-09-20"])
def test_bootstrapped_curves_put_every_quote_at_par(date):
    market = random_market(np.random.default_rng(3), datetime.date.fromisoformat(date))
    tenors = ["5Y", "6M", "18M", "3Y"]
    basis_points = {
        "rising": [120, 20, 45, 80],
        "inverted": [900, 2000, 1500, 1100],
        "distressed": [5600, 5000, 5500, 5600],
        "gap": [200, 90, np.nan, np.nan],
        "late and short": [np.nan, np.nan, 300, 350],
    }
    quoted, recovery = np.array(list(basis_points.values())) / 1e4, [0.4, 0.25, 0.6, 0.4, 0.0]
    spreads = jc.Spreads(names=basis_points, maturities=tenors, quoted=quoted, recovery=recovery)
    fit = jc.calibrate(jc.Hazard(), spreads, market)
    hazards = np.asarray(fit.details["hazards"])
    days = [(maturity - market.trade_date).days for maturity in fit.details["maturities"]]
    assert hazards[2].min() > 1
    assert hazards[3, 1] == hazards[3, 3] and hazards[4, 2] == hazards[4, 3]
    np.testing.assert_allclose(fit.errors, 0, atol=1e-13)
    for row, column in np.argwhere(spreads.is_quoted):
        quote = (tenors[column], quoted[row, column], recovery[row], days, hazards[row].tolist())
        assert ql_priced(market, *quote).NPV() == pytest.approx(0, abs=5e-6)


@pytest.mark.slow
def test_a_trade_and_its_quote_conversions():
    market = random_market(np.random.default_rng(4), datetime.date(2021, 6, 18))
    hazards = [0.01, 0.03, 0.02, 0.05]
    model = jc.Hazard(hazard=hazards, maturities=HAZARD_DAYS / 365, recovery=0.35)
    trade = jc.CDS(maturity="18M", running=0.05, notional=1e6, side="sell")
    swap = ql_priced(market, "18M", 0.05, 0.35, HAZARD_DAYS, hazards)
    result = jc.price(model, trade, market)
    details = {name: float(figure.value) for name, figure in result.details.items()}
    assert result.value == pytest.approx(-1e6 * swap.NPV(), abs=0.02)
    assert details["upfront"] == pytest.approx(1e6 * swap.fairUpfront(), abs=0.02)
    assert details["par_spread"] == pytest.approx(swap.fairSpread(), abs=1e-8)
    dirty = swap.defaultLegNPV() + swap.couponLegNPV()
    assert details["dirty_value"] == pytest.approx(-1e6 * dirty, abs=0.02)

    from_spread = jc.Hazard(quoted_spread=details["quoted_spread"], recovery=0.35)
    upfront = jc.price(from_spread, trade, market).details["upfront"].value
    assert upfront == pytest.approx(details["upfront"], abs=1e-6)
    from_upfront = jc.Hazard(quoted_upfront=upfront / 1e6, recovery=0.35)
    spread = jc.price(from_upfront, trade, market).details["par_spread"].value
    assert spread == pytest.approx(details["quoted_spread"], abs=1e-13)
