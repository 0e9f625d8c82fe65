"""The netting set, against sums over its names' states, other methods and its own bumps.

Every test prices the shapes of the built-in example, so that it compiles once.
"""

import itertools
from dataclasses import replace
from importlib.resources import files

import equinox as eqx
import numpy as np
import pytest
from checks import assert_agree, command, command_json

import jaxcred as jc
from jaxcred.io.jobs import read_job

PATH = files("jaxcred") / "examples" / "jump-intensities-netting-set.toml"
JOB = read_job(PATH)
MODEL, SET, MARKET = JOB.model, JOB.product, JOB.market
ROLES = ("names", "investor", "counterparty")
NONE = {"investor_threshold": 1e30, "counterparty_threshold": 1e30}
FULL = {"investor_threshold": 0.0, "counterparty_threshold": 0.0, "minimum_transfer": 0.0}


def priced(model=MODEL, trades=SET.trades, key=0, **terms):
    netting_set = replace(SET, trades=trades, collateral=replace(SET.collateral, **terms))
    return jc.price(model, netting_set, MARKET, key=key).details


def resized(factors, **terms):
    return [
        replace(x, notional=x.notional * factor, **terms)
        for x, factor in zip(SET.trades, factors, strict=True)
    ]


def daily_reference(collateral):
    """The CVA and the DVA on deterministic curves, day by day and state by state."""
    fit = jc.calibrate(jc.Hazard(), MODEL.spreads, MARKET).details
    lag, days = round(collateral.margin_period_days), np.arange(1200)
    hazards = np.asarray(fit["hazards"])[:, (days >= 365 * fit["times"][0] - 0.5).astype(int)] / 365
    alive = np.exp(hazards - hazards.cumsum(1))  # at the start of each day
    defaults, discount = alive * -np.expm1(-hazards), np.exp(-0.04 * (days + 0.5) / 365)
    today = np.datetime64("2025-04-14")
    twentieths = np.arange("2025-03", "2028-07", np.timedelta64(3, "M"), "datetime64[M]").astype(
        "datetime64[D]"
    ) + np.timedelta64(19, "D")
    bounds = (np.busday_offset(twentieths, 0, "following") - today).astype(int) - 1

    # What each name's trades pay in all if it defaults on a day, and have paid by that day.
    payoff, paid = np.zeros((2, 2, len(days)))
    for trade in SET.trades:
        end = (np.datetime64(MARKET.date_of(trade.maturity)) - today).astype(int)
        dates = np.append(bounds[bounds < end - 5], end)
        coupons = np.diff(dates) / 360 * np.exp(-0.04 * (dates[1:] + 1) / 365)
        so_far = (dates[1:] <= days[:, None]) @ coupons
        accrued = (days + 1 - dates[np.searchsorted(dates, days, "right") - 1]) / 360
        shares = {"ALDER": [1, 0], "BEECH": [0, 1], None: [0.5, 0.5]}[getattr(trade, "name", None)]
        size, running = float(trade.position(1.0)) * np.array(shares)[:, None], float(trade.running)
        paid -= size * running * so_far
        payoff += size * (np.array([[0.6], [0.75]]) - running * accrued) * discount * (days < end)
    payoff += paid
    never = (alive - defaults)[:2, -1:] * payoff[:, -1:]
    mean = ((defaults[:2] * payoff)[:, ::-1].cumsum(1)[:, ::-1] + never) / alive[:2]

    call, zero = np.maximum(days - lag, 0), np.zeros_like(mean)
    before = (mean - paid)[:, call]
    states = [
        (1 - alive[:2, call], zero, zero),
        (alive[:2, call] - alive[:2], before, payoff[:, (call + days) // 2] - paid[:, call]),
        (alive[:2], before, mean - paid[:, call]),
    ]
    extra, transfer = float(collateral.independent_amount), float(collateral.minimum_transfer)
    owed = np.zeros((2, len(days)))
    for first, second in itertools.product(states, states):
        value = (first[1][0] + second[1][1]) / discount[call] + extra
        held = np.maximum(value - float(collateral.counterparty_threshold) - transfer, 0)
        held -= np.maximum(-value - float(collateral.investor_threshold) - transfer, 0)
        net = first[2][0] + second[2][1] - held * discount[call]
        owed += first[0][0] * second[0][1] * np.maximum([net, -net], 0)
    last = (MARKET.date_of("3Y") - MARKET.trade_date).days
    weights = 0.6 * alive[2] * alive[3] * hazards[[3, 2]] * (days < last + lag)
    return (owed * weights).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [NONE, FULL, {}, {"independent_amount": -2e5}])
def test_deterministic_curves_give_the_sum_over_days_and_states(terms):
    still = {x: replace(getattr(MODEL, x), volatility=0.0, common_jump=0.0) for x in ROLES}
    found = priced(replace(MODEL, **still), **terms)
    cva, dva = daily_reference(replace(SET.collateral, **terms))
    assert_agree(found["cva"], cva, 0.005 * (cva + dva))
    assert_agree(found["dva"], dva, 0.005 * (cva + dva))
    assert abs(found["wrong_way_cost"].value) < 1e-3 * cva


@pytest.mark.slow
def test_todays_values_are_those_of_the_hazard_model():
    hazard = jc.Hazard(spreads=MODEL.spreads)
    alder = jc.price(hazard, SET.trades[0], MARKET).value
    legs = [jc.CDS(name=x, maturity="3Y", running=0.01, notional=4e6) for x in ("ALDER", "BEECH")]
    index = sum(jc.price(hazard, leg, MARKET).value for leg in legs)
    np.testing.assert_allclose(priced()["trades"].value[::2], [alder, index], atol=1e-3)


@pytest.mark.slow
def test_the_shares_add_up_to_the_cva_and_are_its_slopes():
    found = priced(**NONE)
    up, down = (priced(trades=resized([1, 1, 1, x]), **NONE)["cva"].value for x in (1.01, 0.99))
    assert found["cva_shares"].value[3] == pytest.approx(float(up - down) / 0.02, rel=0.01)
    for terms in ({}, FULL, NONE, {"independent_amount": 1e4}):
        found = priced(**terms)
        assert found["cva_shares"].value.sum() == pytest.approx(float(found["cva"].value), rel=1e-6)
    # A trade that offsets another's risk has a share of the other sign.
    shares = priced(**FULL)["cva_shares"].value
    assert shares[0] > 0 > shares[1]


@pytest.mark.slow
def test_a_longer_margin_period_raises_the_cva():
    short, long = (priced(margin_period_days=x, **FULL)["cva"] for x in (10, 20))
    assert long.value - short.value > 10 * np.hypot(long.stderr, short.stderr)
    assert long.value < priced(**NONE)["cva"].value


@pytest.mark.slow
def test_an_increment_is_the_cva_with_the_trade_less_that_without():
    whole, without = priced(), priced(trades=resized([1, 1, 1, 1e-12]))
    for name in ("cva", "dva"):
        expected = float(whole[name].value - without[name].value)
        assert whole[f"incremental_{name}"].value == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_free_protection_on_the_index_has_the_cva_of_the_large_pool_limit():
    """It is always an asset, so netting changes nothing. The limit has no time step."""
    trades = [replace(x, side="buy") for x in resized([1e-12, 1e-12, 1, 1e-12], running=0.0)]
    found = priced(trades=trades, **NONE)
    pool = jc.CDSPortfolio(maturity="3Y", running=0.0, notional=8e6)
    limit = jc.price(MODEL, pool, MARKET, method=jc.LargePoolLimit(paths=4096)).details
    # A name that defaults within the margin period stays in the claim.
    period = 14 / 365 / 3.2
    assert_agree(found["cva"], limit["cva"].value * (1 + 2 * period), 0.01 * limit["cva"].value)
    assert found["portfolio_value"].value == pytest.approx(float(limit["portfolio_value"].value))
    assert 0.03 * found["cva"].value < found["wrong_way_cost"].value < 0.3 * found["cva"].value


@pytest.mark.slow
def test_cs01s_and_other_greeks_match_a_bump_and_a_new_fit():
    risk = jc.greeks(MODEL, SET, MARKET, of="cva").model
    cells = [np.eye(8)[at].reshape(4, 2) for at in range(8)]
    bumps = [(lambda m: m.spreads.quoted, 2e-4 * cell) for cell in cells]
    bumps += [(lambda m: m.names.volatility, 0.01), (lambda m: m.common_rate, 0.05)]
    for where, step in bumps:
        gaps = []
        for key in range(4):
            up, down = (eqx.tree_at(where, MODEL, where(MODEL) + x * step) for x in (1, -1))
            gaps.append((priced(up, key=key)["cva"].value - priced(down, key=key)["cva"].value) / 2)
        slope = jc.Result(*((x * step).sum() for x in (where(risk).value, where(risk).stderr)))
        bumped = jc.Result(np.mean(gaps), np.std(gaps, ddof=1) / 2)
        assert_agree(slope, bumped, 0.02 * abs(bumped.value))
        assert slope.stderr < 0.1 * abs(slope.value) + 0.01


@pytest.mark.slow
def test_the_command_gives_cs01s_by_name_and_tenor_in_money(tmp_path):
    found = command_json("price", PATH, "--of", "cva", "--report", tmp_path / "report.html")
    assert list(found["cs01"]) == ["ALDER", "BEECH", "BANK", "DEALER"]
    by_name = [sum(x["value"]) for x in found["cs01"].values()]
    np.testing.assert_allclose(by_name, found["greeks"]["model.spreads"]["value"])
    text = command("price", PATH).stdout
    assert "for the whole netting set" in text and "Per unit of notional" not in text
    assert "T4" in text and "CS01" in (tmp_path / "report.html").read_text()


def price_set(*trades, model=MODEL):
    return jc.price(model, jc.NettingSet(trades), MARKET)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: price_set(jc.CDS(name="ALDR", maturity="1Y")), "trade 0: name .* Use one of"),
        (lambda: price_set(jc.CDS(name="DEALER", maturity="1Y")), "It is a party"),
        (lambda: price_set(jc.CDS(maturity="1Y"), jc.Index(maturity="2020-06-20")), "trade 1: mat"),
        (lambda: jc.NettingSet([jc.Basket(maturity=1.0, order=1)]), "only CDS and index"),
        (lambda: replace(SET, new=["T5"]), "'T5', which is no trade's id"),
        (lambda: jc.Collateral(margin_period_days=-1), "margin_period_days"),
        (lambda: jc.price(MODEL, jc.Book([SET]), MARKET), "Price each of those alone"),
        (lambda: jc.price(MODEL, SET, MARKET, method=jc.LargePoolLimit()), "Use simulation"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
