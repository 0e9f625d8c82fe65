"""Tranches, baskets and options side by side, against `price` on models that are bumped by hand."""

import dataclasses
import datetime
import functools

import numpy as np
import pytest

import jaxcred as jc

pytestmark = pytest.mark.slow

TODAY = datetime.date(2025, 2, 10)
MARKET = jc.Market(trade_date=TODAY, rate=0.04)
NAMES, SPREADS = list("ABCDE"), 1e-4 * np.array([[60], [90], [150], [40], [300]])
STRIKES = [0.15, 0.3]
TRADES = {
    "id": ["mezzanine", "equity", "first", "payer", "receiver"],
    "product": ["tranche", "tranche", "basket", "index-option", "index-option"],
    "model": ["pool", "pool", "", "", ""],
    "maturity": ["1Y", "6M", "1Y", "1Y", "1Y"],
    "running_bp": [100, 500, 100, 100, 100],
    "notional": [1e7, 2e6, 5e6, 1e8, 5e7],
    "side": ["buy", "sell", "sell", "buy", "sell"],
    "attachment_pct": [15, 0, None, None, None],
    "detachment_pct": [30, 15, None, None, None],
    "order": [None, None, 1, None, None],
    "expiry": ["", "", "", "May25", "11/02/2025"],
    "strike_bp": [None, None, None, 55, 60],
    "right": ["", "", "", "payer", "receiver"],
}
BOOK = jc.read_trades(TRADES, date_order="dmy")
MODEL_OF = ["pool", "pool", "basket", "index", "index"]


def models(spread=0.0, recovery=0.0, correlation=0.0, volatility=0.0, jumps=None):
    def spreads(names, quoted):
        recoveries = np.full(len(names), 0.4 + recovery)
        return jc.Spreads(names=names, maturities=["1Y"], quoted=quoted, recovery=recoveries)

    pool = {"spreads": spreads(NAMES, SPREADS + spread), "jump_to_default": jumps}
    skew = np.array([0.2, 0.3]) + correlation
    index = spreads(["IG"], np.array([[0.005 + np.min(spread)]]))
    return {
        "pool": jc.BaseCorrelation(**pool, detachment=STRIKES, base_correlation=skew),
        "basket": jc.GaussianCopula(**pool, correlation=0.3 + np.min(correlation)),
        "index": jc.Black(names=125, spreads=index, volatility=0.4 + volatility),
    }


def prices(rows=(0, 2, 3), **moves):
    moved = models(**moves)
    return np.array([jc.price(moved[MODEL_OF[x]], BOOK.trades[x], MARKET).value for x in rows])


@functools.cache
def risk():
    return jc.risk(models(), BOOK, MARKET)


def found(figure, rows=(0, 2, 3)):
    return risk().tables["trades"][figure][list(rows)]


def slope(name, step, unit, rows=(0, 2, 3)):
    up, down = (prices(rows, **{name: sign * step}) for sign in (1, -1))
    return unit * (up - down) / (2 * np.max(step))


def test_each_value_is_that_of_price():
    np.testing.assert_allclose(found("value"), prices(), rtol=1e-8)
    assert found("model", range(5)).tolist() == MODEL_OF


@pytest.mark.parametrize(
    ("figure", "name", "unit"),
    [
        ("cs01", "spread", 1e-4),
        ("recovery01", "recovery", 1e-2),
        ("correlation01", "correlation", 1e-2),
        ("vega", "volatility", 1e-2),
    ],
)
def test_each_risk_is_the_slope_of_price(figure, name, unit):
    expected = slope(name, 1e-3 * unit, unit)
    np.testing.assert_allclose(found(figure), expected, rtol=1e-5, atol=1e-3)
    assert np.abs(expected).max() > 100


