"""The one-factor copulas, and base correlations."""

import datetime
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.core.fields import Number, OptionalNumbers, flag, number, part
from jaxcred.errors import InputError
from jaxcred.market.quotes import Quotes
from jaxcred.models.curves.pool import Pool, Seasoning
from jaxcred.numerics.gradients import refuse_curvature
from jaxcred.numerics.student import MAX_DEGREES
from jaxcred.products.swaps import STRIKE_HINT
from jaxcred.runtime.tracing import concrete, is_traced

MAX_CORRELATION = 0.999
#: Strikes are rounded to whole multiples of 1/_PER_UNIT, so that they compare exactly.
_PER_UNIT = 10**12
_HINT = "A correlation is a decimal: 0.3 is 30%."
_NEAR_ZERO = 1e-3
_ROOT = (
    f"The second derivative in a correlation below {_NEAR_ZERO:g} is lost in the error of the "
    f"integral. Take it at {_NEAR_ZERO:g}, or take differences of first derivatives."
)


def loading_of(correlation: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√correlation, taken at 1e-10 or more so that the Greek at 0 is the one-sided slope."""
    return jnp.sqrt(correlation + lax.stop_gradient(jnp.maximum(1e-10 - correlation, 0)))


def guarded_correlation(correlation: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The correlation, with its second derivative refused near 0: by an error, or NaN under `jit`.

    The loading's square root magnifies the integral's error there, to about 1e-6 / correlation.
    """
    if not is_traced(correlation):
        return correlation
    return refuse_curvature(correlation, (correlation < _NEAR_ZERO).any(), _ROOT)


class FactorCopula(Pool):
    """Defaults that are joined by one common factor.

    Attributes:
        correlation: βᵢ², which is the correlation of two names that share it.
        loading: Or instead, βᵢ.
    """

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
        """βᵢ as a column: one row for all names, or one each."""
        if self.correlation is None:
            return jnp.reshape(self.loading, (-1, 1))  # type: ignore[arg-type]
        return loading_of(guarded_correlation(self.correlation)).reshape(-1, 1)


class GaussianCopula(FactorCopula):
    """Name i defaults by time t if βᵢ·Z + √(1 - βᵢ²)·εᵢ < Φ⁻¹(1 - survivalᵢ(t)).

    Z and the εᵢ are independent standard normals. The names are given as for `Hazard`.

    Examples:
        >>> model = jc.GaussianCopula(names=100, hazard=0.01, correlation=0.3)
        >>> tranche = jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.06)
        >>> result = jc.price(model, tranche, jc.Market(rate=0.05))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        474bp
    """

    kind: ClassVar[str] = "gaussian-copula"


class StudentCopula(FactorCopula):
    """Hull and White's double-t copula: name i defaults once βᵢ·Z + √(1 - βᵢ²)·εᵢ is low enough.

    Z and the εᵢ are independent Student t variables, and each threshold keeps the name's own chance
    of default. The names are given as for `Hazard`.

    Attributes:
        degrees: The degrees of freedom of Z and of the εᵢ.

    Examples:
        >>> model = jc.StudentCopula(names=100, hazard=0.01, correlation=0.3, degrees=5)
        >>> tranche = jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.06)
        >>> result = jc.price(model, tranche, jc.Market(rate=0.05))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        361bp
    """

    kind: ClassVar[str] = "student-copula"
    degrees: Number = number(above=2, at_most=MAX_DEGREES)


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
        mapped_from: Or instead, the `BaseCorrelation` of an index. Each strike of this pool takes
            the index's correlation at the strike whose base tranche bears the same share of its
            pool's expected loss.
        adjust_to_index: Whether to scale the names' own curves so that they meet the index rows of
            the quotes.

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
    mapped_from: Pool | None = part(Pool, default=None)
    adjust_to_index: bool | None = flag(default=None)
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

    def _round_strikes(self) -> tuple[tuple[int, int], ...] | None:
        """Each quote's two strikes in units of 1/_PER_UNIT, or None if `jit` hides them."""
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
        self._check_mapping()
        strikes = concrete(self.detachment)
        if strikes is not None and (np.diff(strikes) <= 0).any():
            raise InputError("must rise. Put the strikes in order.", key="detachment")

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        yield from super().traced_checks()
        if self.detachment is not None:
            yield jnp.diff(self.detachment) > 0
        if self.quotes is not None:
            strikes = jnp.column_stack([self.quotes.attachment, self.quotes.detachment])
            yield jnp.abs(strikes - np.array(self.strikes)) < 1e-6
            if self.loss is not None and self.quotes.loss is not None:
                yield jnp.abs(self.loss - self.quotes.loss) <= 1e-3

    def _check_mapping(self) -> None:
        index = self.mapped_from
        if index is None:
            return
        if not isinstance(index, BaseCorrelation) or index.mapped_from is not None:
            raise InputError("must be an index's own BaseCorrelation.", key="mapped_from")
        if self.quotes is not None or self.base_correlation is not None:
            raise InputError(
                "is given beside the pool's own correlations. Keep one.", key="mapped_from"
            )

    @property
    def seasoning(self) -> Seasoning:
        """The defaults so far as the model states them, or else its quotes. The two must agree."""
        of_model = super().seasoning
        if self.quotes is None:
            return of_model
        quoted = Seasoning(self.quotes.defaults, self.quotes.index_factor, self.quotes.loss)
        for name, given, stated in zip(of_model._fields, of_model, quoted, strict=True):
            known = None if given is None or stated is None else concrete(given)
            if known is not None and abs(known - stated) > 1e-3:
                raise InputError(
                    f"is {known:g}, but the quotes say {stated:g}. Leave it out.", key=name
                )
        return Seasoning._make(y if x is None else x for x, y in zip(of_model, quoted, strict=True))

    @property
    def has_curves(self) -> bool:
        """Whether the names' curves are given, and so need not come from the index quotes."""
        return super().is_defined

    @property
    def is_defined(self) -> bool:
        return self.has_curves or self.quotes is not None

    @property
    def trade_date(self) -> datetime.date | None:
        if self.mapped_from is not None:
            return self.mapped_from.trade_date
        return None if self.quotes is None else self.quotes.trade_date
