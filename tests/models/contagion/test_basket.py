"""The basket against closed forms, a plain NumPy simulation and central differences."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, bumped, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import jaxcred as jc

MARKET = jc.Market(rate=0.05)
BRIDGE = jc.Bridge(paths=65_536, steps_per_year=24)
MONTHLY = jc.Bridge(paths=65_536, steps_per_year=12)
FIRST, SECOND = (jc.Basket(order=order, maturity=1.0, running=0.05) for order in (1, 2))
TIMES = np.linspace(0, 1, 2001)
MATRIX = np.array([[1, 0.5, 0.3, 0.1], [0.5, 1, 0.4, 0.2], [0.3, 0.4, 1, 0.3], [0.1, 0.2, 0.3, 1]])


def basket_model(correlation=MATRIX, contagion=0.5, writer=0.25, barrier=(0.7, 1.3, 0.75)):
    """Every model of this shape shares one compilation."""
    return jc.Contagion(
        names=jc.FirmValue(
            value=[1.0, 2.0, 1.0],
            barrier=barrier,
            volatility=[0.3, 0.4, 0.25],
            recovery=[0.2, 0.4, 0.6],
        ),
        writer=jc.FirmValue(barrier=0.7, volatility=writer),
        correlation=correlation,
        contagion=contagion,
        barrier_growth=[0.0, 0.02, -0.03, 0.05],
    )


def survivals(model, market):
    """Black and Cox's chance that each firm is alive at each of TIMES, without contagion."""
    model, rate = jax.device_get((model, market.rate))
    value, barrier, volatility = (
        np.concatenate([np.broadcast_to(getattr(x, name), x.size) for x in model.groups])[:, None]
        for name in ("value", "barrier", "volatility")
    )
    distance = np.log(value / barrier)
    drift = rate - np.reshape(model.barrier_growth, (-1, 1)) - volatility**2 / 2
    moved, spread = drift * TIMES[1:], volatility * np.sqrt(TIMES[1:])
    mirror = np.exp(-2 * drift * distance / volatility**2) * ndtr((moved - distance) / spread)
    return np.pad(ndtr((moved + distance) / spread) - mirror, ((0, 0), (1, 0)), constant_values=1)


def independent_value(model, market, order, safe=False):
    """The value at 500bp of a first- or second-to-default swap on independent firms."""
    alive, count = survivals(model, market), model.names.size
    names, writer = alive[-count:], 1.0 if safe or model.writer is None else alive[0]
    odds = 1 / names - 1
    # The chance that exactly order - 1 of the other names are gone, and that the writer is not.
    ready = writer * names.prod(0) / names * (1 if order == 1 else odds.sum(0) - odds)
    triggers = -np.diff(names) * (ready[:, 1:] + ready[:, :-1]) / 2
    middle = (TIMES[1:] + TIMES[:-1]) / 2
    paid = triggers * np.exp(-float(market.rate) * middle)
    running = writer * names.prod(0) * (1 + (order - 1) * odds.sum(0))
    annuity = 0.25 * (running * np.exp(-float(market.rate) * TIMES))[500::500].sum() + paid.sum(
        0
    ) @ (middle % 0.25)
    return (paid.sum(1) * (1 - np.asarray(model.names.recovery))).sum() - 0.05 * annuity


def closed_form_slopes(model, order):
    """Central differences of `independent_value`, in each entry of each leaf."""
    leaves, structure = jax.tree.flatten(jax.device_get((model, MARKET)))

    def value(which, step):
        moved = [leaf + step if index == which else leaf for index, leaf in enumerate(leaves)]
        return independent_value(*jax.tree.unflatten(structure, moved), order)

    def slopes(which):
        steps = 1e-6 * np.eye(leaves[which].size).reshape(-1, *leaves[which].shape)
        gaps = [value(which, step) - value(which, -step) for step in steps]
        return np.reshape(gaps, leaves[which].shape) / 2e-6

    return jax.tree.unflatten(structure, [slopes(which) for which in range(len(leaves))])


def one_name(barrier, volatility):
    return jc.Contagion(names=jc.FirmValue(barrier=barrier, volatility=volatility))


