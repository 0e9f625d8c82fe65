"""The one-factor Gaussian copula, its base-correlation form, and their methods."""

import datetime
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.core.fields import OptionalNumbers, number, part
from jaxcred.core.tracing import concrete
from jaxcred.errors import InputError
from jaxcred.market.quotes import Quotes
from jaxcred.models.single_name.model import Pool
from jaxcred.products.swaps import STRIKE_HINT

MAX_CORRELATION = 0.999
#: Strikes are compared as whole multiples of the inverse of this.
_PER_UNIT = 10**12
_HINT = "A correlation is a decimal: 0.3 is 30%."


def loading_of(correlation: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, taken just above 0 so that the Greek at 0 is the one-sided slope."""
    return jnp.sqrt(correlation + lax.stop_gradient(jnp.maximum(1e-10 - correlation, 0)))


class GaussianCopula(Pool):
    """Name i defaults by time t if βᵢ·Z + √(1 - βᵢ²)·εᵢ < Φ⁻¹(1 - survivalᵢ(t)).

    Z and the εᵢ are independent standard normals. The names are given as for `Hazard`.

    Attributes:
        correlation: βᵢ², which is the correlation of two names that share it.
        loading: Or instead, βᵢ.

    Examples:
        >>> model = jc.GaussianCopula(names=100, hazard=0.01, correlation=0.3)
        >>> tranche = jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.06)
        >>> result = jc.price(model, tranche, jc.Market(rate=0.05))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        474bp
    """

    kind: ClassVar[str] = "gaussian-copula"
    per_name: ClassVar[tuple[str, ...]] = (*Pool.per_name, "correlation", "loading")
    correlation: OptionalNumbers = number(
        measure="as a decimal",
        default=None,
        at_least=0,
        at_most=MAX_CORRELATION,
        ndim=(0, 1),
        hint=_HINT,
    )
    loading: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=0, at_most=0.9995, ndim=(0, 1)
    )

    def check(self) -> None:
        if (self.correlation is None) == (self.loading is None):
            cause = "is missing" if self.loading is None else "is given together with loading"
            raise InputError(f"{cause}. Give one of correlation and loading.", key="correlation")
        super().check()

    @property
    def loadings(self) -> Float[Array, "rows 1"]:
        given = self.loading if self.correlation is None else loading_of(self.correlation)
        return jnp.reshape(given, (-1, 1))  # type: ignore[arg-type]


class BaseCorrelation(Pool):
    """A Gaussian copula with one correlation for each base tranche, from 0 to a strike.

    A tranche is the difference of two base tranches. The correlation is linear in the strike and in
    the maturity between given points, and flat beyond them. The names are given as for `Hazard`.
    With none of their curves given, all follow the index rows of the quotes.

    Attributes:
        quotes: Tranche quotes. Every price solves them for the correlations, and so has Greeks to
            them.
        detachment: Or instead, rising strikes.
        base_correlation: The correlation at each of those strikes, for every maturity.

    Examples:
        >>> model = jc.BaseCorrelation(
        ...     names=100, hazard=0.01, detachment=[0.03, 0.06], base_correlation=[0.2, 0.3]
        ... )
        >>> tranche = jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.06)
        >>> result = jc.price(model, tranche, jc.Market(rate=0.05))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        285bp
    """

    kind: ClassVar[str] = "base-correlation"
    quotes: Quotes | None = part(Quotes, default=None)
    detachment: OptionalNumbers = number(
        default=None, above=0, at_most=1, ndim=(1,), unit="pct", greek=False, hint=STRIKE_HINT
    )
    base_correlation: OptionalNumbers = number(
        measure="as a decimal",
        default=None,
        at_least=0,
        at_most=MAX_CORRELATION,
        ndim=(1,),
        hint=_HINT,
    )
    #: The quotes' strikes fix the order of the solution, so they must stay known under `jit`.
    _rounded_strikes: tuple[tuple[int, int], ...] = eqx.field(static=True, init=False, default=())

    def __post_init__(self) -> None:
        if isinstance(self.quotes, Quotes):
            if (rounded := self._round_strikes()) is None:
                raise InputError(
                    "have strikes that jit hides. Make the model outside it.", key="quotes"
                )
            object.__setattr__(self, "_rounded_strikes", rounded)
        super().__post_init__()

    def _round_strikes(self) -> Any:
        assert self.quotes is not None
        low, high = concrete(self.quotes.attachment), concrete(self.quotes.detachment)
        if low is None or high is None:
            return None
        return tuple(
            map(tuple, np.rint(_PER_UNIT * np.column_stack([low, high])).astype(int).tolist())
        )

    @property
    def strikes(self) -> list[tuple[float, float]]:
        """The attachment and the detachment of each quote, on the host."""
        return [(low / _PER_UNIT, high / _PER_UNIT) for low, high in self._rounded_strikes]

    def check(self) -> None:
        super().check()
        if self.quotes is not None and self._round_strikes() not in (None, self._rounded_strikes):
            raise InputError("have had their strikes changed. Make a new model.", key="quotes")
        if self.quotes is not None and self.base_correlation is not None:
            raise InputError("is given together with quotes. Keep one.", key="base_correlation")
        if np.shape(self.detachment) != np.shape(self.base_correlation):  # type: ignore[arg-type]
            raise InputError(
                "needs one entry for each detachment. Give both.", key="base_correlation"
            )
        strikes = concrete(self.detachment)
        if strikes is not None and (np.diff(strikes) <= 0).any():
            raise InputError("must rise. Put the strikes in order.", key="detachment")

    @property
    def has_curves(self) -> bool:
        return super().is_defined

    @property
    def is_defined(self) -> bool:
        return self.has_curves or self.quotes is not None

    @property
    def trade_date(self) -> datetime.date | None:
        return None if self.quotes is None else self.quotes.trade_date
