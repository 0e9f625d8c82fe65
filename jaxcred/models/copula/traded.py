"""A model's quotes as contracts, and the curves on which its index rows are fair."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.dates import maturity_label
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, padded_schedules
from jaxcred.models.copula.legs import pool_legs
from jaxcred.models.copula.model import BaseCorrelation
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.sources import Rescaling, resolve_curves
from jaxcred.numerics.stacking import stacked
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.swaps import Index, Swap
from jaxcred.runtime.tracing import require_float64


class TradedQuotes(eqx.Module):
    """The quotes' schedules, and the standard contracts of those that are conventional spreads."""

    schedules: Schedule  # one row per quote, padded with empty periods
    conventional: Int[np.ndarray, " some"]  # the rows that are conventional spreads
    contracts: Contracts | None

    @classmethod
    def of(cls, model: BaseCorrelation, market: Market) -> "TradedQuotes":
        assert model.quotes is not None
        maturities, rows = model.quotes.maturity, np.flatnonzero(model.quotes.is_conventional or ())
        ends = tuple(maturities[row] for row in rows)
        contracts = make_contracts(Calendar.of(market), ends) if ends else None
        return cls(stacked(padded_schedules(market, maturities)), rows, contracts)

    def terms(
        self, model: BaseCorrelation, discounting: DiscountCurve
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """The running spread and the upfront that each quote pays.

        A conventional spread pays its coupon, and the upfront of a flat curve at that spread.
        """
        quotes, rows = model.quotes, self.conventional
        assert quotes is not None
        if self.contracts is None:
            return quotes.running, quotes.upfront

        def upfront(which: Array, spread: Array, coupon: Array) -> Array:
            assert self.contracts is not None
            converter = Converter.of(self.contracts, discounting, model.mean(model.severity), which)
            return converter.upfront(spread, coupon)

        coupons = quotes.coupon[rows]
        paid = eqx.filter_vmap(upfront)(jnp.arange(len(rows)), quotes.quoted[rows], coupons)
        return quotes.running.at[rows].set(coupons), quotes.upfront.at[rows].set(paid)


def strikes_label(strikes: tuple[float, float]) -> str:
    """From the decimals 0.04 and 0.08 to "4-8%"."""
    return f"{100 * strikes[0]:g}-{100 * strikes[1]:g}%"


def quote_label(model: BaseCorrelation, row: int) -> str:
    assert model.quotes is not None
    (low, high), term = model.strikes[row], maturity_label(model.quotes.maturity[row])
    return f"{term} index" if (low, high) == (0, 1) else f"{term} {strikes_label((low, high))}"


def quote_times(model: BaseCorrelation, market: Market) -> Float[np.ndarray, " rows"]:
    """The years to each quote's maturity."""
    assert model.quotes is not None
    return np.array([market.time_of(end, "quotes' maturity") for end in model.quotes.maturity])


class _FromIndex(CurveSource):
    """Curves on which each index quote is fair, under the mid-period legs of the tranches.

    They are the names' curves, scaled; or one curve for all, where the names have none.
    """

    rescaling: Rescaling
    quotes: TradedQuotes
    rows: Int[np.ndarray, " steps"]  # of the index quotes, shortest first

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.rescaling.ends

    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        assert isinstance(model, BaseCorrelation)
        running, upfront = (x[self.rows] for x in self.quotes.terms(model, discounting))
        times, accruals = (
            jnp.asarray(x)[self.rows]
            for x in (self.quotes.schedules.times, self.quotes.schedules.accruals)
        )

        def value(curves: HazardCurves, at: Array) -> Array:
            chances = -jnp.expm1(-curves.cumulative(times[at]))
            loss, alive = model.mean(model.severity[:, None] * chances), 1 - model.mean(chances)
            legs = pool_legs(Schedule(times[at], accruals[at]), discounting, loss, alive)  # type: ignore[arg-type]
            return legs.protection - running[at] * legs.annuity - upfront[at]

        is_hazard = self.rescaling.names is None
        start = running / model.mean(model.severity) if is_hazard else jnp.ones_like(running)
        return self.rescaling.solve(model, discounting, value, start)

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        return self.rescaling.alerts(faults)


def resolve_pool(model: BaseCorrelation, swap: Swap | None, market: Market) -> CurveSource:
    """The source of the pool's curves: the names' if they are given, or else the index quotes.

    With `adjust_to_index`, the names' curves are scaled to meet those quotes. `swap` is read only
    where the model has no quotes, and may otherwise be None. Quotes that must set or scale the
    curves are refused if they have no index row.
    """
    require_float64(f"A {model.kind} model")
    if model.quotes is None:
        assert swap is not None
        return resolve_curves(model, swap, market)
    times, names = quote_times(model, market), None
    if model.has_curves:
        longest = Index(maturity=model.quotes.maturity[times.argmax()])
        names = resolve_curves(model, longest, market, whole=True)
        if not model.adjust_to_index:
            return names
    rows = [row for row in np.argsort(times) if model.strikes[row] == (0, 1)]
    if not rows:
        remedy = (
            "give the names' spreads (--spreads FILE)" if names is None else "do not adjust to it"
        )
        raise InputError(
            "have no index row (0 to 100%), and base correlations need the pool's expected loss. "
            f"Add that row, or {remedy}.",
            key="quotes",
        )
    labels = tuple(quote_label(model, row) for row in rows)
    for at in np.flatnonzero(np.diff(times[rows]) == 0):
        raise InputError(
            f"{labels[at]} and {labels[at + 1]} are one quote. Keep one.", key="quotes"
        )
    rescaling = Rescaling.of(names, times[rows], labels)
    return _FromIndex(rescaling, TradedQuotes.of(model, market), np.array(rows))
