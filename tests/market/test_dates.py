"""Tenors, schedules and curves, against QuantLib."""

import datetime

import numpy as np
import pytest
import QuantLib as ql

import jaxcred as jc
from jaxcred.market.dates import parse_tenor, standard_maturity
from jaxcred.market.schedule import make_schedule


def test_tenors_follow_the_semi_annual_roll_on_every_day_of_a_year():
    for day in range(366):
        date = datetime.date(2024, 1, 1) + datetime.timedelta(day)
        for tenor in ("3M", "6M", "18M", "5Y"):
            expected = ql.cdsMaturity(
                ql.Date.from_date(date), ql.Period(tenor), ql.DateGeneration.CDS2015
            )
            assert standard_maturity(date, tenor) == expected.to_date()


@pytest.mark.parametrize(
    ("text", "tenor"),
    [("5 Yr", "5Y"), ("60M", "5Y"), ("1.5y", "18M"), ("6 Mo", "6M"), ("5", None), ("5x", None)],
)
def test_spellings_of_tenors(text, tenor):
    assert parse_tenor(text) == tenor


def test_dated_coupons_fall_on_the_twentieths_and_accrue_act_360():
    schedule = make_schedule(jc.Market(trade_date="2007-01-31"), "1Y")
    np.testing.assert_allclose(schedule.times * 365, [0, 48, 140, 232, 323])
    np.testing.assert_allclose(schedule.accruals * 360, [48, 92, 92, 91])


def test_years_give_quarters_with_any_short_period_first():
    np.testing.assert_allclose(make_schedule(jc.Market(), 1.6, 1.0).times, [1.0, 1.1, 1.35, 1.6])


def test_a_curve_is_log_linear_and_carries_its_last_forward_on():
    dates = [datetime.date(2020, 1, 2), datetime.date(2021, 3, 1), datetime.date(2025, 1, 2)]
    factors = [1.0, 1.004, 0.95]
    peer = ql.DiscountCurve(
        [ql.Date.from_date(date) for date in dates], factors, ql.Actual365Fixed()
    )
    market = jc.Market(
        trade_date=dates[0], curve=jc.Curve(maturities=dates[::-1], discount_factors=factors[::-1])
    )
    times = np.array([0.0, 0.4, 3.0, 9.0])
    np.testing.assert_allclose(
        market.discount(times), [peer.discount(t, True) for t in times], rtol=1e-13
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.Market(rate=5), "decimals"),
        (lambda: jc.Market(rate=float("nan")), "finite"),
        (lambda: jc.Market(trade_date="31/01/2007"), "2007-01-31"),
        (lambda: jc.Market(rate=0, curve=jc.Curve(maturities=[1], zero_rates=[0])), "Keep one"),
        (
            lambda: jc.Market(
                trade_date="2020-01-02",
                curve=jc.Curve(maturities=["2019-01-02", "2021-01-04"], discount_factors=[1, 0.9]),
            ),
            "trade date",
        ),
        (
            lambda: make_schedule(jc.Market(trade_date="2020-01-02"), datetime.date(2019, 12, 20)),
            "after the trade date",
        ),
    ],
)
def test_bad_markets_name_their_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
