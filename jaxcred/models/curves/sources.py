"""Which of a pool's inputs give its hazard curves, for the product at hand."""

import datetime
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.dates import When, maturity_label
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.curves.bootstrap import as_traded, bootstrap_cds, bootstrap_steps
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.quoted import Bootstrapped, resolve_spreads, resolve_upfronts
from jaxcred.numerics.times import SAME_TIME, distinct_times
from jaxcred.products.index_option import CDSOption, IndexOption
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.swaps import Swap
from jaxcred.runtime.tracing import require_float64

#: A trade that has a running spread, which a quoted upfront or a conventional spread may be for.
DeskTrade = Swap | IndexOption | CDSOption

#: Names whose hazards must be scaled by more than this, up or down, are hardly those of the index.
_USUAL_SCALE = 2.0


class _GivenHazards(CurveSource):
    """The model's `hazard` as it stands, with nothing to solve."""

    ends: Float[np.ndarray, " steps"]

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.ends

    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        assert model.hazard is not None
        hazards = model.hazard.reshape(-1, len(self.ends))
        return HazardCurves(self.ends, hazards, jnp.zeros_like(hazards))


class _FlatFromQuote(CurveSource):
    """A flat hazard for each name, from its one quote on a CDS of the product's maturity."""

    contracts: Contracts
    coupon: Float[Array, ""] | None  # the product's; None where the quote is a spread

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.contracts.maturity

    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        if self.coupon is None:
            assert model.quoted_spread is not None
            running, upfront = model.quoted_spread.reshape(-1, 1), jnp.zeros(())
        else:
            assert model._upfronts is not None
            coupon = self.coupon if model.quoted_coupon is None else model.quoted_coupon
            running, upfront = coupon.reshape(-1, 1), model._upfronts.reshape(-1, 1)
        return bootstrap_cds(self.contracts, discounting, running, upfront, model.severity)[0]

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        quote = "quoted spread" if self.coupon is None else "quoted upfront"
        message = (
            f"No hazard rate gives the {quote} of name {{amount}} (from 0) at its recovery. "
            "Check the quote's unit and sign, the running spread and the recovery."
        )
        return [Alert(faults.any(), message, jnp.argmax(faults[:, 0] != 0), fatal=True)]


class _AtOwnCoupon(CurveSource):
    """The curve of an index's quotes, read as conventional spreads for the product's coupon."""

    quotes: Bootstrapped
    coupon: Float[Array, ""]

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.quotes.steps

    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        return self.quotes.curves(model, discounting, self.coupon)

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        return self.quotes.alerts(faults)


class Rescaling(eqx.Module):
    """Every name's hazard times one factor, which steps at the maturities of an index's quotes."""

    names: CurveSource | None  # None stands for a hazard of 1, so that the factor is the hazard
    ends: Float[np.ndarray, " steps"]  # of the names' steps and the factor's together
    name_step: Int[np.ndarray, " steps"]  # the step of the names' curves that each lies in
    factor: Int[np.ndarray, " steps"]  # the step of the factor that each lies in
    labels: tuple[str, ...] = eqx.field(static=True)  # of the index's quotes

    @classmethod
    def of(
        cls, names: CurveSource | None, times: Float[np.ndarray, " quotes"], labels: tuple[str, ...]
    ) -> "Rescaling":
        """The rescaling of the curves of `names`, to meet index quotes that mature at `times`."""
        steps = times[:1] if names is None else names.steps
        ends = distinct_times(np.append(steps, times))
        name_step, factor = (np.searchsorted(x[:-1], ends - SAME_TIME) for x in (steps, times))
        return cls(names, ends, name_step, factor, labels)

    def solve(
        self,
        model: Pool,
        discounting: DiscountCurve,
        value: Callable[[HazardCurves, Array], Array],
        start: Float[Array, " quotes"],
    ) -> HazardCurves:
        """The scaled curves on which `value(curves, quote)` is zero for each index quote.

        The factors are solved from the shortest quote, with `start` as the guesses. The `faults` of
        the result are one row: the names' faults, then each factor, or -1 where none fits.
        """
        hazards, faults = jnp.ones((1, len(self.ends))), jnp.zeros(0)
        if self.names is not None:
            names = self.names.curves(model, discounting)
            hazards, faults = names.hazards[:, self.name_step], names.faults.ravel()

        def scaled(factors: Array) -> HazardCurves:
            return HazardCurves(self.ends, hazards * factors[self.factor], faults)

        factors, misses = bootstrap_steps(lambda x, quote: value(scaled(x), quote), start)
        outcome = jnp.where(misses == 0, lax.stop_gradient(factors), -1.0)
        return scaled(factors)._replace(faults=jnp.append(faults, outcome)[None])

    def alerts(self, faults: Float[Array, "1 all"]) -> list[Alert]:
        """Errors for quotes that cannot be met, and a warning of a factor outside 1/2 to 2."""
        name_faults, factors = jnp.split(faults[0], [faults.shape[1] - len(self.labels)])
        message = (
            "No hazard of 0 or more fits the {label} quote at this recovery, after shorter ones. "
            "Correct it, or remove it."
        )
        failed = factors < 0
        alerts = [Alert(failed.any(), message, failed.argmax(), fatal=True, labels=self.labels)]
        if self.names is None:
            return alerts
        odd = ~failed & ((factors > _USUAL_SCALE) | (factors < 1 / _USUAL_SCALE))
        message = (
            "To meet the {label} quote, the names' hazards are more than doubled or halved. Check "
            "that the names, the date and the units are the index's."
        )
        return [
            *self.names.alerts(name_faults.reshape(-1, len(self.names.steps))),
            *alerts,
            Alert(odd.any(), message, odd.argmax(), labels=self.labels),
        ]


