"""The local-intensity model, and the stochastic local intensity (SLI) model on top of it."""

import dataclasses
import datetime
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import ClassVar, Generic, Literal, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.core.fields import (
    Number,
    Numbers,
    OptionalNumber,
    OptionalNumbers,
    checked,
    choice,
    count,
    flag,
    number,
    part,
)
from jaxcred.core.node import Node, unchecked_copy
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_whens
from jaxcred.market.quotes import Quotes
from jaxcred.market.spreads import RECOVERY_HINT, Spreads, without_names
from jaxcred.market.volatilities import Volatilities
from jaxcred.models.loss.factors.base import Factor
from jaxcred.numerics.padding import padded_rows
from jaxcred.runtime.tracing import concrete, is_traced

MAX_NAMES = 1000
MAX_INTENSITY = 1e7
MAX_SCALE = 16.0
#: The quotes are padded to at least this many rows, so that small tables share compiled code.
_FEWEST_ROWS = 8


def _as_rows(values: object) -> tuple[int, ...]:
    """Check a list of row numbers, counted from 0, and return it as a tuple."""
    if not np.iterable(values) or not all(isinstance(row, int) and row >= 0 for row in values):
        raise InputError("must list rows, counted from 0. Calibrate again.")
    return tuple(values)


class Solution(Node):
    """The optimum of a fit to quotes and its settings, from which the next fit starts.

    A fit has two stages: a smooth prior chain, and then the tilt, which is the change of measure
    that makes that chain reprice the quotes.

    Attributes:
        prior: The parameters of the prior chain, in a row for each quoted maturity.
        multipliers: The tilt's Lagrange multipliers: one per quote, then one per constraint on
            the timing of defaults.
        smoothing: The weight of the timing constraints against closeness to the prior.
        softness: 0 for an exact fit. Otherwise an error of this many bid-ask widths costs as much
            as a relative entropy of 1/2.
        left_out: 1 for each quote that the fit ignores, because it conflicts with the others.
        index_rows: Which quotes are the index. Under `jit` the strikes cannot tell.
        residuals: The residuals of a fit to options at its optimum. They show whether the inputs
            have changed since.
        offsets: For each option of such a fit, the finished model's implied volatility less the
            coarser one that the search sees.
    """

    kind: ClassVar[str] = "solution"
    prior: Numbers = number(ndim=(2,), greek=False)
    multipliers: Numbers = number(ndim=(1,), greek=False)
    smoothing: Number = number(above=0, greek=False)
    softness: Number = number(at_least=0, greek=False)
    left_out: OptionalNumbers = number(default=None, at_least=0, at_most=1, ndim=(1,), greek=False)
    index_rows: tuple[int, ...] | None = checked(_as_rows, default=None)
    residuals: OptionalNumbers = number(default=None, ndim=(1,), greek=False)
    offsets: OptionalNumbers = number(default=None, ndim=(1,), greek=False)

    def _padded(self, quotes: int, more: int) -> Self:
        """A copy for compiled code, with `more` left-out rows after the `quotes` real ones."""
        xp: ModuleType = jnp if is_traced(self) else np
        multipliers, left_out = xp.asarray(self.multipliers), self.left_out
        parts = multipliers[:quotes], xp.zeros(more, multipliers.dtype), multipliers[quotes:]
        if left_out is not None:
            left_out = xp.pad(xp.asarray(left_out), (0, more), constant_values=1)
        changes = {"multipliers": xp.concatenate(parts), "left_out": left_out, "index_rows": None}
        return unchecked_copy(self, **changes)


