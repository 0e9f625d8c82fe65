"""The verb `price`."""

from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxcred.core.progress import announce
from jaxcred.core.result import Result
from jaxcred.core.tracing import full_precision, is_traced
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method, Model
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.engine.resolve import checked_inputs, resolve
from jaxcred.engine.summary import check_output, summarise_exact, summarise_samples
from jaxcred.market.market import Market
from jaxcred.numerics.draws import as_key, replica_keys
from jaxcred.numerics.replicas import Batch, map_replicas, on_devices
from jaxcred.products.base import Figures, Product


@full_precision
def price(
    model: Model,
    product: Product,
    market: Market | None = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | int = 0,
) -> Result:
    """The value of a product, with its standard error and its details.

    This is a pure function: `jax.jit`, `jax.vmap`, `jax.grad` and `jax.hessian` may wrap it. Under
    `jit` or `vmap` it cannot raise on a number that is out of range, and returns NaN instead.

    Args:
        model: The dynamics.
        product: The contract, or a `Book` of them.
        market: The trade date and the discounting, where the product needs them.
        method: How to compute. Every pair of model and product has a default.
        key: A JAX key or a seed, for methods that simulate.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> result = jc.price(model, jc.Index(maturity=2.0, running=0.01), market)
        >>> print(f"{result.value:.4f} ± {result.stderr:.4f}")
        0.0370 ± 0.0000
    """
    model, market = checked_inputs(model, market, method)
    pricer = resolve(model, product, market, method)
    result, alerts = run_pricer(pricer, model, market, as_key(key))
    return check_output(result, alerts, (model, product, market))


def run_pricer(
    pricer: Pricer, model: Model, market: Market, key: PRNGKeyArray
) -> tuple[Result, list[Alert]]:
    if isinstance(pricer, Sampler):
        shared, keys = prepare(pricer, model, market, key)
        run = sample_means if is_traced((pricer, shared)) else unscored_means
        samples = map_replicas(run, (pricer, shared), keys, pricer.layout, "Simulating")
        return summarise_samples(pricer, samples)
    assert isinstance(pricer, Formula)
    announce("Pricing")
    return _evaluate(pricer, model, market)


@eqx.filter_jit
def _evaluate(pricer: Formula, model: Model, market: Market) -> tuple[Result, list[Alert]]:
    return summarise_exact(pricer, pricer.figures(model, market.solved()))


@eqx.filter_jit
def prepare(pricer: Sampler, model: Model, market: Market, key: PRNGKeyArray) -> tuple[Any, Any]:
    return pricer.prepare(model, market.solved()), replica_keys(key, pricer.layout.replicas)


def sample_means(pricer: Sampler, shared: Any, key: PRNGKeyArray, scored: bool = True) -> Figures:
    """The figures of one replica."""
    return on_devices(sample, (pricer, shared), key, pricer.layout, mean=True, scored=scored)


def unscored_means(pricer: Sampler, shared: Any, key: PRNGKeyArray) -> Figures:
    return sample_means(pricer, shared, key, scored=False)


def sample(both: tuple[Sampler, Any], batch: Batch) -> Figures:
    return both[0].sample(both[1], batch)
