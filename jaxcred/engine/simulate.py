"""The verb `simulate`."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, Shaped

from jaxcred.engine.model import Method, Model, MonteCarlo
from jaxcred.engine.price import prepare, sample
from jaxcred.engine.pricers import Sampler
from jaxcred.engine.resolve import checked_inputs, undated
from jaxcred.engine.routes import simulate_model
from jaxcred.engine.summary import check_output
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_whens
from jaxcred.market.market import Market
from jaxcred.numerics.draws import as_key
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.replicas import map_replicas, on_devices
from jaxcred.products.base import Figures
from jaxcred.runtime.programs import compiled_light
from jaxcred.runtime.tracing import full_precision

#: The most numbers that one call returns, over all paths, dates and state variables.
MAX_NUMBERS = 500_000_000


@full_precision
def simulate(
    model: Model,
    dates: Sequence[When],
    market: Market | None = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | int = 0,
) -> dict[str, Shaped[Array, "paths dates ..."]]:
    """Paths of the model's state, by name, each of shape (paths, dates, ...).

    The paths carry no derivatives, because those of a default or a jump would be silently zero:
    differentiating them raises. Use `price` for that.

    Args:
        model: The dynamics.
        dates: When to record the state: dates, standard tenors or years.
        market: The trade date and the discounting, where the model needs them.
        method: A method that simulates. Every model that has paths has a default.
        key: A JAX key or a seed.

    Examples:
        >>> model = jc.LocalIntensity(names=20, rate=1.0)
        >>> jc.simulate(model, [1.0, 2.0], method=jc.Particles(paths=1000))["count"].shape
        (1000, 2)
    """
    model, market = checked_inputs(model, market, method)
    if method is not None and not isinstance(method, MonteCarlo):
        raise InputError(f"{method.kind} draws no paths. Use one that simulates.", key="method")
    times = np.array([market.time_of(date, "dates", today=True) for date in as_whens(dates)])
    if not len(times) or times.max() == 0:
        raise InputError("Give at least one date after the trade date.", key="dates")
    model, market = refuse_gradient(
        (model, market), "Simulated paths have no derivatives. Differentiate price instead."
    )
    sampler = simulate_model(model, times, market, method).without_greeks()
    shared, keys = prepare(sampler, *undated(model, market), as_key(key))
    if (size := len(keys) * _numbers_in_a_replica(sampler, shared, keys)) > MAX_NUMBERS:
        raise InputError(
            f"and dates ask for {size:,} numbers, above the limit of {MAX_NUMBERS:,}. Use fewer.",
            key="paths",
        )
    stacked = map_replicas(_paths, (sampler, shared), keys, sampler.layout, "Simulating")
    wanted = None if method is None else method.paths
    paths = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:wanted], stacked)
    reported = {name: jax.device_put(x) for name, x in paths.items() if name[0] != "_"}
    return check_output(reported, sampler.alerts(paths), (model, market))


@compiled_light
def _numbers_in_a_replica(sampler: Sampler, shared: PyTree, keys: PRNGKeyArray) -> int:
    shapes = eqx.filter_eval_shape(_paths, sampler, shared, keys[0])
    return sum(math.prod(shape.shape) for shape in shapes.values())


def _paths(sampler: Sampler, shared: PyTree, key: PRNGKeyArray) -> Figures:
    """One replica's paths, from all its devices."""
    return on_devices(sample, (sampler, shared), key, sampler.layout, mean=False, scored=False)
