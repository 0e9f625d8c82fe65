"""Contagion on market curves, and the coefficients that the paper allows beyond its example."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, bumped

import jaxcred as jc
from jaxcred.io.jobs import read_job
from jaxcred.models.contagion.functions import jump_guard
from jaxcred.reports.greeks import named_greeks

MARKET = jc.Market(rate=0.04)
SPREADS = jc.Spreads(
    names=["ASH", "BANK", "CEDAR"],
    maturities=[0.5, 1.0],
    quoted=[[0.04, 0.06], [0.03, 0.03], [0.1, 0.08]],
    recovery=[0.4, 0.3, 0.2],
)
MODEL = jc.Contagion(
    spreads=SPREADS, writer=jc.FirmValue(name="BANK"), correlation=0.3, contagion=1.0
)
METHOD = jc.Bridge(paths=131_072, steps_per_year=16)
ASH = jc.CDS(name="ASH", maturity=1.0, running=0.01)


def book(basket=1.0, running=0.01):
    """Every book of this shape shares one compilation."""
    second = jc.Basket(order=2, maturity=1.0, running=0.01, notional=basket)
    return jc.Book([second, dataclasses.replace(ASH, running=running)])


def mean(samples):
    return jc.Result(samples.mean(0), samples.std(0) / len(samples) ** 0.5)


@pytest.mark.slow
def test_on_the_fitted_barriers_a_plain_simulation_has_the_curves_defaults():
    model, times = dataclasses.replace(MODEL, writer=None, contagion=0.5), np.arange(49) / 48
    method = jc.Bridge(paths=32_768, steps_per_year=48)
    barriers = np.log(jc.simulate(model, list(times), MARKET, method=method)["barriers"][0])
    random, paths = np.random.default_rng(0), 32_768

    def defaulted(contagion):
        logs, dead = np.zeros((paths, 3)), np.zeros((paths, 3), bool)
        for n in range(48):
            variance = (0.2 * (1 + contagion * dead.sum(1, keepdims=True))) ** 2 / 48
            noise = 0.3**0.5 * random.normal(size=(paths, 1)) + 0.7**0.5 * random.normal(
                size=(paths, 3)
            )
            before = np.maximum(logs - barriers[n], 0)
            logs += 0.04 / 48 - variance / 2 + variance**0.5 * noise
            after = np.maximum(logs - barriers[n + 1], 0)
            dead |= random.random((paths, 3)) < np.exp(-2 * before * after / variance)
        return mean(dead * 1.0)

    hazard = jc.Hazard(spreads=SPREADS)
    each = (jc.price(hazard, dataclasses.replace(ASH, name=x), MARKET) for x in SPREADS.names)
    chances, found = np.array([1 - x.details["survival"].value for x in each]), defaulted(0.5)
    assert_agree(found, jc.Result(chances, found.stderr))  # the pilot run is as noisy
    assert (defaulted(0.0).value < chances - 4 * found.stderr).all()


@pytest.mark.slow
@pytest.mark.study
def test_a_cds_has_the_standard_models_value_and_greeks_with_contagion_on():
    at_par = book(basket=1e-12, running=0.06)
    risk = jc.greeks(MODEL, at_par, MARKET, method=METHOD)
    assert_agree(risk.price, 0.0)
    assert risk.price.stderr < 1e-5
    # At par, only the name's own last quote matters, and its Greek is the annuity.
    annuity = jc.price(jc.Hazard(spreads=SPREADS), ASH, MARKET).details["annuity"].value
    assert_agree(risk.model.spreads.quoted, np.outer([annuity, 0, 0], [0, 1]), within=0.01)
    assert_agree(risk.market.rate, 0.0)
    assert abs(risk.model.contagion.value) < 1e-4


@pytest.mark.slow
def test_greeks_match_a_bump_and_a_new_fit():
    trades = book(basket=100.0)
    risk = jc.greeks(MODEL, trades, MARKET, method=METHOD)
    by_name = named_greeks(risk)["model.spreads"]
    cases = [(risk.model.correlation, lambda x: x.correlation, 0.2)]
    for row in (0, 2):
        slope = jc.Result(1e4 * by_name.value[row], 1e4 * by_name.stderr[row])
        cases.append((slope, lambda x: x.spreads.quoted, 0.015 * np.eye(3)[:, [row]]))
    for slope, where, step in cases:
        up, down = (
            jc.price(bumped(MODEL, where, sign * step), trades, MARKET, method=METHOD)
            for sign in (1, -1)
        )
        size = 2 * np.max(step)
        bump = jc.Result((up.value - down.value) / size, np.hypot(up.stderr, down.stderr) / size)
        assert_agree(slope, bump, errors=3)
        assert abs(slope.value) > 5 * slope.stderr


def test_a_job_picks_the_writers_row_and_leaves_the_rest_as_names(tmp_path):
    (tmp_path / "a.csv").write_text("name,recovery,1Y\nASH,0.4,600\nBANK,0.3,300\nCEDAR,0.2,800\n")
    (tmp_path / "job.toml").write_text(
        '[model]\nkind = "contagion"\nspreads = "a.csv"\ncounterparty.name = "BANK"\n'
        '[product]\nkind = "basket"\norder = 1\nmaturity = "1Y"\n'
    )
    model = read_job(tmp_path / "job.toml").model
    assert (model.labels, model.rows) == (["ASH", "CEDAR"], [1, 0, 2])
    np.testing.assert_allclose(model.names.recovery, [0.4, 0.2])


@pytest.mark.slow
def test_a_cds_on_a_firm_without_a_curve_is_a_basket_of_one():
    model = jc.Contagion(names=jc.FirmValue(barrier=0.7, volatility=0.3))
    terms = {"maturity": 1.0, "running": 0.05}
    both = jc.Book([jc.CDS(**terms), jc.Basket(order=1, **terms)])
    single, basket = jc.price(model, both, MARKET, method=MONTHLY).details["trades"].value
    assert single == pytest.approx(float(basket), abs=1e-4) and single > 0.05


def leverage(time, defaults, values):
    """A firm's volatility rises as the other firm falls."""
    return 0.3 * values[::-1] ** -0.7