def test_one_name_matches_the_first_passage_closed_form_in_price_and_greeks():
    model = one_name(0.7, 0.3)
    risk = jc.greeks(model, FIRST, MARKET, method=MONTHLY)
    assert_agree(risk.price, independent_value(model, MARKET, 1))
    slopes = jax.tree.leaves((risk.model, risk.market), is_leaf=lambda x: isinstance(x, jc.Result))
    for slope, reference in zip(slopes, jax.tree.leaves(closed_form_slopes(model, 1)), strict=True):
        assert_agree(slope, reference)
        assert slope.stderr <= 0.03 * abs(reference)


@jax.jit
def value_slope_and_curvature(barrier, volatility, seed):
    """As a caller would take them, with the barrier and the volatility moving together."""

    def value(x):
        model = one_name(barrier + x, volatility + x)
        return jc.price(model, FIRST, MARKET, method=MONTHLY, key=seed).value

    (price, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(value, (x,), (1.0,)), (0.0,), (1.0,))
    return jnp.stack([price, slope, curvature])


@pytest.mark.slow
def test_a_callers_second_derivative_matches_the_closed_form():
    samples = np.array([value_slope_and_curvature(0.7, 0.3, seed)[2] for seed in range(12)])
    values = [independent_value(one_name(0.7 + x, 0.3 + x), MARKET, 1) for x in (-1e-4, 0, 1e-4)]
    reference, error = np.diff(values, 2)[0] / 1e-8, samples.std(ddof=1) / 12**0.5
    assert_agree(jc.Result(samples.mean(), error), reference)
    assert error < 0.1 * abs(reference)


def test_what_jit_hides_comes_out_as_nan():
    assert np.isnan(value_slope_and_curvature(1.1, 0.3, 0)).all()
    assert np.isnan(value_slope_and_curvature(0.7, 0.0, 0)).tolist() == [False, True, True]


@pytest.mark.slow
def test_independent_names_match_the_product_of_their_survivals():
    model = basket_model(np.eye(4), contagion=0.0)
    risk = jc.greeks(model, SECOND, MARKET, method=BRIDGE)
    expected, market = closed_form_slopes(model, 2)
    assert_agree(risk.price, independent_value(model, MARKET, 2))
    assert_agree(risk.price.details["safe_value"], independent_value(model, MARKET, 2, safe=True))
    assert_agree(risk.market.rate, market.rate)
    assert_agree(risk.model.barrier_growth, expected.barrier_growth)
    assert_agree(risk.model.names.recovery, expected.names.recovery)
    for group in ("names", "writer"):
        for name in ("value", "barrier", "volatility"):
            assert_agree(*(getattr(getattr(x, group), name) for x in (risk.model, expected)))


def mean_of(results):
    values, errors = np.array([(x.value, x.stderr) for x in results]).T
    return jc.Result(values.mean(), np.sqrt((errors**2).sum()) / len(errors))


def differenced(price, model, where, step, seeds):
    """Central differences on common random numbers, with their error over the seeds."""
    up, down = (bumped(model, where, sign * step) for sign in (1, -1))
    gaps = np.array([price(up, seed).value - price(down, seed).value for seed in range(seeds)])
    slopes = gaps / (2 * np.abs(step).max())
    return jc.Result(slopes.mean(), slopes.std(ddof=1) / seeds**0.5)


@pytest.mark.slow
def test_greeks_under_correlation_and_contagion_match_central_differences():
    model, with_writer = basket_model(writer=0.27), np.zeros((4, 4))
    with_writer[0, 1:] = with_writer[1:, 0] = 1.0
    runs = [jc.greeks(model, SECOND, MARKET, method=BRIDGE, key=seed).model for seed in range(3)]

    def price(model, seed):
        return jc.price(model, SECOND, MARKET, method=BRIDGE, key=seed)

    def along(slope, direction):
        copies = 2 if direction.ndim == 2 else 1  # a matrix shows each estimate twice
        return jc.Result(
            (slope.value * direction).sum(), np.sqrt(copies * (slope.stderr**2 * direction).sum())
        )

    for where, direction, size in [
        (lambda m: m.contagion, np.ones(()), 0.1),
        (lambda m: m.correlation, with_writer, 0.1),
        (lambda m: m.correlation, 1 - np.eye(4) - with_writer, 0.1),
        (lambda m: m.writer.volatility, np.ones(()), 0.02),
        (lambda m: m.names.volatility, np.eye(3)[1], 0.02),
    ]:
        slope = mean_of([along(where(run), direction) for run in runs])
        assert_agree(slope, differenced(price, model, where, size * direction, 6))
        assert abs(slope.value) > 3 * slope.stderr


