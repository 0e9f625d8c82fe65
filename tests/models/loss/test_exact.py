"""The forward equation and the exact prices, against closed forms."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import central_difference
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxcred as jc
from jaxcred.models.loss.chain.kernel import transition

NAMES, MARKET = 40, jc.Market(rate=0.04)
COUNTS = np.arange(NAMES + 1)
kernel = jax.jit(lambda exposure: transition(exposure, 24))


@pytest.mark.parametrize("hazard", [1e-2, 0.5, 800.0])
@pytest.mark.inner
def test_independent_names_are_binomial_far_into_both_tails(hazard):
    time = min(1, 4 / hazard)  # the largest intensity is 1e5
    law = kernel(hazard * time * (125 - jnp.arange(126.0)))[0]
    expected = stats.binom.pmf(np.arange(126), 125, -np.expm1(-hazard * time))
    assert expected.min() < 1e-40
    np.testing.assert_allclose(law, expected, rtol=1e-7)


@pytest.mark.parametrize("hazard", [1e-2, 0.4])
@pytest.mark.inner
def test_a_step_with_fewer_halvings_is_as_accurate_once_it_is_repeated(hazard):
    step = transition(hazard / 26 * (125 - jnp.arange(126.0)), 5, repeats=26)
    assert step[0, 25] == 0  # it was never squared
    expected = stats.binom.pmf(np.arange(126), 125, -np.expm1(-hazard))
    np.testing.assert_allclose(np.linalg.matrix_power(step, 26)[0], expected, rtol=1e-7)


@pytest.mark.inner
def test_a_stiff_chain_keeps_its_relative_accuracy():
    rates = np.append(np.random.default_rng(0).permutation(np.geomspace(0.01, 1e5, 125)), 0)
    with localcontext(prec=400):  # the partial fractions cancel to hundreds of digits
        exact, poles = [], [Decimal(rate) for rate in rates]
        decays = [(-pole).exp() for pole in poles]
        for count in (0, 1, 7, 40, 125):
            others = [
                [p - poles[i] for p in poles[: count + 1] if p != poles[i]]
                for i in range(count + 1)
            ]
            total = sum(
                decay / np.prod(gaps or [Decimal(1)])
                for decay, gaps in zip(decays, others, strict=False)
            )
            exact.append(float(total * np.prod(poles[:count] or [Decimal(1)])))
    assert min(x for x in exact if x) < 1e-60
    np.testing.assert_allclose(kernel(jnp.asarray(rates))[0, [0, 1, 7, 40, 125]], exact, rtol=1e-7)


def swap_value(times, loss, outstanding, running):
    """The legs, written out period by period."""
    value = 0.0
    for i in range(1, len(times)):
        middle, end = np.exp(-0.04 * (times[i - 1] + times[i]) / 2), np.exp(-0.04 * times[i])
        premium = outstanding[i] * end + (outstanding[i - 1] - outstanding[i]) / 2 * middle
        value += (loss[i] - loss[i - 1]) * middle - running * (times[i] - times[i - 1]) * premium
    return value


def tranche_tables(low, high):
    loss = np.clip(0.6 * COUNTS / NAMES, low, high) - low
    top = np.clip(1 - 0.4 * COUNTS / NAMES, low, high) - low
    return loss / (high - low), (top - loss) / (high - low)


def binomial(chance):
    return stats.binom.pmf(COUNTS, NAMES, np.asarray(chance)[..., None])


TERMS = {"maturity": 3.0, "attachment": 0.03, "detachment": 0.1, "running": 0.05}
BOOK = jc.Book(
    [
        jc.Index(maturity=3.0, running=0.01),
        jc.Tranche(**TERMS, upfront=0.1, notional=2.0, side="sell"),
        jc.Tranche(maturity=3.0, attachment=0.1, detachment=1.0, running=0.01),
        jc.Tranche(maturity=3.0, attachment=0.0, detachment=0.1, running=0.01),
        jc.ForwardTranche(start=1.0, **TERMS),
        jc.ForwardTranche(start=1.0, strikes="fixed", **TERMS),
        jc.TrancheOption(expiry=1.0, **TERMS | {"running": 0.2}),
    ]
)


def test_every_product_matches_its_binomial_formula():
    found = jc.price(jc.LocalIntensity(names=NAMES, rate=2.0), BOOK, MARKET).details["trades"].value
    times, alive = np.arange(13) / 4, np.exp(-np.arange(13) / 4 * 2 / NAMES)

    def value(times, laws, low, high, running):
        return swap_value(times, *(laws @ table for table in tranche_tables(low, high)), running)

    exercise = []
    for count in COUNTS:
        later = stats.binom.pmf(COUNTS - count, NAMES - count, 1 - alive[4:, None] / alive[4])
        front_end = np.exp(-0.04) * tranche_tables(0.03, 0.1)[0][count]
        exercise.append(value(times[4:], later, 0.03, 0.1, 0.2) + front_end)
    laws = binomial(1 - alive)
    expected = [
        swap_value(times, 0.6 * (1 - alive), alive, 0.01),
        -2 * (value(times, laws, 0.03, 0.1, 0.05) - 0.1),
        value(times, laws, 0.1, 1.0, 0.01),
        value(times, laws, 0.0, 0.1, 0.01),
        value(times[4:], binomial(alive[4] - alive[4:]), 0.03, 0.1, 0.05),
        value(times[4:], laws[4:], 0.03, 0.1, 0.05),
        laws[4] @ np.maximum(exercise, 0),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@given(rate=st.sampled_from([0.0, 1e-9, 1e7]) | st.floats(0, 1e3), recovery=st.floats(0, 0.99))
def test_tranches_add_up_to_the_pool_and_greeks_are_finite(rate, recovery):
    risk = jc.greeks(jc.LocalIntensity(names=NAMES, rate=rate, recovery=recovery), BOOK, MARKET)
    index, _, senior, junior = risk.price.details["trades"].value[:4]
    assert 0.9 * senior + 0.1 * junior == pytest.approx(float(index), abs=1e-12)
    assert np.isfinite([risk.model.rate.value, risk.model.recovery.value]).all()


def test_greeks_match_central_differences():
    model = jc.LocalIntensity(names=NAMES, rate=2.0)  # two defaults land exactly on the 3% strike
    risk = jc.greeks(model, BOOK, MARKET)
    for where in (lambda x: x[0].rate, lambda x: x[0].recovery, lambda x: x[1].rate):
        slope = central_difference(
            lambda x: jc.price(x[0], BOOK, x[1]).value, (model, MARKET), where, 1e-6
        )
        assert where((risk.model, risk.market)).value == pytest.approx(float(slope), rel=1e-5)


def test_a_surface_with_periods_matches_matrix_exponentials():
    rows = np.array([[1.0, 3.0, 9.0], [0.5, 40.0, 2.0]])
    model = jc.LocalIntensity(names=3, intensity=rows, times=[0.6], scale=[1.0, 2.0, 1.0])
    first, second = (np.diag(row, 1) - np.diag(np.append(row, 0)) for row in rows * [1, 2, 1])
    law = (linalg.expm(0.6 * first) @ linalg.expm(0.4 * second))[0]
    found = jc.price(model, jc.Index(maturity=1.0), MARKET).details["expected_loss"].value
    assert found == pytest.approx(0.6 * law @ np.arange(4) / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.LocalIntensity(recovery=40), "recovery: is 40.*decimal"),
        (lambda: jc.LocalIntensity(names=10**6), "names.*1,000"),
        (lambda: jc.LocalIntensity(names=2, intensity=[1, 2, 3]), "Give 2"),
        (lambda: jc.LocalIntensity(names=1, intensity=[[1], [2]]), "times"),
        (lambda: jc.price(jc.LocalIntensity(), BOOK, MARKET), "calibrate"),
        (lambda: jc.LogOU(reversion=1, volatility=-0.5), "volatility: is -0.5"),
        (lambda: jc.CIR(reversion=1, volatility=0.5, floor=4), "above the cap"),
        (lambda: jc.MarkovChain(levels=[1, 2], generator=[[-1, 1], [1, 1]]), "row 1.*sum to zero"),
        (lambda: jc.MarkovChain(levels=[1, 2], generator=[[1, -1], [0, 0]]), "negative"),
        (lambda: jc.MarkovChain(levels=[1, 2, 3], generator=np.zeros((2, 2))), "3 levels"),
        (lambda: jc.Tranche(maturity=1, attachment=0.07, detachment=0.03), "not below"),
        (lambda: jc.TrancheOption(expiry=2, maturity=1).schedule(MARKET), "expiry.*before"),
        (lambda: jc.ForwardTranche(start=4, **TERMS).schedule(MARKET), "start.*before"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
