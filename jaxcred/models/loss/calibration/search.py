"""What `calibrate` tries when the quotes admit no exact fit."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.core.progress import announce
from jaxcred.engine.resolve import undated
from jaxcred.errors import InputError
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.conflicts import Conflict, find_conflict
from jaxcred.models.loss.calibration.prior import SMOOTHING
from jaxcred.models.loss.calibration.problem import QuoteDates, quote_legs
from jaxcred.models.loss.calibration.solve import QuoteFit, cold_start, solve
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.runtime.programs import compiled

#: The smoothings to try in turn. Quotes at the very edge of what any model can fit leave no room
#: for a smooth term structure.
_LESS_SMOOTHING = (1e-3, 0.5, 2.0, SMOOTHING)
#: A best fit is tightened through these values of `Solution.softness`, until its relative entropy
#: to the prior would be more than the budget above that of the softest fit.
_SOFTNESS = (1000.0, 100.0, 30.0, 10.0, 5.0, 3.0, 2.0, 1.4, 1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.03)
_ENTROPY_BUDGET = 1.0
#: A conflict counts if it is above this share of a quote. The exact fit shares out any conflict
#: below the second share among all the quotes, since its index is expected to conflict a little.
_ANY_CONFLICT, _GROSS_CONFLICT = 1e-7, 0.25
#: A quote's size is its premium and its upfront, and never less than this spread.
_LEAST_SPREAD = 1e-3
_MOST_SUSPECTS = 6

#: A choice among the quotes.
Rows = Bool[np.ndarray, " quotes"]


@compiled
def _payments(
    problem: QuoteDates, model: LocalIntensity, rate_quotes: RateQuotes, laws: ArrayLike
) -> tuple[Array, Array]:
    """Each quote's payments and its size, in basis points of its quoted figure."""
    legs = quote_legs(problem, model, rate_quotes.curve())
    laws = jnp.asarray(laws)
    per_bp = legs.per_bp(laws)
    size = (legs.running + _LEAST_SPREAD) * legs.legs(laws)[1] + jnp.abs(legs.upfront)
    return legs.payments() / per_bp[:, None, None], size / per_bp


@dataclasses.dataclass(frozen=True)
class FitSearch:
    """Repeated fits of one model. They all share one compilation."""

    problem: QuoteDates
    model: LocalIntensity
    market: Market
    start: Solution | None = None

    def attempt(self, last: QuoteFit | None = None, **settings: Any) -> QuoteFit:
        """Fit with these settings of a `Solution`, from the `last` fit or else from cold."""
        if last is None:
            start = self.start or cold_start(self.problem, self.model, self.market)
        else:
            start = last.solution
            settings["multipliers"] = (
                start.multipliers if last.converged else np.zeros(len(start.multipliers))
            )
        start = dataclasses.replace(start, **settings)
        return solve(self.problem, self.model, self.market, start).unpadded(self.problem)

    def exact(self, first: QuoteFit) -> QuoteFit:
        """The exact fit with the most smoothing that allows one.

        Returns `first` if that has converged, or if even the least smoothing fails.
        """
        for smoothing in () if first.converged else _LESS_SMOOTHING:
            attempt = self.attempt(first, smoothing=smoothing)
            if not attempt.converged:
                break
            first = attempt
        return first

    def best(self, failed: QuoteFit) -> QuoteFit:
        """A fit that shares the errors among the quotes, and stays near the prior.

        It raises `InputError` if even the softest fit fails.
        """
        announce("No exact fit: looking for the best one")
        best = failed
        for smoothing in (SMOOTHING, _LESS_SMOOTHING[0]):
            best = self.attempt(best, softness=_SOFTNESS[0], smoothing=smoothing)
            if best.converged:
                break
        else:
            worst = int(np.argmax(np.nan_to_num(np.abs(best.errors), nan=np.inf)))
            assert self.model.quotes is not None
            raise InputError(
                f"are too far from any model even for a best fit; the worst is "
                f"{self.model.quotes.label(worst)}. Check their units, the names and the recovery.",
                key="quotes",
            )
        budget = best.entropy + _ENTROPY_BUDGET
        for softness in _SOFTNESS[1:]:
            attempt = self.attempt(best, softness=softness)
            if not attempt.converged or attempt.entropy > budget:
                break
            best = attempt
        return best

    @property
    def binding_rows(self) -> Rows:
        """The quotes that must be matched: under the steady fit, the tranches."""
        rows = np.ones(self.problem.quotes, bool)
        if self.problem.steady is not None:
            rows[self.problem.steady.index_rows] = False
        return rows

    def _payments(self, laws: ArrayLike) -> list[np.ndarray]:
        """Each quote's payments and its size, on the host and without the padding."""
        padded = _payments(self.problem, *undated(self.model, self.market), laws)
        return [np.asarray(x)[: self.problem.quotes] for x in padded]

    def conflict(self, laws: Array, left_out: Rows) -> Conflict | None:
        """The conflict among the quotes that are kept, in basis points; None if it is unknown."""
        return find_conflict(self._payments(laws)[0], self.binding_rows & ~left_out)

    def quotes_at_fault(self, failed: QuoteFit) -> Rows:
        """The few quotes without which the rest agree, or none if there is no such few.

        Leaving out any one of several quotes may remove a conflict. The one at fault is taken to
        be the one without which the smooth prior fits the rest best.
        """
        announce("Looking for the quotes that conflict")
        riskless = np.zeros(failed.laws.shape)
        riskless[:, 0] = 1
        payments, sizes = self._payments(riskless)
        relative = payments / sizes[:, None, None]
        left_out, holds = np.zeros(len(sizes), bool), bool(failed.curve_holds)
        for _ in range(max(1, len(sizes) // 5) + 1):
            suspects = (
                self._suspects(relative, left_out)
                if holds
                else np.flatnonzero(~self.binding_rows & ~left_out)
            )
            if not len(suspects):
                return left_out
            trials = [left_out | (np.arange(len(sizes)) == row) for row in suspects]
            fits = [self.attempt(left_out=1.0 * x, softness=_SOFTNESS[0]) for x in trials]
            ranks = [(not x.curve_holds, np.nan_to_num(x.prior_loss, nan=np.inf)) for x in fits]
            chosen = ranks.index(min(ranks))
            left_out, holds = trials[chosen], bool(fits[chosen].curve_holds)
        return np.zeros(len(sizes), bool)

    def _suspects(
        self, payments: Float[np.ndarray, "quotes edges levels"], left_out: Rows
    ) -> Int[np.ndarray, " suspects"] | list[int]:
        """The rows whose removal does the most to remove a conflict; empty if all agree."""
        kept = self.binding_rows & ~left_out
        conflict = find_conflict(payments, kept)
        least = _ANY_CONFLICT if self.model.basis else _GROSS_CONFLICT
        if conflict is None or np.abs(conflict.moves).max() < least:
            return []
        rows = np.flatnonzero(conflict.binding)
        without = (find_conflict(payments, kept & (np.arange(len(kept)) != row)) for row in rows)
        gains = np.array([conflict.least_error - x.least_error if x else 0.0 for x in without])
        order = np.lexsort((-np.abs(conflict.moves[rows]), -gains.round(7)))
        return rows[order][gains[order] >= 0.9 * gains.max()][:_MOST_SUSPECTS]