def test_the_buckets_of_a_tranche():
    tables, only_c = risk().tables, np.eye(5)[2]
    names, points = tables["trade_names"], tables["trade_correlations"]
    (row,) = np.flatnonzero((names["id"] == "mezzanine") & (names["name"] == "C"))
    cs01 = slope("spread", 1e-7 * only_c[:, None], 1e-4, [0])
    np.testing.assert_allclose(names["1Y"][row], cs01, rtol=1e-5)
    jump = prices([0], jumps=only_c) - prices([0])
    np.testing.assert_allclose(names["jump_to_default"][row], jump, rtol=1e-6)
    own = points["id"] == "mezzanine"
    assert points["point"][own].tolist() == ["2025-12-20 15%", "2025-12-20 30%"]
    expected = [slope("correlation", 1e-5 * one, 1e-2, [0])[0] for one in np.eye(2)]
    np.testing.assert_allclose(points["correlation01"][own], expected, rtol=1e-4)


def test_theta_and_an_option_that_expires_tomorrow():
    tomorrow = dataclasses.replace(MARKET, trade_date=TODAY + datetime.timedelta(1))
    later = jc.price(models()["pool"], BOOK.trades[0], tomorrow).value
    np.testing.assert_allclose(found("theta", [0]), later - prices([0]), rtol=1e-5)
    forward = jc.price(models()["index"], BOOK.trades[4], MARKET).details["forward"].value
    np.testing.assert_allclose(found("value", [4]) + found("theta", [4]), forward, rtol=1e-9)
    assert forward < -1000  # the receiver is in the money


def test_scenarios_and_the_explained_pnl():
    table = {
        "scenario": ["crisis", "default"],
        "name": ["", "C"],
        "spread_bp": [100, None],
        "correlation_pct": [20, None],
        "recovery_pct": [-15, None],
        "default": ["no", "yes"],
    }
    before = (models(spread=-5e-4, correlation=0.02), MARKET)
    tables = jc.risk(
        models(),
        jc.Book(BOOK.trades[:2], models=BOOK.models[:2]),
        MARKET,
        scenarios=jc.read_scenarios(table),
        yesterday=before,
    ).tables
    value = functools.partial(prices, [0])
    crisis = value(spread=0.01, correlation=0.2, recovery=-0.15)
    expected = np.append(crisis, value(jumps=np.eye(5)[2])) - value()
    np.testing.assert_allclose(tables["trade_scenarios"]["pnl"][:2], expected, rtol=1e-6)
    own = tables["trade_pnl"]
    parts = dict(zip(own["cause"][:9], own["pnl"][:9], strict=True))
    start = value(spread=-5e-4, correlation=0.02)
    np.testing.assert_allclose(parts["spreads"], value(correlation=0.02) - start, rtol=1e-6)
    np.testing.assert_allclose(parts["correlations"], value(spread=-5e-4) - start, rtol=1e-6)
    np.testing.assert_allclose(parts["total"], value() - start, rtol=1e-6)


def test_a_quoted_tranche_keeps_its_correlations_and_so_has_cs01():
    pool, rows = models()["pool"], []
    for low, high in zip([0.0, *STRIKES], STRIKES, strict=False):
        tranche = jc.Tranche(maturity="1Y", attachment=low, detachment=high, running=0.01)
        rows.append(("1Y", 100 * low, 100 * high, 100 * jc.price(pool, tranche, MARKET).value, 100))
    titles = ("maturity", "attachment_pct", "detachment_pct", "upfront_pct", "running_bp")
    quotes = jc.read_quotes(dict(zip(titles, map(np.array, zip(*rows, strict=True)), strict=True)))
    quoted = jc.risk(
        jc.BaseCorrelation(spreads=pool.spreads, quotes=quotes), BOOK.trades[0], MARKET
    )
    for figure in ("value", "cs01", "correlation01", "theta"):
        np.testing.assert_allclose(quoted.totals[figure], found(figure, [0]), rtol=1e-5)


def test_a_trade_that_two_models_could_price_must_say_which():
    book = jc.Book(BOOK.trades[:2], ids=["M", "E"], models=[None, "pol"])
    with pytest.raises(jc.InputError, match=r"(?s)\(M\).*'pool' and 'basket'.*\(E\).*mean 'pool'"):
        jc.risk(models(), book, MARKET)
    with pytest.raises(jc.InputError, match="several models"):
        jc.price(models()["pool"], jc.Book(BOOK.trades[:2], models=["a", "b"]), MARKET)
