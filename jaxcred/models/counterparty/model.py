"""Default intensities that revert, diffuse and jump, alone and together."""

import dataclasses
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.core import fields
from jaxcred.core.fields import Number, OptionalNumber, number, part
from jaxcred.core.implied import as_leaf
from jaxcred.engine.model import Model
from jaxcred.errors import InputError, suggestion
from jaxcred.market.spreads import STANDARD_RECOVERY, Spreads, warn_if_overridden, without_names
from jaxcred.models.counterparty.obligor import (
    MAX_NAMES,
    Intensity,
    Obligor,
)
from jaxcred.products.portfolio import common_length
from jaxcred.runtime.tracing import concrete, is_traced

PARTIES = ("investor", "counterparty")
ROLES = ("names", *PARTIES)

#: One row of a table of spreads, or several.
Rows = int | list[int] | np.ndarray


class JumpIntensities(Model):
    """A pool of names and two parties, whose intensities all jump at the same Poisson times.

    Given those times, the names are independent of each other and of the parties. With `spreads`,
    each intensity is ξ plus the deterministic shift that makes it reprice its curve.

    Attributes:
        names: The reference names.
        investor: The party whose trades are valued. Its default gives the DVA.
        counterparty: The other party. Its default gives the CVA.
        common_rate: How many common jumps there are a year.
        jump_correlation: The correlation of the two parties' sizes at a common jump, under the
            Marshall-Olkin law. With a `jump_shape`, the chance that they are equal and not
            independent.
        jump_asymmetry: (γ_A − γ_B)/(γ_A + γ_B) of that law, where A is the investor. None is 0.
        spreads: Par spreads by name and tenor. Every price bootstraps them, and so has Greeks to
            them. The names are the rows that are not the parties', in order.
        scale_jumps: With `spreads`, whether to shrink the jumps of any obligor whose curve is too
            low for them, so that its intensity cannot turn negative. None is False.

    Examples:
        >>> firm = jc.Obligor(
        ...     initial=0.02, drift=0.01, reversion=0.5, volatility=0.1, common_jump=0.1
        ... )
        >>> model = jc.JumpIntensities(
        ...     names=firm, investor=firm, counterparty=firm, common_rate=0.5
        ... )
        >>> trade, market = jc.CDSPortfolio(maturity=3.0, running=0.02), jc.Market(rate=0.03)
        >>> result = jc.price(model, trade, market, method=jc.LargePoolLimit(paths=4096))
        >>> print(f"{result.details['cva'].value:.3f}")
        0.004
    """

    kind: ClassVar[str] = "jump-intensities"
    names: Obligor = part(Obligor)
    investor: Obligor = part(Obligor)
    counterparty: Obligor = part(Obligor)
    common_rate: Number = number(
        measure="per year", at_least=0, at_most=50, hint="It is the number of jumps a year."
    )
    jump_correlation: Number = number(
        measure="as a decimal",
        default=0.0,
        at_least=0,
        at_most=1,
        hint="It is a decimal: 0.3 is 30%.",
    )
    jump_asymmetry: OptionalNumber = number(
        measure="as a decimal", default=None, at_least=-1, at_most=1
    )
    spreads: Spreads | None = part(Spreads, default=None)
    scale_jumps: bool | None = fields.flag(default=None)

    def __post_init__(self) -> None:
        if isinstance(self.spreads, Spreads) and all(
            isinstance(getattr(self, role), Obligor) for role in ROLES
        ):
            for role, rows in self.quoted_rows().items():
                object.__setattr__(
                    self, role, with_recovery(getattr(self, role), self.spreads, rows)
                )
        super().__post_init__()

    def _for_compiling(self) -> dict[str, object]:
        return {"spreads": without_names(self.spreads, self.party_rows())}

    def check(self) -> None:
        for party in PARTIES:
            for key, length in getattr(self, party).lengths().items():
                if key != "count" or length != 1:
                    remedy = "Leave it out" if key == "count" else "Give one number, not a list"
                    raise InputError(f"{remedy}: the {party} is one firm.", key=f"{party}.{key}")
        if self.investor.jump_shape != self.counterparty.jump_shape:
            raise InputError(
                "differs from the investor's. Give both parties the same one.",
                key="counterparty.jump_shape",
            )
        if self.jump_asymmetry is not None and self.investor.jump_shape is not None:
            raise InputError(
                "applies to exponential jumps only. Leave it out, or the parties' jump_shape.",
                key="jump_asymmetry",
            )
        self._check_curves()

    def _check_curves(self) -> None:
        """Check that each obligor has either a row of the spreads, or its `initial` and `drift`."""
        if self.names.name is not None:
            raise InputError("picks the row of a party. Leave it out here.", key="names.name")
        if self.scale_jumps and self.spreads is None:
            raise InputError("needs spreads. Give them, or leave it out.", key="scale_jumps")
        quoted = self.quoted_rows()
        for role in (role for role in ROLES if role not in quoted):
            obligor = getattr(self, role)
            if obligor.name is not None:
                raise InputError("needs the model's spreads. Give them.", key=f"{role}.name")
            other = "the model's spreads" if self.spreads is None else "its name in the spreads"
            for key in ("initial", "drift"):
                if getattr(obligor, key) is None:
                    raise InputError(f"is missing. Give it, or {other}.", key=f"{role}.{key}")
        if not 1 <= (common_length(self.lengths()) or 0 if quoted else 1) <= MAX_NAMES:
            raise InputError(
                f"must hold from 1 to {MAX_NAMES:,} names beside the parties.", key="spreads"
            )

    def lengths(self) -> dict[str, int]:
        """The number of names, according to each key that states one."""
        lists = {f"names.{key}": length for key, length in self.names.lengths().items()}
        return lists if self.spreads is None else {"spreads": len(self.pool_rows())} | lists

    def party_rows(self) -> list[int | None]:
        """The investor's and the counterparty's rows of the spreads, where they have one."""
        labels, rows = () if self.spreads is None else self.spreads.names, []
        for party in PARTIES:
            name = getattr(self, party).name
            if labels and name is not None and name not in labels:
                raise InputError(
                    f"is '{name}', which is not in the spreads. {suggestion(name, labels)[:300]}",
                    key=f"{party}.name",
                )
            matches = (x == name if name else x.strip().lower() == party for x in labels)
            rows.append(next((row for row, is_match in enumerate(matches) if is_match), None))
        if rows[0] is not None and rows[0] == rows[1]:
            raise InputError("is the investor's too. Give each its own.", key="counterparty.name")
        return rows

    def pool_rows(self) -> Int[np.ndarray, " names"]:
        """The names' rows of the spreads."""
        taken = [row for row in self.party_rows() if row is not None]
        return np.delete(np.arange(len(self.spreads or ())), taken)

    def pool_labels(self) -> list[str] | None:
        """The names' labels, if the model has spreads."""
        return None if self.spreads is None else [self.spreads.names[x] for x in self.pool_rows()]

    def quoted_rows(self) -> dict[str, Rows]:
        """For each role that has a curve, its row or rows of the spreads."""
        rows = zip(ROLES, [self.pool_rows(), *self.party_rows()], strict=True)
        return {} if self.spreads is None else {role: x for role, x in rows if x is not None}

    def further_chances(self) -> Float[Array, "2"]:
        """For each party, the chance that its common jump's exponential outlasts the other's.

        In the Marshall-Olkin law these are γ_B/γ₀ for the investor and γ_A/γ₀ for the counterparty.
        The rest is the chance that the two exponentials end together, which is their correlation.
        """
        asymmetry = 0.0 if self.jump_asymmetry is None else self.jump_asymmetry
        return (1 - self.jump_correlation) / 2 * (1 + asymmetry * jnp.array([-1.0, 1.0]))

    def parties(self) -> Intensity:
        """The investor's and the counterparty's dynamics, as arrays of length 2 in that order."""
        both = [self.investor.intensity(), self.counterparty.intensity()]
        if any(one.elasticity is not None for one in both):
            half = jnp.full(1, 0.5)
            both = [x._replace(elasticity=half) if x.elasticity is None else x for x in both]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *both)

    def fastest_rate(self, xp: ModuleType = jnp) -> Float[Array, ""]:
        """The fastest rate, per year, at which anything changes. A time step must resolve it.

        `xp` is `jax.numpy`, or `numpy` on the host, where the result is a NumPy scalar.
        """
        rates: list[ArrayLike | None] = [self.common_rate / 2]
        for obligor in (self.names, self.investor, self.counterparty):
            rise = self.common_rate * obligor.common_jump + obligor.own_rate * obligor.own_jump
            rise = rise if obligor.drift is None else rise + obligor.drift
            squared_rate = obligor.reversion**2 + 2 * obligor.volatility**2
            rates += [obligor.initial, xp.sqrt(rise), xp.sqrt(squared_rate), obligor.own_rate / 2]
        if self.spreads is not None:
            rates.append(self.spreads.quoted / (1 - STANDARD_RECOVERY))
        return xp.max(xp.stack([xp.max(rate) for rate in rates if rate is not None]))


def warn_of_two_recoveries(model: JumpIntensities) -> None:
    """Warn where a recovery that was given overrides a different one in the model's spreads."""
    if model.spreads is not None and model.spreads.recovery is not None:
        for role, rows in model.quoted_rows().items():
            warn_if_overridden(
                getattr(model, role).recovery, np.asarray(model.spreads.recovery)[rows]
            )


def with_recovery(obligor: Obligor, spreads: Spreads, rows: Rows) -> Obligor:
    """The obligor with a recovery: the user's, or else that of its `rows`, or else 40%."""
    if spreads.recovery is None or not np.size(rows):
        stated: Any = STANDARD_RECOVERY
    else:
        known = None if is_traced(spreads.recovery) else concrete(spreads.recovery)
        stated = (spreads.recovery if known is None else known)[rows]
    lists = {key: x for key, x in obligor.lengths().items() if key != "recovery"}
    if np.ndim(stated):
        common_length(lists | {"spreads": len(stated)})
    if not obligor._has_implied_recovery:
        return obligor
    recovery = as_leaf(stated)
    return dataclasses.replace(obligor, recovery=recovery, _implied=recovery)
