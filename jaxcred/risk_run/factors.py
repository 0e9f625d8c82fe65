"""A model's risk factors: the spreads, recoveries and other market figures that a run moves.

Each factor has a kind, a name (of a credit or a model), a point (a tenor or a strike, if it has
one) and a level, which is its value as a decimal.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.dates import When, maturity_label
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.market.spreads import Spreads
from jaxcred.models.copula.model import BaseCorrelation, FactorCopula
from jaxcred.models.curves.pool import Pool
from jaxcred.models.single_name.model import Black
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.risk_run.rates import QuotedRates
from jaxcred.runtime.programs import compiled

#: For each of `KINDS`, and for "rate" (the zero rates), the level of every factor. Scenarios add a
#: first axis. The arrays are NumPy's on the host, and JAX's in compiled code.
Levels = dict[str, Any]
_Labels = str | Sequence[str] | np.ndarray

KINDS = ("spread", "recovery", "jump", "correlation", "volatility")
#: What the reader of spreads calls the one row of a table that has no names.
_UNNAMED = "name"


class FactorList(NamedTuple):
    """The factors of one kind. A point is a tenor or a strike, and None marks an empty cell."""

    names: np.ndarray
    points: np.ndarray
    levels: Float[np.ndarray, " factors"]

    @classmethod
    def of(
        cls, names: _Labels, points: _Labels, levels: ArrayLike | Sequence[float]
    ) -> "FactorList":
        """A flat list of the `levels`, with the names and the points broadcast against them."""
        levels = np.asarray(levels, float)
        labels = (np.broadcast_to(np.array(x, object), levels.shape) for x in (names, points))
        return cls(*(x.ravel() for x in (*labels, levels)))


NO_FACTORS = FactorList.of("", "", [])


class RiskModel:
    """One of a run's models, in the form in which its risks are stated.

    Every quote that sets a curve is a spread, a copula has correlations and no loadings, and each
    name with a curve of its own has its own recovery. None of this moves a price.

    Attributes:
        factors: By kind. The correlations of a `BaseCorrelation` depend on the tranches, and are
            not among these.
        tenors: The time to each tenor of its spreads, by label.
        index_rows: The index rows of its tranche quotes, where they set its curves.
    """

    def __init__(self, label: str, model: Model, rates: QuotedRates) -> None:
        _check(model)
        assert isinstance(model, Pool)
        self.label, self.tenors = label, dict[str, float]()
        self.index_rows = _index_rows(model)
        recovery = np.asarray(_mean_recovery(model), float)
        if model.spreads is not None and len(model.spreads) == model.size > 1:
            recovery = np.broadcast_to(recovery, (model.size,))
        model = unchecked_copy(model, recovery=recovery)
        if isinstance(model, FactorCopula) and model.loading is not None:
            model = unchecked_copy(model, correlation=np.asarray(model.loading) ** 2, loading=None)
        if self.index_rows:
            model = unchecked_copy(model, quotes=_in_spreads(model, self.index_rows, rates))
        self.model: Pool = model
        self.factors = dict.fromkeys(KINDS, NO_FACTORS) | self._factors(rates.market)

    def _names(self, table: Spreads) -> list[str]:
        """The table's names. A single unnamed row takes the model's label."""
        return [self.label] if table.names == (_UNNAMED,) else list(table.names)

    def _tenor(self, maturity: When, market: Market) -> str:
        """The label of a maturity, whose time this also records in `tenors`."""
        self.tenors[maturity_label(maturity)] = market.time_of(maturity, "spreads' maturity")
        return maturity_label(maturity)

    def _factors(self, market: Market) -> dict[str, FactorList]:
        """The factors by kind. Spreads run: `spreads`, `index_spreads`, then the index rows."""
        model, curves = self.model, []
        for table in (model.spreads, model.index_spreads):
            if table is not None:
                tenors = np.array([self._tenor(x, market) for x in table.maturities], object)
                names = np.array(self._names(table), object)[:, None]
                points = np.where(table.is_quoted, tenors, None)  # type: ignore[call-overload]
                curves.append(FactorList.of(names, points, table.quoted))
        if rows := list(self.index_rows):
            assert isinstance(model, BaseCorrelation) and model.quotes is not None
            index_tenors = [self._tenor(model.quotes.maturity[row], market) for row in rows]
            curves.append(
                FactorList.of(self.label, index_tenors, np.asarray(model.quotes.quoted)[rows])
            )
        labels = [self.label] if model.spreads is None else self._names(model.spreads)

        def by_name(levels: ArrayLike | None, whole: str = labels[0]) -> FactorList:
            """A factor for each name, or one factor called `whole` if one level serves all."""
            levels = np.atleast_1d(np.asarray(levels))
            if len(levels) == len(labels) > 1:
                return FactorList.of(labels, "", levels)
            numbered = [f"{labels[0]} {row}" for row in range(len(levels))]
            return FactorList.of(numbered if len(levels) > 1 else whole, "", levels)

        factors = {
            "spread": FactorList(*map(np.concatenate, zip(*curves, strict=True))),
            "recovery": by_name(model.recovery),
            "jump": by_name(model.jump_to_default),
        }
        if isinstance(model, FactorCopula):
            factors["correlation"] = by_name(model.correlation, self.label)
        if isinstance(model, Black) and (surface := model.volatilities) is not None:
            strikes = [surface.label(row) for row in range(len(surface))]
            factors["volatility"] = FactorList.of(self.label, strikes, surface.volatility)
        elif isinstance(model, Black) and model.volatility is not None:
            factors["volatility"] = FactorList.of(self.label, "", model.volatility)
        return factors

    @property
    def names(self) -> set[str]:
        """The model's label and the names of its factors: what a scenario that names it moves."""
        return {self.label}.union(*(factors.names for factors in self.factors.values()))


