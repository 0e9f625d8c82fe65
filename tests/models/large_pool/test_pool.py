"""The large pool against Table 2 of Cozma and Reisinger, Vasicek's law, and its own methods."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, bumped, central_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, norm

import jaxcred as jc
from jaxcred.models.large_pool.laws import count_defaults
from jaxcred.models.large_pool.stepping import make_stepping

PAPER = jc.LargePool(
    barrier=-0.1,
    scale=0.1,
    initial=0.2,
    vol_of_vol=0.26,
    timescale=0.004,
    asset_loading=0.9,
    volatility_loading=0.5,
    market_correlation=-0.6,
)
#: Wilder and slower, so that every parameter matters and few steps are enough.
WILD = dataclasses.replace(PAPER, vol_of_vol=0.6, timescale=0.06, asset_loading=0.7, initial=0.5)
MARKET = jc.Market(rate=0.0)
PARAMETERS = [field.name for field in dataclasses.fields(PAPER)][:9]
CLOSED = jc.Ergodic(over="all")
CLT = jc.CLT(paths=16_384, steps_per_year=256)
NESTED = jc.Nested(paths=4096, steps_per_year=32, inner=32)
FIRMS = jc.Firms(paths=4096, steps_per_year=32, firms=200)


def call(strike):
    return jc.LossCall(maturity=1.0, strike=strike)


def changed(model, **numbers):
    return dataclasses.replace(model, **numbers)


def vasicek(model, time=1.0):
    """The defaulted fraction at a constant volatility, on a fine grid of the market's factor."""
    factor = np.linspace(-8, 8, 40_001)
    spread, loading = float(model.scale) * np.sqrt(time), float(model.asset_loading)
    threshold = float(model.barrier) / spread + spread / 2
    weights = norm.pdf(factor)
    return norm.cdf(
        (threshold - loading * factor) / np.sqrt(1 - loading**2)
    ), weights / weights.sum()


@pytest.mark.parametrize(
    ("average", "expected"),
    [
        ("linear", [0.1826180, 0.1572421, 0.1378947]),
        ("quadratic", [0.1891217, 0.1637562, 0.1442262]),
    ],
)
def test_the_closed_forms_of_table_2(average, expected):
    method = jc.Ergodic(over="all", average=average)
    values = [
        jc.price(PAPER, call(strike), MARKET, method=method).value for strike in (0, 0.05, 0.1, 1)
    ]
    np.testing.assert_allclose(values, [*expected, 0], rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "printed"),
    [
        (CLT, [0.18878, 0.16155, 0.14078]),
        (jc.Ergodic(paths=16_384, steps_per_year=256), [0.18390, 0.15860, 0.13941]),
    ],
)
def test_the_simulated_rows_of_table_2(method, printed):
    for strike, expected in zip((0, 0.05, 0.1), printed, strict=True):
        result = jc.price(PAPER, call(strike), MARKET, method=method)
        assert_agree(result, expected, within=3e-4)  # three of the table's own standard errors
        assert result.stderr < 3e-4


@pytest.mark.parametrize(
    ("scheme", "variance"), [("exact", 1.0), ("euler", 4 / 3), ("exponential", 1 / np.expm1(1.0))]
)
def test_each_scheme_has_its_own_long_run_variance(scheme, variance):
    """As a share of the true one, with steps of half a reversion time."""
    step = make_stepping(PAPER, np.array([1.0]), scheme, 500).transition(PAPER)
    np.testing.assert_allclose(step.shock**2 / (1 - step.decay**2), variance)


def test_simulated_markets_have_the_variances_of_their_scheme():
    method = jc.CLT(paths=8192, steps_per_year=40, scheme="euler")
    with pytest.warns(jc.JaxcredWarning, match="distorts"):
        paths = jc.simulate(changed(PAPER, timescale=0.05), [0.0, 1.0], method=method)
    assert np.var(paths["market_volatility"][:, 1]) == pytest.approx(0.13**2 * 4 / 3, rel=0.06)
    assert np.var(paths["market_asset"][:, 1]) == pytest.approx(1, rel=0.06)
    assert not any(x[:, 0].any() for x in paths.values())
    with pytest.raises(jc.InputError, match="fails beyond one"):
        jc.simulate(PAPER, [0.0, 1.0], method=method)