class _AdjustedToIndex(CurveSource):
    """The names' curves, scaled so that the sum of their standard CDS meets each index quote."""

    rescaling: Rescaling
    contracts: Contracts
    order: Int[np.ndarray, " contracts"]  # the columns of the index's spreads, shortest first

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.rescaling.ends

    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        index, contracts = model.index_spreads, self.contracts
        assert index is not None
        severity = (
            model.mean(model.severity)[None] if index.recovery is None else 1 - index.recovery
        )
        quotes = as_traded(
            contracts, discounting, index.quoted[:, self.order], model.index_coupon, severity
        )
        (running,), (upfront,) = quotes

        def value(curves: HazardCurves, quote: Array) -> Array:
            legs = contracts.legs(discounting, curves.cumulative(contracts.edges), quote)
            paid = upfront[quote] * discounting.discount(contracts.settlement)[quote]
            return (
                model.mean(model.severity * legs.on_default - running[quote] * legs.annuity) - paid
            )

        return self.rescaling.solve(model, discounting, value, jnp.ones(len(self.order)))

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        return self.rescaling.alerts(faults)


def resolve_curves(
    model: Pool, trade: DeskTrade, market: Market, *, whole: bool = False
) -> CurveSource:
    """The source of a model's curves up to the trade's maturity, or of all steps if `whole`.

    A trade on one name takes that name's curve as quoted, which is not adjusted to the index.
    """
    require_float64(f"A {model.kind} model")
    if model.index_spreads is None or trade.is_on_one_name:
        return _unadjusted(model, trade, market, whole)
    names = _unadjusted(model, trade, market, True)
    index = resolve_spreads(model.index_spreads, market, of_index=True)
    quoted = np.flatnonzero(index.is_quoted[0])
    maturities = tuple(index.maturities[at] for at in quoted)
    labels = tuple(f"{maturity_label(maturity)} index" for maturity in maturities)
    contracts = make_contracts(Calendar.of(market), maturities, tuple(names.steps))
    rescaling = Rescaling.of(names, contracts.maturity, labels)
    return _AdjustedToIndex(rescaling, contracts, index.order[quoted])


def _unadjusted(model: Pool, trade: DeskTrade, market: Market, whole: bool) -> CurveSource:
    """The source of the names' curves, before any scaling to `index_spreads`."""
    if model.spreads is not None:
        of_index = model.has_index_quotes and not trade.is_on_one_name
        until = None if whole else trade.ends(market)
        quotes = resolve_spreads(model.spreads, market, until, of_index=of_index)
        takes_coupon = of_index and model.quoted_coupon is None
        return _AtOwnCoupon(quotes, trade.running) if takes_coupon else quotes
    if model.hazard is not None:
        return _GivenHazards(_step_times(market.trade_date, model.maturities or (1.0,)))
    if not model.is_defined:
        raise InputError(
            "is missing. Give a hazard, a quoted spread or spreads, or calibrate first.",
            key="hazard",
        )
    if model.maturities is not None:
        return resolve_upfronts(model, market)
    coupon = trade.running if model.quoted_spread is None else None
    return _FlatFromQuote(make_contracts(Calendar.of(market), (trade.ends(market),)), coupon)


@functools.lru_cache(maxsize=64)
def _step_times(
    trade_date: datetime.date | None, maturities: tuple[When, ...]
) -> Float[np.ndarray, " steps"]:
    """The years to each of a model's `maturities`, which must rise."""
    market = Market(trade_date=trade_date)
    ends = (market.single_name_maturity(maturity, "maturities") for maturity in maturities)
    times = np.array([market.time_of(end, "maturities") for end in ends])
    if (np.diff(times) <= 0).any():
        raise InputError("must rise. Put them, and the hazards, in order.", key="maturities")
    return times
