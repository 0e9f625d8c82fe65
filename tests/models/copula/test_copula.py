"""The copula against full enumeration, the binomial law, Vasicek's formula and bumps."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from checks import central_difference, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxcred as jc

RATE = 0.04
MARKET = jc.Market(rate=RATE)
TIMES = np.arange(9) / 4
MIXED = jc.GaussianCopula(
    hazard=[0.02, 0.3, 0.05, 0.11, 0.004, 0.08],
    recovery=[0.4, 0.2537, 0.65, 0.0, 0.3141, 0.52],
    loading=[0.5, 0.1, 0.8, 0.99, 0.0, 0.6],
)
#: High enough that recoveries eat it from the top.
SENIOR = jc.Tranche(maturity=2.0, attachment=0.17, detachment=0.83, running=0.02)
COARSE = jc.Recursion(levels_per_name=50)
FACTOR = np.linspace(-8, 8, 3201)
WEIGHTS = stats.norm.pdf(FACTOR) * (FACTOR[1] - FACTOR[0])


def conditional(hazard, loading, times=TIMES):
    """Chances of default, by name, time and factor."""
    hazard, loading = (np.reshape(x, (-1, 1, 1)) for x in (hazard, loading))
    threshold = ndtri(-np.expm1(-hazard * times[:, None]))
    return ndtr((threshold - loading * FACTOR) / np.sqrt(1 - loading**2))


def swap_value(loss, outstanding, running):
    middle, end = np.exp(-RATE * (TIMES[1:] - 1 / 8)), np.exp(-RATE * TIMES[1:])
    annuity = end @ outstanding[1:] / 4 - middle @ np.diff(outstanding) / 8
    return loss[0] + middle @ np.diff(loss) - running * annuity


def tranche_value(chances, loss, recovered, trade):
    """From the chance of each state at each time, and the pool's loss and recovery in it."""
    low, high = float(trade.attachment), float(trade.detachment)
    lost = np.clip(loss, low, high) - low
    left = np.maximum(np.minimum(high, 1 - recovered) - np.maximum(low, loss), 0)
    return swap_value(lost @ chances, left @ chances, float(trade.running)) / (high - low)


def enumerated(model, trade, defaulted=None):
    chances, recovery = conditional(model.hazard, model.loading), np.asarray(model.recovery)
    if defaulted is not None:
        chances[defaulted] = 1
    states = np.array(list(itertools.product([False, True], repeat=len(chances))))
    law = [np.where(s[:, None, None], chances, 1 - chances).prod(0) @ WEIGHTS for s in states]
    loss, recovered = (states @ x / len(chances) for x in (1 - recovery, recovery))
    return tranche_value(np.array(law), loss, recovered, trade)


@pytest.mark.slow
def test_a_mixed_pool_and_all_its_greeks_match_full_enumeration():
    risk, value = jc.greeks(MIXED, SENIOR, MARKET, method=COARSE), enumerated(MIXED, SENIOR)
    assert jc.price(MIXED, SENIOR, MARKET).value == pytest.approx(value, abs=1e-8)
    assert risk.price.value == pytest.approx(value, abs=1e-6)
    way = np.random.default_rng(0).uniform(0.2, 1, 6) * [1, -1, 1, 1, -1, 1]
    for where in (lambda m: m.hazard, lambda m: m.recovery, lambda m: m.loading):
        slope = central_difference(lambda m: enumerated(m, SENIOR), MIXED, where, 1e-6 * way)
        assert where(risk.model).value @ way / np.abs(way).max() == pytest.approx(
            float(slope), rel=1e-5
        )
    jumps = [enumerated(MIXED, SENIOR, name) - value for name in range(6)]
    np.testing.assert_allclose(risk.model.jump_to_default.value, jumps, atol=1e-7)


def per_name(values):
    return st.lists(values, min_size=6, max_size=6)


@pytest.mark.filterwarnings("ignore:A name has a hazard of 0")
@settings(max_examples=15)
@given(
    hazard=per_name(st.sampled_from([0.0, 1000.0]) | st.floats(0, 2)),
    loading=per_name(st.sampled_from([0.0, 0.9995]) | st.floats(0, 0.9995)),
)
def test_any_valid_pool_has_finite_greeks_and_never_recompiles(hazard, loading):
    model = dataclasses.replace(MIXED, hazard=hazard, loading=loading)
    jc.greeks(MIXED, SENIOR, MARKET, method=COARSE)
    with compilations() as names:
        risk = jc.greeks(model, SENIOR, MARKET, method=COARSE)
    assert not names
    assert -1e-7 <= risk.price.details["expected_loss"].value <= 1


