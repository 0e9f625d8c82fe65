"""Firm values that default at a barrier, and whose volatilities rise with each default."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.fields import Number, Numbers, OptionalNumbers, count, function, number, part
from jaxcred.core.node import Node
from jaxcred.core.tracing import concrete
from jaxcred.engine.model import Model
from jaxcred.errors import InputError

MAX_NAMES = 500
_PER_FIRM = ("value", "barrier", "volatility", "drift", "recovery")
_DECIMAL = "Give a decimal: 0.2 is 20%."


def matrix_tolerance() -> float:
    """How far rounding may take a matrix from a correlation matrix."""
    return 1e-10 if jnp.result_type(float) == jnp.float64 else 1e-5


class FirmValue(Node):
    """The reference names, or the writer. Each number is one for all, or a list with one per firm.

    Attributes:
        count: How many firms. A list among the other fields also tells.
        value: The firm value V(0).
        barrier: The barrier K at time 0, in the same unit.
        volatility: The volatility of V before any default.
        drift: The drift of V. By default it is the short rate.
        recovery: For the names only; 0.4 by default.
        volatility_function: In place of `volatility`, a JAX function of the time and of the number
            of names that have defaulted. It returns one number, or one per firm.
        drift_function: In place of `drift`, likewise.
    """

    kind: ClassVar[str] = "firm-value"
    count: int | None = count(default=None, at_most=MAX_NAMES)
    value: Numbers = number(measure="in any unit", default=1.0, above=0, ndim=(0, 1))
    barrier: Numbers = number(measure="in the unit of the value", above=0, ndim=(0, 1))
    volatility: OptionalNumbers = number(
        measure="as a decimal, per √year",
        default=None,
        at_least=0,
        at_most=3,
        ndim=(0, 1),
        hint=_DECIMAL,
    )
    drift: OptionalNumbers = number(
        measure="per year", default=None, above=-1, below=1, ndim=(0, 1), hint=_DECIMAL
    )
    recovery: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=0, at_most=1, ndim=(0, 1), hint=_DECIMAL
    )
    volatility_function: Callable[..., Any] | None = function(default=None)
    drift_function: Callable[..., Any] | None = function(default=None)

    def _lengths(self) -> dict[str, int]:
        columns = {name: getattr(self, name) for name in _PER_FIRM}
        return {name: len(column) for name, column in columns.items() if np.ndim(column)}

    @property
    def size(self) -> int:
        return self.count or next(iter(self._lengths().values()), 1)

    def check(self) -> None:
        for name, length in self._lengths().items():
            if length > MAX_NAMES:
                raise InputError(f"has {length:,} entries. The limit is {MAX_NAMES}.", key=name)
            if length != self.size:
                raise InputError(
                    f"has {length} entries for {self.size} firms. Give one number, or one each.",
                    key=name,
                )
        if self.volatility is None and self.volatility_function is None:
            raise InputError("is missing. Give it, as a decimal.", key="volatility")
        for name in ("volatility", "drift"):
            if getattr(self, name) is not None and getattr(self, f"{name}_function") is not None:
                raise InputError(f"is given together with {name}_function. Keep one.", key=name)
        value, barrier = concrete(self.value), concrete(self.barrier)
        if value is not None and barrier is not None and (value <= barrier).any():
            value, barrier = np.broadcast_arrays(np.atleast_1d(value), barrier)
            first = int(np.argmax(value <= barrier))
            item = f"item {first} (from 0) " if len(value) > 1 else ""
            raise InputError(
                f"{item}is {value[first]:g}, at or below the barrier of {barrier[first]:g}, so the "
                "firm has already defaulted. Start it above its barrier.",
                key="value",
            )


class StochasticRate(Node):
    """A Hull-White short rate that reprices the market's curve.

    The rate is x plus a deterministic shift, where dx = -reversion·x dt + volatility dW.

    Attributes:
        reversion: The speed of mean reversion, a year.
        volatility: The normal volatility: 0.01 is 100bp a year.
        correlation: Of W with each firm's noise: one number, or one per firm, the writer first.
    """

    kind: ClassVar[str] = "stochastic-rate"
    reversion: Number = number(measure="per year", at_least=0, at_most=3)
    volatility: Number = number(
        measure="as a decimal, per √year",
        at_least=0,
        at_most=0.2,
        hint="Give a decimal: 0.01 is 100bp.",
    )
    correlation: Numbers = number(
        measure="as a decimal", default=0.0, at_least=-1, at_most=1, ndim=(0, 1), hint=_DECIMAL
    )


class Contagion(Model):
    """The first-passage model of Huang, Song and Zheng, for a basket and its writer.

    dV/V = drift dt + volatility·(1 + contagion·N) dW for each firm, where N counts the names that
    have defaulted. A firm defaults when V first falls to barrier·exp(barrier_growth·t).

    Attributes:
        names: The reference names.
        writer: The seller of protection. Without one, the seller is safe.
        correlation: Of the noises: one number for every two firms, or a matrix, the writer first.
        contagion: What each default adds to every volatility, as a share of its first level.
        barrier_growth: How fast the barriers grow: one number, or one per firm, the writer first.
        rate: A stochastic short rate. Without one, the market's curve discounts.

    Examples:
        >>> names = jc.FirmValue(count=3, barrier=0.7, volatility=0.3)
        >>> model = jc.Contagion(names=names, correlation=0.3, contagion=0.5)
        >>> swap, method = jc.Basket(maturity=1.0, order=1), jc.Bridge(paths=16_384)
        >>> result = jc.price(model, swap, jc.Market(rate=0.05), method=method)
        >>> print(f"{result.details['trigger_probability'].value:.1f}")
        0.5
    """

    kind: ClassVar[str] = "contagion"
    names: FirmValue = part(FirmValue)
    writer: FirmValue | None = part(FirmValue, default=None)
    correlation: Numbers = number(
        measure="as a decimal", default=0.0, at_least=-1, at_most=1, ndim=(0, 2), hint=_DECIMAL
    )
    contagion: Number = number(
        measure="as a decimal", default=0.0, at_least=0, at_most=10, hint=_DECIMAL
    )
    barrier_growth: Numbers = number(
        measure="per year", default=0.0, above=-1, below=1, ndim=(0, 1), hint=_DECIMAL
    )
    rate: StochasticRate | None = part(StochasticRate, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.names.recovery is None:
            names = eqx.tree_at(
                lambda x: x.recovery, self.names, jnp.asarray(0.4, float), is_leaf=_is_none
            )
            object.__setattr__(self, "names", names)

    @property
    def groups(self) -> list[FirmValue]:
        """The writer, if there is one, and then the names: the order of all per-firm arrays."""
        return [self.names] if self.writer is None else [self.writer, self.names]

    @property
    def firms(self) -> int:
        return sum(group.size for group in self.groups)

    def per_firm(self, name: str) -> Float[Array, " firms"]:
        columns = [jnp.broadcast_to(getattr(group, name), group.size) for group in self.groups]
        return jnp.concatenate(columns)

    def check(self) -> None:
        if self.writer is not None and self.writer.size != 1:
            raise InputError(f"holds {self.writer.size} firms. Give one.", key="writer")
        if self.writer is not None and self.writer.recovery is not None:
            raise InputError(
                "has no part in the contract, which ends with no payment when the writer "
                "defaults. Leave it out.",
                key="writer.recovery",
            )
        columns = {"correlation": self.correlation, "barrier_growth": self.barrier_growth}
        columns |= {} if self.rate is None else {"rate.correlation": self.rate.correlation}
        for key, column in columns.items():
            if set(np.shape(column)) - {self.firms}:
                order = "" if self.writer is None else ", the writer first"
                raise InputError(
                    f"has shape {np.shape(column)} for {self.firms} firms. Give one number, or a "
                    f"{'row and a column' if key == 'correlation' else 'number'} per firm{order}.",
                    key=key,
                )
        self._check_correlation()

    def known_correlation(self) -> Float[np.ndarray, "firms firms"] | None:
        """The correlation matrix on the host, or None where it is traced."""
        given = concrete(self.correlation)
        if given is None:
            return None
        return given.astype(float) if given.ndim else np.where(np.eye(self.firms), 1.0, given)

    def _check_correlation(self) -> None:
        if (matrix := self.known_correlation()) is None:
            return
        tolerance = matrix_tolerance()
        if np.abs(np.diag(matrix) - 1).max() > tolerance:
            raise InputError("is no correlation matrix. Put 1 on its diagonal.", key="correlation")
        if (skew := np.abs(matrix - matrix.T)).max() > tolerance:
            row, column = np.unravel_index(skew.argmax(), skew.shape)
            raise InputError(
                f"is not symmetric in row {row}, column {column} (from 0). Make it so.",
                key="correlation",
            )
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
            raise InputError(
                f"is no correlation matrix: it has the eigenvalue {lowest:.3g}. Move it toward 0."
                if self.correlation.ndim
                else f"is {matrix[0, 1]:g}, but {self.firms} firms cannot share a correlation "
                f"below {-1 / (self.firms - 1):.4g}. Raise it.",
                key="correlation",
            )
        with_rate = None if self.rate is None else concrete(self.rate.correlation)
        if with_rate is not None:
            column = np.broadcast_to(with_rate, self.firms)
            if np.linalg.eigvalsh(matrix - np.outer(column, column))[0] < -tolerance:
                raise InputError(
                    "and the firms' own correlations make no correlation matrix. Move it toward 0.",
                    key="rate.correlation",
                )


def _is_none(leaf: Any) -> bool:
    return leaf is None
