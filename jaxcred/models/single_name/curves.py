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

from jaxcred.core.module import Module
from jaxcred.engine.alerts import Alert, Labels
from jaxcred.errors import InputError
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads, quoted_cells
from jaxcred.models.single_name.model import Hazard
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.roots import find_root
from jaxcred.numerics.scan import QUARTER, SAME_TIME
from jaxcred.products.conversion import MAX_HAZARD, Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts

_TOO_LOW, _TOO_HIGH = -1.0, 1.0
_CAUSES = {
    _TOO_LOW: "is too low after the shorter ones: it needs a negative hazard",
    _TOO_HIGH: "is too high after the shorter ones: no hazard reaches it at this recovery",
}
_REMEDY = "Correct the quote, or leave its cell empty."

#: A tenor's length in years moves by less than this with weekends and months.
_SLACK = 0.04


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
    """The hazards at which each quoted contract is worth zero, and the fair running spreads.

    The names run together, and the contracts in turn from the shortest. A step's hazard moves
    only its own pieces, so each search reads just the edges in its row of `windows`.
    """
    windows = jnp.arange(len(contracts.edges))[None] if windows is None else jnp.asarray(windows)
    pieces = jnp.maximum(windows[:, 1:] - 1, 0)
    flows = jax.tree.map(
        lambda x: jnp.moveaxis(x[..., pieces], -2, 0), contracts.discounted(market)
    )
    settlement = market.discount(contracts.settlement)
    each = (jnp.arange(len(windows)), jnp.asarray(contracts.edges)[windows], flows)

    # The names run along the last axis, which is the one that XLA vectorises.
    running, upfront, quoted, severities = (
        x.T for x in jnp.broadcast_arrays(running, upfront, is_quoted, severity[:, None])
    )
    upfront, severity = upfront * settlement[:, None], severities[0]

    def extend(known: Any, step: Any) -> tuple[Any, Any]:
        start, cumulative, legs = known
        (at, edges, flows), running, upfront, is_quoted = step
        exposure = jnp.maximum(edges[:, None] - start, 0)
        counted, own = jnp.diff(exposure, axis=0) > 0, flows.of(at)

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

    zero = jnp.zeros(len(severity))
    clean = zero - (settlement * contracts.accrued)[:, None]
    quotes = (each, running, upfront, quoted)
    (_, _, legs), (hazards, faults) = lax.scan(extend, (zero, zero, (0 * clean, clean)), quotes)
    fair = safe_divide(severity * legs[0] - upfront, legs[1])
    hazards = jnp.take_along_axis(hazards.T, jax.vmap(_next_quoted)(quoted.T), 1)
    return HazardCurves(contracts.maturity, hazards, faults.T), fair.T


def as_traded(
    contracts: Contracts,
    market: Market,
    spreads: Float[Array, "#rows contracts"],
    coupon: Float[Array, " #rows"] | None,
    severity: Float[Array, " #rows"],
) -> tuple[Float[Array, "#rows contracts"], Float[Array, "#rows contracts"]]:
    """The running spread and the upfront of each quote. With no coupon, or 0, they are at par."""
    if coupon is None:
        return spreads, jnp.zeros_like(spreads)
    coupon = coupon.reshape(-1, 1)
    running = jnp.where(coupon > 0, coupon, spreads)

    def upfront(spread: Array, running: Array, severity: Array, which: Array) -> Array:
        return Converter.of(contracts, market, severity, which).upfront(spread, running)

    spreads, running, each = jnp.broadcast_arrays(spreads, running, severity[:, None])
    by_name = jax.vmap(jax.vmap(upfront), (0, 0, 0, None))
    return running, by_name(spreads, running, each, jnp.arange(spreads.shape[1]))


