"""The verb `price_history`: many trade dates through one `scan`."""

import dataclasses
import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxcred.core.node import range_checks
from jaxcred.core.result import Result
from jaxcred.core.status import Message, Status, learn, messages_met
from jaxcred.engine.alerts import Alert, held_alerts
from jaxcred.engine.model import Method, Model
from jaxcred.engine.price import run_price
from jaxcred.engine.pricers import Pricer
from jaxcred.engine.resolve import checked_inputs, resolve, undated
from jaxcred.engine.summary import check_run
from jaxcred.errors import InputError, JaxcredWarning, located
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.numerics.draws import as_key
from jaxcred.numerics.stacking import Stack, stack_alike, unstack
from jaxcred.products.base import Product
from jaxcred.runtime.programs import compiled_hot
from jaxcred.runtime.tracing import concrete, full_precision, is_traced

#: One day's pricer, undated model and rates, alerts so far, and whether its inputs are traced.
_Day = tuple[Pricer, Model, RateQuotes, list[Alert], bool]


@full_precision
def price_history(
    model: Model | Sequence[Model],
    product: Product,
    markets: Sequence[Market],
    *,
    method: Method | None = None,
    key: PRNGKeyArray | int = 0,
) -> Result:
    """`price` on each of many days, as one result whose arrays have a first axis over the days.

    Each day's dates become arrays, and the days whose arrays have the same shapes go through one
    `scan`: a year takes about one for each quarter. So `jax.jit` and `jax.grad` can wrap a whole
    history, where a loop over `price` would be traced day by day. Every day uses the same draws.
    A detail whose shape changes from day to day is left out.

    Args:
        model: The dynamics, or a list with a model for each day.
        product: The contract. A tenor rolls with the days, and a date does not.
        markets: Each day's market.
        method: How to compute.
        key: A JAX key or a seed, for methods that simulate.

    Examples:
        >>> markets = [jc.Market(trade_date=f"2025-01-{day}", rate=0.03) for day in (10, 20, 30)]
        >>> swap = jc.Index(maturity="2026-12-20", running=0.01)
        >>> history = jc.price_history(jc.LocalIntensity(names=20, rate=1.0), swap, markets)
        >>> print(history.value.round(4))
        [0.0357 0.0353 0.0348]
    """
    if not isinstance(markets, Sequence) or not markets:
        raise InputError("must be a list with a market for each day.", key="markets")
    models = model if isinstance(model, Sequence) else [model] * len(markets)
    if len(models) != len(markets):
        raise InputError(
            f"has {len(models)} entries for {len(markets)} markets. Give one for each.", key="model"
        )
    days, places = [], []
    for row, (day_model, market) in enumerate(zip(models, markets, strict=True)):
        places.append(str(getattr(market, "trade_date", None) or f"day {row} (from 0)"))
        with located(places[-1]):
            days.append(_resolved_day(day_model, product, market, method))
    stacks = stack_alike(days)
    results, messages = zip(*(_price_days(stack, as_key(key)) for stack in stacks), strict=True)
    learn([message for of_stack in messages for message in of_stack])
    history = _joined(stacks, results)
    assert history.status is not None
    if concrete(history.status.codes) is not None:
        _report(places, jax.tree.map(concrete, history.status))
    return history


def _resolved_day(model: Model, product: Product, market: Market, method: Method | None) -> _Day:
    model, market = checked_inputs(model, market, method)
    with held_alerts() as held:
        pricer = resolve(model, product, market, method)
    held += [Alert(~x, text, fatal=True) for x, text in range_checks((model, product, market))]
    return pricer, *undated(model, market), held, is_traced((model, market))


@compiled_hot
def _price_days(days: Stack, key: PRNGKeyArray) -> tuple[Result, list[Message]]:
    """The results of a stack of days, and the messages that their status codes stand for.

    The messages are returned so that a program that is loaded from disk brings them along.
    """

    def one(member: tuple[PyTree, Array]) -> Result:
        pricer, model, rate_quotes, held, with_greeks = eqx.combine(member[0], days.common)
        result, alerts = run_price(pricer, model, rate_quotes, key, with_greeks)
        return check_run(result, held + alerts, None)

    with messages_met() as messages:
        return lax.map(jax.checkpoint(one), (days.varying, days.rows)), messages


def _joined(stacks: Sequence[Stack], results: Sequence[Result]) -> Result:
    """The stacks' results as one, in the order of the days, with the details that all share."""

    def shape_in(result: Result, name: str) -> tuple[int, ...] | bool:
        return name in result.details and jnp.shape(result.details[name].value)[1:]

    first = results[0]
    kept = [x for x in first.details if all(shape_in(y, x) == shape_in(first, x) for y in results)]
    alike = [dataclasses.replace(x, details={k: x.details[k] for k in kept}) for x in results]
    return jax.tree.map(lambda *parts: unstack(stacks, parts), *alike)


def _report(places: Sequence[str], status: Status) -> None:
    """Raise the first error, or else give each warning once. `places` names each day."""
    for place, errors in zip(places, status.errors, strict=True):
        if errors:
            raise InputError(errors[0], place=place)
    seen = set()
    for place, codes, cautions in zip(places, status.codes.tolist(), status.warnings, strict=True):
        for code, caution in zip(codes, cautions, strict=False):
            if code not in seen:
                seen.add(code)
                warnings.warn(f"First on {place}: {caution}", JaxcredWarning, stacklevel=4)
