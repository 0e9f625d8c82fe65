"""The one hazard bootstrap: each quote in turn, from the shortest, fixes one step of a curve.

`bootstrap` is the search. `bootstrap_cds` runs it on standard CDS, for many names at once, and
`bootstrap_steps` on any contracts that can be valued from a whole curve. The derivatives of the
hazards to the quotes come from the implicit function theorem.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.roots import find_root
from jaxcred.products.conversion import MAX_HAZARD, Converter
from jaxcred.products.isda import Contracts, DiscountedFlows

Known = TypeVar("Known")
Quote = TypeVar("Quote")

#: A quote's "fault" is one of these if no hazard from 0 to `MAX_HAZARD` meets it, and otherwise 0.
TOO_LOW, TOO_HIGH = -1.0, 1.0


class _StepSearch(NamedTuple, Generic[Known]):
    """The search for one step's hazard, given the steps before it."""

    value: Callable[[Array], Array]  # of the quoted contract to its buyer, at a hazard
    guess: Array
    accept: Callable[[Array], Known]  # what the next step starts from, once the hazard is found


def bootstrap(
    trial: Callable[[Known, Quote], _StepSearch[Known]], known: Known, quotes: Quote
) -> tuple[Known, Float[Array, "quotes ..."], Float[Array, "quotes ..."]]:
    """Solve one hazard for each quote in turn, along the first axis of `quotes`.

    `known` is the state that the solved steps leave, and `trial(known, quote)` sets up the search
    for the next. Returns the final state, the hazards and the faults. A quote that cannot be met
    gets the hazard at the nearer limit.
    """

    def extend(known: Known, quote: Quote) -> tuple[Known, tuple[Array, Array]]:
        value, guess, accept = trial(known, quote)
        hazard, is_met = find_root(value, guess, 0.0, MAX_HAZARD)
        fault = jnp.where(is_met, 0.0, jnp.where(hazard > 0, TOO_HIGH, TOO_LOW))
        return accept(hazard), (hazard, fault)

    solved: tuple[Array, Array]
    known, solved = lax.scan(extend, known, quotes)
    return known, *solved


