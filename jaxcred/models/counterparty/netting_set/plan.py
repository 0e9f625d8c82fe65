"""A netting set on the host: the dates at which it is closed out, and its trades as arrays."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.errors import InputError, suggestion
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.market.schedule import into_quarter
from jaxcred.models.counterparty.model import PARTIES, JumpIntensities
from jaxcred.numerics.stacking import stacked
from jaxcred.numerics.times import QUARTER
from jaxcred.products.cds import CDS, CDSTerms, cds_terms
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.netting_set import NettingSet
from jaxcred.products.portfolio import common_length
from jaxcred.products.swaps import Index

#: Dates closer than this share one edge.
_NEAR = 4.5 / 365
_MOST_PERIODS_A_YEAR = 16
#: Exposures grow like the root of the time, and at the end the last coupon can turn their sign. So
#: the first year and the last quarter have at least this many dates a year.
AT_THE_ENDS = 12
_MOST_PIECES = 5_000_000


class Positions(NamedTuple):
    """The trades, as arrays.

    `name` is a trade's place among the names that are used. For an index it is their number.
    """

    name: Int[np.ndarray, " trades"]
    contract: Int[np.ndarray, " trades"]  # among the distinct maturities
    bought: Float[Array, " trades"]  # the notional, which is negative where protection is sold
    running: Float[Array, " trades"]
    upfront: Float[Array, " trades"]
    is_new: Bool[np.ndarray, " trades"] | None  # None where no trade is marked as new
    in_index: Array | np.ndarray  # each name's share of an index


class Timetable(NamedTuple):
    """The contracts' dates, and those of the simulation.

    A party's default is placed in the middle of each span, at a *close-out*. The last margin call
    comes one margin period before that, or today if that is later.
    """

    terms: CDSTerms  # of each distinct maturity, stacked
    contracts: Contracts
    edges: Float[np.ndarray, " periods+1"]  # of the periods in which a name may default
    spans: Float[np.ndarray, " dates"]  # their lengths, in years
    closeouts: Float[np.ndarray, " dates"]
    calls: Float[np.ndarray, " dates"] | None  # None where there is no margin period

    @property
    def last_calls(self) -> Float[np.ndarray, " dates"]:
        """The time of the last margin call: the close-out itself, with no margin period."""
        return self.closeouts if self.calls is None else self.calls


def resolve_positions(
    model: JumpIntensities, netting_set: NettingSet, market: Market
) -> tuple[Positions, list[int], tuple[When, ...]]:
    """The positions, the places in the pool of the names they use, and the distinct maturities.

    The maturities run from the shortest. One error lists the trades that cannot be resolved.
    """
    trades, size = netting_set.trades, common_length(model.lengths())
    places = {label: place for place, label in enumerate(model.pool_labels() or ())}
    ends: dict[tuple[type, When], When] = {}
    names, faults = [], []
    for label, trade in zip(netting_set.labels, trades, strict=True):
        try:
            names.append(_place_of(trade, model, places, size))
            if (key := (type(trade), trade.maturity)) not in ends:
                end = trade.ends(market)
                market.time_of(end)
                ends[key] = market.date_of(end) or end
        except InputError as error:
            faults.append(f"trade {label}: {error.key} {error.message}")
    if faults:
        more = [f"and {len(faults) - 20:,} more."] if len(faults) > 20 else []
        raise InputError("\n  ".join([*faults[:20], *more]), key="trades")
    used = list(range(size or 0)) if -1 in names else sorted(set(names))
    maturities = tuple(sorted(set(ends.values()), key=lambda x: (market.time_of(x), str(x))))
    contract = {maturity: at for at, maturity in enumerate(maturities)}
    notional, running, upfront = stacked([(x.notional, x.running, x.upfront) for x in trades])
    stated = None if model.spreads is None else model.spreads.weights
    weights = np.ones(len(used)) if stated is None else stated[model.pool_rows()[used]]
    positions = Positions(
        np.where(np.array(names) < 0, len(used), np.searchsorted(used, names)),
        np.array([contract[ends[type(trade), trade.maturity]] for trade in trades]),
        notional * np.array([1.0 if trade.side == "buy" else -1.0 for trade in trades]),
        running,
        upfront,
        np.isin(netting_set.labels, netting_set.new) if netting_set.new else None,
        weights / weights.sum(),
    )
    return positions, used, maturities


def _place_of(
    trade: CDS | Index, model: JumpIntensities, places: dict[str, int], size: int | None
) -> int:
    """A trade's name, by its place in the pool; or -1 for an index."""
    if not isinstance(trade, CDS):
        if size is None:
            raise InputError("is missing, and an index needs it. Give it.", key="model.names.count")
        return -1
    name = 0 if trade.name is None and size == 1 else trade.name
    if name is None:
        raise InputError("is missing. Say which name the CDS is on.", key="name")
    if isinstance(name, int):
        if size is not None and name >= size:
            raise InputError(f"is {name}. Give a row of the names, up to {size - 1}.", key="name")
        return name
    if name not in places:
        remedy = suggestion(name, places)[:300] if places else "Give the model spreads."
        if name in (getattr(model, party).name for party in PARTIES):
            remedy = "It is a party, and protection on a party cannot be priced. Remove the trade."
        raise InputError(f"is '{name}', which is not among the names. {remedy}", key="name")
    return places[name]


