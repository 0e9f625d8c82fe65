"""The verb `greeks`: one backward pass per replica, whose spread gives the standard errors."""

import functools
from collections.abc import Callable
from typing import Any, Generic, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxcred.core.closures import without_closures
from jaxcred.core.programs import compiled, compiled_light, side_by_side
from jaxcred.core.progress import announce
from jaxcred.core.result import Result, exact, standard_error
from jaxcred.core.tracing import full_precision, is_traced
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method, Model, ModelType
from jaxcred.engine.price import resolve_and_run, sample_means
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.engine.resolve import undated
from jaxcred.engine.summary import means_of, summarise_exact, summarise_samples
from jaxcred.errors import InputError, suggestion
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads
from jaxcred.market.undated import UndatedMarket
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.replicas import map_replicas
from jaxcred.products.base import Figures, Product

#: What is differentiated: the model, and the market's one array of numbers.
Inputs = tuple[Model, Array | None]


class Greeks(eqx.Module, Generic[ModelType]):
    """Derivatives, shaped like the inputs: `greeks.model.factor.volatility` is a `Result`.

    Attributes:
        price: The price, from the same run.
        model: The model, with each number replaced by the derivative to it.
        market: The market, likewise.
        hedge: For a loss model that is fitted to quotes, the notional of protection to sell in
            each, in their order, and then of the payer of each option that it is fitted to. A
            negative one is to be bought. Its details `jump_to_default` and
            `hedged_jump_to_default` are the gain if one more name defaults now. Otherwise None.
    """

    price: Result
    model: ModelType
    market: Market
    hedge: Result | None = None


@full_precision
def greeks(
    model: ModelType,
    product: Product,
    market: Market | None = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | int = 0,
    of: str = "value",
    bias: bool = False,
) -> Greeks[ModelType]:
    """The derivative of the value to every number in the model and the market.

    The derivatives are those of `jax.grad` around `price`, with standard errors added.

    Args:
        model: The dynamics.
        product: The contract, or a `Book` of them.
        market: The trade date and the discounting, where the product needs them.
        method: How to compute. Every pair of model and product has a default.
        key: A JAX key or a seed, for methods that simulate.
        of: A detail, such as "par_spread", to differentiate instead of the value.
        bias: Also estimate what the method's steps add to the price and to each Greek.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> risk = jc.greeks(model, jc.Index(maturity=2.0, running=0.01), market)
        >>> print(f"{risk.model.recovery.value:.3f}")
        -0.092
    """
    run = functools.partial(_run, of=of)
    return resolve_and_run(run, model, product, market, method, key, bias)


def _run(
    pricer: Pricer, model: ModelType, market: Market, key: PRNGKeyArray, of: str
) -> tuple[Greeks[ModelType], list[Alert]]:
    if of in pricer.diagnostics:
        raise InputError(f"'{of}' describes the run, and has no Greeks. Pick a price.", key="of")
    pricer = pricer.for_greeks(model, market, hedging=of == "value")
    bare, dates = undated(model, market)
    inputs = bare, cast(UndatedMarket, dates).quoted
    if isinstance(pricer, Sampler):
        result, alerts, slopes = side_by_side(lambda: _sampled(pricer, inputs, dates, key, of))
    else:
        assert isinstance(pricer, Formula)
        announce("Pricing, with Greeks")
        result, alerts, slopes = _exact(pricer, inputs, dates, of)
    to_model, to_quoted, hedge = slopes
    if bare is not model:  # give the Greeks the model's dates again
        structure: Any = jax.tree.structure(bare)
        to_model = jax.tree.unflatten(jax.tree.structure(model), structure.flatten_up_to(to_model))
    to_market = jax.tree.map(lambda _: to_quoted, market)
    return Greeks(result, without_closures(to_model), to_market, hedge), alerts


def _pick(figures: Figures, of: str) -> Float[Array, ""]:
    known = [name for name, x in figures.items() if name[0] != "_" and jnp.ndim(x) == 0]
    if of not in known:
        cause = "is a list, not one number" if of in figures else "is not a figure of this trade"
        remedy = suggestion(of, known) if known else "Price one item, or use jax.jacobian."
        raise InputError(f"'{of}' {cause}. {remedy}", key="of")
    return figures[of]


@compiled
def _exact(pricer: Formula, inputs: Inputs, dates: Any, of: str) -> tuple[Result, list[Alert], Any]:
    def target(inputs: Inputs) -> tuple[Array, Figures]:
        figures = pricer.figures(inputs[0], dates.with_quoted(inputs[1]).solved())
        return _pick(figures | pricer.derive(figures), of), figures

    slopes, figures = eqx.filter_grad(target, has_aux=True)(inputs)
    result, alerts = summarise_exact(pricer, figures)
    each = pricer.hedge(figures, slopes[0]) if of == "value" else {}
    hedge, doubts = _hedge(pricer, jax.tree.map(exact, each))
    return result, alerts + doubts, (*jax.tree.map(exact, slopes), hedge)


def _hedge(pricer: Pricer, figures: dict[str, Result]) -> tuple[Result | None, list[Alert]]:
    if not figures:
        return None, []
    alerts = pricer.hedge_alerts({name: figure.value for name, figure in figures.items()})
    notionals = figures.pop("value")
    return Result(notionals.value, notionals.stderr, figures), alerts


