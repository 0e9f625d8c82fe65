"""Prices and Greeks, against CIR's closed form, the backward equation and a plain simulation."""

import dataclasses
import itertools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, central_difference, compilations
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxcred as jc
from jaxcred.models.short_rate.logarithm import quick_log

CIR = jc.AitSahalia(
    initial=0.04, constant=-0.03, linear=-0.5, volatility=0.15, volatility_power=0.5
)
HYBRID = jc.AitSahalia(
    initial=0.06,
    inverse=[0.001, 0.0005],
    constant=[-0.01, 0.005],
    linear=0.1,
    nonlinear=[6.0, 4.0],
    volatility=[0.5, 0.8],
    volatility_power=1.25,
    jump_rate=1.5,
    jump_size=[0.25, -0.2],
    generator=[[-2.0, 2.0], [1.0, -1.0]],
)
BOND = jc.Bond(maturity=2.0)
CALL = jc.BarrierOption(maturity=1.0, strike=0.055, barrier=0.1)
FEW = {"paths": 8192, "steps_per_year": 100}
MANY = jc.Truncated(paths=65_536, steps_per_year=100)


def cir_bond(model, maturity):
    reversion, variance = -model.linear, model.volatility**2
    root = jnp.sqrt(reversion**2 + 2 * variance)
    grown = jnp.expm1(root * maturity)
    below = (root + reversion) * grown + 2 * root
    level = 2 * root * jnp.exp((root + reversion) * maturity / 2) / below
    return level ** (-2 * model.constant / variance) * jnp.exp(-2 * grown / below * model.initial)


def entries(model):
    """Each number of the model: its name, its index, and a direction that moves it alone."""
    for field in dataclasses.fields(model):
        if eqx.is_array(value := getattr(model, field.name)):
            for index in np.ndindex(value.shape):
                if field.name != "generator" or index[0] != index[1]:
                    yield field.name, index, np.zeros(value.shape) + (value * 0).at[index].set(1)


def greek(risk, name, index):
    figure = getattr(risk.model, name)
    return jc.Result(figure.value[index], figure.stderr[index])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jc.Truncated, jc.Backward])
def test_cir_matches_its_closed_form_bond_and_greeks(scheme):
    risk = jc.greeks(CIR, BOND, method=scheme(**FEW))
    value, slopes = jax.jit(jax.value_and_grad(cir_bond))(CIR, 2.0)
    assert_agree(risk.price, value, within=5e-5)
    assert_agree(risk.price.details["yield"], -np.log(value) / 2, within=3e-5)
    for name in ("initial", "constant", "linear", "volatility"):
        slope = getattr(slopes, name)
        assert_agree(getattr(risk.model, name), slope, within=0.01 * abs(slope))
        assert getattr(risk.model, name).stderr < 0.2 * abs(slope)


def test_a_yield_curve_matches_cir_at_maturities_in_any_order_and_spelling():
    curve = jc.YieldCurve(maturities=["3Y", 0.1, "1M", "2025-01-01"])
    result = jc.price(CIR, curve, jc.Market(trade_date="2024-01-01"), method=jc.Truncated(**FEW))
    times = np.array([1096, 36.5, 31, 366]) / 365
    assert_agree(result, -np.log(cir_bond(CIR, times)) / times, within=3e-5)
    assert_agree(result.details["discount_factors"], cir_bond(CIR, times), within=5e-5)


@pytest.mark.slow
def test_a_callers_hessian_matches_cir():
    def curvature(price):
        return jax.jit(jax.hessian(lambda x: price(dataclasses.replace(CIR, initial=x))))(0.04)

    simulated = curvature(lambda model: jc.price(model, BOND, method=jc.Truncated(**FEW)).value)
    assert simulated == pytest.approx(float(curvature(lambda m: cir_bond(m, 2.0))), rel=0.03)


