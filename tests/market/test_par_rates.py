"""Curves from par rates and named calendars, against QuantLib and ISDA's test grids."""

import dataclasses
import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql
from checks import central_difference, command, command_json

import jaxcred as jc
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, make_contracts

TENORS = ["1M", "6M", "1Y", "2Y", "3Y", "5Y", "10Y"]
RATES = np.array([0.031, 0.034, 0.036, 0.033, 0.030, 0.028, 0.029])
LIBOR = ["deposit"] * 3 + ["swap"] * 4
ACT_360, ACT_365, BOND = ql.Actual360(), ql.Actual365Fixed(), ql.Thirty360(ql.Thirty360.BondBasis)
ACT_ACT = ql.ActualActual(ql.ActualActual.ISDA)
#: The day count of deposits; that of swaps, and their frequency; and that of OIS.
CONVENTIONS = {
    "USD": (ACT_360, BOND, ql.Semiannual, ACT_360),
    "EUR": (ACT_360, BOND, ql.Annual, ACT_360),
    "GBP": (ACT_365, ACT_365, ql.Semiannual, ACT_ACT),
    "JPY": (ACT_360, ACT_365, ql.Semiannual, ACT_ACT),
    "CHF": (ACT_360, BOND, ql.Annual, ACT_360),
    "AUD": (ACT_365, ACT_365, ql.Semiannual, ACT_ACT),
}


converted = jax.jit(Converter.upfront)


def par_market(date, currency, instruments, rates=RATES, tenors=TENORS):
    curve = jc.Curve(maturities=tenors, par_rates=rates, instruments=instruments)
    return jc.Market(trade_date=date, currency=currency, curve=curve)


def quantlib_curve(date, currency, instruments, rates):
    today = ql.Settings.instance().evaluationDate = ql.Date.from_date(date)
    calendar = ql.Japan() if currency == "JPY" and "swap" in instruments else ql.WeekendsOnly()
    deposits, swaps, frequency, overnight = CONVENTIONS[currency]
    days, moved = {"GBP": 0, "AUD": 1}.get(currency, 2), ql.ModifiedFollowing

    def helper(tenor, instrument, rate):
        if instrument == "deposit":
            return ql.DepositRateHelper(rate, tenor, days, calendar, moved, False, deposits)
        fixed = (ql.Annual, moved, overnight) if instrument == "ois" else (frequency, moved, swaps)
        # On one curve a floating leg is worth par, whatever its own conventions.
        index = ql.IborIndex("", tenor, days, ql.USDCurrency(), calendar, moved, False, deposits)
        return ql.SwapRateHelper(rate, tenor, calendar, *fixed, index)

    helpers = map(helper, map(ql.Period, TENORS), instruments, rates.tolist())
    return ql.PiecewiseLogLinearDiscount(today, list(helpers), ACT_365)


@pytest.mark.parametrize("instruments", [LIBOR, ["ois"] * 7], ids=["swaps", "ois"])
@pytest.mark.parametrize("currency", CONVENTIONS)
def test_a_curve_matches_quantlib(currency, instruments):
    times, rng = np.array([0.003, 0.3, 1.5, 4.0, 9.9, 12.0]), np.random.default_rng(0)
    ends_of_months = [datetime.date(2018, 8, 29), datetime.date(2017, 2, 24)]
    for date in ends_of_months + [
        datetime.date(2021, 1, 4) + datetime.timedelta(d) for d in (0, 101)
    ]:
        rates = RATES + rng.uniform(-0.04, 0.03)
        peer = quantlib_curve(date, currency, instruments, rates)
        found = par_market(date, currency, instruments, rates).discount(times)
        np.testing.assert_allclose(found, [peer.discount(t, True) for t in times], atol=1e-11)


#: From ISDA's RFR test grids of 2021-04-26: the OIS rates to 1M, 2M, 3M, 6M and 1Y to 4Y, in
#: millionths, and the clean upfront to 2024-06-20 at a spread of 1,000bp and a coupon of 100bp.
GRIDS = {
    "USD": ([162, 250, 290, 370, 475, 1101, 2731, 4851], 0.22254755669137702),
    "GBP": ([494, 494, 494, 496, 541, 1096, 2129, 3182], 0.2226316013816559),
    "JPY": ([-188, -200, -225, -263, -388, -581, -638, -600], 0.22329083786224066),
    "CHF": ([-7251, -7300, -7301, -7301, -7275, -7000, -6375, -5626], 0.22548114957382537),
    "AUD": ([315, 305, 315, 350, 495, 1121, 2559, 4592], 0.22257344379920818),
}


