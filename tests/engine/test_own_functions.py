"""A derivative that would miss a jump or a kink in a user's own function is refused."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcred as jc
from jaxcred.engine.resolve import resolve
from jaxcred.numerics.continuity import has_jump
from jaxcred.runtime.tracing import floats_as_arrays

pytestmark = [pytest.mark.slow, pytest.mark.own_functions]

MARKET, POOL = jc.Market(rate=0.03), jc.LocalIntensity(names=3, rate=1.5)
FORWARD = jc.ForwardTranche(start=0.5, maturity=1.0, attachment=0.0, detachment=0.1)
PARTICLES = jc.Particles(paths=256, steps_per_year=4)


class Switch(eqx.Module):
    at: Any

    def __call__(self, time, count, y):
        return jnp.where(time < self.at, 0.2, 0.8) * y


def diffusion(**functions):
    usual = {"drift": lambda t, n, y: 1 - y, "volatility": lambda t, n, y: 0.5 * y}
    return jc.SLI(POOL, jc.Diffusion(**usual | functions))


def guard_of(model):
    return resolve(floats_as_arrays(model), FORWARD, MARKET, PARTICLES).plan.guard


def test_the_search_tells_a_jump_from_a_kink_and_from_a_root():
    def shapes(x, kind):
        rise = jnp.maximum(x - 0.3, 0)
        return jnp.stack([jnp.tanh(500 * x), rise, jnp.sqrt(rise), x + 0.01 * (x > 0.3)])[kind]

    def found(order):
        search = jax.vmap(lambda kind: has_jump(lambda x: shapes(x, kind), -1, 1, order=order))
        return jax.jit(search)(np.arange(4)).tolist()

    assert found(0) == [False, False, False, True]
    assert found(1)[:2] == [False, True]


def test_a_diffusion_refuses_greeks_through_a_switch_time():
    with pytest.raises(jc.InputError, match="switch time"):
        jc.greeks(diffusion(volatility=Switch(0.4)), FORWARD, MARKET, method=PARTICLES)


def test_a_threshold_in_the_state_is_found_and_harmless_breaks_are_not():
    assert guard_of(diffusion(drift=lambda t, n, y: jnp.where(y > 1.4, -1.0, 0.5))) is not None
    step = jc.LogOU(reversion=1, volatility=1, strength_function=lambda y: 1.0 + (y > 2))
    assert guard_of(jc.SLI(POOL, step)) is not None
    harmless = diffusion(
        drift=lambda t, n, y: jnp.where((t < 0.4) | (n > 1), 1.0, 2.0) - y,
        volatility=lambda t, n, y: 2 * jnp.sqrt(jnp.maximum(y, 0)),
    )
    assert guard_of(harmless) is None


def test_a_fast_diffusion_gets_a_warning():
    model = diffusion(drift=lambda t, n, y: 200 * (1 - y))
    with pytest.warns(jc.JaxcredWarning, match="steps_per_year to 200"):
        resolve(model, FORWARD, MARKET, PARTICLES)
    with warnings.catch_warnings(action="error"):
        resolve(model, FORWARD, MARKET, jc.Particles(steps_per_year=200))


def test_particles_warn_where_strong_paths_would_cascade_within_a_step():
    def price(cap):
        factor = jc.LogOU(reversion=1.0, volatility=2.5, floor=1 / cap, cap=cap)
        return jc.price(jc.SLI(POOL, factor), FORWARD, MARKET, method=PARTICLES)

    with pytest.warns(jc.JaxcredWarning, match="misplace"):
        price(1000.0)
    assert price(1.1).status.warnings == []


def test_particles_refuse_the_second_derivative_of_an_option_under_a_factor():
    model = jc.SLI(POOL, jc.LogOU(reversion=1.0, volatility=1.0))

    def prepared(running):
        option = jc.TrancheOption(expiry=0.5, maturity=1.0, running=running)
        pricer = resolve(model, option, MARKET, PARTICLES)
        return pricer.prepare(model, MARKET).inputs.local.options.sum()

    with pytest.raises(jc.InputError, match="boundary of exercise"):
        jax.eval_shape(jax.hessian(prepared), 0.3)


class Digital(eqx.Module):
    amount: Any
    level: Any

    def __call__(self, counts):
        return self.amount * (counts[0] >= self.level)


def test_a_payoff_refuses_the_slope_in_a_threshold_that_sits_on_a_count():
    def paid(amount, level):
        trade = jc.PathPayoff(maturity=1.0, dates=[1.0], payoff=Digital(amount, level))
        trade = floats_as_arrays(trade).guarded(np.ones(1), 4)
        return trade.position(trade.payoff(jnp.array([2.0])))

    with pytest.raises(jc.InputError, match="threshold"):
        jax.grad(paid, 1)(3.0, 2.0)
    assert jax.grad(paid, 0)(3.0, 2.0) == 1
    slope = jax.jit(jax.grad(paid, 1))
    assert np.isnan(slope(3.0, 2.0)) and slope(3.0, 1.5) == 0  # between counts, 0 is the truth


def test_a_kink_refuses_the_second_derivative_and_leaves_the_first():
    pool = jc.LargePool(
        barrier=-0.3,
        scale=0.3,
        vol_of_vol=0.5,
        timescale=0.1,
        asset_loading=0.5,
        volatility_function=lambda v: jnp.minimum(jnp.exp(v), 1.5),
    )

    def scale(vol_of_vol):
        model = dataclasses.replace(pool, vol_of_vol=vol_of_vol)
        pricer = resolve(model, jc.Index(maturity=1.0), MARKET, jc.Ergodic(over="all"))
        return pricer.setup.guard(model).vol_of_vol ** 2

    assert jax.grad(scale)(0.5) == 1
    with pytest.raises(jc.InputError, match="has a kink"):
        jax.hessian(scale)(0.5)
    assert np.isnan(jax.jit(jax.hessian(scale))(0.5))