@pytest.mark.slow
def test_the_bridge_follows_contagion_with_quarterly_steps():
    """`experiments.basket_reference` gives 285.8 ± 0.8bp, with 100 steps a year in plain NumPy."""
    model = jc.Contagion(
        names=jc.FirmValue(count=5, barrier=0.5, volatility=0.2),
        writer=jc.FirmValue(barrier=0.5, volatility=0.15),
        correlation=0.3,
        contagion=1.0,
    )
    swap = jc.Basket(order=2, maturity=5.0, accrued=False)
    with pytest.warns(jc.JaxcredWarning, match="share their step"):
        result = jc.price(
            model, swap, jc.Market(rate=0.03), method=jc.Bridge(paths=400_000, steps_per_year=4)
        )
    assert_agree(result.details["par_spread"], 0.02858, within=0.0004)


class Rising(eqx.Module):
    slope: float

    def __call__(self, time, defaults):
        return jnp.array([0.3, 0.4]) * (1 + self.slope * defaults) + 0.1 * time


def by_numpy(slope=0.6, rate_volatility=0.15, link=0.5, value=1.0, paths=150_000):
    """Each path's second-to-default value by (6), monthly, with a Hull-White rate."""
    rng, h, decay = np.random.default_rng(1), 1 / 12, np.exp(-0.2 / 12)
    matrix = np.full((4, 4), 0.3) + 0.7 * np.eye(4)
    matrix[3, :3] = matrix[:3, 3] = link
    values, dead = np.tile([1.0, value, value], (paths, 1)), np.zeros((paths, 3), bool)
    level, discount, total = np.zeros(paths), np.ones(paths), np.zeros(paths)
    for n in range(12):
        noise = rng.standard_normal((paths, 4)) @ np.linalg.cholesky(matrix).T
        onward = decay * level + rate_volatility * np.sqrt(h * decay) * noise[:, 3]
        convexity = (rate_volatility * np.expm1(-0.2 * (n + 0.5) * h) / 0.2) ** 2 / 2
        rate, level = 0.05 + convexity + (level + onward) / 2, onward
        count = dead[:, 1:].sum(1, keepdims=True)
        volatility = np.c_[np.full(paths, 0.25), [0.3, 0.4] * (1 + slope * count) + 0.1 * n * h]
        drift = np.c_[rate, -0.1 * count, -0.1 * count]
        values *= 1 + drift * h + volatility * np.sqrt(h) * noise[:, :3]
        dead |= values <= 0.75 * np.exp(0.1 * (n + 1) * h)
        discount *= np.exp(-rate * h)
        triggered, safe = dead[:, 1:].all(1), ~dead[:, 0]
        total += discount * safe * (triggered & (count[:, 0] < 2)) * (0.6 - 0.05 * (n % 3 + 1) * h)
        total -= discount * safe * ~triggered * 0.05 * 0.25 * (n % 3 == 2)
    return total


