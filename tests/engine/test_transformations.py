"""What a caller's own transformations must not turn into a silently wrong number."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import strict_modes

import jaxcred as jc
from jaxcred.core.node import range_checks, revalidate
from jaxcred.engine.resolve import resolve
from jaxcred.models.large_pool.laws import count_defaults
from jaxcred.numerics.replicas import Layout, map_replicas
from jaxcred.products.legs import tranche_state
from jaxcred.runtime.philox import shardable

MARKET, POOL = jc.Market(rate=0.0), jc.LocalIntensity(names=3, rate=1.5)
FIRMS = jc.FirmValue(count=3, barrier=0.7, volatility=0.2)
LARGE_POOL = {"barrier": -0.5, "scale": 0.2, "timescale": 1, "asset_loading": 0}


def chain(rate, **keys):
    return jc.MarkovChain(levels=[0.3, 3.0], generator=[[-rate, rate], [rate, -rate]], **keys)


def random_recovery(levels, chances):
    return jc.GaussianCopula(
        names=3, hazard=0.01, correlation=0.3, recovery_levels=levels, recovery_chances=chances
    )


def quotes(attachment=0.0, detachment=1.0, **keys):
    return jc.Quotes(
        maturity=[1.0],
        attachment=[attachment],
        detachment=[detachment],
        quoted=[0.01],
        is_upfront=[False],
        coupon=[0.01],
        **keys,
    )


def market(**curve):
    return jc.Market(trade_date="2025-02-10", currency="USD", curve=jc.Curve(**curve))


SEASONED = quotes(defaults=1, loss=0.05)
#: How to make an input from one number, a value that suits its other fields, and one that does not.
CONTRADICTIONS = {
    "strikes": (lambda x: jc.Tranche(maturity=1.0, attachment=x, detachment=0.1), 0.05, 0.1),
    "floor": (lambda x: jc.CIR(reversion=1, volatility=1, floor=x), 3.0, 3.1),
    "generator": (chain, 0.0, -0.1),
    "on_default": (lambda x: chain(1.0, on_default=[[1 - x, x], [0, 1]]), 1.0, 1.1),
    "barrier": (lambda x: jc.FirmValue(barrier=x, volatility=0.2), 0.9, 1.0),
    "correlation": (lambda x: jc.Contagion(names=FIRMS, correlation=x), -0.5, -0.6),
    "vol_of_vol": (lambda x: jc.LargePool(**LARGE_POOL, vol_of_vol=0.3, reversion=x), 1.0, 1e-3),
    "chances": (lambda x: random_recovery([0.2, 0.6], [0.5, x]), 0.5, 0.6),
    "levels": (lambda x: random_recovery([0.2, x], [0.5, 0.5]), 0.6, 0.2),
    "pool's loss": (lambda x: jc.Hazard(names=10, hazard=0.01, defaults=1, loss=x), 0.1, 0.11),
    "loss": (lambda x: jc.LocalIntensity(names=10, rate=1.0, defaults=1, loss=x), 0.1, 0.11),
    "skew": (
        lambda x: jc.BaseCorrelation(
            names=10, hazard=0.01, detachment=[0.03, x], base_correlation=[0.2, 0.3]
        ),
        0.07,
        0.02,
    ),
    "quotes": (lambda x: quotes(x, 0.1), 0.05, 0.1),
    "conventional": (lambda x: quotes(0.0, x, is_conventional=[True]), 1.0, 0.9),
    "quoted loss": (lambda x: jc.BaseCorrelation(names=10, quotes=SEASONED, loss=x), 0.05, 0.06),
    "today": (lambda x: market(maturities=[0.0, 1.0], discount_factors=[x, 0.9]), 1.0, 0.99),
    "stale": (lambda x: market(maturities=[0.5, 1.0], discount_factors=[x, 0.9]), 0.95, 1.0),
    "par rate": (
        lambda x: market(maturities=["1Y"], par_rates=[x], instruments=["ois"]),
        0.0,
        -0.19,
    ),
}


@pytest.mark.parametrize("name", CONTRADICTIONS)
def test_traced_code_refuses_the_contradictions_that_a_constructor_refuses(name):
    make, good, bad = CONTRADICTIONS[name]
    make(good)
    with pytest.raises(jc.InputError):
        make(bad)

    def in_range(x):
        return jnp.array([holds for holds, _ in range_checks(make(x))]).all()

    verdicts = jax.jit(jax.vmap(in_range))(np.array([good, bad]))
    assert verdicts.tolist() == [True, False]


@pytest.mark.slow
def test_an_attachment_above_its_detachment_has_no_price_under_vmap():
    def value(attachment):
        trade = jc.Tranche(maturity=1.0, attachment=attachment, detachment=0.1)
        return jc.price(POOL, trade, MARKET).value

    good, bad = jax.jit(jax.vmap(value))(np.array([0.05, 0.15]))
    assert float(good) == pytest.approx(1 - np.exp(-1.5))  # the first default wipes it out
    assert np.isnan(bad)


@pytest.mark.slow
def test_a_generator_that_an_optimiser_has_moved_is_priced_and_saved(tmp_path):
    moved = jnp.array([[-2.0, 2.5], [1.5, -2.0]])
    model = eqx.tree_at(lambda x: x.factor.generator, jc.SLI(POOL, chain(2.0)), moved)
    revalidate(model)
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json").factor.generator.tolist() == [[-2.5, 2.5], [1.5, -1.5]]
    with pytest.raises(jc.InputError, match="negative"):
        revalidate(eqx.tree_at(lambda x: x.factor.generator, model, -moved))


@pytest.mark.slow
def test_a_strike_at_the_end_of_the_pool_has_its_one_sided_slope():
    def state(strikes):
        loss = jnp.array([0.0, 0.3, 1.0])
        return jnp.stack(tranche_state(loss, jnp.array([0.0, 0.2, 0.0]), *strikes))

    whole, steps = np.array([0.0, 1.0]), np.diag([1e-7, -1e-7])
    slopes = jax.jit(jax.jacobian(state))(whole)
    for at, step in enumerate(steps):
        bumped = (jax.jit(state)(whole + step) - jax.jit(state)(whole)) / step[at]
        np.testing.assert_allclose(slopes[..., at], bumped, atol=1e-6)


@pytest.mark.slow
def test_a_simulated_pool_refuses_a_mixed_second_derivative_along_its_paths():
    def value(reversion, volatility):
        firm = jc.Obligor(
            count=1, initial=0.1, drift=0.1, reversion=reversion, volatility=volatility
        )
        model = jc.JumpIntensities(names=firm, investor=firm, counterparty=firm, common_rate=0.0)
        trade, method = jc.CDSPortfolio(maturity=0.25, running=0.05), jc.Simulation(paths=64)
        return resolve(model, trade, MARKET, method).prepare(model, MARKET).discounts.sum()

    with pytest.raises(jc.InputError, match="second derivatives"):
        jax.eval_shape(jax.grad(jax.grad(value, 0), 1), 0.5, 0.2)


@pytest.mark.slow
def test_a_finite_pools_call_has_its_one_sided_slope_at_a_strike_of_zero():
    defaulted = jnp.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 0.0]])
    law = jax.tree.map(lambda x: x[None], count_defaults(defaulted, jnp.full((4, 2), 0.4)))
    slopes = jax.jit(jax.vmap(jax.grad(lambda strike: law.call(strike)[0])))(np.array([0.0, 1.0]))
    assert slopes.tolist() == [-0.5, -0.25]  # the chances of any loss, and of a total one


def asian(strike):
    method = jc.Particles(paths=4096, steps_per_year=2)
    return jc.price(POOL, jc.Asian(maturity=1.0, strike=strike), MARKET, method=method).value


@pytest.mark.slow
def test_an_asian_has_the_right_slope_at_a_strike_of_zero_and_refuses_a_second():
    chance = 1 - np.exp(-1.5)
    slope = jax.jit(jax.grad(asian))(0.0)
    assert abs(slope + chance) < 4 * np.sqrt(chance * (1 - chance) / 4096)
    for function in (asian, jax.jit(asian)):
        with pytest.raises(jc.InputError, match="kink"):
            jax.eval_shape(jax.hessian(function), 1.3)


def test_a_copula_refuses_the_second_derivative_in_a_correlation_near_zero():
    def model(correlation):
        return jc.GaussianCopula(names=3, hazard=0.05, correlation=correlation)

    with pytest.raises(jc.InputError, match="second derivative"):
        jax.hessian(lambda x: jc.price(model(x), jc.Basket(maturity=1.0, order=2), MARKET).value)(
            0.0
        )
    slope = jax.grad(jax.jit(lambda x: model(x).loadings.sum() ** 4))
    bends = jax.jit(jax.vmap(jax.grad(slope)))(np.array([0.0, 9e-4, 1e-3, 0.3]))
    np.testing.assert_allclose(bends, [np.nan, np.nan, 2.0, 2.0])
    assert float(jax.jit(slope)(1e-4)) == pytest.approx(2e-4)


@pytest.mark.parametrize("method", [jc.Lattice, jc.Particles])
@pytest.mark.parametrize("factor", [chain(100.0), jc.LogOU(reversion=200.0, volatility=1.0)])
def test_a_factor_that_is_faster_than_the_step_gets_a_warning(method, factor):
    model, terms = jc.SLI(POOL, factor), {"maturity": 1.0, "attachment": 0.0, "detachment": 0.1}
    forward = jc.ForwardTranche(start=0.5, **terms)
    with pytest.warns(jc.JaxcredWarning, match="steps_per_year to 200"):
        resolve(model, forward, MARKET, method())
    with warnings.catch_warnings(action="error"):
        resolve(model, forward, MARKET, method(steps_per_year=200))
        resolve(model, jc.Tranche(**terms), MARKET, method())


@pytest.mark.slow
def test_the_shardable_generator_draws_what_jaxs_philox_draws():
    def draws(key):
        later = jax.random.fold_in(jax.random.split(key, 3)[2], 2**32 - 1)
        return jax.random.bits(later, (5, 7), jnp.uint32), jax.random.bits(key, (3,), jnp.uint32)

    key = jax.random.key(7, impl="philox4x32")
    for own, reference in zip(jax.jit(draws)(shardable(key)), jax.jit(draws)(key), strict=True):
        np.testing.assert_array_equal(own, reference)


def _draw(scale, key):
    return scale * jax.random.bits(key, (), jnp.uint32)


@pytest.mark.slow
def test_replicas_run_under_a_callers_pmap():
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), 2)

    def run(scale):
        return map_replicas(_draw, (scale,), keys, Layout(2, 1, 1, 1), "Drawing")

    np.testing.assert_array_equal(jax.pmap(run)(np.ones(1))[0], run(np.ones(())))


def test_unconstrained_parameters_stay_in_range_wherever_an_optimiser_takes_them():
    start = jc.SLI(POOL, chain(2.0))
    parameters = jc.to_unconstrained(start, ["local.recovery", "factor.generator"])
    np.testing.assert_allclose(parameters["factor.generator"], np.log([2.0, 2.0]))
    same = jc.from_unconstrained(start, parameters)
    for new, old in zip(jax.tree.leaves(same), jax.tree.leaves(start), strict=True):
        np.testing.assert_allclose(new, old)

    def loss(parameters):
        model = jc.from_unconstrained(start, parameters)
        return model.local.recovery + model.factor.generator[0, 1]

    slopes = jax.jit(jax.grad(loss))(parameters)
    moved = optax.apply_updates(parameters, jax.tree.map(lambda x: -5 * x, slopes))
    trained = jc.from_unconstrained(start, moved)
    trained.factor.check()
    assert 0 < trained.local.recovery < start.local.recovery
    assert float(trained.factor.generator[0, 0]) == pytest.approx(-2 * np.exp(-10))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.to_unconstrained(POOL, ["rates"]), "no parameter 'rates'"),
        (lambda: jc.to_unconstrained(MARKET, ["rate"]), "not a model"),
        (lambda: jc.from_unconstrained(POOL, [0.0]), "dictionary"),
        (lambda: jc.from_unconstrained(POOL, {"rate": [0.0, 1.0]}), r"Give the shape \(\)"),
    ],
)
def test_unusable_free_parameters_are_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_callers_strict_checks_leave_a_price_as_it_is():
    def value():
        return jc.price(jc.Hazard(hazard=0.02), jc.CDS(maturity=1.0), MARKET).value, asian(0.5)

    with strict_modes():
        first, second = value(), value()
    assert first == second == value()