def by_numpy(after=0.8, barrier=0.8, paths=200_000):
    """The discounted loss on the third default of three, by (6), monthly."""
    random, values, dead = np.random.default_rng(1), np.ones((paths, 3)), np.zeros((paths, 3), bool)
    paid = np.zeros(paths)
    for n in range(12):
        volatility = 0.3 * np.where(dead, barrier, values)[:, ::-1] ** -0.7
        correlation = np.where(dead.any(1, keepdims=True), after, 0.1)
        common, own = random.normal(size=(paths, 1)), random.normal(size=(paths, 3))
        noise = correlation**0.5 * common + (1 - correlation) ** 0.5 * own
        values = np.where(dead, 1, values * (1 + 0.04 / 12 + volatility * noise / 12**0.5))
        earlier, dead = dead.all(1), dead | (values <= barrier)
        paid += 0.6 * np.exp(-0.04 * (n + 1) / 12) * (dead.all(1) & ~earlier)
    return paid


@pytest.mark.slow
@pytest.mark.study
def test_coefficients_that_see_the_values_and_a_correlation_that_changes_match_a_plain_simulation():
    names = jc.FirmValue(count=3, barrier=0.8, volatility_function=leverage, sees_values=True)
    model = jc.Contagion(names=names, correlation=0.1, correlation_after_default=0.8)
    method = jc.Euler(paths=131_072, steps_per_year=12)
    with pytest.warns(jc.JaxcredWarning, match="share their step"):
        risk = jc.greeks(model, jc.Basket(order=3, maturity=1.0), MARKET, method=method)
    assert_agree(risk.price, mean(by_numpy()))
    for slope, name, step in [
        (risk.model.correlation_after_default, "after", 0.08),
        (risk.model.names.barrier, "barrier", 0.01),
    ]:
        up, down = (by_numpy(**{name: 0.8 + sign * step}) for sign in (1, -1))
        assert_agree(slope, mean((up - down) / (2 * step)))
        assert slope.value > 5 * slope.stderr


