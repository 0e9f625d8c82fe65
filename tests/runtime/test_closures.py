"""Numbers that a user's function closes over: their present values, and their derivatives."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jaxcred as jc
from jaxcred.core.functions import with_closures
from jaxcred.core.node import Node, kinds_of
from jaxcred.runtime.closures import Closure, without_closures
from jaxcred.runtime.tracing import concrete

pytestmark = pytest.mark.own_functions

MARKET, POOL = jc.Market(rate=0.0), jc.LocalIntensity(names=3, rate=1.5)
METHOD = jc.Particles(paths=4096, steps_per_year=2)
COUNTS = np.arange(4)
LAW = binom.pmf(COUNTS, 3, 1 - np.exp(-0.5))


def paying(payoff):
    return jc.PathPayoff(maturity=1.0, dates=[1.0], payoff=payoff)


def holding(function):
    """Each input that takes a function, with `function` in every such field, and its context."""
    dynamics = dict.fromkeys(("drift", "volatility", "on_default", "strength_function"), function)
    both = dict.fromkeys(("volatility_function", "drift_function"), function)
    models = [
        jc.SLI(POOL, jc.Diffusion(**dynamics)),
        jc.Contagion(names=jc.FirmValue(count=2, barrier=0.7, **both)),
        jc.Contagion(names=jc.FirmValue(count=2, barrier=0.7, sees_values=True, **both)),
        jc.LargePool(barrier=-0.5, scale=0.2, vol_of_vol=0.3, timescale=1, asset_loading=0, **both),
        jc.AitSahalia(
            initial=0.05, volatility=0.1, volatility_power=0.5, delay=0.5, delay_volatility=function
        ),
    ]
    return [with_closures(x, x) for x in models] + [
        with_closures(jc.Book([paying(function)]), MARKET)
    ]


def closures(tree):
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Closure))
    return [x for x in leaves if isinstance(x, Closure)]


def test_every_field_that_takes_a_function_passes_on_the_derivative_of_what_it_closes_over():
    def total(scale):
        inputs = holding(lambda *arguments: scale**2 * jnp.sum(arguments[-1]))
        return jax.jit(lambda found: sum(x(jnp.ones(3)) for x in found))(closures(inputs))

    assert float(jax.grad(total)(2.0)) == pytest.approx(12 * 3 * 2 * 2.0)
    fields = (x for cls in kinds_of(Node).values() for x in dataclasses.fields(cls))
    assert {x.name for x in fields if "function" in x.metadata} <= {
        *("drift", "volatility", "on_default", "strength_function", "payoff"),
        *("volatility_function", "drift_function", "delay_volatility"),
    }


@pytest.mark.parametrize("wrap", [lambda function: function, lambda f: jax.jit(lambda x: f(x))])
@pytest.mark.inner
def test_compiled_code_is_reused_only_while_a_function_reads_the_same_numbers(wrap):
    table = np.ones(2000)

    def function(*arguments):
        return wrap(lambda x: (x * table).sum())(jnp.sum(arguments[-1]))

    before, again = (list(map(jax.tree.structure, closures(holding(function)))) for _ in range(2))
    table = np.where(np.arange(2000) == 1000, 1 + 1e-12, 1.0)
    after = map(jax.tree.structure, closures(holding(function)))
    assert before == again
    assert all(old != new for old, new in zip(before, after, strict=True))


@pytest.mark.inner
def test_a_module_keeps_its_shape_and_its_compilation_whatever_its_own_numbers():
    class Scaled(eqx.Module):
        by: jax.Array

        def __call__(self, *arguments):
            return self.by * jnp.sum(arguments[-1])

    one, two = (holding(Scaled(jnp.array(by))) for by in (1.0, 2.0))
    assert jax.tree.structure(one) == jax.tree.structure(two)
    assert without_closures(two)[0].factor.drift.by == 2


@pytest.mark.slow
def test_a_payoff_is_priced_with_the_present_value_of_its_variable():
    trade = paying(lambda x: jnp.maximum(x[0] - strike, 0))
    for strike in (0.0, 1.5):
        found = jc.price(POOL, trade, MARKET, method=METHOD)
        assert abs(found.value - LAW @ np.maximum(COUNTS - strike, 0)) < 4 * found.stderr


@pytest.mark.slow
def test_the_gradient_to_a_closed_over_strike_is_right_under_vmap_over_keys():
    def value(strike, key):
        trade = paying(lambda x: jnp.maximum(x[0] - strike, 0))
        return jc.price(POOL, trade, MARKET, method=METHOD, key=key).value

    keys = jax.random.split(jax.random.key(0), 2)
    slope = jax.grad(lambda x: jax.vmap(value, (None, 0))(x, keys).mean())(1.5)
    chance = LAW[2:].sum()
    assert abs(slope + chance) < 4 * np.sqrt(chance * (1 - chance) / (2 * METHOD.paths))


def test_the_host_sees_a_value_under_differentiation_but_not_under_jit_or_vmap():
    seen = []

    def look(x):
        seen.append(concrete(x))
        return x**2

    for transform in (jax.grad, jax.jacfwd, jax.hessian, jax.jit, lambda f: jax.jit(jax.grad(f))):
        transform(look)(3.0)
    jax.vmap(jax.grad(look))(jnp.ones(2))
    assert seen == [3.0, 3.0, 3.0, None, None, None]