class LocalIntensity(Model):
    """The default count X as a Markov chain that moves up by one at the rate λ(t, X).

    Give one of `rate`, `intensity` and `quotes`, or give none and pass the model to `calibrate`.

    Attributes:
        names: The original size of the pool.
        recovery: The recovery rate of every name; with a `tail_recovery`, that of the first.
        rate: Independent names: λ(x) = rate·(1 − x/names).
        intensity: λ for the counts 0 to names − 1, or a row of them per period.
        times: Where each row of `intensity` but the last ends.
        quotes: The model is whatever fits these, under the market that it is priced in. So its
            Greeks to the quotes, the recovery and the rates all go through the fit.
        scale: A multiplier on λ, one number or one per count. It applies after any fit, so its
            Greek is the Greek to the intensity itself.
        solution: Set by `calibrate`, to spare later fits their search.
        basis: Fit the quotes steadily, as hedging needs. Between maturities, defaults accrue as
            the index curve says. What the tranches leave of the index is its basis, which the
            model carries, so that an `Index` reprices its quote.
        slope: With `basis`, the shape of the hazard up to the shortest index quote, which the
            quotes cannot tell. It runs in a line from 1 − slope to 1 + slope times its average.
            `calibrate` sets it to 0, which is flat, unless there are `spreads`.
        spreads: With `basis`, the names' spreads, whose curves then give the timing.
        tail_recovery: The next default's recovery falls in a line from `recovery` to this, which
            it reaches once 40% of the names have gone.
        defaults: How many names have defaulted already. X then counts the defaults from today,
            strikes stay the original ones, and a notional is the original one.
        loss: What those defaults cost, as a fraction of the original pool.
        options: Index options that the intensity was fitted to, together with a `JumpDiffusion`.
            `calibrate` sets this. Greeks to the quotes and the volatilities go through that fit.
        option_coupon: The coupon of the index under those options. By default it is the one in the
            quotes, or else 100bp, or 500bp for an index above 200bp.
        volatility_of: Whether their volatilities are of the "spread" or of the "price". With
            "strike", it is of whichever the strikes are.

    Examples:
        >>> model = jc.LocalIntensity(names=20, rate=1.0)
        >>> result = jc.price(model, jc.Index(maturity=2.0), jc.Market(rate=0.03))
        >>> print(f"{result.details['expected_loss'].value:.4f}")  # 0.6·(1 − exp(−2/20))
        0.0571
    """

    kind: ClassVar[str] = "local-intensity"
    names: int = count(default=125, at_most=MAX_NAMES)
    recovery: Number = number(
        default=0.4,
        at_least=0,
        below=1,
        measure="as a decimal",
        hint=RECOVERY_HINT,
    )
    rate: OptionalNumber = number(
        default=None, at_least=0, at_most=MAX_INTENSITY, measure="in defaults a year"
    )
    intensity: OptionalNumbers = number(
        default=None, at_least=0, at_most=MAX_INTENSITY, ndim=(1, 2), measure="in defaults a year"
    )
    times: Sequence[When] = checked(as_whens, default=())
    quotes: Quotes | None = part(Quotes, default=None)
    scale: OptionalNumbers = number(default=None, above=0, at_most=MAX_SCALE, ndim=(0, 1))
    solution: Solution | None = part(Solution, default=None)
    basis: bool = flag(default=False)
    slope: OptionalNumber = number(default=None, at_least=-1, at_most=1)
    spreads: Spreads | None = part(Spreads, default=None)
    tail_recovery: OptionalNumber = number(
        default=None, at_least=0, below=1, measure="as a decimal", hint=RECOVERY_HINT
    )
    defaults: int | None = count(default=None, at_least=0, at_most=MAX_NAMES - 1)
    loss: OptionalNumber = number(default=None, at_least=0, below=1, unit="pct")
    options: Volatilities | None = part(Volatilities, default=None)
    option_coupon: OptionalNumber = number(
        default=None, at_least=0, below=1, unit="bp", greek=False
    )
    volatility_of: Literal["strike", "spread", "price"] = choice(default="strike")

    def check(self) -> None:
        given = [
            name for name in ("rate", "intensity", "quotes") if getattr(self, name) is not None
        ]
        if len(given) > 1:
            raise InputError(f"is given together with {given[1]}. Keep one.", key=given[0])
        for name in ("intensity", "scale"):
            shape = np.shape(getattr(self, name))
            if shape and shape[-1] != self.names:
                raise InputError(
                    f"has {shape[-1]} entries in a row. Give {self.names}, one for each "
                    "count from 0.",
                    key=name,
                )
        rows = 1 if np.ndim(self.intensity) < 2 else np.shape(self.intensity)[0]  # type: ignore[arg-type]
        if len(self.times) != rows - 1:
            raise InputError(
                f"has {len(self.times)} entries. Give {rows - 1}: the end of each row of intensity "
                "but the last.",
                key="times",
            )
        self._check_timing()
        self._check_seasoning()

    def _for_compiling(self) -> dict[str, object]:
        changes: dict[str, object] = {"spreads": without_names(self.spreads)}
        if self.quotes is None:
            return changes
        rows, solution = self._quote_rows, self.solution
        changes["quotes"] = self.quotes._padded(rows)
        if solution is not None:
            padded = solution._padded(len(self.quotes), len(rows) - len(self.quotes))
            changes["solution"] = padded
        return changes

    @property
    def _quote_rows(self) -> Int[np.ndarray, " padded"]:
        """The row numbers of the quotes, padded with repeats at the end, which a fit ignores."""
        count = len(self.quotes or ())
        # A fit to options saves a residual for each row, and takes its shapes from their table.
        return np.arange(count) if self.options is not None else padded_rows(count, _FEWEST_ROWS)

    def _check_timing(self) -> None:
        """Refuse settings of the steady fit that contradict each other, or that lack `basis`."""
        if self.basis and (self.rate is not None or self.intensity is not None):
            raise InputError("applies only to a fit to quotes. Remove it.", key="basis")
        if self.options is not None and not self.basis:
            raise InputError("need the steady fit. Set basis = true (--basis).", key="options")
        for name in ("slope", "spreads"):
            if getattr(self, name) is not None and not self.basis:
                raise InputError(
                    "sets the timing of the steady fit. Set basis = true (--basis), or remove it.",
                    key=name,
                )
        if self.slope is not None and self.spreads is not None:
            raise InputError("is given together with spreads, which fix it. Keep one.", key="slope")

    def _check_seasoning(self) -> None:
        """Refuse past defaults or a past loss that contradict the pool or the quotes."""
        quoted = None if self.quotes is None else self.quotes.defaults_among(self.names)
        if None not in (quoted, self.defaults) and quoted != self.defaults:
            raise InputError(
                f"is {self.defaults}, but the quotes say {quoted}. Correct one of them.",
                key="defaults",
            )
        if self.gone >= self.names:
            raise InputError(
                f"is {self.gone}, which leaves none of the {self.names} names. Give the original "
                "number of names.",
                key="defaults",
            )
        sources = (self.defaults, self.quotes, self.rate, self.intensity)
        if (loss := concrete(self.past_loss)) is None or all(x is None for x in sources):
            return  # the quotes that it is fitted to may yet state the defaults
        if loss > self.gone / self.names + 1e-9:
            raise InputError(
                f"is {100 * loss:g}%, but {self.gone} defaults among {self.names} names can cost "
                f"at most {100 * self.gone / self.names:g}%. Correct it, or the defaults.",
                key="loss",
            )
        stated = None if self.quotes is None else self.quotes.loss
        if stated is not None and abs(loss - stated) > 1e-4:
            raise InputError(
                f"is {100 * loss:g}%, but the quotes say {100 * stated:g}%. Correct one of them.",
                key="loss",
            )

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        if (loss := self.past_loss) is None:
            return
        yield jnp.asarray(loss) <= self.gone / self.names + 1e-9
        if self.quotes is not None and self.quotes.loss is not None:
            yield jnp.abs(loss - self.quotes.loss) <= 1e-4

    @property
    def gone(self) -> int:
        """How many names have defaulted already: `defaults`, or else what the quotes state."""
        quoted = None if self.quotes is None else self.quotes.defaults_among(self.names)
        return self.defaults or quoted or 0

    @property
    def past_loss(self) -> Float[ArrayLike, ""] | None:
        """The loss from past defaults, as a fraction of the original pool; None if unstated."""
        return self.quotes.loss if self.loss is None and self.quotes is not None else self.loss

    @property
    def levels(self) -> int:
        """How many values the count of further defaults can take."""
        return self.names - self.gone + 1

    @property
    def trade_date(self) -> datetime.date | None:
        return None if self.quotes is None else self.quotes.trade_date