def binomial_value(names, hazard, correlation, trade, recovery=0.4):
    count = np.arange(names + 1)
    chance = conditional(hazard, np.sqrt(correlation))[0].clip(1e-100)
    law = stats.binom.pmf(count[:, None, None], names, chance) @ WEIGHTS
    return tranche_value(law, count / names * (1 - recovery), count / names * recovery, trade)


@pytest.mark.slow
def test_the_quadrature_holds_from_no_correlation_to_almost_full():
    trade = jc.Tranche(maturity=2.0, attachment=0.03, detachment=0.07, running=0.01)

    def risk(correlation):
        model = jc.GaussianCopula(names=100, hazard=0.02, correlation=correlation)
        return jc.greeks(model, trade, MARKET)

    for correlation in (0.0, 0.05, 0.3, 0.7, 0.99):
        value = binomial_value(100, 0.02, correlation, trade)
        assert risk(correlation).price.value == pytest.approx(value, abs=2e-7)
    slope = (binomial_value(100, 0.02, 1e-7, trade) - binomial_value(100, 0.02, 0, trade)) / 1e-7
    assert risk(0.0).model.correlation.value == pytest.approx(float(slope), rel=1e-4)
    # The attachment is exactly five defaults, so the slopes to recovery on its two sides differ.
    up, down = (binomial_value(100, 0.02, 0.3, trade, 0.4 + bump) for bump in (1e-6, -1e-6))
    assert risk(0.3).model.recovery.value == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_deltas_through_the_bootstrap_match_bumps():
    rng = np.random.default_rng(1)
    quoted = rng.uniform(0.003, 0.04, (30, 1)) * [1.0, 1.3]
    spreads = jc.Spreads(names=range(30), maturities=[1.0, 3.0], quoted=quoted, recovery=[0.4] * 30)
    inputs = jc.GaussianCopula(spreads=spreads, correlation=0.35), MARKET
    trade = jc.Tranche(maturity=2.0, attachment=0.03, detachment=0.07, running=0.01)
    risk = jc.greeks(inputs[0], trade, MARKET)
    for where, way in (
        (lambda x: x[0].spreads.quoted, np.eye(60)[14].reshape(30, 2)),
        (lambda x: x[0].spreads.quoted, rng.normal(size=(30, 2))),
        (lambda x: x[0].recovery, np.eye(30)[3]),
        (lambda x: x[0].correlation, np.ones(())),
        (lambda x: x[1].rate, np.ones(())),
    ):
        slope = central_difference(
            lambda x: jc.price(x[0], trade, x[1]).value, inputs, where, 1e-6 * way
        )
        greek = (where((risk.model, risk.market)).value * way).sum() / np.abs(way).max()
        assert greek == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.inner
def test_a_basket_pays_the_loss_of_the_name_that_triggers_it():
    times = np.union1d(TIMES, 2 * np.linspace(0, 1, 201) ** 3)
    ends = conditional(MIXED.hazard, MIXED.loading, times)
    middles = (ends[:, 1:] + ends[:, :-1]) / 2
    triggers = []
    for name in range(6):
        others = np.delete(middles, name, 0)
        one_other = sum(others[i] * np.delete(1 - others, i, 0).prod(0) for i in range(5))
        by_time = (np.diff(ends[name], axis=0) * one_other @ WEIGHTS).cumsum()
        triggers.append(np.append(0, by_time)[np.isin(times, TIMES)])
    paid, chance = (1 - np.asarray(MIXED.recovery)) @ triggers, np.sum(triggers, 0)
    result = jc.price(MIXED, jc.Basket(maturity=2.0, order=2, running=0.05), MARKET)
    assert result.value == pytest.approx(swap_value(paid, 1 - chance, 0.05), abs=3e-6)


def test_hull_and_white_s_second_to_default():
    """Hull and White (2004) print 139bp."""
    model = jc.GaussianCopula(names=10, hazard=0.01, correlation=0.3)
    result = jc.price(model, jc.Basket(maturity=5.0, order=2), jc.Market(rate=0.05))
    assert 1e4 * result.details["par_spread"].value == pytest.approx(139, abs=0.5)