def _sampled(
    pricer: Sampler, inputs: Inputs, dates: Any, key: PRNGKeyArray, of: str
) -> tuple[Result, list[Alert], Any]:
    shared, saved, keys = _prepare(pricer, inputs, dates, key)
    args, layout = (
        (pricer, inputs, dates, shared, saved, of, not is_traced((pricer, shared))),
        pricer.layout,
    )
    samples, slopes = map_replicas(_replica, args, (keys, None), layout, "Simulating, with Greeks")
    if slopes is None:  # the figure is derived from the means, which are known only now
        each = keys, _cotangents(pricer, samples, of)
        samples, slopes = map_replicas(_replica, args, each, layout, "Simulating, with Greeks")
    return _summarise(pricer, samples, slopes, of)


@eqx.filter_jit
def _linearised(pricer: Sampler, inputs: Inputs, dates: Any) -> tuple[Any, Callable[..., Any]]:
    """What the replicas share, and the pullback from that to the inputs."""

    def split(inputs: Inputs) -> tuple[PyTree, PyTree]:
        shared = pricer.prepare(inputs[0], dates.with_quoted(inputs[1]).solved())
        return eqx.partition(shared, eqx.is_inexact_array)

    floats, pullback, rest = eqx.filter_vjp(split, inputs, has_aux=True)
    return eqx.combine(floats, rest), pullback


@compiled
def _prepare(pricer: Sampler, inputs: Inputs, dates: Any, key: PRNGKeyArray) -> tuple[Any, ...]:
    """Of the pullback only its saved arrays come out, since code cannot be kept on disk."""
    shared, pullback = _linearised(pricer, inputs, dates)
    saved = [leaf for leaf in jax.tree.leaves(pullback) if eqx.is_array(leaf)]
    return shared, saved, replica_keys(key, pricer.layout.replicas)


def _pullback(pricer: Sampler, inputs: Inputs, dates: Any, saved: list[Array]) -> Any:
    """The pullback again, from the arrays that it saved."""
    arrays, shapes = iter(saved), eqx.filter_eval_shape(_linearised, pricer, inputs, dates)[1]
    return jax.tree.map(
        lambda x: next(arrays) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes
    )


@compiled_light
def _cotangents(pricer: Sampler, samples: Figures, of: str) -> Figures:
    """The slope of a derived figure in the means, beside each replica's share of its noise."""
    means, deviations = means_of({name: jnp.asarray(x, float) for name, x in samples.items()})
    slope, linear = jax.linearize(jax.grad(lambda means: pricer.derive(means)[of]), means)
    noise = jax.vmap(linear)(deviations)
    return jax.tree.map(
        lambda s, n: jnp.stack([jnp.broadcast_to(s, n.shape), s + n], 1), slope, noise
    )


def _replica(
    pricer: Sampler,
    inputs: Inputs,
    dates: Any,
    shared: Any,
    saved: list[Array],
    of: str,
    first_order: bool,
    own: Any,
) -> tuple[Figures, Any]:
    """One replica's figures, and its slopes: first for the mean, last for the spread.

    A figure that is derived from the means has no slopes until its cotangents are given.
    """
    key, cotangents = own

    def target(shared: Any) -> tuple[Any, Figures]:
        figures = sample_means(pricer, shared, key, first_order=first_order)
        if cotangents is None:
            return figures.get(of), figures
        return {name: jnp.asarray(x, float) for name, x in figures.items()}, figures

    output, back, figures = eqx.filter_vjp(target, shared, has_aux=True)
    jax.eval_shape(lambda figures: _pick(figures | pricer.derive(figures), of), figures)
    if output is None:
        return figures, None
    pullback = _pullback(pricer, inputs, dates, saved)
    if cotangents is None:
        (slopes,) = pullback(*back(jnp.ones_like(output)))
        return figures, jax.tree.map(lambda x: x[None], slopes)
    return figures, jax.lax.map(lambda cotangent: pullback(*back(cotangent))[0], cotangents)


@compiled_light
def _summarise(
    pricer: Sampler, samples: Figures, slopes: PyTree, of: str
) -> tuple[Result, list[Alert], Any]:
    """The price and its alerts; and the Greeks to the model and to the market, and the hedge."""

    def average(x: Float[Array, "replicas uses *shape"]) -> Result:
        return Result(x[:, 0].mean(0), standard_error(x[:, -1] - x[0, -1]))

    def average_part(x: Any) -> Any:
        if not isinstance(x, Spreads):
            return average(x)
        # The errors of one name's tenors largely cancel, so their sum has an error of its own.
        each, whole = average(x.quoted), average(x.quoted.sum(-1))
        quoted = Result(each.value, each.stderr, {"whole_curve": whole})
        return eqx.tree_at(lambda own: own.quoted, jax.tree.map(average, x), quoted)

    averages = jax.tree.map(average_part, slopes, is_leaf=lambda x: isinstance(x, Spreads))
    hedge_of = jax.vmap(jax.vmap(pricer.hedge, (None, 0)))
    each = hedge_of(samples, slopes[0]) if of == "value" else {}
    hedge, doubts = _hedge(pricer, jax.tree.map(average, each))
    result, alerts = summarise_samples(pricer, samples)
    return result, alerts + doubts, (*averages, hedge)