def _steps_of(contracts: Contracts, is_quoted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each contract, the edges of the earliest start of a name's step, and of its maturity."""
    ends = np.searchsorted(contracts.edges, contracts.maturity - SAME_TIME)
    reached = np.maximum.accumulate(np.where(is_quoted, ends, 0), axis=1)
    return np.where(is_quoted, np.pad(reached, ((0, 0), (1, 0)))[:, :-1], ends - 1).min(0), ends


def _windows(
    contracts: Contracts, is_quoted: np.ndarray, least: int
) -> Int[np.ndarray, "contracts width+1"]:
    """For each contract, the edges of its `_steps_of`, with the last repeated to one width."""
    starts, ends = _steps_of(contracts, is_quoted)
    width = max((ends - starts).max(), least)
    return np.minimum(starts[:, None] + np.arange(width + 1), ends[:, None])


def _lasting_width(calendar: Calendar, maturities: tuple[When, ...], is_quoted: np.ndarray) -> int:
    """A width that lasts the quarter, while the points of a rate curve move past the coupons."""
    plain = make_contracts(calendar.at_last_coupon()._replace(rate_steps=()), maturities)
    starts, ends = _steps_of(plain, is_quoted)
    reach = plain.edges[[starts, ends],] + [[-QUARTER - _SLACK], [_SLACK]]
    first, last = np.searchsorted(calendar.rate_steps, reach)
    width = (ends - starts + last - first).max()
    return width + -width % (4 if calendar.rate_steps else 1)


def _next_quoted(is_quoted: Bool[Array, " contracts"]) -> Int[Array, " contracts"]:
    """A step without a quote takes the hazard of the next that has one, or else of the last."""
    index = jnp.arange(len(is_quoted))
    last = jnp.where(is_quoted, index, 0).max()
    return lax.cummin(jnp.where(is_quoted, index, last), reverse=True)


class CurveSource(Module):
    """How a model's hazard curves are found: given outright, or solved from its quotes."""

    @property
    @abc.abstractmethod
    def steps(self) -> Float[np.ndarray, " steps"]:
        """The time at which each step of the hazards ends."""

    @abc.abstractmethod
    def curves(self, model: Any, market: Market) -> HazardCurves: ...

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        return []


class Bootstrapped(CurveSource):
    """Curves that reprice a standard CDS for each name and each quoted maturity."""

    contracts: Contracts
    order: Int[np.ndarray, " contracts"]  # the columns of the spreads, shortest first
    is_quoted: Bool[np.ndarray, "names contracts"]
    windows: Int[np.ndarray, "contracts width+1"]
    cells: Labels
    maturities: tuple[When, ...] = eqx.field(static=True)  # as dates, unless they are years

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.contracts.maturity

    def solve(
        self, model: Any, market: Market, coupon: Float[Array, ""] | None = None
    ) -> tuple[HazardCurves, Float[Array, "names contracts"]]:
        """The curves, and each quote's miss as a running spread. `coupon` replaces the model's."""
        coupon = model.quoted_coupon if coupon is None else coupon
        if model.spreads is not None:
            return self.of_spreads(model.spreads.quoted, coupon, model.severity, market)
        upfronts = jnp.atleast_2d(model.quoted_upfront)[:, self.order]
        return self._fitted((coupon.reshape(-1, 1), upfronts), model.severity, market)

    def of_spreads(self, spreads: Array, coupon: Any, severity: Array, market: Market) -> Any:
        """`solve`, from a table of spreads."""
        quotes = as_traded(self.contracts, market, spreads[:, self.order], coupon, severity)
        return self._fitted(quotes, severity, market)

    def _fitted(self, quotes: tuple[Array, Array], severity: Array, market: Market) -> Any:
        curves, fair = bootstrap(
            self.contracts, market, *quotes, severity, self.is_quoted, self.windows
        )
        return curves, fair - quotes[0]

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
                labels=self.cells.texts,
            )
            for fault, cause in _CAUSES.items()
        ]

    def explain(self, faults: Float[np.ndarray, "rows steps"]) -> dict[int, str]:
        """For the row of each name that cannot be fitted, its first quote that fails and why."""
        found: dict[int, str] = {}
        for row, step in np.argwhere(faults).tolist():
            cell = self.cells.texts[row * faults.shape[1] + step]
            found.setdefault(row, f"{cell} {_CAUSES[faults[row, step]]}. {_REMEDY}")
        return found


def maturity_label(maturity: When) -> str:
    return f"{maturity:g}-year" if isinstance(maturity, float) else str(maturity)


def resolve_spreads(
    spreads: Spreads, market: Market, until: When | None = None, *, of_index: bool = False
) -> Bootstrapped:
    """The bootstrap of every tenor, or of those that the curves up to `until` depend on."""
    layout = (spreads.names, spreads.maturities, spreads.missing)
    return _bootstrapped(Calendar.of(market), *layout, until, of_index)


def resolve_upfronts(model: Hazard, market: Market) -> Bootstrapped:
    """The bootstrap of a model's upfronts at its `maturities`."""
    names = model.labels if model.quoted_upfront.ndim == 2 else model.labels[:1]  # type: ignore[union-attr]
    return _bootstrapped(Calendar.of(market), names, model.maturities, (), None, False, "upfront")


@functools.lru_cache(maxsize=64)
def _bootstrapped(
    calendar: Calendar,
    names: tuple[str, ...],
    maturities: tuple[When, ...],
    missing: tuple[tuple[int, int], ...],
    until: When | None,
    of_index: bool,
    quote: str = "spread",
) -> Bootstrapped:
    market, key = calendar.market(), f"{quote}s' maturity"
    ends = [m if of_index else market.single_name_maturity(m, key) for m in maturities]
    times = np.array([market.time_of(end, key) for end in ends])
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
    terms = tuple(market.date_of(ends[column]) or ends[column] for column in order)
    contracts = make_contracts(calendar, terms)
    return Bootstrapped(
        contracts,
        order,
        is_quoted,
        _windows(contracts, is_quoted, _lasting_width(calendar, terms, is_quoted)),
        Labels(tuple(f"The {maturity_label(m)} {quote} of {name}" for name in names for m in kept)),
        terms,
    )
