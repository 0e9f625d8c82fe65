"""Weights, defaults so far, random recoveries, the double-t copula, and bespoke pools."""

import dataclasses

import numpy as np
import pytest
from checks import central_difference
from scipy import optimize, stats

import jaxcred as jc

MARKET = jc.Market(rate=0.0)
LEVELS, CHANCES = np.array([0.7, 0.4, 0.1]), np.array([0.35, 0.3, 0.35])
HAZARDS, WEIGHTS = np.array([0.02, 0.2, 0.05, 0.1, 0.01]), np.array([1.0, 2.0, 1.0, 3.0, 1.0])
#: Two of seven names have gone. They were a fifth of the pool, and lost 13% of it.
SEASONED = {"defaults": 2, "index_factor": 0.8, "loss": 0.13}


def enumerated(law, loading, attachment, detachment):
    """A tranche's loss and outstanding notional after a quarter, over all 4⁵ outcomes."""
    own = np.sqrt(1 - loading**2)

    points, weights = np.polynomial.legendre.leggauss(400)
    factor, weights = np.sinh(6 * points), 6 * weights * np.cosh(6 * points)
    weights *= law.pdf(factor)

    def threshold_of(chance):
        return optimize.brentq(
            lambda x: weights @ law.cdf((x - loading * factor) / own) - chance, -50, 5
        )

    chance, lost, gone = weights[None], np.zeros(1), np.zeros(1)
    for hazard, share in zip(HAZARDS, 0.8 * WEIGHTS / WEIGHTS.sum(), strict=True):
        edges = [threshold_of(x) for x in -np.expm1(-hazard / 4) * np.array([1, 0.65, 0.35])]
        below = law.cdf((np.array([np.inf, *edges, -np.inf])[:, None] - loading * factor) / own)
        chance = (chance[:, None] * -np.diff(below, axis=0)).reshape(-1, len(factor))
        lost = np.add.outer(lost, share * np.append(0, 1 - LEVELS)).ravel()
        gone = np.add.outer(gone, share * np.array([0, 1, 1, 1])).ravel()
    bottom, top = 0.13 + lost, 0.93 - (gone - lost)
    loss = np.clip(bottom, attachment, detachment) - np.clip(0.13, attachment, detachment)
    left = np.clip(top, attachment, detachment) - np.clip(bottom, attachment, detachment)
    return chance.sum(1) @ np.column_stack([loss, left]) / (detachment - attachment)


@pytest.mark.slow
def test_a_seasoned_weighted_double_t_pool_with_random_recovery_and_its_greeks():
    model = jc.StudentCopula(
        **SEASONED,
        hazard=HAZARDS,
        weights=WEIGHTS,
        loading=0.6,
        degrees=3.5,
        recovery_levels=LEVELS[::-1],
        recovery_chances=CHANCES,
    )
    tranche = jc.Tranche(maturity=0.25, attachment=0.1, detachment=0.292, upfront=0.1)
    method = jc.Recursion(levels_per_name=160)

    def risk(model):
        return jc.greeks(model, tranche, MARKET, method=method)

    found, (loss, left) = risk(model), enumerated(stats.t(3.5), 0.6, 0.1, 0.292)
    at_start = (0.292 - 0.13) / 0.192
    assert found.price.value == pytest.approx(loss - 0.1 * at_start, abs=1e-7)
    assert found.price.details["annuity"].value == pytest.approx((at_start + left) / 8, abs=1e-7)
    for name, step in {
        "degrees": 1e-4,
        "loading": 1e-5,
        "loss": 1e-6,
        "hazard": 1e-6 * np.array([1, 0, -0.5, 0.3, 1]),
        "weights": 1e-5 * np.array([1, 0, -0.5, -0.3, 1]),
        "recovery_levels": 1e-6 * np.array([1, -0.3, 0.5]),
        "recovery_chances": 1e-5 * np.array([1, -0.3, 0]),
    }.items():
        bumped = central_difference(
            lambda x: risk(x).price.value,
            model,
            lambda x, name=name: getattr(x, name),
            np.array(step),
        )
        slope = (getattr(found.model, name).value * step).sum() / np.abs(step).max()
        assert slope == pytest.approx(float(bumped), rel=1e-4) and bumped != 0, name


