"""From a pool's quotes to its hazard curves, inside the traced price."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.core.tracing import require_float64
from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads, quoted_cells
from jaxcred.models.single_name.isda import Calendar, Contracts, make_contracts
from jaxcred.models.single_name.model import MAX_HAZARD, Pool
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.roots import find_root
from jaxcred.numerics.scan import SAME_TIME
from jaxcred.products.swaps import Swap

_TOO_LOW, _TOO_HIGH = -1.0, 1.0
_CAUSES = {
    _TOO_LOW: "is too low after the shorter ones: it needs a negative hazard",
    _TOO_HIGH: "is too high after the shorter ones: no hazard reaches it at this recovery",
}
_REMEDY = "Correct the quote, or leave its cell empty."


class HazardCurves(NamedTuple):
    """Piecewise-constant hazards: one row for all names, or one each."""

    ends: Float[ArrayLike, " steps"]
    hazards: Float[Array, "rows steps"]
    faults: Float[Array, "rows steps"]  # 0, or whether the quote was too low or too high to fit

    def cumulative(self, times: ArrayLike) -> Float[Array, "rows times"]:
        """The integral of the hazard. The last rate carries on."""
        inner = jnp.asarray(self.ends)[:-1]
        starts, ends = jnp.append(0.0, inner)[:, None], jnp.append(inner, jnp.inf)[:, None]
        return self.hazards @ (jnp.clip(times, starts, ends) - starts)


def bootstrap(
    contracts: Contracts,
    market: Market,
    running: Float[Array, "#rows #contracts"],
    upfront: Float[Array, "#rows #contracts"],
    severity: Float[Array, " #rows"],
    is_quoted: Bool[ArrayLike, "#rows #contracts"] = True,
    windows: Int[ArrayLike, "contracts width+1"] | None = None,
) -> tuple[HazardCurves, Float[Array, "rows contracts"]]:
    """The hazards at which each quoted contract is worth zero, and the par spreads on them.

    The names run in one `vmap`, and the contracts in turn from the shortest. A step's hazard moves
    only its own pieces, so each search reads just the edges in its row of `windows`.
    """
    windows = jnp.arange(len(contracts.edges))[None] if windows is None else jnp.asarray(windows)
    pieces = jnp.maximum(windows[:, 1:] - 1, 0)
    flows = jax.tree.map(
        lambda x: jnp.moveaxis(x[..., pieces], -2, 0), contracts.discounted(market)
    )
    settlement = market.discount(contracts.settlement)
    each = (jnp.arange(len(windows)), jnp.asarray(contracts.edges)[windows], flows)

    def one_name(running: Array, upfront: Array, is_quoted: Array, severity: Array) -> Any:
        def extend(known: Any, step: Any) -> tuple[Any, Any]:
            start, cumulative, legs = known
            (at, edges, flows), running, upfront, is_quoted = step
            exposure = jnp.maximum(edges - start, 0)
            counted, own = jnp.diff(exposure) > 0, flows.of(at)

            def value(hazard: Array) -> Array:
                more = own.legs(cumulative + hazard * exposure, counted)
                worth = severity * (legs[0][at] + more[0]) - running * (legs[1][at] + more[1])
                return jnp.where(is_quoted, worth - upfront, hazard)

            total = (running * 365 / 360 * edges[-1] + upfront) / severity
            guess = (total - cumulative) / exposure[-1]
            hazard, found = find_root(value, guess, 0.0, MAX_HAZARD)
            fault = jnp.where(found, 0.0, jnp.where(hazard > 0, _TOO_HIGH, _TOO_LOW))
            more = flows.legs(cumulative + hazard * exposure, counted & is_quoted)
            start = jnp.where(is_quoted, edges[-1], start)
            legs = legs[0] + more[0], legs[1] + more[1]
            return (start, cumulative + hazard * exposure[-1], legs), (hazard, fault)

        zero, clean = jnp.zeros(()), -settlement * contracts.accrued
        quotes = (each, running, upfront * settlement, is_quoted)
        (_, _, legs), (hazards, faults) = lax.scan(extend, (zero, zero, (0 * clean, clean)), quotes)
        return hazards[_next_quoted(is_quoted)], faults, safe_divide(severity * legs[0], legs[1])

    running, upfront, quoted, each_severity = jnp.broadcast_arrays(
        running, upfront, is_quoted, severity[:, None]
    )
    hazards, faults, par = jax.vmap(one_name)(running, upfront, quoted, each_severity[:, 0])
    return HazardCurves(contracts.maturity, hazards, faults), par


def _windows(contracts: Contracts, is_quoted: np.ndarray) -> Int[np.ndarray, "contracts width+1"]:
    """For each contract, the edges up to its maturity from the earliest start of a name's step."""
    ends = np.searchsorted(contracts.edges, contracts.maturity - SAME_TIME)
    reached = np.maximum.accumulate(np.where(is_quoted, ends, 0), axis=1)
    starts = np.where(is_quoted, np.pad(reached, ((0, 0), (1, 0)))[:, :-1], ends - 1).min(0)
    return np.minimum(starts[:, None] + np.arange((ends - starts).max() + 1), ends[:, None])


