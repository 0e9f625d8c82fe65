"""Firm values that default at a barrier, and whose volatilities rise with each default."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.core.fields import (
    Number,
    Numbers,
    OptionalNumbers,
    number,
    part,
)
from jaxcred.engine.model import Model
from jaxcred.errors import InputError, suggestion
from jaxcred.market.spreads import STANDARD_RECOVERY, Spreads, warn_if_overridden, without_names
from jaxcred.models.contagion.firms import DECIMAL, FirmValue, StochasticRate
from jaxcred.runtime.tracing import concrete, is_traced

#: The fit estimates how each barrier moves each firm's defaults, which needs many paths per pair.
MAX_FITTED_FIRMS = 25
CORRELATIONS = ("correlation", "correlation_after_default")


def matrix_tolerance() -> float:
    """How far rounding may take a matrix from a correlation matrix."""
    return 1e-10 if jnp.result_type(float) == jnp.float64 else 1e-5


class Contagion(Model):
    """The first-passage model of Huang, Song and Zheng, for a basket and its writer.

    dV/V = drift dt + volatility·(1 + contagion·N) dW for each firm, where N counts the names that
    have defaulted. A firm defaults when V first falls to barrier·exp(barrier_growth·t). With
    `spreads`, each barrier instead follows the path on which its firm reprices its own curve.

    Attributes:
        names: The reference names. With `spreads` they may be left out.
        writer: The seller of protection. Without one, the seller is safe.
        correlation: Of the noises: one number for every two firms, or a matrix, the writer first.
        contagion: What each default adds to every volatility, as a share of its first level.
        barrier_growth: How fast the barriers grow: one number, or one per firm, the writer first.
        rate: A stochastic short rate. Without one, the market's curve discounts.
        spreads: Par spreads by name and tenor. `writer.name` picks the writer's row, and the other
            rows are the names. Every price fits the barriers to them, and so has Greeks to them.
        correlation_after_default: What takes the place of `correlation` once a name has defaulted.

    Examples:
        >>> names = jc.FirmValue(count=3, barrier=0.7, volatility=0.3)
        >>> model = jc.Contagion(names=names, correlation=0.3, contagion=0.5)
        >>> swap, method = jc.Basket(maturity=1.0, order=1), jc.Bridge(paths=16_384)
        >>> result = jc.price(model, swap, jc.Market(rate=0.05), method=method)
        >>> print(f"{result.details['trigger_probability'].value:.1f}")
        0.5
    """

    kind: ClassVar[str] = "contagion"
    names: FirmValue = part(FirmValue, default=None)
    writer: FirmValue | None = part(FirmValue, default=None)
    correlation: Numbers = number(
        measure="as a decimal", default=0.0, at_least=-1, at_most=1, ndim=(0, 2), hint=DECIMAL
    )
    contagion: Number = number(
        measure="as a decimal", default=0.0, at_least=0, at_most=10, hint=DECIMAL
    )
    barrier_growth: Numbers = number(
        measure="per year", default=0.0, above=-1, below=1, ndim=(0, 1), hint=DECIMAL
    )
    rate: StochasticRate | None = part(StochasticRate, default=None)
    spreads: Spreads | None = part(Spreads, default=None)
    correlation_after_default: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=-1, at_most=1, ndim=(0, 2), hint=DECIMAL
    )

    def __post_init__(self) -> None:
        if self.names is None:
            if self.spreads is None:
                raise InputError("is missing. Give the names, or their spreads.", key="names")
            object.__setattr__(self, "names", FirmValue())
        super().__post_init__()
        if self.spreads is not None:
            given, stated = self.names.recovery, self.spreads.recovery
            if given is not None and stated is not None and not is_traced((given, stated)):
                warn_if_overridden(given, np.asarray(stated)[self.name_rows])
        elif self.names.recovery is None:
            names = eqx.tree_at(
                lambda x: x.recovery,
                self.names,
                jnp.asarray(STANDARD_RECOVERY, float),
                is_leaf=_is_none,
            )
            object.__setattr__(self, "names", names)

    @property
    def groups(self) -> list[FirmValue]:
        """The writer, if there is one, and then the names: the order of all per-firm arrays."""
        return [self.names] if self.writer is None else [self.writer, self.names]

    @property
    def firms(self) -> int:
        """The number of firms, with any writer."""
        return sum(group.size for group in self.groups)

    def per_firm(self, name: str) -> Float[Array, " firms"]:
        """The field `name` of `FirmValue` for every firm, the writer first."""
        columns = [jnp.broadcast_to(getattr(group, name), group.size) for group in self.groups]
        return jnp.concatenate(columns)

    @property
    def sees_values(self) -> bool:
        return any(group.sees_values for group in self.groups)

    @property
    def _writer_rows(self) -> list[int]:
        """The writer's row of the spreads, as a list that is empty if it has none."""
        name = None if self.writer is None else self.writer.name
        if name is None or self.spreads is None:
            return []
        labels = self.spreads.names
        if name not in labels and name not in range(len(labels)):
            remedy = suggestion(name, labels)
            raise InputError(
                f"is {name!r}, which is not in the spreads. {remedy}", key="writer.name"
            )
        return [labels.index(name) if isinstance(name, str) else name]

    @property
    def name_rows(self) -> list[int]:
        """The rows of the spreads that are reference names."""
        return [row for row in range(len(self.spreads or ())) if row not in self._writer_rows]

    @property
    def rows(self) -> list[int]:
        """The row of each firm that has a curve, the writer first."""
        return self._writer_rows + self.name_rows

    @property
    def labels(self) -> list[str]:
        """The reference names' labels: those of the spreads, or else "name 0" and so on."""
        if self.spreads is None:
            return [f"name {row}" for row in range(self.names.size)]
        return [self.spreads.names[row] for row in self.name_rows]

    @property
    def row_recoveries(self) -> Float[Array, " rows"]:
        """The recovery that goes with each row of the spreads."""
        assert self.spreads is not None
        stated, given = self.spreads.recovery, self.names.recovery
        recoveries = jnp.full(len(self.spreads), STANDARD_RECOVERY if stated is None else stated)
        return recoveries if given is None else recoveries.at[np.array(self.name_rows)].set(given)

    def without_curves(self) -> "Contagion":
        """The model that the fit starts from: no spreads, and every field filled in."""
        if self.spreads is None:
            return self
        rows, writer = np.array(self.name_rows), self.writer
        return dataclasses.replace(
            self,
            spreads=None,
            names=self.names.completed(count=len(rows), recovery=self.row_recoveries[rows]),
            writer=writer.completed() if writer is not None and self._writer_rows else writer,
        )

    def _check_spreads(self, spreads: Spreads) -> None:
        names = len(self.name_rows)
        if not names or len(spreads) > MAX_FITTED_FIRMS:
            raise InputError(
                f"has {names:,} reference names. Give the basket's own rows: at least one name, "
                f"and at most {MAX_FITTED_FIRMS} rows.",
                key="spreads",
            )
        if (self.names.count or self.names.lengths()) and self.names.size != names:
            raise InputError(
                f"holds {self.names.size} firms, but the spreads have {names} reference names. "
                "Give one number for all, or one for each.",
                key="names",
            )
        if self.rate is not None:
            raise InputError("cannot be stochastic beside spreads. Leave it out.", key="rate")
        if self.sees_values:
            raise InputError("cannot be fitted where a function sees the values.", key="spreads")
        self.without_curves()

    def _for_compiling(self) -> dict[str, object]:
        return {"spreads": without_names(self.spreads, self._writer_rows)}

    def check(self) -> None:
        if self.names.name is not None:
            raise InputError("is for the writer alone. Leave it out.", key="names.name")
        if self.spreads is not None:
            return self._check_spreads(self.spreads)
        if self.writer is not None and self.writer.name is not None:
            raise InputError("picks a row of the spreads. Give them too.", key="writer.name")
        for key, group in (("names", self.names), ("writer", self.writer)):
            if group is not None and group.barrier is None:
                raise InputError("is missing. Give it, or a row of spreads.", key=f"{key}.barrier")
        if self.writer is not None and self.writer.size != 1:
            raise InputError(f"holds {self.writer.size} firms. Give one.", key="writer")
        if self.writer is not None and self.writer.recovery is not None:
            raise InputError(
                "has no part in the contract, which ends with no payment when the writer "
                "defaults. Leave it out.",
                key="writer.recovery",
            )
        columns = self.correlations | {"barrier_growth": self.barrier_growth}
        columns |= {} if self.rate is None else {"rate.correlation": self.rate.correlation}
        for key, column in columns.items():
            if set(np.shape(column)) - {self.firms}:
                order = "" if self.writer is None else ", the writer first"
                raise InputError(
                    f"has shape {np.shape(column)} for {self.firms} firms. Give one number, or a "
                    f"{'row and a column' if key in CORRELATIONS else 'number'} per firm{order}.",
                    key=key,
                )
        for key in self.correlations:
            self._check_correlation(key)

    @property
    def correlations(self) -> dict[str, Array]:
        """`correlation`, and `correlation_after_default` if it is given, by their keys."""
        return {key: getattr(self, key) for key in CORRELATIONS if getattr(self, key) is not None}

    def known_correlation(self, key: str) -> Float[np.ndarray, "firms firms"] | None:
        """A correlation matrix on the host, or None where it is traced."""
        given = concrete(getattr(self, key))
        if given is None:
            return None
        return given.astype(float) if given.ndim else np.where(np.eye(self.firms), 1.0, given)

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        firms = self.firms if self.spreads is None else len(self.name_rows) + len(self.groups) - 1
        tolerance, identity = matrix_tolerance(), np.eye(firms, dtype=bool)
        with_rate = jnp.full(firms, 0.0 if self.rate is None else self.rate.correlation)
        for given in self.correlations.values():
            matrix = given if given.ndim else jnp.where(identity, 1.0, given)
            yield jnp.abs(jnp.where(identity, matrix - 1, matrix - matrix.T)) <= tolerance
            if is_traced((given, self.rate)):
                rest = lax.stop_gradient(matrix - jnp.outer(with_rate, with_rate))
                yield jnp.linalg.eigvalsh(rest) >= -tolerance

    def _check_correlation(self, key: str) -> None:
        if (matrix := self.known_correlation(key)) is None:
            return
        tolerance = matrix_tolerance()
        if np.abs(np.diag(matrix) - 1).max() > tolerance:
            raise InputError("is no correlation matrix. Put 1 on its diagonal.", key=key)
        if (skew := np.abs(matrix - matrix.T)).max() > tolerance:
            row, column = np.unravel_index(skew.argmax(), skew.shape)
            raise InputError(
                f"is not symmetric in row {row}, column {column} (from 0). Make it so.",
                key=key,
            )
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
            raise InputError(
                f"is no correlation matrix: it has the eigenvalue {lowest:.3g}. Move it toward 0."
                if getattr(self, key).ndim
                else f"is {matrix[0, 1]:g}, but {self.firms} firms cannot share a correlation "
                f"below {-1 / (self.firms - 1):.4g}. Raise it.",
                key=key,
            )
        with_rate = None if self.rate is None else concrete(self.rate.correlation)
        if with_rate is not None:
            column = np.broadcast_to(with_rate, self.firms)
            if np.linalg.eigvalsh(matrix - np.outer(column, column))[0] < -tolerance:
                raise InputError(
                    "and the firms' own correlations make no correlation matrix. Move it toward 0.",
                    key="rate.correlation",
                )


def _is_none(leaf: object) -> bool:
    return leaf is None
