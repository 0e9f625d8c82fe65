"""Base correlations from quotes, inside the traced price."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.copula.base_tranches import BaseTranches, Overruns
from jaxcred.models.copula.defaults import base_left, loss_so_far
from jaxcred.models.copula.legs import pool_legs
from jaxcred.models.copula.model import MAX_CORRELATION, BaseCorrelation, loading_of
from jaxcred.models.copula.traded import TradedQuotes, quote_label, quote_times
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.roots import find_root
from jaxcred.runtime.tracing import concrete

_USUAL_CORRELATION = 0.3

#: By quote: the protection leg and annuity of its base tranche, and whether it is fitted. An extra
#: last row, which `below` = -1 reads, is the empty tranche at 0.
_SolvedBases = tuple[Float[Array, "rows+1 2"], Bool[Array, " rows+1"]]


class SolvedQuotes(NamedTuple):
    """The base correlations that the quotes imply: one entry per quote, in the quotes' order."""

    correlation: Float[Array, " rows"]  # at its detachment; for an unfitted quote, the nearest
    fitted: Bool[Array, " rows"]  # along with every quote below it
    errors: Float[Array, " rows"]  # model minus market, in the quoted figure
    overruns: Overruns


class QuoteSequence(eqx.Module):
    """The order of the bootstrap: a tranche is solved after the one that it attaches to."""

    quotes: TradedQuotes
    order: Int[np.ndarray, " rows"]
    below: Int[np.ndarray, " rows"]  # the quote that each attaches to, or -1 for none
    #: For each maturity, shortest first, its quotes that fix a correlation, by detachment.
    smiles: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    def solve(
        self,
        model: BaseCorrelation,
        discounting: DiscountCurve,
        curves: HazardCurves,
        base_tranches: BaseTranches,
    ) -> SolvedQuotes:
        """Solve each quote for the correlation at its detachment, given that of the quote below.

        A quote that ends at 100% does not depend on that correlation, and gets a placeholder.
        """
        quotes = model.quotes
        assert quotes is not None
        # The quotes hold in today's market, before any jump to default.
        model = model.without_jumps()
        columns = (
            self.quotes.schedules,
            self.below,
            np.array(model.strikes),
            np.array(quotes.is_upfront),
        )
        table = jax.tree.map(jnp.asarray, (*columns, *self.quotes.terms(model, discounting)))

        def solve_quote(known: _SolvedBases, row: Array) -> tuple[_SolvedBases, SolvedQuotes]:
            bases, sound = known
            schedule, below, (low, high), is_upfront, running, upfront = jax.tree.map(
                lambda column: column[row], table
            )
            cumulative, left = curves.cumulative(schedule.times), base_left(model, high)

            def base_legs(correlation: Array) -> tuple[Array, Overruns]:
                loading = loading_of(correlation).reshape(1, 1)
                (lost,), (repaid,), overruns = base_tranches.amounts(
                    model, cumulative, loading, high.reshape(1, 1)
                )
                return jnp.array(
                    pool_legs(schedule, discounting, lost, left - lost - repaid)[:2]
                ), overruns

            def value_and_annuity(legs: Array) -> tuple[Array, Array]:
                protection, annuity = (legs - bases[below]) / (left - base_left(model, low))
                return protection - running * annuity - upfront, annuity

            def to_seller(correlation: Array) -> Array:
                value, _ = value_and_annuity(base_legs(correlation)[0])
                return jnp.where(high < 1, -value, correlation - _USUAL_CORRELATION)

            correlation, is_met = find_root(to_seller, _USUAL_CORRELATION, 0.0, MAX_CORRELATION)
            correlation = jnp.where(is_met, correlation, lax.stop_gradient(correlation))
            legs, overruns = base_legs(correlation)
            value, annuity = value_and_annuity(legs)
            fitted = is_met & sound[below]
            error = jnp.where(is_upfront, value, safe_divide(value, annuity))
            known = bases.at[row].set(legs), sound.at[row].set(fitted)
            return known, SolvedQuotes(correlation, fitted, error, overruns)

        empty = jnp.zeros((len(quotes) + 1, 2)), jnp.ones(len(quotes) + 1, bool)
        solved = lax.scan(solve_quote, empty, jnp.asarray(self.order))[1]
        solved = jax.tree.map(lambda column: column[jnp.argsort(self.order)], solved)
        return solved._replace(overruns=solved.overruns.max(0))


def order_quotes(model: BaseCorrelation, market: Market) -> QuoteSequence:
    """Sort the quotes by maturity and detachment, and refuse gaps, repeats and wiped-out rows."""
    times, strikes = quote_times(model, market), model.strikes
    labels = tuple(quote_label(model, row) for row in range(len(times)))
    order = sorted(range(len(times)), key=lambda row: (times[row], strikes[row][1]))
    lost = float(concrete(loss_so_far(model)) or 0.0)
    below = np.full(len(times), -1)
    smiles: dict[float, dict[float, int]] = {}
    for row in order:
        (low, high), smile = strikes[row], smiles.setdefault(times[row], {})
        if high <= lost:
            raise InputError(f"{labels[row]} is already wiped out. Remove it.", key="quotes")
        if low > lost and low not in smile:
            raise InputError(
                f"{labels[row]} has no tranche below it that detaches at {100 * low:g}%. Base "
                "correlations need unbroken tranches from 0. Add one, or remove this row.",
                key="quotes",
            )
        if high in smile:
            raise InputError(
                f"{labels[smile[high]]} and {labels[row]} fix the same correlation. Keep one.",
                key="quotes",
            )
        below[row] = smile.get(low, -1)
        if high < 1:
            smile[high] = row
    if not any(smiles.values()):
        raise InputError("hold no tranche that detaches below 100%. Add some.", key="quotes")
    rows = tuple(tuple(smile.values()) for smile in smiles.values() if smile)
    return QuoteSequence(TradedQuotes.of(model, market), np.array(order), below, rows, labels)
