"""Every bucket of a book of CDS, against bumping in QuantLib's ISDA engine."""

import datetime
import functools

import numpy as np
import pytest
from checks import compilations
from quantlib_books import IsdaStepsBook

import jaxcred as jc

pytestmark = pytest.mark.slow

TODAY, DAY = datetime.date(2025, 4, 14), datetime.timedelta(1)
NAMES, RECOVERIES = ["Ash", "Birch", "Cedar"], np.array([0.4, 0.25, 0.4])
# The tenors and the rates are out of order, and two names lack a tenor.
TENORS, RATES = ["5Y", "1Y", "3Y"], {"2Y": 0.036, "6M": 0.043, "5Y": 0.037, "10Y": 0.039}
SPREADS = 1e-4 * np.array([[120, 40, 80], [500, 300, np.nan], [np.nan, 30, 45]])
# QuantLib watches for default a little longer if a maturity is at a weekend, and leaves out the
# last day of a contract that has only one coupon left. There is neither here.
TRADES = [
    (0, datetime.date(2029, 6, 20), 0.01, 1e7),
    (0, datetime.date(2027, 12, 20), 0.01, -4e6),
    (1, datetime.date(2028, 6, 20), 0.05, -5e6),
    (2, datetime.date(2032, 12, 20), 0.01, 2e6),
    (1, datetime.date(2027, 9, 20), 0.05, 3e6),
]
STEPS = (-1e-5, 1e-5)


def day(date=TODAY, spreads=SPREADS, shift=0.0, recoveries=RECOVERIES):
    table = jc.Spreads(names=NAMES, maturities=TENORS, quoted=spreads, recovery=recoveries)
    rates = [rate + shift for rate in RATES.values()]
    curve = jc.Curve(maturities=list(RATES), par_rates=rates, instruments=["ois"] * 4)
    return jc.Hazard(spreads=table), jc.Market(trade_date=date, currency="USD", curve=curve)


def quantlib(date=TODAY, spreads=SPREADS, shift=0.0, recoveries=RECOVERIES, trades=TRADES):
    rates = {tenor: rate + shift for tenor, rate in RATES.items()}
    return IsdaStepsBook(date, rates, TENORS, spreads, recoveries, trades)


def book(trades=TRADES):
    sides = {True: "buy", False: "sell"}
    return jc.Book(
        [
            jc.CDS(name=NAMES[row], maturity=end, running=c, notional=abs(n), side=sides[n > 0])
            for row, end, c, n in trades
        ]
    )


def run(trades=TRADES, **options):
    model, market = day()
    return jc.risk(model, book(trades), market, **options)


risk = functools.cache(run)


def close(found, expected, money):
    """The 1Y quote does end on a Saturday, so the two libraries' curves differ a little."""
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=money)


def by_name(column):
    names = risk().tables["names"]
    return names[column][np.argsort(names["name"])]


def test_values_and_cash_settlements():
    trades, peer = risk().tables["trades"], quantlib()
    close(trades["value"], peer.values(), 1)
    cash = [
        size * swap.fairUpfront() - np.sign(size) * swap.accrualRebate().amount()
        for swap, (*_, size) in zip(peer.swaps, TRADES, strict=True)
    ]
    close(trades["cash_settlement"], cash, 1)


def test_cs01_by_name_and_tenor_and_by_trade():
    close(np.array([by_name(x) for x in TENORS]).T, quantlib().cs01(STEPS), 0.02)
    own = risk().tables["trade_names"]
    for at, trade in enumerate(TRADES):
        expected = quantlib(trades=[trade]).cs01(STEPS)[trade[0]]
        close([own[tenor][at] for tenor in TENORS], expected, 0.02)
    assert risk().tenors == ["1Y", "3Y", "5Y"]


def test_ir01_by_rate_and_trade():
    own, expected = risk().tables["trade_rates"], quantlib().ir01(STEPS)
    close([own["ir01"][own["rate"] == tenor] for tenor in RATES], expected, 0.005)
    assert np.abs(expected).max(1).min() > 0.5