@pytest.mark.slow
@pytest.mark.parametrize("currency", GRIDS)
def test_a_row_of_each_isda_grid_from_its_rates(currency):
    (rates, upfront), tenors = GRIDS[currency], ["1M", "2M", "3M", "6M", "1Y", "2Y", "3Y", "4Y"]
    market = par_market("2021-04-26", currency, ["ois"] * 8, np.array(rates) / 1e6, tenors)
    market = dataclasses.replace(market, calendar="tokyo" if currency == "JPY" else None)
    # The converter is the whole of this price, and needs no compilation for each market.
    contracts = make_contracts(Calendar.of(market), (datetime.date(2024, 6, 20),))
    found = converted(Converter.of(contracts, market.undated().curve(), 0.6), 0.1, 0.01)
    assert found == pytest.approx(upfront, abs=1e-12)


@pytest.mark.slow
def test_the_greeks_to_par_rates_match_bumps():
    market, cds = par_market("2025-04-14", "EUR", LIBOR), jc.CDS(maturity="5Y", running=0.01)

    def risk(market):
        return jc.greeks(jc.Hazard(quoted_spread=0.05), cds, market)

    bumped = [
        central_difference(lambda x: risk(x).price.value, market, lambda x: x.curve.par_rates, step)
        for step in 1e-5 * np.eye(7)
    ]
    np.testing.assert_allclose(risk(market).market.curve.par_rates.value, bumped, atol=1e-9)
    assert np.count_nonzero(bumped) == 7


@pytest.mark.parametrize(
    ("centre", "peer"),
    [
        ("london", ql.UnitedKingdom(ql.UnitedKingdom.Settlement)),
        ("new-york", ql.UnitedStates(ql.UnitedStates.FederalReserve)),
        ("sydney", ql.Australia()),
        ("target", ql.TARGET()),
        ("tokyo", ql.Japan()),
        ("zurich", ql.Switzerland()),
    ],
)
def test_a_calendar_matches_quantlib(centre, peer):
    days = np.arange("2012-01-01", "2040-01-01", dtype="datetime64[D]")
    market = jc.Market(trade_date="2012-06-01", calendar=centre)
    found = np.is_busday(days, busdaycal=market.business_days)
    differing = days[found != [peer.isBusinessDay(ql.Date.from_date(day)) for day in days.tolist()]]
    # QuantLib lacks the two Mondays that New South Wales has added for Anzac Day.
    assert set(map(str, differing)) <= {"2026-04-27", "2027-04-26"}


def test_single_names_rolled_quarterly_until_2015_and_indices_never_did():
    for days in range(0, 1100, 13):
        date = datetime.date(2013, 12, 20) + datetime.timedelta(days)
        market, old = jc.Market(trade_date=date), date < datetime.date(2015, 12, 20)
        for trade, is_old in ((jc.CDS(maturity="5Y"), old), (jc.Index(maturity="5Y"), False)):
            rule = ql.DateGeneration.CDS if is_old else ql.DateGeneration.CDS2015
            expected = ql.cdsMaturity(ql.Date.from_date(date), ql.Period("5Y"), rule)
            assert trade.resolved_dates(market)["maturity"] == expected.to_date()


def test_the_command_saves_a_curve_that_reads_back(tmp_path):
    rows = (
        f"{tenor},{kind},{100 * r:g}" for tenor, kind, r in zip(TENORS, LIBOR, RATES, strict=True)
    )
    rates, saved = tmp_path / "rates.csv", tmp_path / "curve.csv"
    rates.write_text("\n".join(["tenor,instrument,rate_pct", *rows]))
    run = command("curve", rates, "--trade-date", "2021-01-04")
    assert run.exit_code == 2 and "--currency" in run.stderr
    flags = ("--trade-date", "2021-01-04", "--currency", "usd", "--out", saved)
    points = command_json("curve", rates, *flags)["points"]
    peer = quantlib_curve(datetime.date(2021, 1, 4), "USD", LIBOR, RATES)
    assert [point["maturity"] for point in points] == [day.ISO() for day in peer.dates()[1:]]
    np.testing.assert_allclose(jc.read_curve(saved).discount_factors, peer.data(), atol=1e-11)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: par_market("2021-01-04", None, LIBOR), "currency: is missing"),
        (lambda: par_market("2021-01-04", "SEK", LIBOR), "USD, EUR"),
        (lambda: par_market(None, "USD", LIBOR).discount(1.0), "trade_date: is missing"),
        (lambda: par_market("2021-01-04", "USD", LIBOR, [*RATES[:6], 0.3]), "its 10Y rate"),
        (lambda: par_market("2021-01-04", "USD", LIBOR, RATES, ["12M", *TENORS[1:]]), "two rates"),
        (lambda: jc.Market(calendar="tokio"), "Did you mean 'tokyo'"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(jc.InputError, match=words):
        make()


def test_swaps_after_the_end_of_libor_get_a_warning():
    with pytest.warns(jc.JaxcredWarning, match="give their instrument as ois"):
        par_market("2025-04-14", "USD", LIBOR)