@pytest.mark.slow
def test_the_large_pool_formula_and_its_slope_match_the_mean_loss_given_the_factor():
    def reference(scale):
        chances = conditional(scale * MIXED.hazard, MIXED.loading)
        recovery = np.asarray(MIXED.recovery)[:, None, None]
        loss, back = ((x * chances).mean(0) for x in (1 - recovery, recovery))
        lost = (np.clip(loss, 0.17, 0.83) - 0.17) @ WEIGHTS
        left = np.maximum(np.minimum(0.83, 1 - back) - np.maximum(0.17, loss), 0) @ WEIGHTS
        return swap_value(lost, left, 0.02) / 0.66

    def value(scale):
        model = dataclasses.replace(MIXED, hazard=scale * MIXED.hazard)
        return jc.price(model, SENIOR, MARKET, method=jc.LargePoolFormula()).value

    result, slope = jax.jit(lambda scale: jax.jvp(value, (scale,), (1.0,)))(1.0)
    assert result == pytest.approx(reference(1.0), abs=1e-6)  # the reference has kinks
    assert slope == pytest.approx((reference(1.01) - reference(0.99)) / 0.02, rel=1e-3)


def test_tranches_add_up_to_the_pool_when_vmap_hides_their_strikes():
    model = jc.GaussianCopula(names=20, hazard=0.3, correlation=0.6, recovery=0.45)
    strikes = np.array([0, 0.1, 0.5, 0.6, 0.9, 1])

    def legs(low, high):
        trade = jc.Tranche(maturity=2.0, attachment=low, detachment=high, running=0.05)
        return (high - low) * jc.price(model, trade, MARKET).value

    pool = jc.price(model, jc.Index(maturity=2.0, running=0.05), MARKET).value
    parts = jax.jit(jax.vmap(legs))(strikes[:-1], strikes[1:])
    assert parts.sum() == pytest.approx(float(pool), abs=1e-9)
    trade = jc.Tranche(maturity=2.0, attachment=0.6, detachment=0.9, running=0.05)
    assert parts[3] == pytest.approx(0.3 * binomial_value(20, 0.3, 0.6, trade, 0.45), abs=1e-8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.GaussianCopula(names=5, hazard=0.01), "one of correlation and loading"),
        (lambda: jc.GaussianCopula(names=5, hazard=0.01, correlation=30), "0.3 is 30%"),
        (lambda: jc.GaussianCopula(names=5, hazard=0.01, loading=[0.5] * 4), "for 4 names"),
        (lambda: jc.price(jc.GaussianCopula(hazard=0.1, loading=0), SENIOR, MARKET), "names"),
        (lambda: jc.price(MIXED, jc.Basket(maturity=1, order=7), MARKET), "at most the 6"),
        (
            lambda: jc.price(MIXED, SENIOR, MARKET, method=jc.Recursion(levels_per_name=100_000)),
            "too many",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("curves", [{"hazard": 0.05}, {"quoted_spread": 0.03}], ids=str)
def test_a_book_of_mixed_products_and_maturities_is_its_trades_priced_alone(curves):
    model = jc.GaussianCopula(names=20, correlation=0.3, **curves)
    trades = [
        jc.Tranche(maturity=0.6, attachment=0.0, detachment=0.05, running=0.05, side="sell"),
        jc.Basket(maturity=1.0, order=2),
        SENIOR,
        jc.Index(maturity=2.0),
    ]
    book = jc.price(model, jc.Book(trades), MARKET).details["trades"].value
    np.testing.assert_allclose(book, [jc.price(model, x, MARKET).value for x in trades], atol=1e-7)


@pytest.mark.slow
def test_the_greeks_of_a_name_with_no_hazard_come_with_a_warning_and_the_price_does_not():
    model = jc.GaussianCopula(hazard=[0.0, 0.02, 0.03], correlation=0.3)
    basket = jc.Basket(maturity=1.0, order=2)
    assert jc.price(model, basket, MARKET).status.warnings == []
    with pytest.warns(jc.JaxcredWarning, match="hazard of 0"):
        jc.greeks(model, basket, MARKET)