@pytest.mark.slow
@pytest.mark.study
def test_seasoned_quotes_with_a_conventional_index_give_back_their_correlation():
    """The quotes come from one copula with Krekel's law, on the curve that the index implies."""
    market = jc.Market(trade_date="2025-03-20", rate=0.04)
    pool = {"names": 20, "recovery_levels": LEVELS, "recovery_chances": CHANCES}
    index = jc.Index(maturity="1Y", running=0.05)
    upfront = jc.price(jc.Hazard(quoted_spread=0.03), index, market).details["upfront"].value

    def copula(hazard):
        return jc.GaussianCopula(**pool, hazard=hazard, correlation=0.4, defaults=1, loss=0.04)

    at_quote = dataclasses.replace(index, upfront=upfront)
    hazard = optimize.brentq(lambda x: jc.price(copula(x), at_quote, market).value, 0.01, 0.1)
    strikes = [(0.03, 0.1), (0.1, 0.16)]
    tranches = [
        jc.Tranche(maturity="1Y", attachment=a, detachment=d, running=0.05) for a, d in strikes
    ]
    values = jc.price(copula(hazard), jc.Book(tranches), market).details["trades"].value
    quotes = jc.Quotes(
        maturity=["1Y"] * 3,
        attachment=[0, 0.03, 0.1],
        detachment=[1, 0.1, 0.16],
        quoted=[0.03, values[0] * 7 / 6, values[1]],  # upfronts are on what is left
        is_upfront=[False, True, True],
        is_conventional=[True, False, False],
        coupon=[0.05] * 3,
        index_factor=0.95,
        loss=0.04,
    )
    (smile,) = jc.calibrate(jc.BaseCorrelation(**pool), quotes, market).details["smiles"]
    np.testing.assert_allclose(smile.base_correlation, 0.4, atol=1e-7)


@pytest.mark.slow
def test_a_bespoke_strike_takes_the_correlation_of_an_equal_share_of_the_expected_loss():
    knots, correlations = [0.03, 0.07, 0.15], [0.2, 0.3, 0.45]
    index = jc.BaseCorrelation(
        names=50, hazard=0.01, detachment=knots, base_correlation=correlations
    )
    bespoke = jc.BaseCorrelation(names=30, hazard=0.025, mapped_from=index)
    found = jc.price(bespoke, jc.Tranche(maturity=3.0, attachment=0, detachment=0.09), MARKET)
    factor, weights = np.polynomial.hermite_e.hermegauss(150)

    def share(names, hazard, strike, correlation):
        chance, count = -np.expm1(-3 * hazard), np.arange(names + 1)
        given = stats.norm.cdf(
            (stats.norm.ppf(chance) - correlation**0.5 * factor) / (1 - correlation) ** 0.5
        )
        law = (
            stats.binom.pmf(count[:, None], names, np.clip(given, 1e-100, 1))
            @ weights
            / weights.sum()
        )
        return law @ np.minimum(0.6 * count / names, strike) / (0.6 * chance)

    def gap(strike):
        correlation = np.interp(strike, knots, correlations)
        return share(50, 0.01, strike, correlation) - share(30, 0.025, 0.09, correlation)

    expected = np.interp(optimize.brentq(gap, 0.03, 0.15), knots, correlations)
    assert found.details["detachment_correlation"].value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "trade", "words"),
    [
        ({"defaults": 2}, {}, "loss: is missing"),
        ({"defaults": 2, "loss": 0.3}, {}, "only 20% of the pool"),
        ({"defaults": 10}, {}, "leaves none"),
        ({"defaults": 2, "weights": np.ones(10)}, {}, "8 that have not defaulted"),
        ({"recovery_levels": [0.6, 0.2]}, {}, "one entry for each"),
        ({"recovery_levels": [0.6, 0.2], "recovery_chances": [0.5, 0.4]}, {}, "add up to 0.9"),
        ({"weights": np.arange(1, 11)}, {"order": 1}, "with a basket"),
        ({"defaults": 2}, {"order": 2}, "have triggered it"),
    ],
)
def test_bad_pools_are_named(keys, trade, words):
    strikes = {"attachment": 0.0, "detachment": 0.1}
    product = jc.Basket(maturity=1.0, **trade) if trade else jc.Tranche(maturity=1.0, **strikes)
    with pytest.raises(jc.InputError, match=words):
        jc.price(jc.GaussianCopula(names=10, hazard=0.01, correlation=0.3, **keys), product, MARKET)


@pytest.mark.slow
def test_a_recovery_at_the_lowest_level_of_its_law_is_not_random():
    pool = {"names": 5, "hazard": 0.1, "recovery": 0.1, "correlation": 0.3}
    law = {"recovery_levels": [0.7, 0.1], "recovery_chances": [0.5, 0.5]}
    trade = jc.Tranche(maturity=1.0, attachment=0.0, detachment=0.25)
    fixed, random = (jc.price(jc.GaussianCopula(**x), trade, MARKET) for x in (pool, pool | law))
    assert random.value == pytest.approx(float(fixed.value), rel=1e-6)