def test_recovery_risk_and_jump_to_default():
    up, down = (quantlib(recoveries=RECOVERIES + step).values() for step in (1e-4, -1e-4))
    close(risk().tables["trades"]["recovery01"], 50 * (up - down), 0.05)
    rows, sizes = (np.array([trade[at] for trade in TRADES]) for at in (0, 3))
    jumps = sizes * (1 - RECOVERIES[rows]) - quantlib().values()
    close(by_name("jump_to_default"), np.bincount(rows, jumps), 1)


def test_theta_and_carry():
    trades, peers = risk().tables["trades"], []
    for date in (TODAY, TODAY + DAY):
        peer = quantlib(date)
        peers.append((peer.values(), np.array([x.accrualRebate().amount() for x in peer.swaps])))
    # QuantLib keeps tomorrow's par rates and we keep the zero rates, which is worth up to 2.
    close(trades["theta"], peers[1][0] - peers[0][0], 2)
    close(trades["carry"], np.sign(trades["notional"]) * (peers[0][1] - peers[1][1]), 1e-6)


def test_scenarios():
    table = {
        "scenario": ["bad day", "bad day", "bad day", "steeper", "gone"],
        "name": ["", "Ash", "", "Ash", "Birch"],
        "tenor": ["", "", "", "5 Yr", ""],
        "spread_factor": [2, None, None, None, None],
        "spread_bp": [None, 10, None, 30, None],
        "rate_bp": [None, None, -50, None, None],
        "recovery_pct": [None, None, -10, None, None],
        "default": ["", "", "", "no", "yes"],
    }
    found = run(scenarios=jc.read_scenarios(table)).tables["trade_scenarios"]["pnl"].reshape(-1, 3)
    base, ash = quantlib().values(), np.array([[1], [0], [0]])
    bad = quantlib(spreads=2 * SPREADS + 1e-3 * ash, shift=-0.005, recoveries=RECOVERIES - 0.1)
    close(found[:, 0], bad.values() - base, 3)
    close(found[:, 1], quantlib(spreads=SPREADS + 3e-3 * ash * [1, 0, 0]).values() - base, 1)
    close(found[:, 2], [0, 0, -5e6 * 0.75 - base[2], 0, 3e6 * 0.75 - base[4]], 1)


def test_the_explained_pnl_over_a_weekend():
    friday, spreads, lower = TODAY - 3 * DAY, 0.95 * SPREADS, RECOVERIES - 0.02
    pnl = run(yesterday=day(friday, spreads, 0.001, lower)).tables["pnl"]
    parts = dict(zip(pnl["cause"], pnl["pnl"], strict=True))

    def value(date=TODAY, spreads=spreads, shift=0.001, recoveries=lower):
        return quantlib(date, spreads, shift, recoveries).values().sum()

    close(parts["total"] - parts["carry"], value(TODAY, SPREADS, 0, RECOVERIES) - value(friday), 2)
    close(parts["carry"], -3 / 360 * sum(c * n for *_, c, n in TRADES), 1e-6)
    close(parts["time"], value() - value(friday), 5)
    close(parts["spreads"], value(spreads=SPREADS) - value(), 2)
    close(parts["rates"], value(shift=0) - value(), 2)
    close(parts["recoveries"], value(recoveries=RECOVERIES) - value(), 2)
    alone = value(spreads=SPREADS) + value(shift=0) + value(recoveries=RECOVERIES)
    close(parts["remainder"], value(TODAY, SPREADS, 0, RECOVERIES) - alone + 2 * value(), 5)


def test_another_number_of_trades_on_another_day_compiles_nothing():
    risk()
    (model, market), larger = day(TODAY + 2 * DAY), book(TRADES * 70 + TRADES[:2])
    with compilations() as compiled:
        values = jc.risk(model, larger, market).tables["trades"]["value"]
    assert compiled == []
    close(values, np.resize(quantlib(TODAY + 2 * DAY).values(), 352), 1)