@pytest.mark.slow
@pytest.mark.study
def test_euler_with_a_users_functions_and_a_stochastic_rate_matches_a_plain_simulation():
    model = jc.Contagion(
        names=jc.FirmValue(
            count=2,
            barrier=0.75,
            volatility_function=Rising(0.6),
            drift_function=lambda time, defaults: -0.1 * defaults,
        ),
        writer=jc.FirmValue(barrier=0.75, volatility=0.25),
        correlation=0.3,
        barrier_growth=0.1,
        rate=jc.StochasticRate(reversion=0.2, volatility=0.15, correlation=0.5),
    )
    risk = jc.greeks(model, SECOND, MARKET, method=jc.Euler(paths=262_144, steps_per_year=12))

    def summary(samples):
        return jc.Result(samples.mean(), samples.std() / len(samples) ** 0.5)

    assert_agree(risk.price, summary(by_numpy()))
    for slope, name, at, step in [
        (risk.model.names.volatility_function.slope, "slope", 0.6, 0.15),
        (risk.model.names.value, "value", 1.0, 0.02),
        (risk.model.rate.volatility, "rate_volatility", 0.15, 0.05),
        (risk.model.rate.correlation, "link", 0.5, 0.15),
    ]:
        up, down = (by_numpy(**{name: at + sign * step}) for sign in (1, -1))
        assert_agree(slope, summary((up - down) / (2 * step)))
        assert slope.stderr < max(0.03 * abs(slope.value), 0.004)


@pytest.mark.slow
def test_simulated_paths_reprice_the_curve_and_have_the_first_passage_law():
    def firms(barrier, volatility):
        return jc.Contagion(
            names=jc.FirmValue(value=[1.0, 2.0], barrier=barrier, volatility=0.3),
            barrier_growth=0.04,
            rate=jc.StochasticRate(reversion=0.5, volatility=volatility, correlation=-0.6),
        )

    def mean(samples):
        return jc.Result(samples.mean(0), samples.std(0) / len(samples) ** 0.5)

    dates, method = np.array([0.0, 0.25, 1.0]), jc.Bridge(paths=50_000, steps_per_year=12)
    paths = jc.simulate(firms(1e-3, 0.2), dates.tolist(), MARKET, method=method)
    assert_agree(mean(paths["discount"]), np.exp(-0.05 * dates), within=1e-12)
    assert_agree(mean(paths["discount"][..., None] * paths["values"]), np.array([1.0, 2.0]), 1e-12)
    model = firms(0.8, 0.0)
    paths = jc.simulate(model, dates.tolist(), MARKET, method=method)
    alive = survivals(model, MARKET)[:, [0, 500, 2000]].T
    assert_agree(mean(1.0 - paths["defaulted"]), alive, within=2e-5)
    assert (paths["defaults"] == paths["defaulted"].sum(-1)).all()


@pytest.mark.slow
@pytest.mark.study
def test_a_book_of_every_order_and_maturity_is_its_trades_priced_alone():
    rate = jc.StochasticRate(reversion=0.2, volatility=0.15, correlation=0.5)
    model = jc.Contagion(names=basket_model().names, correlation=0.3, contagion=0.2, rate=rate)
    trades = [
        jc.Basket(order=2, maturity=1.0, running=0.05, notional=3.0),
        jc.Basket(order=1, maturity=0.5, running=0.3, accrued=False, side="sell"),
        jc.Basket(order=2, maturity=1.0, running=0.02, upfront=0.1),
    ]
    book = jc.greeks(model, jc.Book(trades), MARKET, method=BRIDGE)
    alone = [jc.price(model, trade, MARKET, method=BRIDGE).value for trade in trades]
    # A shorter trade sees the start of the same paths, so the prices agree to rounding.
    np.testing.assert_allclose(book.price.details["trades"].value, alone, atol=1e-12)
    up, down = (
        jc.price(bumped(model, lambda x: x.contagion, by), jc.Book(trades), MARKET, method=BRIDGE)
        for by in (0.1, -0.1)
    )
    assert_agree(book.model.contagion, (up.value - down.value) / 0.2, within=0.005)
    assert book.model.contagion.value > 10 * book.model.contagion.stderr


@pytest.mark.slow
def test_float32_sees_the_same_paths():
    double = jc.price(basket_model(), SECOND, MARKET, method=BRIDGE)
    with jax.enable_x64(False):
        swap = jc.Basket(order=2, maturity=1.0, running=0.05)
        single = jc.price(basket_model(), swap, jc.Market(rate=0.05), method=BRIDGE)
    assert single.value.dtype == np.float32
    assert abs(float(single.value) - float(double.value)) < 0.1 * float(double.stderr)