def _next_quoted(is_quoted: Bool[Array, " contracts"]) -> Int[Array, " contracts"]:
    """A step without a quote takes the hazard of the next that has one, or else of the last."""
    index = jnp.arange(len(is_quoted))
    last = jnp.where(is_quoted, index, 0).max()
    return lax.cummin(jnp.where(is_quoted, index, last), reverse=True)


class CurveSource(eqx.Module):
    """How a model's hazard curves are found: given outright, or solved from its quotes."""

    @abc.abstractmethod
    def curves(self, model: Any, market: Market) -> HazardCurves: ...

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        return []


class _GivenHazards(CurveSource):
    ends: Float[np.ndarray, " steps"]

    def curves(self, model: Any, market: Market) -> HazardCurves:
        hazards = model.hazard.reshape(-1, len(self.ends))
        return HazardCurves(self.ends, hazards, jnp.zeros_like(hazards))


class _FlatFromQuote(CurveSource):
    """One quote per name, on the contract of the product's own maturity."""

    contracts: Contracts
    coupon: Float[Array, ""] | None  # None where the quote is a spread

    def curves(self, model: Any, market: Market) -> HazardCurves:
        if self.coupon is None:
            running, upfront = model.quoted_spread.reshape(-1, 1), jnp.zeros(())
        else:
            running, upfront = self.coupon, model.quoted_upfront.reshape(-1, 1)
        return bootstrap(self.contracts, market, running, upfront, model.severity)[0]

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        quote = "quoted spread" if self.coupon is None else "quoted upfront"
        message = (
            f"No hazard rate gives the {quote} of name {{amount}} (from 0) at its recovery. "
            "Check the quote's unit and sign, the running spread and the recovery."
        )
        return [Alert(faults.any(), message, jnp.argmax(faults[:, 0] != 0), fatal=True)]


class Bootstrapped(CurveSource):
    """Curves that put a standard CDS at par for each name and each quoted maturity."""

    contracts: Contracts
    order: Int[np.ndarray, " contracts"]  # the columns of the spreads, shortest first
    is_quoted: Bool[np.ndarray, "names contracts"]
    windows: Int[np.ndarray, "contracts width+1"]
    cells: tuple[str, ...] = eqx.field(static=True)
    maturities: tuple[When, ...] = eqx.field(static=True)  # as dates, unless they are years

    def solve(
        self, model: Any, market: Market
    ) -> tuple[HazardCurves, Float[Array, "names contracts"]]:
        quotes = (model.spreads.quoted[:, self.order], jnp.zeros(()), model.severity)
        return bootstrap(self.contracts, market, *quotes, self.is_quoted, self.windows)

    def curves(self, model: Any, market: Market) -> HazardCurves:
        return self.solve(model, market)[0]

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        first = jnp.argmax(faults.ravel() != 0)
        return [
            Alert(
                faults.ravel()[first] == fault,
                f"{{label}} {cause}. {_REMEDY} `jaxcred bootstrap` lists every such name.",
                first,
                fatal=True,
                labels=self.cells,
            )
            for fault, cause in _CAUSES.items()
        ]

    def explain(self, faults: Float[np.ndarray, "rows steps"]) -> dict[int, str]:
        """For the row of each name that cannot be fitted, its first quote that fails and why."""
        found: dict[int, str] = {}
        for row, step in np.argwhere(faults).tolist():
            cell = self.cells[row * faults.shape[1] + step]
            found.setdefault(row, f"{cell} {_CAUSES[faults[row, step]]}. {_REMEDY}")
        return found