@pytest.mark.slow
def test_float32_gives_the_same_price_and_greeks():
    double = jc.greeks(CIR, BOND, method=jc.Truncated(**FEW))
    with jax.enable_x64(False):
        model = jax.tree.map(lambda x: jnp.asarray(np.asarray(x), "float32"), CIR)
        single = jc.greeks(model, jc.Bond(maturity=2.0), method=jc.Truncated(**FEW))
    assert single.price.value.dtype == "float32"
    assert single.price.value == pytest.approx(float(double.price.value), abs=1e-6)
    assert single.model.linear.value == pytest.approx(float(double.model.linear.value), rel=1e-4)


@pytest.mark.slow
def test_both_schemes_price_a_book_of_every_barrier_as_the_backward_equation_does(on_grid):
    sorts = itertools.product(("call", "put"), (("up", 0.08), ("down", 0.045)), ("out", "in"))
    trades = [
        dataclasses.replace(CALL, right=option, direction=side, barrier=barrier, knock=knock)
        for option, (side, barrier), knock in sorts
    ]
    trades += [dataclasses.replace(CALL, maturity=0.5, discounted=False), jc.Bond(maturity=1.0)]
    expected = np.array([on_grid(HYBRID, trade) for trade in trades])
    book = jc.Book([*trades, jc.Bond(maturity=1.0, notional=3.0, side="sell")])
    truncated, backward = (
        jc.price(HYBRID, book, method=scheme(paths=32_768, steps_per_year=100)).details["trades"]
        for scheme in (jc.Truncated, jc.Backward)
    )
    assert_agree(truncated, [*expected, -3 * expected[-1]], within=4e-5)
    # On the same draws, the schemes differ by the step's bias alone.
    np.testing.assert_allclose(backward.value, truncated.value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [HYBRID, dataclasses.replace(HYBRID, jump_rate=0.0, generator=[[0.0, 0.0], [1.0, -1.0]])],
    ids=["usual", "no events"],
)
def test_every_greek_across_a_barrier_matches_the_backward_equation(model, on_grid):
    risk = jc.greeks(model, CALL, method=MANY)
    assert_agree(risk.price, on_grid(model, CALL), within=2e-5)
    for name, index, direction in entries(model):
        step = 1e-3 * max(abs(getattr(model, name)[index]), 1e-2) * direction
        slope = central_difference(
            lambda moved: on_grid(moved, CALL), model, lambda m, name=name: getattr(m, name), step
        )
        assert_agree(greek(risk, name, index), slope, within=0.03 * abs(slope) + 1e-9)
    for figure in (greek(risk, "jump_rate", ()), greek(risk, "generator", (0, 1))):
        assert abs(figure.value) > 5 * figure.stderr


@pytest.mark.slow
def test_changing_a_number_does_not_recompile():
    jc.greeks(HYBRID, CALL, method=MANY)
    model = dataclasses.replace(HYBRID, linear=0.2, jump_rate=0.5)
    option = dataclasses.replace(CALL, barrier=0.05, direction="down", knock="in")
    with compilations() as names:
        jc.greeks(model, option, method=MANY, key=1)
    assert names == []


class Steep(eqx.Module):
    slope: float

    def __call__(self, delayed):
        return 0.2 + self.slope * delayed**2


DELAYED = jc.AitSahalia(
    initial=0.1,
    constant=-0.1,
    linear=-1.0,
    volatility=0.6,
    volatility_power=1.0,
    delay=0.437,
    delay_volatility=Steep(40.0),
    history=[0.2, 0.05],
)
FOR_DELAY = jc.Truncated(paths=16_384, steps_per_year=50)


