"""Particles, events and the lattice, against each other and against a plain ODE solution."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, central_difference, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxcred as jc

NAMES, MARKET = 12, jc.Market(rate=0.0)
LOCAL = jc.LocalIntensity(names=NAMES, rate=2.0)
TERMS = {"maturity": 2.0, "attachment": 0.07, "detachment": 0.22}
OPTION = TERMS | {"expiry": 1.0, "running": 0.4, "front_end": False}
BOOK = jc.Book(
    [
        jc.ForwardTranche(start=1.0, **TERMS),
        jc.TrancheOption(**OPTION),
        jc.TrancheOption(**OPTION, right="receiver"),
    ]
)
#: The first trade of the book, in a form that shares the book's compilation.
FORWARD_ALONE = jc.Book(
    [BOOK.trades[0], *(dataclasses.replace(x, notional=1e-12) for x in BOOK.trades[1:])]
)
GENERATOR = np.array([[-0.5, 0.5, 0.0], [0.7, -1.0, 0.3], [0.0, 1.2, -1.2]])
ON_DEFAULT = np.array([[0.5, 0.5, 0.0], [0.0, 0.6, 0.4], [0.0, 0.0, 1.0]])
FACTORS = {
    "log-ou": jc.LogOU(reversion=2.0, volatility=0.8, jump=2.0),
    "cir": jc.CIR(reversion=0.5, volatility=2.5),  # far from the Feller condition
    "chain": jc.MarkovChain(
        levels=[0.4, 1.0, 2.5], state=1, generator=[GENERATOR, 2 * GENERATOR], on_default=ON_DEFAULT
    ),
}
LOG_OU = jc.SLI(LOCAL, FACTORS["log-ou"])
PARTICLES, LATTICE = (
    jc.Particles(paths=65_536, steps_per_year=24),
    jc.Lattice(steps_per_year=24, nodes=40),
)


def trades(model, method, **options):
    return jc.price(model, BOOK, MARKET, method=method, **options).details["trades"]


def results(tree):
    return jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, jc.Result))


@pytest.mark.slow
def test_the_lattice_solves_the_fokker_planck_equation():
    levels, counts = np.array([0.4, 1.0, 2.5]), np.arange(NAMES + 1)
    generators = np.stack([GENERATOR] + [2 * GENERATOR] * NAMES)

    def change(_, flat):
        mass = flat.reshape(-1, NAMES + 1, 3)  # by the count at the start, the count and the state
        total = mass.sum(0) + 1e-30
        leverage = 2.0 * (1 - counts / NAMES) * total.sum(1) / (total @ levels)
        leaving = mass * leverage[:, None] * levels
        return (
            np.einsum("sxj,xjk->sxk", mass, generators)
            - leaving
            + np.roll(leaving @ ON_DEFAULT, 1, 1)
        ).ravel()

    def year(mass):
        return (
            integrate.solve_ivp(change, (0, 1), mass.ravel(), rtol=1e-9, atol=1e-12)
            .y[:, -1]
            .reshape(mass.shape)
        )

    at_start = year(np.outer(counts == 0, [0, 1.0, 0])[None])[0]
    joint = year(np.eye(NAMES + 1)[:, :, None] * at_start).sum(-1)
    expected = (
        joint * np.clip((0.6 * (counts - counts[:, None]) / NAMES - 0.07) / 0.15, 0, 1)
    ).sum()
    found = jc.greeks(jc.SLI(LOCAL, FACTORS["chain"]), BOOK, MARKET, method=LATTICE).price
    assert found.details["trades"].value[0] == pytest.approx(expected, abs=2e-5)
    assert abs(expected - trades(LOCAL, None).value[0]) > 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log-ou", "chain", pytest.param("cir", marks=pytest.mark.study)])
@pytest.mark.filterwarnings("ignore:Paths with a strong factor")  # at these few steps
def test_the_three_methods_agree(name):
    model = jc.SLI(LOCAL, FACTORS[name])
    reference = jc.greeks(model, BOOK, MARKET, method=LATTICE)
    found = jc.greeks(model, BOOK, MARKET, method=PARTICLES, key=1)
    prices = reference.price.details["trades"]
    assert_agree(found.price.details["trades"], prices, within=4e-4)
    assert_agree(trades(model, jc.Events(paths=16_384, steps_per_year=12)), prices, within=4e-4)
    # An option's Greeks carry the error of its regressed exercise rule, which is up to 2%.
    for where in (lambda x: x.model.local.rate, lambda x: x.model.local.recovery):
        assert_agree(where(found), where(reference), within=0.02 * abs(where(reference).value))
        assert where(found).stderr < 0.005 * abs(where(reference).value)
    # In the whole book the factor's effects nearly cancel, so its Greeks are taken on one trade.
    alone = [jc.greeks(model, FORWARD_ALONE, MARKET, method=x, key=1) for x in (PARTICLES, LATTICE)]
    for greek, exact in zip(*(results((x.model, x.market)) for x in alone), strict=True):
        assert_agree(greek, exact, within=1e-4 + 0.005 * np.abs(exact.value))
        assert (greek.stderr < 6e-4 + 0.002 * np.abs(exact.value)).all()
    forward = jc.ForwardTranche(start=1.0, strikes="fixed", running=0.4, **TERMS)
    for values in (prices.value, found.price.details["trades"].value):
        assert values[1] - values[2] == pytest.approx(
            float(jc.price(LOCAL, forward, MARKET).value), abs=2e-6
        )


@pytest.mark.slow
def test_lattice_greeks_match_central_differences():
    risk = jc.greeks(LOG_OU, BOOK, MARKET, method=LATTICE)

    def value(model):
        return jc.greeks(model, BOOK, MARKET, method=LATTICE).price.value

    for where in (
        lambda m: m.factor.volatility,
        lambda m: m.factor.jump,
        lambda m: m.factor.cap,
        lambda m: m.local.rate,
    ):
        assert where(risk.model).value == pytest.approx(
            float(central_difference(value, LOG_OU, where, 1e-5)), rel=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", [PARTICLES, LATTICE])
def test_a_constant_factor_gives_the_local_price(method):
    model = jc.SLI(LOCAL, jc.LogOU(reversion=1.0, volatility=0.5, jump=1.0, floor=2.0, cap=2.0))
    found = jc.greeks(model, BOOK, MARKET, method=method).price.details["trades"]
    np.testing.assert_allclose(found.value, trades(LOCAL, None).value, atol=1e-6)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds_and_nothing_recompiles():
    jc.greeks(LOG_OU, BOOK, MARKET, method=PARTICLES)
    model = jc.SLI(
        jc.LocalIntensity(names=NAMES, rate=1.5), jc.LogOU(reversion=1, volatility=1, jump=1)
    )
    with compilations() as names:
        runs = [jc.greeks(model, BOOK, MARKET, method=PARTICLES, key=seed) for seed in range(12)]
    assert names == []
    figures = [[run.price, *results(run.model.factor)] for run in runs]
    values, errors = (
        np.array([[getattr(x, part) for x in run] for run in figures])
        for part in ("value", "stderr")
    )
    ratios = values.var(0, ddof=1) / (errors**2).mean(0)
    assert 0.55 < ratios.mean() < 1.6


@pytest.mark.filterwarnings("ignore:The factor forgets its state")
@pytest.mark.filterwarnings("ignore:Paths with a strong factor")
@pytest.mark.slow
@settings(max_examples=8)
@given(
    rate=st.sampled_from([1e-6, 1.0, 1e5]),
    reversion=st.sampled_from([0.0, 1e3]),
    volatility=st.sampled_from([0.0, 10.0]),
    jump=st.sampled_from([0.0, 1e3]),
    cap=st.sampled_from([1.0, 1e12]),
)
def test_particle_greeks_are_finite_at_the_edges(rate, cap, **dynamics):
    model = jc.SLI(
        jc.LocalIntensity(names=NAMES, rate=rate), jc.LogOU(**dynamics, floor=1 / cap, cap=cap)
    )
    risk = jc.greeks(model, BOOK, MARKET, method=PARTICLES)
    assert np.isfinite(np.concatenate([np.ravel(x) for x in jax.tree.leaves(risk)])).all()


@pytest.mark.slow
@pytest.mark.study
def test_a_callers_own_hessian_sees_defaults_and_the_cap():
    def value(numbers, method, key):
        model = eqx.tree_at(lambda m: (m.local.rate, m.factor.jump), LOG_OU, tuple(numbers))
        return jc.price(model, BOOK.trades[0], MARKET, method=method, key=key).value

    point, method = jnp.array([2.0, 1.0]), jc.Particles(paths=32_768, steps_per_year=12)
    curvature = jax.jit(lambda key: jnp.diag(jax.hessian(value)(point, method, key)))
    samples = np.array([curvature(jax.random.key(seed)) for seed in range(5)])
    lattice = jc.Lattice(steps_per_year=12)
    expected = np.array(
        [
            sum(w * value(point + s * step, lattice, 0) for w, s in ((1, 1), (-2, 0), (1, -1)))
            / 0.01
            for step in 0.1 * np.eye(2)
        ]
    )
    assert_agree(
        jc.Result(samples.mean(0), samples.std(0) / 2), expected, within=0.05 * np.abs(expected)
    )


@pytest.mark.slow
def test_a_fit_to_prices_recovers_the_factor():
    observed = jc.greeks(LOG_OU, BOOK, MARKET, method=LATTICE).price.details["trades"].value[:1]
    start = jc.SLI(LOCAL, jc.LogOU(reversion=2.0, volatility=0.8, jump=0.5))
    prices = jc.Prices(BOOK.trades[:1], observed, uncertainty=1e-4)
    fit = jc.calibrate(start, prices, MARKET, free=["factor.jump"], method=PARTICLES)
    assert fit.converged and not fit.details["unidentified"]
    assert_agree(fit.parameters["factor.jump"], 2.0, within=0.15)
    assert fit.model.local.rate == 2


class Reverting(eqx.Module):
    speed: float

    def __call__(self, time, count, y):
        return -self.speed * y * jnp.log(y)


@pytest.mark.slow
@pytest.mark.own_functions
def test_a_users_own_dynamics_and_payoff_match_the_built_in_ones():
    factor = jc.Diffusion(
        drift=Reverting(2.0),
        volatility=lambda time, count, y: 0.8 * y,
        on_default=lambda time, count, y, defaults: y * 3.0**defaults,
    )
    own = jc.PathPayoff(
        maturity=2.0,
        dates=[1.0, 2.0],
        payoff=lambda x: jnp.clip((0.6 * (x[1] - x[0]) / NAMES - 0.07) / 0.15, 0, 1),
    )
    book = jc.Book([own, jc.ForwardTranche(start=1.0, **TERMS, side="sell")])
    risk = jc.greeks(
        jc.SLI(LOCAL, factor), book, MARKET, method=jc.Particles(paths=65_536, steps_per_year=100)
    )
    expected = jc.greeks(LOG_OU, BOOK, MARKET, method=LATTICE).price.details["trades"].value[0]
    assert_agree(risk.price.details["trades"], np.array([expected, -expected]), within=1e-3)
    # The two trades cancel, so the payoff's score-based Greeks must cancel the swap's.
    for greek in (risk.model.local.rate, risk.model.factor.drift.speed):
        assert_agree(greek, 0.0)
        assert 0 < greek.stderr < 0.005


@pytest.mark.slow
def test_path_products_match_independent_default_times():
    times = np.sort(np.random.default_rng(0).exponential(NAMES / 2.0, (400_000, NAMES)), 1)
    gaps = np.diff(np.minimum(times, 2), prepend=0, append=2)
    closed = np.where(times[:, 0] < 2, (gaps[:, :-1] * (times < 2)).max(1), 2)
    payoffs = np.stack(
        [
            np.maximum(np.maximum(1 - times / 2, 0).sum(1) - 1.5, 0),
            gaps.max(1) <= 0.7,
            closed <= 0.7,
        ]
    )
    expected = jc.Result(payoffs.mean(1), stats.sem(payoffs, 1))
    gap = {"maturity": 2.0, "at_most": 0.7}
    book = jc.Book(
        [
            jc.Asian(maturity=2.0, strike=1.5),
            jc.LongestGap(**gap),
            jc.LongestGap(**gap, closed_only=True),
        ]
    )
    still = jc.SLI(LOCAL, jc.LogOU(reversion=0, volatility=0, floor=1, cap=1))
    for model, method in (
        (LOCAL, jc.Particles(paths=200_000)),
        (still, jc.Events(paths=30_000, steps_per_year=1)),
    ):
        assert_agree(jc.price(model, book, MARKET, method=method).details["trades"], expected)


def test_simulated_paths_have_the_binomial_law_and_the_factors_own():
    model = jc.SLI(LOCAL, jc.LogOU(initial=2.0, reversion=1.0, volatility=0.6))
    paths = jc.simulate(model, [2.0, 0.0, 0.5], method=jc.Particles(paths=50_000))
    assert paths["count"].shape == (50_000, 3) and (paths["count"][:, 1] == 0).all()
    law = stats.binom.pmf(np.arange(NAMES + 1), NAMES, 1 - np.exp(-4 / NAMES))
    found = np.bincount(np.minimum(paths["count"][:, 0], 9))
    assert stats.chisquare(found, 50_000 * np.append(law[:9], law[9:].sum())).pvalue > 1e-3
    mean, spread = (
        np.exp(-0.5) * np.log(2) - 0.18 * (1 - np.exp(-0.5)),
        np.sqrt(0.18 * (1 - np.exp(-1))),
    )
    assert stats.kstest(np.log(paths["factor"][:, 2]), stats.norm(mean, spread).cdf).pvalue > 1e-3


@pytest.mark.parametrize("volatility", [0.5, 3.0])
def test_the_cir_scheme_is_non_negative_and_of_second_order(volatility):
    factor = jc.CIR(reversion=1.0, volatility=volatility)
    branches = jax.jit(lambda states, length: factor._branches(states, 0.8, length))

    def error(steps):
        states, chances = np.ones(1), np.ones(1)
        for _ in range(steps):
            values, odds = branches(np.resize(states, 3**7), 0.25 / steps)
            size = len(states)
            states = np.concatenate([value[:size] for value in values])
            chances = np.concatenate([chances * odd[:size] for odd in odds])
        assert states.min() >= 0
        scale = volatility**2 * -np.expm1(-0.25) / 4
        law = stats.ncx2(4 * 0.8 / volatility**2, np.exp(-0.25) / scale, scale=scale)
        return abs(chances @ states**3 - law.moment(3))

    assert error(8) < error(4) / 3


@pytest.mark.slow
def test_what_a_method_cannot_do_is_refused():
    events = jc.Events(paths=16_384, steps_per_year=12)
    with pytest.raises(jc.InputError, match="events gives no Greeks"):
        jc.greeks(LOG_OU, BOOK, MARKET, method=events)
    with pytest.raises(jc.InputError, match=r"too large for thinning\. Use particles"):
        trades(jc.SLI(jc.LocalIntensity(names=NAMES, rate=1e4), LOG_OU.factor), events)
    with pytest.raises(jc.InputError, match="GiB"):
        trades(LOG_OU, jc.Lattice(nodes=50_000))
    with pytest.raises(jc.InputError, match="particles"):
        jc.price(LOG_OU, jc.Asian(maturity=1.0, strike=1.0), MARKET, method=LATTICE)
    with pytest.raises(jc.InputError, match="no derivatives"):
        jax.grad(lambda rate: jc.simulate(jc.LocalIntensity(rate=rate), [1.0])["count"].mean())(1.0)


@pytest.mark.slow
def test_float32_is_right_over_ten_million_paths():
    with jax.enable_x64(False):
        model = jc.SLI(
            jc.LocalIntensity(names=NAMES, rate=2.0), jc.LogOU(reversion=2, volatility=0.8, jump=2)
        )
        method = jc.Particles(paths=10_000_000, steps_per_year=8)
        found = jc.price(model, jc.Index(maturity=0.5), jc.Market(rate=0), method=method)
        with pytest.raises(jc.InputError, match="jax_enable_x64"):
            jc.price(model, BOOK, MARKET, method=LATTICE)
    assert found.value.dtype == np.float32 and found.stderr < 2e-5
    assert_agree(found, 0.6 * (1 - np.exp(-1 / NAMES)))