def with_levels(model: Pool, index_rows: tuple[int, ...], levels: Levels) -> Pool:
    """The model at these levels of its factors. It is traceable."""
    fields, spreads = dict[str, object](), levels["spread"]
    for name in ("spreads", "index_spreads"):
        if (table := getattr(model, name)) is not None:
            of_table, spreads = jnp.split(spreads, [table.quoted.size])
            fields[name] = unchecked_copy(table, quoted=of_table.reshape(table.quoted.shape))
    if index_rows:
        assert isinstance(model, BaseCorrelation) and model.quotes is not None
        quoted = jnp.asarray(model.quotes.quoted).at[np.array(index_rows)].set(spreads)
        fields["quotes"] = unchecked_copy(model.quotes, quoted=quoted)
    if getattr(model, "volatilities", None) is not None:
        assert isinstance(model, Black)
        fields["volatilities"] = unchecked_copy(model.volatilities, volatility=levels["volatility"])
    for kind in ("recovery", "jump", "correlation", "volatility"):
        name = "jump_to_default" if kind == "jump" else kind
        if (old := getattr(model, name, None)) is not None:
            fields[name] = levels[kind].reshape(old.shape)
    return unchecked_copy(model, **fields)


def _check(model: object) -> None:
    """Refuse a model that is no `Pool`, has no spreads to move, or has a premium or a jump set."""
    if not isinstance(model, Pool):
        hint = " Pass fit.model." if hasattr(model, "model") else ""
        raise InputError(
            f"is a {getattr(model, 'kind', type(model).__name__)}, but a risk run takes hazard, "
            f"black, a copula or base-correlation.{hint}"
        )
    if model.spreads is None and (getattr(model, "has_curves", True) or not _index_rows(model)):
        raise InputError(
            "is missing, and CS01 is the slope to them. Give the curves as spreads. In a job, one "
            'quote can be typed in: spreads = {name = ["IG"], 5Y = [48]}.',
            key="spreads",
        )
    if getattr(model, "premium", None) is not None:
        raise InputError("is that of one option. Give a volatility.", key="premium")
    if np.asarray(model.jump_to_default).any():
        raise InputError("must be 0 here. Put the default in a scenario.", key="jump_to_default")


def _mean_recovery(model: Pool) -> ArrayLike:
    """`Pool.mean_recovery` in NumPy, so that nothing compiles."""
    if model.recovery is not None:
        return model.recovery
    return np.average(np.asarray(model.recovery_levels), weights=np.asarray(model.recovery_chances))


def _index_rows(model: Any) -> tuple[int, ...]:
    """The index rows of a `BaseCorrelation`'s quotes, if they set or scale its curves."""
    if getattr(model, "quotes", None) is None or (model.has_curves and not model.adjust_to_index):
        return ()
    return tuple(row for row, strikes in enumerate(model.strikes) if strikes == (0, 1))


def _in_spreads(model: Pool, index_rows: tuple[int, ...], rates: QuotedRates) -> Quotes:
    """The quotes, with each upfront or price of the index as its conventional spread."""
    assert isinstance(model, BaseCorrelation) and model.quotes is not None
    assert model.recovery is not None
    quotes = model.quotes
    rows = [row for row in index_rows if quotes.is_upfront[row]]
    if not rows:
        return quotes
    contracts = make_contracts(Calendar.of(rates.market), tuple(quotes.maturity[x] for x in rows))
    quoted, weights = np.array(quotes.quoted), model.notionals
    recovery = np.broadcast_to(model.recovery, (model.size,))
    severity = 1 - np.average(recovery, weights=None if weights is None else np.asarray(weights))
    terms = (quoted[rows], np.asarray(quotes.coupon)[rows])
    quoted[rows] = _conventional(contracts, rates.market.undated(), np.array(severity), *terms)
    moved = np.isin(np.arange(len(quotes)), rows)
    return unchecked_copy(
        quotes,
        quoted=quoted,
        is_upfront=tuple((np.array(quotes.is_upfront) & ~moved).tolist()),
        is_conventional=tuple((np.array(quotes.is_conventional or False) | moved).tolist()),
    )


@compiled
def _conventional(
    contracts: Contracts,
    rates: RateQuotes,
    severity: Float[ArrayLike, ""],
    upfronts: Any,
    coupons: Any,
) -> Float[Array, " rows"]:
    """The conventional spread of each contract's upfront at its coupon."""

    def spread(which: Array, upfront: Array, coupon: Array) -> Array:
        return Converter.of(contracts, rates.curve(), severity, which).spread(upfront, coupon)

    return jax.vmap(spread)(jnp.arange(len(upfronts)), upfronts, coupons)