class Switch(eqx.Module):
    at: float
    later: float = 0.4

    def __call__(self, time, defaults):
        return jnp.where(time < self.at, 0.2, self.later)


class FixedSwitch(eqx.Module):
    later: float

    def __call__(self, time, defaults):
        return Switch(0.5, self.later)(time, defaults)


class Ramp(eqx.Module):
    at: float

    def __call__(self, time, defaults):
        return 0.3 + 0.1 * jnp.clip((time - self.at) * 6, -1, 1)


def with_volatility(function, **keys):
    return jc.Contagion(
        names=jc.FirmValue(count=2, barrier=0.7, volatility_function=function, **keys)
    )


FIRST, MONTHLY = jc.Basket(order=1, maturity=1.0), jc.Bridge(paths=32_768, steps_per_year=12)


def test_the_greek_to_a_switch_time_is_refused():
    with pytest.raises(jc.InputError, match="such as a switch time"):
        jc.greeks(with_volatility(Switch(0.5)), FIRST, MARKET, method=MONTHLY)


def test_the_gradient_to_a_switch_time_that_a_function_closes_over_is_refused():
    def value(at):
        model = with_volatility(lambda time, defaults: jnp.where(time < at, 0.2, 0.4))
        return jc.price(model, FIRST, MARKET, method=MONTHLY).value

    with pytest.raises(jc.InputError, match="such as a switch time"):
        jax.grad(value)(0.5)


@pytest.mark.slow
def test_only_a_jump_that_moves_is_refused():
    def later(switch):  # it reads another number than the time, as a price does
        model = with_volatility(switch)
        return jump_guard(model, jc.Market(rate=0.03), 1.0)(model).names.volatility_function.later

    assert np.isnan(jax.jit(jax.grad(lambda at: later(Switch(at, jnp.array(0.4)))))(0.5))
    assert (
        jump_guard(with_volatility(FixedSwitch(jnp.array(0.4))), jc.Market(rate=0.03), 1.0) is None
    )
    # A steep ramp is the remedy. A bump of the switch itself, by a month each way, gives -0.29.
    risk = jc.greeks(with_volatility(Ramp(0.5)), FIRST, MARKET, method=MONTHLY)
    assert_agree(risk.model.names.volatility_function.at, -0.29, within=0.02)
    stepped = with_volatility(
        lambda t, n, values: jnp.where(values < 0.9, 0.4, 0.2), sees_values=True
    )
    with pytest.raises(jc.InputError, match="with a firm's value"):
        jc.greeks(stepped, FIRST, MARKET, method=MONTHLY)


def changed(**keys):
    return lambda: dataclasses.replace(MODEL, **keys)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (jc.Contagion, "names: is missing"),
        (lambda: jc.Contagion(names=jc.FirmValue(volatility=0.2)), "names.barrier: is missing"),
        (changed(writer=jc.FirmValue(name="BNK")), "writer.name: is 'BNK'"),
        (changed(writer=jc.FirmValue()), "writer.barrier: is missing"),
        (changed(names=jc.FirmValue(volatility=[0.1, 0.2, 0.3])), "have 2 reference names"),
        (changed(correlation_after_default=-0.9), "correlation_after_default: is -0.9"),
        (changed(rate=jc.StochasticRate(reversion=0.1, volatility=0.01)), "beside spreads"),
        (lambda: jc.price(MODEL, ASH, MARKET, method=jc.Euler()), "Use bridge"),
        (lambda: jc.price(MODEL, dataclasses.replace(ASH, name="BANK"), MARKET), "no reference"),
        (lambda: jc.price(MODEL, jc.CDS(maturity=1.0), MARKET), "Say which one"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