def test_a_delay_between_steps_matches_a_simulation_that_keeps_the_whole_past():
    random, length = np.random.default_rng(0), 0.437 / 23
    rates = [np.full(30_000, x) for x in np.interp(np.arange(24), [0, 11.5, 23], [0.2, 0.05, 0.1])]
    for _ in range(100):
        noise = 0.6 * Steep(40.0)(rates[-24]) * np.sqrt(length) * random.normal(size=30_000)
        rates.append(rates[-1] + (0.1 - rates[-1]) * length + rates[-1] * noise)
    steps = [10, 20, 40, 100]
    paths = jc.simulate(DELAYED, [0, *length * np.array(steps)], method=jc.Truncated(paths=16_384))
    assert (paths["rate"][:, 0] == 0.1).all()
    for column, step in enumerate(steps, 1):
        ours, plain = (
            np.percentile(x, [10, 90]) for x in (paths["rate"][:, column], rates[23 + step])
        )
        assert np.diff(ours) == pytest.approx(np.diff(plain), rel=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*of the paths went negative")
def test_greeks_with_a_delay_match_central_differences():
    risk = jc.greeks(DELAYED, BOND, method=FOR_DELAY)

    def value(model):
        return jc.greeks(model, BOND, method=FOR_DELAY).price.value

    for where, step in (
        (lambda m: m.initial, 1e-7),
        (lambda m: m.delay, 1e-7),
        (lambda m: m.history, np.array([1e-7, 0])),
        (lambda m: m.delay_volatility.slope, 1e-5),
    ):
        slope = central_difference(value, DELAYED, where, step)
        assert np.ravel(where(risk.model).value)[0] == pytest.approx(float(slope), rel=1e-3)
        assert slope != 0


@pytest.mark.slow
def test_a_delay_that_jit_hides_gives_the_same_paths_or_nan():
    bond, method = jc.Bond(maturity=6.0), jc.Truncated(paths=256, steps_per_year=50)

    def value(delay):
        model = dataclasses.replace(DELAYED, delay=delay, delay_volatility=None)
        return jc.price(model, bond, method=method).value

    hidden = jax.jit(value)
    # Draws are made in float32, whose last bit may differ from one program to another.
    assert hidden(0.25) == pytest.approx(float(value(0.25)), rel=1e-9)
    assert np.isnan(hidden(4.0))


@pytest.mark.parametrize(
    ("model", "product", "name"), [(DELAYED, BOND, "delay"), (CIR, CALL, "initial")]
)
def test_second_derivatives_that_would_miss_a_kink_are_refused(model, product, name):
    def value(number):
        return jc.price(dataclasses.replace(model, **{name: number}), product).value

    with pytest.raises(jc.InputError, match="Second derivatives"):
        jax.hessian(value)(0.05)


@pytest.mark.slow
def test_many_regimes_and_random_jumps_have_their_exact_moments():
    generator = np.random.default_rng(1).exponential(size=(5, 5))
    generator -= np.diag(generator.sum(1))
    jump_rate, size, scatter = np.arange(5.0), np.linspace(0.2, -0.2, 5), 0.15
    model = jc.AitSahalia(
        initial=0.05,
        volatility=0.1,
        volatility_power=1.0,
        jump_rate=jump_rate,
        jump_size=size,
        jump_volatility=scatter,
        generator=generator,
        regime=3,
    )
    paths = jc.simulate(model, [0.5], method=jc.Truncated(paths=32_768))
    second = 0.01 + jump_rate * ((1 + size) ** 2 + scatter**2 - 1)
    for power, growth in enumerate((0 * size, jump_rate * size, second)):
        samples = (paths["rate"] / 0.05) ** power * (paths["regime"] == np.arange(5))
        seen = jc.Result(samples.mean(0), samples.std(0) / len(samples) ** 0.5)
        assert_agree(seen, expm(0.5 * (generator + np.diag(growth)))[3])


def test_the_thesis_band_is_flagged_for_a_rate_of_real_size():
    method = jc.Truncated(**FEW, band="thesis")
    with pytest.warns(jc.JaxcredWarning) as caught:
        result = jc.price(CIR, BOND, method=method)
    assert any('Use band = "scaled"' in str(warning.message) for warning in caught)
    assert result.details["truncated_paths"].value == 1
    assert abs(result.value - cir_bond(CIR, 2.0)) > 0.01


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"constant": 0.05}, "nothing keeps the rate from zero"),
        ({"constant": 0.05}, "of the paths went negative"),
        ({"volatility": 0.3}, "Feller"),
        ({"nonlinear": -0.1}, "explodes"),
        ({"nonlinear": 1.0, "volatility_power": 1.5}, "1 + drift_power > 2·volatility_power"),
        ({"initial": 4.0}, "initial is 400%"),
        ({"linear": -40.0, "constant": -1.6}, "too fast for this step"),
    ],
)
def test_doubtful_parameters_are_warned_of(changes, words):
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.greeks(dataclasses.replace(CIR, **changes), BOND, method=jc.Truncated(**FEW))
    assert any(words in str(warning.message) for warning in caught)


