"""A table of CDS quotes, laid out on the host for the bootstrap that each price runs."""

import datetime
import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert, Labels
from jaxcred.errors import InputError
from jaxcred.market.dates import When, maturity_label
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads, quoted_cells
from jaxcred.models.curves.bootstrap import TOO_HIGH, TOO_LOW, as_traded, bootstrap_cds
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.models.curves.pool import Pool
from jaxcred.numerics.padding import padded_size
from jaxcred.numerics.times import QUARTER, SAME_TIME
from jaxcred.products.isda import LASTING_PIECES, Calendar, Contracts, make_contracts

_CAUSES = {
    TOO_LOW: "is too low after the shorter ones: it needs a negative hazard",
    TOO_HIGH: "is too high after the shorter ones: no hazard reaches it at this recovery",
}
_REMEDY = "Correct the quote, or leave its cell empty."

#: A tenor's length in years moves by less than this with weekends and months.
_SLACK = 0.04


def _steps_of(contracts: Contracts, is_quoted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each contract, where its hazard step starts and ends, as indices of `contracts.edges`.

    A name's step starts at its previous quote. The start returned is the earliest over the names.
    """
    ends = np.searchsorted(contracts.edges, contracts.maturity - SAME_TIME)
    reached = np.maximum.accumulate(np.where(is_quoted, ends, 0), axis=1)
    return np.where(is_quoted, np.pad(reached, ((0, 0), (1, 0)))[:, :-1], ends - 1).min(0), ends


def _windows(
    contracts: Contracts, is_quoted: np.ndarray, least: int
) -> Int[np.ndarray, "contracts width+1"]:
    """For each contract, the indices of the edges that its hazard step spans.

    Each row repeats its last index up to a common width of at least `least` pieces.
    """
    starts, ends = _steps_of(contracts, is_quoted)
    width = max((ends - starts).max(), least)
    return np.minimum(starts[:, None] + np.arange(width + 1), ends[:, None])


def _lasting_width(calendar: Calendar, maturities: tuple[When, ...], is_quoted: np.ndarray) -> int:
    """A width for `_windows` that is enough on every trade date of this coupon quarter.

    The points of a rate curve move past the coupon dates as the days go by. The width allows for
    every point that could fall in a step, so that a new trade date does not compile again.
    """
    plain = make_contracts(calendar.at_last_coupon()._replace(rate_steps=()), maturities)
    starts, ends = _steps_of(plain, is_quoted)
    reach = plain.edges[[starts, ends],] + [[-QUARTER - _SLACK], [_SLACK]]
    first, last = np.searchsorted(calendar.rate_steps, reach)
    width = (ends - starts + last - first).max()
    return padded_size(width) if calendar.rate_steps else width


class Bootstrapped(CurveSource):
    """Curves that reprice a standard CDS for each name and each quoted maturity."""

    contracts: Contracts
    order: Int[np.ndarray, " contracts"]  # the columns of the spreads, shortest first
    is_quoted: Bool[np.ndarray, "names contracts"]
    windows: Int[np.ndarray, "contracts width+1"]  # see `_windows`
    cells: Labels  # of each quote, by name and then by contract
    #: Each maturity's date as an ordinal, or 0 if it is in years. As data, it keys no compilation.
    days: Int[np.ndarray, " contracts"]

    @property
    def maturities(self) -> tuple[When, ...]:
        """On the host: each maturity, shortest first, as a date unless it was given in years."""
        pairs = zip(self.days.tolist(), self.steps.tolist(), strict=True)
        return tuple(datetime.date.fromordinal(day) if day else years for day, years in pairs)

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.contracts.maturity

    def padded(self) -> Self:
        width = self.windows.shape[1]
        more = padded_size(width, LASTING_PIECES // 2) - width
        windows = np.pad(self.windows, ((0, 0), (0, more)), "edge")
        return unchecked_copy(super().padded(), windows=windows)

    def for_rows(self, rows: Int[np.ndarray, " padded"]) -> Self:
        """The bootstrap of these rows alone, with no name or date left to key a compilation."""
        is_quoted = self.is_quoted[np.minimum(rows, len(self.is_quoted) - 1)]
        return unchecked_copy(self, is_quoted=is_quoted, cells=None)

    def curves(
        self, model: Pool, discounting: DiscountCurve, coupon: Float[Array, ""] | None = None
    ) -> HazardCurves:
        """The curves that meet the model's spreads or upfronts. `coupon` replaces the model's."""
        coupon = model.quoted_coupon if coupon is None else coupon
        if model.spreads is not None:
            return self.of_spreads(model.spreads.quoted, coupon, model.severity, discounting)[0]
        assert model._upfronts is not None and coupon is not None
        upfronts = jnp.atleast_2d(model._upfronts)[:, self.order]
        return self._solve(coupon.reshape(-1, 1), upfronts, model.severity, discounting)[0]

    def of_spreads(
        self,
        spreads: Float[Array, "#names tenors"],
        coupon: Float[Array, " #names"] | None,
        severity: Float[Array, " #names"],
        discounting: DiscountCurve,
    ) -> tuple[HazardCurves, Float[Array, "names contracts"]]:
        """The curves that meet a table of spreads, and each quote's error in running spread.

        The error is the model's less the quoted one, with the shortest contract first. The spreads
        are par spreads, or conventional ones if a `coupon` is given.
        """
        terms = as_traded(self.contracts, discounting, spreads[:, self.order], coupon, severity)
        return self._solve(*terms, severity, discounting)

    def _solve(
        self, running: Array, upfront: Array, severity: Array, discounting: DiscountCurve
    ) -> tuple[HazardCurves, Float[Array, "names contracts"]]:
        """The curves that meet these terms, and each fair running spread less the quoted one."""
        curves, fair = bootstrap_cds(
            self.contracts, discounting, running, upfront, severity, self.is_quoted, self.windows
        )
        return curves, fair - running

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
        causes: dict[int, str] = {}
        for row, step in np.argwhere(faults).tolist():
            cell = self.cells.texts[row * faults.shape[1] + step]
            causes.setdefault(row, f"{cell} {_CAUSES[faults[row, step]]}. {_REMEDY}")
        return causes


def resolve_spreads(
    spreads: Spreads, market: Market, until: When | None = None, *, of_index: bool = False
) -> Bootstrapped:
    """Lay out the bootstrap of every tenor, or only of those that the curves up to `until` need.

    With `of_index`, tenors follow the roll of the indices and not that of single names.
    """
    layout = (spreads.names, spreads.maturities, spreads.missing)
    return _bootstrapped(Calendar.of(market), *layout, until, of_index)


def resolve_upfronts(model: Pool, market: Market) -> Bootstrapped:
    """Lay out the bootstrap of a model's quoted upfronts at its `maturities`."""
    assert model._upfronts is not None
    names = model.labels if model._upfronts.ndim == 2 else model.labels[:1]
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
    """The cached layout. `missing` lists the empty cells, and `quote` is the word for messages."""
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
        np.array([x.toordinal() if isinstance(x, datetime.date) else 0 for x in terms]),
    )
