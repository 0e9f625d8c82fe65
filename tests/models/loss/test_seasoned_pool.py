"""A falling recovery, past defaults and one more default, against sums over independent names."""

import numpy as np
import pytest
from checks import assert_agree, central_difference
from scipy import stats

import jaxcred as jc
from jaxcred.models.loss.chain.losses import SinceStart, after_default

NAMES, GONE, HAZARD, MARKET = 14, 2, 0.15, jc.Market(rate=0.0)
LOCAL = jc.LocalIntensity(
    names=NAMES, rate=NAMES * HAZARD, recovery=0.5, tail_recovery=0.1, defaults=GONE, loss=0.09
)
ALIVE, TERMS = NAMES - GONE, {"maturity": 2.0, "attachment": 0.05, "detachment": 0.25}
BOOK = jc.Book(
    [
        jc.Tranche(**TERMS, upfront=0.3),
        jc.ForwardTranche(**TERMS, start=1.0),
        jc.TrancheOption(**TERMS, expiry=1.0, upfront=0.6, front_end=False),
    ]
)
COUNTS = np.arange(ALIVE + 1)


def joint_law(alive=ALIVE):
    """Of the counts after one year and after two."""
    chance = -np.expm1(-HAZARD)
    later = stats.binom.pmf(
        COUNTS - COUNTS[:, None], np.maximum(alive - COUNTS, 0)[:, None], chance
    )
    return stats.binom.pmf(COUNTS, alive, chance)[:, None] * later


def expected_values():
    recoveries = np.interp(np.arange(GONE, NAMES), [0, 0.4 * NAMES], [0.5, 0.1])
    loss = np.append(0, np.cumsum(1 - recoveries)) / NAMES
    lost, joint = np.clip((0.09 + loss - 0.05) / 0.2, 0, 1), joint_law()
    forward = np.clip((loss - loss[:, None] - 0.05) / 0.2, 0, 1)
    exercise = (joint * (lost - lost[:, None] - 0.6 * (1 - lost[:, None]))).sum(1)
    spot = joint.sum(0) @ lost - lost[0] - 0.3 * (1 - lost[0])
    return np.array([spot, (joint * forward).sum(), np.maximum(exercise, 0).sum()])


def test_the_exact_method_and_its_greeks():
    risk = jc.greeks(LOCAL, BOOK, MARKET)
    np.testing.assert_allclose(risk.price.details["trades"].value, expected_values(), atol=1e-9)
    for where in (lambda m: m.tail_recovery, lambda m: m.recovery, lambda m: m.loss):
        slope = central_difference(
            lambda m: jc.greeks(m, BOOK, MARKET).price.value, LOCAL, where, 1e-6
        )
        assert abs(slope) > 0.01 and where(risk.model).value == pytest.approx(
            float(slope), rel=1e-5
        )


@pytest.mark.slow
def test_the_other_methods():
    still = jc.SLI(LOCAL, jc.LogOU(reversion=0, volatility=0, floor=1, cap=1))
    for model, method in (
        (LOCAL, jc.Particles(paths=50_000, steps_per_year=4)),
        (still, jc.Events(paths=16_384, steps_per_year=1)),
    ):
        found = jc.price(model, BOOK, MARKET, method=method).details["trades"]
        assert_agree(found, expected_values(), within=1e-3)
    model = jc.SLI(LOCAL, jc.LogOU(reversion=2.0, volatility=0.8, jump=2.0))
    lattice = jc.price(model, BOOK, MARKET, method=jc.Lattice(steps_per_year=24, nodes=24))
    particles = jc.price(model, BOOK, MARKET, method=jc.Particles(paths=65_536, steps_per_year=24))
    assert_agree(particles.details["trades"], lattice.details["trades"], within=1e-3)
    assert abs(lattice.details["trades"].value[1] - expected_values()[1]) > 5e-3


@pytest.mark.inner
def test_one_more_default_is_one_name_gone_and_the_rest_as_they_were():
    table = np.random.default_rng(0).normal(size=(ALIVE + 1, ALIVE + 1))
    joint, struck = joint_law(), np.roll(joint_law(ALIVE - 1), (1, 1), (0, 1))
    assert joint.sum(0) @ after_default(table[0]) == pytest.approx(struck.sum(0) @ table[0])
    pairs, numbers = SinceStart(ALIVE + 1, by_pair=True), SinceStart(ALIVE + 1, by_pair=False)
    assert (joint * pairs._after_default(table)).sum() == pytest.approx((struck * table).sum())
    assert numbers.from_joint(joint) @ numbers._after_default(table[0]) == pytest.approx(
        numbers.from_joint(struck) @ table[0]
    )


def test_past_defaults_need_their_loss():
    with pytest.raises(jc.InputError, match="loss_pct: is missing"):
        jc.price(jc.LocalIntensity(names=NAMES, rate=1.0, defaults=GONE), BOOK, MARKET)