@pytest.mark.slow
def test_on_a_market_path_clt_approaches_the_true_loss_as_the_time_scale_shrinks():
    settings, errors = {"paths": 64, "steps_per_year": 1024}, []
    for timescale in (0.09, 0.009, 0.0009):
        model = changed(PAPER, timescale=timescale)
        true, approximate = (
            jc.simulate(model, [1.0], method=method)
            for method in (jc.Nested(inner=512, **settings), jc.CLT(**settings))
        )
        np.testing.assert_allclose(true["market_asset"], approximate["market_asset"], atol=1e-12)
        errors.append(np.abs(true["loss"] - approximate["loss"]).mean())
    assert errors[0] > 2 * errors[1] > 3 * errors[2]
    assert errors[2] < 2e-3


@pytest.mark.slow
def test_nested_and_firms_agree_in_price_and_in_every_greek():
    nested, firms = (
        jc.greeks(WILD, call(0.15), MARKET, method=method, key=seed)
        for seed, method in enumerate((NESTED, FIRMS))
    )
    assert_agree(nested.price, firms.price, within=5e-4)  # 200 firms add about 3e-4
    for name in PARAMETERS:
        assert_agree(getattr(nested.model, name), getattr(firms.model, name))
    assert firms.model.barrier.value > 50 * firms.model.barrier.stderr


def test_a_finite_pool_at_a_constant_volatility_is_a_mixture_of_binomials():
    def exact(model):
        loss, weights = (column[::100] for column in vasicek(model))
        counts = np.arange(201)[:, None]
        return (
            (np.maximum(counts / 200 - 0.15, 0) * binom.pmf(counts, 200, loss)).sum(0)
            @ weights
            / weights.sum()
        )

    model = changed(WILD, vol_of_vol=0.0, initial=0.0, asset_loading=0.05)
    risk = jc.greeks(model, call(0.15), MARKET, method=FIRMS)
    assert_agree(risk.price, exact(model))
    for where in (lambda m: m.barrier, lambda m: m.scale, lambda m: m.asset_loading):
        assert_agree(where(risk.model), central_difference(exact, model, where, 1e-5))


@pytest.mark.inner
def test_counted_defaults_have_unbiased_first_and_second_derivatives():
    outcomes = np.array(list(np.ndindex(2, 2, 2, 2)), float)

    def chances_of(chance):
        return jnp.where(outcomes, chance, 1 - chance).prod(1)

    def exact(chance):
        return chances_of(chance) @ np.maximum(outcomes.mean(1) - 0.3, 0)

    def sampled(chance):
        law = count_defaults(outcomes, jnp.broadcast_to(chance, outcomes.shape))
        payoffs = (law.weights * jnp.maximum(law.levels - 0.3, 0)).sum(1)
        return jax.lax.stop_gradient(chances_of(chance)) @ payoffs

    for derivative in (jax.grad, jax.hessian):
        ours, true = (
            jax.jit(derivative(f))(np.array([0.1, 0.3, 0.5, 0.8])) for f in (sampled, exact)
        )
        np.testing.assert_allclose(ours, true, atol=1e-14)


