"""The base correlation at any strike: interpolated, or mapped from an index to another pool."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.copula.base_tranches import BaseTranches, resolve_base_tranches
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.model import BaseCorrelation, loading_of
from jaxcred.models.copula.smile import QuoteSequence, SolvedQuotes, order_quotes
from jaxcred.models.copula.traded import quote_times, resolve_pool
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.roots import find_root
from jaxcred.products.base import Figures
from jaxcred.products.swaps import Tranche
from jaxcred.runtime.tracing import concrete

#: A neighbour's attachment, a tranche's two strikes, and a neighbour's detachment.
FourStrikes = Float[Array, " 4"]


class Skew(eqx.Module):
    """Where the correlations of one maturity come from."""

    @abc.abstractmethod
    def correlations(
        self,
        model: BaseCorrelation,
        discounting: DiscountCurve,
        curves: HazardCurves,
        strikes: FourStrikes,
    ) -> tuple[FourStrikes, Figures]:
        """The base correlation at each strike, and diagnostics for the alerts.

        Among those, "_quoted" is 1 if the tranche lies between quoted strikes at a quoted maturity
        with nothing to interpolate, and "_overruns" holds the `Overruns` of any quotes solved.
        """

    @abc.abstractmethod
    def alerts(self, figures: Figures) -> list[Alert]: ...


class InterpolatedSkew(Skew):
    """Linear between the model's own correlations, or between those that its quotes imply."""

    base_tranches: BaseTranches
    sequence: QuoteSequence | None
    weights: Float[np.ndarray, " smiles"]  # of each quoted maturity, linear in time

    def solve(
        self, model: BaseCorrelation, discounting: DiscountCurve, curves: HazardCurves
    ) -> SolvedQuotes | None:
        """The correlations that the quotes imply, or None if the model gives them outright."""
        if self.sequence is None:
            return None
        return self.sequence.solve(model, discounting, curves, self.base_tranches)

    def at(
        self, model: BaseCorrelation, solved: SolvedQuotes | None, strikes: Array
    ) -> tuple[Array, Figures]:
        """`correlations`, from quotes that are solved already.

        The diagnostic "_unfitted" is the row of an unfitted quote that the tranche needs, or -1.
        """
        if self.sequence is None or solved is None:
            assert model.detachment is not None and model.base_correlation is not None
            correlations = jnp.interp(strikes, model.detachment, model.base_correlation)
            return correlations, {"_quoted": jnp.zeros(()), "_overruns": jnp.zeros(2)}
        inner = (strikes[1:3] > 0) & (strikes[1:3] < 1)
        correlations, unfitted, quoted = jnp.zeros_like(strikes), jnp.array(-1), jnp.array(False)
        for weight, smile in zip(self.weights, self.sequence.smiles, strict=True):
            rows = np.array(smile)
            knots = np.array(model.strikes)[rows, 1]
            correlations += weight * jnp.interp(strikes, knots, solved.correlation[rows])
            failed = 1.0 - solved.fitted[rows]
            depends = weight * (inner * jnp.interp(strikes[1:3], knots, failed)).max() > 1e-9
            unfitted = jnp.where(depends, jnp.asarray(rows)[failed.argmax()], unfitted)
            on_knot = (jnp.abs(strikes[1:3, None] - knots) < 1e-9).any(1)
            quoted |= (weight > 1 - 1e-9) & (on_knot | ~inner).all()
        diagnostics = {
            "_quoted": 1.0 * quoted,
            "_unfitted": 1.0 * unfitted,
            "_overruns": solved.overruns,
        }
        return correlations, diagnostics

    def correlations(
        self,
        model: BaseCorrelation,
        discounting: DiscountCurve,
        curves: HazardCurves,
        strikes: FourStrikes,
    ) -> tuple[FourStrikes, Figures]:
        return self.at(model, self.solve(model, discounting, curves), strikes)

    def alerts(self, figures: Figures) -> list[Alert]:
        if self.sequence is None:
            return []
        message = (
            "No correlation fits the {label} quote, and this tranche depends on it. "
            "Correct the quote, or price below it."
        )
        row = figures["_unfitted"]
        return [Alert(row >= 0, message, row, fatal=True, labels=self.sequence.labels)]