@functools.lru_cache(maxsize=64)
def make_timetable(
    calendar: Calendar,
    maturities: tuple[When, ...],
    hazard_steps: tuple[float, ...],
    margin_period: float,
    per_year: int,
) -> Timetable:
    """The timetable for these maturities, which run from the shortest.

    `hazard_steps` and `margin_period` are in years, and `per_year` is the least number of
    close-outs a year. Too many different schedules are refused.
    """
    market = calendar.market()
    terms = [cds_terms(market, maturity) for maturity in maturities]
    if len(terms) * len(np.unique(np.concatenate([x.times for x in terms]))) > _MOST_PIECES:
        raise InputError(
            f"have {len(terms):,} different schedules, which is too many. Give maturities as "
            "dates, which share their coupon dates, or round them.",
            key="trades",
        )
    # There are as many dates as the quarter's first day could need, so that a new day keeps them.
    past, then = into_quarter(market), calendar.at_last_coupon().market()
    earlier = [cds_terms(then, maturity) for maturity in maturities]

    def lengths(lag: float, pieces: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        """The lengths of the spans, when `pieces` says into how many each period is cut."""
        edges, first = (
            _edges(terms, hazard_steps, lag),
            _edges(earlier, np.add(hazard_steps, past), lag),
        )
        most = pieces(first, QUARTER if market.trade_date else 0.0).sum()
        return _divided(np.diff(edges), pieces(edges, 0.0), most)

    def by_density(edges: np.ndarray, later: float) -> np.ndarray:
        """How many spans each period needs. The first year is taken to be `later` years longer."""
        is_end = (edges[:-1] < 1 + later) | (edges[1:] > edges[-1] - 0.2)
        density = np.where(is_end, max(per_year, AT_THE_ENDS), per_year)
        return np.ceil(0.95 * np.diff(edges) * density).astype(int)  # the slack is for 92 days

    spans = lengths(margin_period, by_density)
    whole = lengths(0.0, lambda edges, _: np.ones(len(edges) - 1, int))
    closeouts = spans.cumsum() - spans / 2
    periods = max(len(x.coupons) for x in earlier)
    return Timetable(
        stacked([_padded(x, periods) for x in terms]),
        make_contracts(calendar, maturities, hazard_steps),
        np.append(0.0, whole.cumsum()),
        spans,
        closeouts,
        np.maximum(closeouts - margin_period, 0) if margin_period else None,
    )


def _divided(lengths: np.ndarray, pieces: np.ndarray, total: int) -> Float[np.ndarray, " total"]:
    """Each length cut into equal `pieces`, and the longest into more, up to the `total`."""
    for _ in range(total - pieces.sum()):
        pieces[np.argmax(lengths / pieces)] += 1
    return np.repeat(lengths / pieces, pieces)


def _edges(
    terms: Sequence[CDSTerms], hazard_steps: Iterable[float], lag: float
) -> Float[np.ndarray, " periods+1"]:
    """The times at which an exposure jumps or bends, or as many as can be afforded.

    An unpaid coupon leaves the claim one margin period, the `lag`, after it fell due. A netting set
    of many odd dates has a smooth exposure, and can do without them.
    """
    ends, every = [x.times[-1] for x in terms], np.concatenate([x.times for x in terms])
    for maturities, coupons in ((ends, every), (ends, terms[-1].times), ([], terms[-1].times)):
        edges = _apart([*maturities, *hazard_steps, *(np.unique(coupons) + lag)], max(ends) + lag)
        if len(edges) <= _MOST_PERIODS_A_YEAR * (edges[-1] + 1):
            break
    return edges


def _apart(times: Iterable[float], horizon: float) -> Float[np.ndarray, " times"]:
    """0, the horizon, and each time between them that is not near one that came before it."""
    kept = np.array([0.0, horizon])
    for time in times:
        if time < horizon and np.abs(kept - time).min() > _NEAR:
            kept = np.append(kept, time)
    return np.sort(kept)


def _padded(terms: CDSTerms, periods: int) -> CDSTerms:
    """The terms with empty periods at the end, so that contracts of different lengths stack."""
    extra = (0, periods - len(terms.coupons))
    return terms._replace(
        times=np.pad(terms.times, extra, "edge"),
        coupons=np.pad(terms.coupons, extra),
        payments=np.pad(terms.payments, extra, "edge"),
        owed_at_start=np.pad(terms.owed_at_start, extra),
    )