@pytest.mark.slow
def test_the_expected_loss_agrees_with_nested_and_refuses_a_strike():
    method = jc.ExpectedLoss(paths=65_536, steps_per_year=32)
    nested = jc.greeks(WILD, call(0.0), MARKET, method=NESTED)
    assert_agree(jc.price(WILD, call(0.0), MARKET, method=method), nested.price)
    with pytest.raises(jc.InputError, match="only a call struck at 0"):
        jc.price(WILD, call(0.05), MARKET, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", [CLOSED, jc.CLT(paths=256, steps_per_year=32), NESTED])
def test_every_greek_is_the_slope_of_the_price_on_the_same_paths(method):
    def value(model):
        return jc.greeks(model, call(0.15), MARKET, method=method).price.value

    risk, centre = jc.greeks(WILD, call(0.15), MARKET, method=method), value(WILD)
    for name in PARAMETERS:
        slope = (value(bumped(WILD, lambda m, name=name: getattr(m, name), 1e-8)) - centre) / 1e-8
        assert getattr(risk.model, name).value == pytest.approx(float(slope), rel=1e-4, abs=1e-6)


class Power(eqx.Module):
    exponent: float

    def __call__(self, state):
        return jnp.exp(self.exponent * state)


@pytest.mark.slow
def test_a_users_volatility_function_matches_the_built_in_one_and_has_greeks():
    method = jc.CLT(paths=256, steps_per_year=32)
    built_in = jc.greeks(WILD, call(0.15), MARKET, method=method)
    halved = changed(WILD, vol_of_vol=0.3, volatility_function=Power(2.0))
    own = jc.greeks(halved, call(0.15), MARKET, method=method)
    assert own.price.value == pytest.approx(float(built_in.price.value), rel=1e-5)
    assert own.model.timescale.value == pytest.approx(
        float(built_in.model.timescale.value), rel=1e-2
    )
    slope = own.model.volatility_function.exponent.value
    assert slope == pytest.approx(0.3 * float(built_in.model.vol_of_vol.value), rel=1e-4)


def test_a_volatility_function_that_jumps_or_is_negative_is_reported():
    def shape(low, state):
        return jnp.where(state > 0.1, 1.0, low)

    def price(low, verb=jc.price):
        function = jax.tree_util.Partial(shape, low)
        return verb(changed(PAPER, volatility_function=function), call(0.1), MARKET, method=CLOSED)

    assert price(0.5).value > 0
    with pytest.raises(jc.InputError, match="jumps, and Greeks would miss"):
        price(0.5, jc.greeks)
    with pytest.raises(jc.InputError, match="negative"):
        price(-0.5)


FLAT = jc.LargePool(barrier=-0.5, scale=0.25, vol_of_vol=0.0, timescale=0.01, asset_loading=0.6)
STRIKES = [(0, 0.05), (0.05, 0.2), (0.2, 0.7), (0.7, 1)]
TRANCHES = jc.Book(
    [jc.Tranche(maturity=2.0, attachment=a, detachment=d, running=0.01) for a, d in STRIKES]
)


def tranche_by_quadrature(model, low, high):
    times, recovery = np.arange(1, 9) / 4, float(model.recovery)
    lost, left = [0.0], [1.0]
    for time in times:
        loss, weights = vasicek(model, time)
        top, bottom = (
            np.clip(1 - recovery * loss, low, high),
            np.clip((1 - recovery) * loss, low, high),
        )
        lost.append((bottom - low) @ weights / (high - low))
        left.append((top - bottom) @ weights / (high - low))
    middle = np.exp(-0.03 * (times - 0.125))
    annuity = 0.25 * np.exp(-0.03 * times) @ left[1:] - 0.125 * middle @ np.diff(left)
    return middle @ np.diff(lost) - 0.01 * annuity


@pytest.mark.parametrize(("recovery", "loading"), [(0.4, 0.6), (0.0, -0.999), (0.7, 0.0)])
def test_tranches_at_a_constant_volatility_follow_vasiceks_law(recovery, loading):
    model = changed(FLAT, recovery=recovery, asset_loading=loading, market_correlation=0.5)
    trades = jc.price(model, TRANCHES, jc.Market(rate=0.03), method=CLOSED).details["trades"]
    expected = [tranche_by_quadrature(model, *strikes) for strikes in STRIKES]
    assert_agree(trades, np.array(expected), within=1e-6)


@pytest.mark.slow
def test_a_fit_recovers_the_model_behind_its_quotes_and_owns_up_to_a_miss():
    def quotes(scales):
        rows = []
        for low, high in STRIKES[:3]:
            tranche = jc.Tranche(maturity=2.0, attachment=low, detachment=high, running=0.05)
            result = jc.price(truth, tranche, market, method=CLOSED)
            rows.append(result.details["par_spread"].value if low else result.value)
        low, high = np.array(STRIKES[:3]).T
        return jc.Quotes(
            maturity=[2.0] * 3,
            attachment=low,
            detachment=high,
            quoted=np.array(rows) * scales,
            is_upfront=[True, False, False],
            coupon=[0.05] * 3,
        )

    truth, market = changed(FLAT, barrier=-0.6), jc.Market(rate=0.03)
    start = changed(FLAT, barrier=-0.3, asset_loading=0.3)
    options = {"free": ["barrier", "asset_loading"], "method": jc.CLT(paths=64, steps_per_year=4)}
    fit = jc.calibrate(start, quotes(1.0), market, **options)
    assert fit.converged
    assert [fit.model.barrier, fit.model.asset_loading] == pytest.approx([-0.6, 0.6], abs=1e-5)
    twisted = quotes(np.array([1, 0.3, 1]))
    with pytest.warns(jc.FitWarning, match="misses 3 of 3 quotes"):
        fit = jc.calibrate(start, twisted, market, **options)
    middle = jc.price(
        fit.model, jc.Tranche(maturity=2.0, attachment=0.05, detachment=0.2), market, method=CLOSED
    )
    assert fit.errors[1] == pytest.approx(
        float(middle.details["par_spread"].value - twisted.quoted[1])
    )


@pytest.mark.slow
def test_float32_sees_the_same_paths():
    double = jc.price(PAPER, call(0.05), MARKET, method=CLT)
    with jax.enable_x64(False):
        model = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), PAPER)
        single = jc.price(model, call(0.05), jc.Market(rate=0.0), method=CLT)
    assert single.value.dtype == np.float32
    assert float(single.value) == pytest.approx(float(double.value), abs=1e-5)