class _MappedSkew(Skew):
    """A bespoke pool takes the index's correlation at the equivalent strike.

    At that strike and that correlation, the index's base tranche bears the same share of its pool's
    expected loss, up to the maturity, as the bespoke base tranche does of its own.
    """

    index: InterpolatedSkew
    source: CurveSource  # of the index
    base_tranches: BaseTranches  # of the bespoke pool
    maturity: Float[np.ndarray, ""]

    def correlations(
        self,
        model: BaseCorrelation,
        discounting: DiscountCurve,
        curves: HazardCurves,
        strikes: FourStrikes,
    ) -> tuple[FourStrikes, Figures]:
        mapped_from = model.mapped_from
        assert isinstance(mapped_from, BaseCorrelation)
        # The strikes are matched in today's market, before any jump to default.
        model, index = model.without_jumps(), mapped_from.without_jumps()
        index_curves = self.source.curves(index, discounting)
        solved = self.index.solve(index, discounting, index_curves)
        low, high = _knots(index)[0], _knots(index)[-1]

        def share(
            pool: BaseCorrelation,
            pool_curves: HazardCurves,
            tranches: BaseTranches,
            at: Array,
            rho: Array,
        ) -> Array:
            """The share of the pool's expected loss that the base tranche up to `at` bears."""
            cumulative = pool_curves.cumulative(jnp.full(len(at), self.maturity))
            whole = pool.mean(pool.severity[:, None] * pool.default_chances(cumulative))
            (lost,) = tranches.amounts(pool, cumulative, loading_of(rho)[None], at[None]).lost
            return safe_divide(lost, pool.outstanding * whole)

        def share_gap(place: Array) -> Array:
            """The index's share less the bespoke pool's, `place` of the way from low to high."""
            equivalent = low + place * (high - low)
            rho, _ = self.index.at(index, solved, equivalent)
            of_index = share(index, index_curves, self.index.base_tranches, equivalent, rho)
            return of_index - share(model, curves, self.base_tranches, strikes, rho)

        # Beyond the index's own strikes the correlation is flat, so the search stops at them.
        place, is_inside = find_root(share_gap, jnp.full(len(strikes), 0.25), 0.0, 1.0)
        equivalent = low + jnp.where(is_inside, place, lax.stop_gradient(place)) * (high - low)
        equivalent = jnp.where((strikes > 0) & (strikes < 1), equivalent, strikes)
        correlations, diagnostics = self.index.at(index, solved, equivalent)
        return correlations, diagnostics | {
            "_quoted": jnp.zeros(()),
            "_index_faults": index_curves.faults,
        }

    def alerts(self, figures: Figures) -> list[Alert]:
        return [*self.source.alerts(figures["_index_faults"]), *self.index.alerts(figures)]


def _knots(model: BaseCorrelation) -> Any:
    """The strikes at which a model has a correlation, in order."""
    if model.quotes is None:
        return model.detachment
    return np.unique([high for _, high in model.strikes if high < 1])


def _interpolated(
    model: BaseCorrelation, base_tranches: BaseTranches, maturity: float, market: Market
) -> InterpolatedSkew:
    """The model's own skew at `maturity`, in years.

    With quotes it is linear between their maturities, and flat beyond them.
    """
    if model.quotes is None and model.base_correlation is None:
        raise InputError(
            "is missing. Give quotes or base correlations, or calibrate first.", key="quotes"
        )
    if model.quotes is None:
        return InterpolatedSkew(base_tranches, None, np.ones(1))
    sequence = order_quotes(model, market)
    ends = quote_times(model, market)[[smile[0] for smile in sequence.smiles]]
    weights = np.array([np.interp(maturity, ends, one) for one in np.eye(len(ends))])
    return InterpolatedSkew(base_tranches, sequence, weights)


def resolve_skew(
    model: BaseCorrelation,
    tranche: Tranche,
    market: Market,
    method: Recursion | LargePoolFormula,
    pool_tranches: BaseTranches,
) -> Skew:
    """The source of the tranche's correlations: the model's, or those of `mapped_from`.

    `pool_tranches` prices base tranches on the model's pool, and not on that of the index.
    """
    index = model.mapped_from
    maturity = market.time_of(tranche.maturity)
    if index is None:
        return _interpolated(model, pool_tranches, maturity, market)
    assert isinstance(index, BaseCorrelation)
    knots = _knots(index)
    if (known := concrete(knots)) is not None:
        knots = [*known, *np.linspace(known[0], known[-1], 101)]
    base_tranches = resolve_base_tranches(index, () if knots is None else list(knots), method, 0.01)
    skew = _interpolated(index, base_tranches, maturity, market)
    return _MappedSkew(
        skew, resolve_pool(index, tranche, market), pool_tranches, np.array(maturity)
    )