def test_an_index_has_the_buckets_of_its_names_cds():
    model, market = day()
    end = datetime.date(2029, 6, 20)
    found = jc.risk(model, jc.Index(maturity=end, running=0.01, notional=9e6), market)
    peer = quantlib(trades=[(row, end, 0.01, 3e6) for row in range(3)])
    names, rates = found.tables["names"], found.tables["rates"]
    rows = np.argsort(names["name"])
    close(found.value, peer.values().sum(), 2)
    close(np.array([names[tenor][rows] for tenor in TENORS]).T, peer.cs01(STEPS), 0.02)
    close(names["jump_to_default"][rows], 3e6 * (1 - RECOVERIES) - peer.values(), 1)
    close([rates["ir01"][rates["rate"] == x][0] for x in RATES], peer.ir01(STEPS).sum(1), 0.005)


def test_theta_keeps_the_quotes_maturities_over_a_roll():
    model, market = day(datetime.date(2025, 3, 19))
    eve = jc.risk(model, book(), market).tables["trades"]["theta"]
    model, market = day(datetime.date(2025, 3, 18))
    np.testing.assert_allclose(eve, jc.risk(model, book(), market).tables["trades"]["theta"], 0.05)


def test_every_trade_that_fails_is_named_and_there_is_no_total():
    spreads = SPREADS.copy()
    spreads[1] = 0.01, 0.2, np.nan  # no hazard fits the second of these
    model, market = day(spreads=spreads)
    trades = [
        *book().trades,
        jc.CDS(name="ash ", maturity="5Y"),
        jc.CDS(name="Ash", maturity="2024-12-20"),
        jc.Tranche(maturity="5Y", attachment=0.0, detachment=0.03),
    ]
    with pytest.raises(jc.InputError) as raised:
        jc.risk(model, jc.Book(trades, ids=["A", "B", "C", "D", "E", "F", "G", "H"]), market)
    count, *lines = str(raised.value).splitlines()
    assert "5 trades" in count
    starts = ["row 3 (C), row 5 (E): The 5Y spread of Birch", "row 6 (F)", "row 7 (G)", "row 8 (H)"]
    causes = ["too low", "Did you mean 'Ash'?", "after the trade date", "needs a copula"]
    for line, start, cause in zip(lines, starts, causes, strict=True):
        assert line.strip().startswith(start) and cause in line


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"name": "Brich", "spread_bp": 1}, "Did you mean 'Birch'"),
        ({"tenor": "7Y", "spread_bp": 1}, "no spread has the tenor 7Y"),
        ({"tenor": "3Y", "rate_bp": 1}, "no rate has the tenor 3Y"),
        ({"name": "Ash", "rate_bp": 1}, "row with no name"),
        ({"name": "hazard", "default": "yes"}, "needs one name"),
        ({"recovery_pct": -30}, "recovery of Birch to -5.0%"),
        ({"spread_bp": -35}, r"row 4: In the scenario 'x': The 1Y spread of Cedar is too low"),
    ],
)
def test_a_scenario_that_means_nothing_is_refused(row, words):
    table = {key: [cell] for key, cell in ({"scenario": "x"} | row).items()}
    with pytest.raises(jc.InputError, match=words):
        run(scenarios=jc.read_scenarios(table))


def test_a_name_does_not_take_another_s_recovery_from_a_shared_row_of_spreads():
    spreads = jc.read_spreads({"name": ["All"], "5Y": [120]})
    model = jc.Hazard(names=2, spreads=spreads, recovery=[0.4, 0.1])
    with pytest.raises(jc.InputError, match="is 1, whose recovery differs"):
        jc.risk(model, jc.CDS(name=1, maturity=5.0), jc.Market(trade_date="2025-04-14", rate=0.03))
