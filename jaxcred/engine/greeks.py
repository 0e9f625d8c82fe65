"""The verb `greeks`: one backward pass per replica, whose dispersion gives the standard errors."""

import functools
from typing import Any, Generic

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxcred.core.progress import announce
from jaxcred.core.result import Result, exact, standard_error
from jaxcred.engine.alerts import Alert
from jaxcred.engine.backward import Inputs, pick, sampled_slopes
from jaxcred.engine.model import Method, ModelType
from jaxcred.engine.price import resolve_and_run
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.engine.resolve import undated
from jaxcred.engine.summary import summarise_exact, summarise_samples
from jaxcred.errors import InputError
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads
from jaxcred.numerics.stacking import take_rows
from jaxcred.products.base import Figures, Product
from jaxcred.runtime.closures import without_closures
from jaxcred.runtime.programs import compiled, compiled_light, side_by_side
from jaxcred.runtime.tracing import full_precision

#: The Greeks shaped like the model, those to the quoted rates, and the hedge if there is one.
_Sensitivities = tuple[PyTree, ...]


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
    run = functools.partial(run_greeks, of=of)
    return resolve_and_run(run, model, product, market, method, key, bias)[0]


def run_greeks(
    pricer: Pricer, model: ModelType, market: Market, key: PRNGKeyArray, of: str
) -> tuple[Greeks[ModelType], list[Alert]]:
    """The Greeks of the figure `of` from a resolved pricer, and the alerts still to be reported."""
    if of in pricer.diagnostics:
        raise InputError(f"'{of}' describes the run, and has no Greeks. Pick a price.", key="of")
    pricer = pricer.for_greeks(model, market, hedging=of == "value")
    bare, rate_quotes = undated(model, market)
    inputs = bare, rate_quotes.quoted
    if isinstance(pricer, Sampler):
        result, alerts, slopes = side_by_side(
            lambda: _sampled(pricer, inputs, rate_quotes, key, of)
        )
    else:
        assert isinstance(pricer, Formula)
        announce("Pricing, with Greeks")
        result, alerts, slopes = _exact(pricer, inputs, rate_quotes, of)
    to_model, to_quoted, hedge = slopes
    if bare is not model:  # give the Greeks the given model's dates, labels and sizes again
        structure: Any = jax.tree.structure(bare)
        pairs = zip(structure.flatten_up_to(to_model), jax.tree.leaves(model), strict=True)
        to_model = jax.tree.unflatten(jax.tree.structure(model), [_unpadded(*x) for x in pairs])
    if hedge is not None and pricer.hedge_padding:
        hedge = _first_rows(hedge, len(hedge.value) - pricer.hedge_padding)
    to_market = jax.tree.map(lambda _: to_quoted, market)
    return Greeks(result, without_closures(to_model), to_market, hedge), alerts


def _unpadded(greek: PyTree, number: PyTree) -> PyTree:
    """A Greek cut to the length of the model's `number`, which was padded for compiling."""
    is_padded = isinstance(greek, Result) and greek.value.shape != np.shape(number)
    return _first_rows(greek, len(number)) if is_padded else greek


def _first_rows(result: Result, rows: int) -> Result:
    value, stderr = jax.device_put(
        [take_rows(x, slice(rows)) for x in (result.value, result.stderr)]
    )
    return Result(value, stderr, result.details)


@compiled
def _exact(
    pricer: Formula, inputs: Inputs, rate_quotes: RateQuotes, of: str
) -> tuple[Result, list[Alert], _Sensitivities]:
    """A formula's price, alerts and sensitivities, from one backward pass."""

    def target(inputs: Inputs) -> tuple[Array, Figures]:
        figures = pricer.figures(inputs[0], rate_quotes.with_quoted(inputs[1]).curve())
        return pick(figures | pricer.derive(figures), of), figures

    slopes, figures = eqx.filter_grad(target, has_aux=True)(inputs)
    result, alerts = summarise_exact(pricer, figures)
    hedge_figures = pricer.hedge(figures, slopes[0]) if of == "value" else {}
    hedge, hedge_alerts = _hedge(pricer, jax.tree.map(exact, hedge_figures))
    return result, alerts + hedge_alerts, (*jax.tree.map(exact, slopes), hedge)


def _hedge(pricer: Pricer, figures: dict[str, Result]) -> tuple[Result | None, list[Alert]]:
    """The hedge as one `Result`, and its alerts. It is None if `figures` is empty.

    The notionals are taken out of `figures`, whose other entries become the details.
    """
    if not figures:
        return None, []
    alerts = pricer.hedge_alerts({name: figure.value for name, figure in figures.items()})
    notionals = figures.pop("value")
    return Result(notionals.value, notionals.stderr, figures), alerts


def _sampled(
    pricer: Sampler, inputs: Inputs, rate_quotes: RateQuotes, key: PRNGKeyArray, of: str
) -> tuple[Result, list[Alert], _Sensitivities]:
    """A simulation's price, alerts and sensitivities."""
    return _summarise(pricer, *sampled_slopes(pricer, inputs, rate_quotes, key, of), of)


@compiled_light
def _summarise(
    pricer: Sampler, samples: Figures, slopes: PyTree, of: str
) -> tuple[Result, list[Alert], _Sensitivities]:
    """The price, alerts and sensitivities, as means over the output of `sampled_slopes`."""

    def average(x: Float[Array, "replicas sets *shape"]) -> Result:
        return Result(x[:, 0].mean(0), standard_error(x[:, -1] - x[0, -1]))

    def average_part(x: Array | Spreads) -> Result | Spreads:
        if not isinstance(x, Spreads):
            return average(x)
        # The errors of one name's tenors largely cancel, so their sum's is estimated separately.
        by_tenor, whole = average(x.quoted), average(x.quoted.sum(-1))
        quoted = Result(by_tenor.value, by_tenor.stderr, {"whole_curve": whole})
        return eqx.tree_at(lambda spreads: spreads.quoted, jax.tree.map(average, x), quoted)

    averages = jax.tree.map(average_part, slopes, is_leaf=lambda x: isinstance(x, Spreads))
    hedge_of = jax.vmap(jax.vmap(pricer.hedge, (None, 0)))
    hedge_figures = hedge_of(samples, slopes[0]) if of == "value" else {}
    hedge, hedge_alerts = _hedge(pricer, jax.tree.map(average, hedge_figures))
    result, alerts = summarise_samples(pricer, samples)
    return result, alerts + hedge_alerts, (*averages, hedge)