def maturity_label(maturity: When) -> str:
    return f"{maturity:g}-year" if isinstance(maturity, float) else str(maturity)


def resolve_spreads(spreads: Spreads, market: Market, until: When | None = None) -> Bootstrapped:
    """The bootstrap of every tenor, or of those that the curves up to `until` depend on."""
    layout = (spreads.names, spreads.maturities, spreads.missing)
    return _bootstrapped(Calendar.of(market), *layout, until)


@functools.lru_cache(maxsize=64)
def _bootstrapped(
    calendar: Calendar,
    names: tuple[str, ...],
    maturities: tuple[When, ...],
    missing: tuple[tuple[int, int], ...],
    until: When | None,
) -> Bootstrapped:
    market = calendar.market()
    times = np.array([market.time_of(maturity, "spreads' maturity") for maturity in maturities])
    order = np.argsort(times)
    for at in np.flatnonzero(np.diff(times[order]) < 1e-4):
        both = " and ".join(maturity_label(maturities[column]) for column in order[at : at + 2])
        raise InputError(f"{both} are the same maturity. Keep one.", key="spreads")
    is_quoted = quoted_cells((len(names), len(maturities)), missing)[:, order]
    if until is not None:
        # Each name needs its first quote at or after the horizon, or else all that it has.
        covering = is_quoted & (times[order] >= market.time_of(until))
        last = len(order) - 1 - is_quoted[:, ::-1].argmax(1)
        count = np.where(covering.any(1), covering.argmax(1), last).max() + 1
        order, is_quoted = order[:count], is_quoted[:, :count]
    kept = tuple(maturities[column] for column in order)
    contracts = make_contracts(calendar, kept)
    return Bootstrapped(
        contracts,
        order,
        is_quoted,
        _windows(contracts, is_quoted),
        tuple(f"The {maturity_label(m)} spread of {name}" for name in names for m in kept),
        tuple(market.date_of(maturity) or maturity for maturity in kept),
    )


def resolve_curves(model: Pool, swap: Swap, market: Market, *, whole: bool = False) -> CurveSource:
    """A model's curves up to the swap's maturity, or all of them if `whole`."""
    require_float64(f"A {model.kind} model")
    if model.spreads is not None:
        return resolve_spreads(model.spreads, market, None if whole else swap.maturity)
    if model.hazard is not None:
        return _GivenHazards(step_times(model, market))
    if not model.is_defined:
        raise InputError(
            "is missing. Give a hazard, a quoted spread or spreads, or calibrate first.",
            key="hazard",
        )
    coupon = swap.running if model.quoted_spread is None else None
    return _FlatFromQuote(make_contracts(Calendar.of(market), (swap.maturity,)), coupon)


def step_times(model: Pool, market: Market) -> Float[np.ndarray, " steps"]:
    """The times at which a model's hazards step."""
    maturities = model.maturities if model.spreads is None else model.spreads.maturities
    times = _times(market.trade_date, maturities or (1.0,))
    if model.spreads is None and (np.diff(times) <= 0).any():
        raise InputError("must rise. Put them, and the hazards, in order.", key="maturities")
    return times


@functools.lru_cache(maxsize=64)
def _times(trade_date: Any, maturities: tuple[When, ...]) -> Float[np.ndarray, " steps"]:
    market = Market(trade_date=trade_date)
    return np.array([market.time_of(maturity, "maturities") for maturity in maturities])
