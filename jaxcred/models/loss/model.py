"""The local-intensity model, and the stochastic local intensity (SLI) model on top of it."""

import datetime
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from jaxcred.core.fields import (
    Number,
    Numbers,
    OptionalNumber,
    OptionalNumbers,
    checked,
    count,
    number,
    part,
)
from jaxcred.core.node import Node
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.dates import as_whens
from jaxcred.market.quotes import Quotes
from jaxcred.models.loss.factors.base import Factor

MAX_NAMES = 1000
MAX_INTENSITY = 1e7
MAX_SCALE = 16.0


class Solution(Node):
    """Where the fit to the quotes ended, which is where the next one starts.

    Attributes:
        prior: The log hazard at each knot in the count, for each quoted maturity.
        multipliers: The tilt: one per quote, then those that smooth the term structure.
        smoothing: The weight of a smooth term structure against closeness to the prior.
        softness: 0 for an exact fit, or else how many bid-ask widths of error are cheap.
    """

    kind: ClassVar[str] = "solution"
    prior: Numbers = number(ndim=(2,), greek=False)
    multipliers: Numbers = number(ndim=(1,), greek=False)
    smoothing: Number = number(above=0, greek=False)
    softness: Number = number(at_least=0, greek=False)


class LocalIntensity(Model):
    """The default count X as a Markov chain that moves up by one at the rate λ(t, X).

    Give one of `rate`, `intensity` and `quotes`, or give none and pass the model to `calibrate`.

    Attributes:
        names: The size of the pool.
        recovery: The recovery rate of every name.
        rate: Independent names: λ(x) = rate·(1 − x/names).
        intensity: λ for the counts 0 to names − 1, or a row of them per period.
        times: Where each row of `intensity` but the last ends.
        quotes: The model is whatever fits these, under the market that it is priced in. So its
            Greeks to the quotes, the recovery and the rates all go through the fit.
        scale: A multiplier on λ, one number or one per count. It applies after any fit, so its
            Greek is the Greek to the intensity itself.
        solution: Set by `calibrate`, to spare later fits their search.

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
        hint="It is a decimal: 0.4 is 40%.",
    )
    rate: OptionalNumber = number(
        default=None, at_least=0, at_most=MAX_INTENSITY, measure="in defaults a year"
    )
    intensity: OptionalNumbers = number(
        default=None, at_least=0, at_most=MAX_INTENSITY, ndim=(1, 2), measure="in defaults a year"
    )
    times: Any = checked(as_whens, default=())
    quotes: Quotes | None = part(Quotes, default=None)
    scale: OptionalNumbers = number(default=None, above=0, at_most=MAX_SCALE, ndim=(0, 1))
    solution: Solution | None = part(Solution, default=None)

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
        factor: A `LogOU`, a `CIR`, a `MarkovChain` or your own `Diffusion`.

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


def parts_of(model: Model) -> tuple[LocalIntensity, Factor | None]:
    if isinstance(model, SLI):
        return model.local, model.factor
    assert isinstance(model, LocalIntensity)
    return model, None