LOADINGS = st.sampled_from([-0.999999, 0.0, 0.5, 0.999999])


@pytest.mark.slow
@given(
    barrier=st.sampled_from([-19.0, -0.1, 0.0, 4.0]),
    scale=st.sampled_from([1e-4, 0.2, 3.0]),
    vol_of_vol=st.sampled_from([0.0, 0.5, 2.0]),
    timescale=st.sampled_from([1e-9, 0.01, 1e3]),
    asset_loading=LOADINGS,
    volatility_loading=LOADINGS,
    market_correlation=LOADINGS,
    strike=st.sampled_from([0.0, 1e-12, 0.3, 1 - 1e-12, 1.0]),
    method=st.sampled_from(
        [CLOSED] * 3 + [jc.CLT(paths=256, steps_per_year=32)] * 3 + [NESTED, FIRMS]
    ),
)
@settings(max_examples=20)
def test_prices_and_greeks_are_finite_up_to_the_edges(strike, method, **numbers):
    with warnings.catch_warnings(action="ignore", category=jc.JaxcredWarning):
        result = jc.greeks(jc.LargePool(**numbers), call(strike), MARKET, method=method).price
    loss = result.details["expected_loss"].value
    assert max(loss - strike, 0) - 1e-12 <= result.value <= loss * (1 - strike) + 1e-12


def test_doubtful_results_come_with_a_warning():
    with pytest.warns(jc.JaxcredWarning, match="assumes that it is much shorter"):
        jc.price(changed(PAPER, timescale=1.0), call(0.05), MARKET, method=CLT)
    with pytest.warns(jc.JaxcredWarning, match="Only 0 paths"):
        jc.greeks(changed(WILD, barrier=-2.0), call(0.5), MARKET, method=NESTED)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: changed(PAPER, scale=10), "0.2 is 20%"),
        (lambda: changed(PAPER, vol_of_vol=26), "standard deviation of 26"),
        (lambda: changed(PAPER, asset_loading=1), "below 1"),
        (lambda: call(5), "0.03 is 3%"),
        (lambda: jc.price(changed(FLAT, barrier=0.5), TRANCHES, MARKET, method=CLOSED), "below 0"),
        (lambda: jc.simulate(PAPER, [1.0], method=jc.ExpectedLoss()), "no loss on a market path"),
        (lambda: jc.calibrate(PAPER, [0.01], MARKET), "cannot be fitted to list. Give .*Quotes"),
        (
            lambda: jax.jit(
                lambda m: jc.price(m, call(0.1), MARKET, method=jc.CLT(scheme="euler"))
            )(PAPER),
            "steps_per_year: is needed",
        ),
    ],
)
def test_bad_input_names_its_cause(attempt, words):
    with pytest.raises(jc.InputError, match=words):
        attempt()