def test_changing_a_number_does_not_recompile():
    jc.price(basket_model(), SECOND, MARKET, method=BRIDGE)
    inputs = basket_model(np.eye(4), 0.2, 0.3), SECOND, jc.Market(rate=0.01)
    with compilations() as names:
        jc.price(*inputs, method=BRIDGE, key=3)
    assert names == []


@pytest.mark.slow
@given(
    correlation=st.sampled_from([-0.333, 0.0, 0.5, 0.9999]),
    contagion=st.sampled_from([0.0, 1.0, 10.0]),
    writer=st.sampled_from([1e-4, 0.2, 3.0]),
    barrier=st.sampled_from([1e-9, 0.6, 0.99]),
)
@settings(max_examples=6)
def test_prices_and_greeks_are_finite_up_to_the_edges(correlation, contagion, writer, barrier):
    model = basket_model(np.where(np.eye(4), 1, correlation), contagion, writer, [barrier] * 3)
    with warnings.catch_warnings(action="ignore", category=jc.JaxcredWarning):
        details = jc.greeks(model, SECOND, MARKET, method=BRIDGE).price.details
    assert 0 <= details["protection_leg"].value <= 0.8
    assert 0 < details["annuity"].value < 1


@pytest.mark.parametrize(
    ("model", "warning", "refusal"),
    [
        (basket_model(writer=0.0), "volatility is zero", "every volatility above 0"),
        (
            basket_model(np.eye(4)[[0, 0, 2, 3]][:, [0, 0, 2, 3]]),
            "perfectly correlated",
            "singular",
        ),
    ],
)
def test_degenerate_models_warn_and_refuse_their_greeks(model, warning, refusal):
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.price(model, SECOND, MARKET, method=BRIDGE)
    assert any(warning in str(item.message) for item in caught)
    with pytest.raises(jc.InputError, match=refusal):
        jc.greeks(model, SECOND, MARKET, method=BRIDGE)


def test_a_trigger_that_no_path_reaches_is_reported():
    with pytest.warns(jc.JaxcredWarning, match="Only 0 paths"):
        jc.price(basket_model(barrier=[0.05] * 3), SECOND, MARKET, method=BRIDGE)


FIRM = {"barrier": 0.5, "volatility": 0.2}
THREE = jc.FirmValue(count=3, **FIRM)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.FirmValue(value=[1, 0.5], **FIRM), "item 1 .* at or below the barrier"),
        (lambda: jc.FirmValue(barrier=0.5, volatility=20), "0.2 is 20%"),
        (lambda: jc.FirmValue(barrier=0.5), "volatility: is missing"),
        (lambda: jc.FirmValue(count=3, value=[1, 2], **FIRM), "2 entries for 3 firms"),
        (lambda: jc.FirmValue(volatility_function=max, **FIRM), "Keep one"),
        (lambda: jc.Contagion(names=THREE, writer=THREE), "holds 3 firms"),
        (lambda: jc.Contagion(names=THREE, writer=jc.FirmValue(recovery=0.4, **FIRM)), "no part"),
        (lambda: jc.Contagion(names=THREE, correlation=-0.6), "below -0.5"),
        (lambda: basket_model(np.eye(3)), "the writer first"),
        (lambda: basket_model(np.triu(MATRIX)), "not symmetric"),
        (lambda: basket_model(MATRIX / 2), "diagonal"),
        (lambda: basket_model(1.5 * np.eye(4) - 0.5), "eigenvalue -0.5"),
        (
            lambda: jc.Contagion(
                names=THREE, rate=jc.StochasticRate(reversion=0, volatility=0.01, correlation=0.7)
            ),
            "rate.correlation",
        ),
        (lambda: jc.price(basket_model(), jc.Basket(order=4, maturity=1), MARKET), "has 3 names"),
        (
            lambda: jc.price(
                jc.Contagion(
                    names=jc.FirmValue(count=2, drift_function=lambda t, n: [t, n, n], **FIRM)
                ),
                SECOND,
                MARKET,
            ),
            r"drift_function: returns shape \(3,\)",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