FactorType = TypeVar("FactorType", bound=Factor, covariant=True)


class SLI(Model, Generic[FactorType]):
    """Defaults arrive at the rate λ(t, X)·f(Y)/E[f(Y) | X]: a local intensity with a factor Y.

    The count X then has the law of the local-intensity model at every date, whatever the factor
    does. The quotes stay matched, and the factor only changes how the dates depend on each other.

    Attributes:
        local: The local intensity, calibrated or not.
        factor: A `JumpDiffusion`, a `LogOU`, a `CIR`, a `MarkovChain` or your own
            `Diffusion`.

    Examples:
        >>> factor = jc.LogOU(reversion=1.0, volatility=0.5, jump=1.0)
        >>> model = jc.SLI(jc.LocalIntensity(names=20, rate=1.0), factor)
        >>> trade, market = jc.Index(maturity=2.0), jc.Market(rate=0.03)
        >>> result = jc.price(model, trade, market, method=jc.Exact())
        >>> print(f"{result.details['expected_loss'].value:.4f}")  # as without the factor
        0.0571
    """

    kind: ClassVar[str] = "sli"
    local: LocalIntensity = part(LocalIntensity, kw_only=False)
    factor: FactorType = part(Factor, kw_only=False)

    @property
    def trade_date(self) -> datetime.date | None:
        return self.local.trade_date

    @property
    def _preferred_method(self) -> str | None:
        # Rare jumps make a simulation noisy.
        return "lattice" if self.factor.kind == "jump-diffusion" else None


def parts_of(model: Model) -> tuple[LocalIntensity, Factor | None]:
    """A loss model's local intensity, and its factor, which is None unless it is an `SLI`."""
    if isinstance(model, SLI):
        return model.local, model.factor
    assert isinstance(model, LocalIntensity)
    return model, None


def with_local(model: Model, local: LocalIntensity) -> Model:
    """The model with its local intensity replaced by `local`, and any factor kept."""
    return dataclasses.replace(model, local=local) if isinstance(model, SLI) else local