def test_a_market_rate_is_not_ignored_in_silence():
    with pytest.warns(jc.JaxcredWarning, match="has no effect"):
        jax.eval_shape(lambda: jc.price(CIR, BOND, jc.Market(rate=0.03)))


def test_the_quick_logarithm_and_the_slope_of_its_body_are_exact_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0.5, 2, 2001)])
    value, slope = jax.jit(lambda x: jax.jvp(quick_log.fun, (x,), (x,)))(x)
    np.testing.assert_allclose(value, np.log(x), rtol=1e-15)
    np.testing.assert_allclose(slope, 1, rtol=1e-14)


def edges(low, high):
    return st.sampled_from([low, high]) | st.floats(low, high)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jc.Truncated, jc.Backward])
@settings(phases=[Phase.generate], max_examples=20)
@given(
    initial=edges(1e-5, 1.0),
    inverse=edges(0.0, 0.1),
    constant=edges(-1.0, 1.0),
    linear=edges(-10.0, 2.0),
    nonlinear=edges(0.0, 50.0),
    drift_power=edges(1.01, 10.0),
    volatility=edges(0.0, 2.0),
    volatility_power=edges(0.0, 3.0),
)
def test_prices_and_greeks_are_finite_over_the_range(scheme, **numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcredWarning)
        risk = jc.greeks(jc.AitSahalia(**numbers), BOND, method=scheme(**FEW))
    assert 0 <= risk.price.value <= 1
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(risk))


def changed(**changes):
    return lambda: dataclasses.replace(HYBRID, **changes)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (changed(generator=[[-2.0, 2.0], [1.0, -0.5]]), "generator: has a row 1"),
        (changed(generator=[[1.0, -1.0], [1.0, -1.0]]), "generator: has -1 in row 0"),
        (changed(generator=[[-1.0, 1.0]]), "square"),
        (changed(generator=None), "no generator"),
        (changed(linear=[0.1, 0.2, 0.3]), "linear: is a list of 3"),
        (changed(regime=2), "count from 0"),
        (changed(jump_size=None), "jump_size: is missing"),
        (changed(jump_size=-1.0), "jump_size: is -1"),
        (changed(history=0.05), "delay: is missing"),
        (changed(initial=0.0), "initial: is 0"),
        (lambda: jc.Truncated(growth=3.0), "thesis"),
        (lambda: jc.YieldCurve(maturities=[]), "maturities"),
        (lambda: jc.price(CIR, jc.Bond(maturity=0.0)), "maturity: is 0"),
        (lambda: jc.price(CIR, jc.Book([jc.YieldCurve(maturities=[1])])), "one number"),
        (lambda: jc.price(DELAYED, BOND, method=jc.Truncated(longest_delay=0.1)), "longest_delay"),
        (lambda: jc.greeks(CIR, BOND, of="negative_paths"), "no Greeks"),
        (lambda: jc.greeks(changed(jump_rate=80.0)(), CALL, method=MANY), "160 or more"),
        (lambda: jc.greeks(changed(volatility=[0.0, 0.5])(), CALL, method=MANY), "volatility"),
        (
            lambda: jc.greeks(
                dataclasses.replace(CIR, inverse=-1e-5), BOND, method=jc.Backward(**FEW)
            ),
            "Use the truncated method",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcred.errors.JaxcredWarning")
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