def bootstrap_steps(
    value: Callable[[Float[Array, " steps"], Int[Array, ""]], Float[Array, ""]],
    guesses: Float[Array, " steps"],
    is_quoted: Bool[ArrayLike, " #steps"] = True,
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """Solve one curve so that `value(hazards, step)` is zero for the quote of each step.

    Returns the hazards and the faults. A step without a quote takes the hazard of the next step
    that has one, or else of the last that has one.
    """
    steps = jnp.arange(len(guesses))

    def trial(
        known: tuple[Array, Array], quote: tuple[Array, ...]
    ) -> _StepSearch[tuple[Array, Array]]:
        (hazards, first_open), (step, guess, has_quote) = known, quote

        def with_hazard(hazard: Array) -> Array:
            return jnp.where(has_quote & (steps >= first_open), hazard, hazards)

        return _StepSearch(
            lambda hazard: jnp.where(has_quote, value(with_hazard(hazard), step), hazard),
            guess,
            lambda hazard: (with_hazard(hazard), jnp.where(has_quote, step + 1, first_open)),
        )

    quotes = steps, guesses, jnp.broadcast_to(is_quoted, steps.shape)
    (hazards, _), _, faults = bootstrap(trial, (jnp.zeros_like(guesses), steps[0]), quotes)
    return hazards, faults


class _Solved(NamedTuple):
    """The names' curves as far as they are solved, and every contract's legs up to there."""

    end: Float[Array, " names"]  # the time up to which each curve is solved
    cumulative: Float[Array, " names"]  # the integral of the hazard up to that end
    on_default: Float[Array, "contracts names"]
    annuity: Float[Array, "contracts names"]


class _CDSQuote(NamedTuple):
    """Every name's quote for one contract, with the cash flows that its hazard step moves."""

    contract: Int[Array, ""]
    edges: Float[Array, " width+1"]
    flows: DiscountedFlows
    running: Float[Array, " names"]
    upfront: Float[Array, " names"]  # as a present value
    is_quoted: Bool[Array, " names"]


def bootstrap_cds(
    contracts: Contracts,
    discounting: DiscountCurve,
    running: Float[Array, "#rows #contracts"],
    upfront: Float[Array, "#rows #contracts"],
    severity: Float[Array, " #rows"],
    is_quoted: Bool[ArrayLike, "#rows #contracts"] = True,
    windows: Int[ArrayLike, "contracts width+1"] | None = None,
) -> tuple[HazardCurves, Float[Array, "rows contracts"]]:
    """Solve the hazards at which each name's quoted standard CDS are worth zero.

    Each contract pays the `running` spread and the clean `upfront`, and `severity` is 1 less the
    recovery. Returns the curves, and the running spread that is fair on them at each upfront.

    A step's hazard moves only the pieces of the legs within that step, so each search reads just
    the edges in its row of `windows`: indices into `contracts.edges`, by default all of them.
    """
    windows = jnp.arange(len(contracts.edges))[None] if windows is None else jnp.asarray(windows)
    pieces = jnp.maximum(windows[:, 1:] - 1, 0)
    flows = jax.tree.map(
        lambda x: jnp.moveaxis(x[..., pieces], -2, 0), contracts.discounted(discounting)
    )
    settlement = discounting.discount(contracts.settlement)

    # The names run along the last axis, which is the one that XLA vectorises.
    running, upfront, quoted, severities = (
        x.T for x in jnp.broadcast_arrays(running, upfront, is_quoted, severity[:, None])
    )
    upfront, severity = upfront * settlement[:, None], severities[0]

    def trial(solved: _Solved, quote: _CDSQuote) -> _StepSearch[_Solved]:
        elapsed = jnp.maximum(quote.edges[:, None] - solved.end, 0)
        is_new, quoted_flows = jnp.diff(elapsed, axis=0) > 0, quote.flows.of(quote.contract)

        def value(hazard: Array) -> Array:
            on_default, annuity = quoted_flows.legs(solved.cumulative + hazard * elapsed, is_new)
            protection = severity * (solved.on_default[quote.contract] + on_default)
            premium = quote.running * (solved.annuity[quote.contract] + annuity)
            return jnp.where(quote.is_quoted, protection - premium - quote.upfront, hazard)

        def accept(hazard: Array) -> _Solved:
            cumulative = solved.cumulative + hazard * elapsed
            on_default, annuity = quote.flows.legs(cumulative, is_new & quote.is_quoted)
            end = jnp.where(quote.is_quoted, quote.edges[-1], solved.end)
            return _Solved(
                end, cumulative[-1], solved.on_default + on_default, solved.annuity + annuity
            )

        # The credit triangle: the expected loss is about the premium that is paid for it.
        total = (quote.running * 365 / 360 * quote.edges[-1] + quote.upfront) / severity
        return _StepSearch(value, (total - solved.cumulative) / elapsed[-1], accept)

    zero, edges = jnp.zeros(len(severity)), jnp.asarray(contracts.edges)[windows]
    handed_back = zero + (settlement * contracts.accrued)[:, None]
    quotes = _CDSQuote(jnp.arange(len(windows)), edges, flows, running, upfront, quoted)
    start = _Solved(zero, zero, jnp.zeros_like(handed_back), -handed_back)
    solved, hazards, faults = bootstrap(trial, start, quotes)
    fair = safe_divide(severity * solved.on_default - upfront, solved.annuity)
    hazards = jnp.take_along_axis(hazards.T, jax.vmap(next_quoted)(quoted.T), 1)
    return HazardCurves(contracts.maturity, hazards, faults.T), fair.T


def next_quoted(is_quoted: Bool[Array, " contracts"]) -> Int[Array, " contracts"]:
    """For each step, the first from there on that has a quote, or else the last that has one."""
    index = jnp.arange(len(is_quoted))
    last = jnp.where(is_quoted, index, 0).max()
    return lax.cummin(jnp.where(is_quoted, index, last), reverse=True)


def as_traded(
    contracts: Contracts,
    discounting: DiscountCurve,
    spreads: Float[Array, "#rows contracts"],
    coupon: Float[Array, " #rows"] | None,
    severity: Float[Array, " #rows"],
) -> tuple[Float[Array, "#rows contracts"], Float[Array, "#rows contracts"]]:
    """The running spread and the clean upfront that each quoted spread stands for.

    With no coupon, or one of 0, the spreads are par spreads and have no upfront. Otherwise they are
    conventional: the contract pays the coupon, and the upfront of a flat curve at that spread.
    """
    if coupon is None:
        return spreads, jnp.zeros_like(spreads)
    coupon = coupon.reshape(-1, 1)
    running = jnp.where(coupon > 0, coupon, spreads)

    def upfront(spread: Array, running: Array, severity: Array, which: Array) -> Array:
        return Converter.of(contracts, discounting, severity, which).upfront(spread, running)

    spreads, running, severities = jnp.broadcast_arrays(spreads, running, severity[:, None])
    by_name = jax.vmap(jax.vmap(upfront), (0, 0, 0, None))
    return running, by_name(spreads, running, severities, jnp.arange(spreads.shape[1]))
