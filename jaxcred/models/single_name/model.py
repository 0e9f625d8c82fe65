"""Names with deterministic hazard curves."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.fields import OptionalNumbers, checked, count, number, part
from jaxcred.core.implied import Implied
from jaxcred.core.tracing import concrete
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_whens
from jaxcred.market.spreads import (
    MAX_CURVES,
    MAX_NAMES,
    MAX_TENORS,
    RECOVERY_HINT,
    STANDARD_RECOVERY,
    Spreads,
)
from jaxcred.products.swaps import SPREAD_HINT

MAX_HAZARD = 1000.0
#: The recoveries and the jumps to default that pools have filled in for themselves.
IMPLIED = Implied()


def _are_equal(first: Any, second: Any) -> bool:
    known = [None if x is None else concrete(x) for x in (first, second)]
    return known[0] is not None and known[1] is not None and np.array_equal(known[0], known[1])


class Pool(Model):
    """Names of equal notional, each with a hazard curve and a recovery.

    Give one of `hazard`, `quoted_spread` and `spreads`, or none and then `calibrate`. A per-name
    figure is a list, or one number for all.

    Attributes:
        names: How many names there are, where no list says so.
        hazard: A flat hazard rate per name. With `maturities`, the rate up to each maturity: one
            list for all names, or a row per name. The last rate carries on.
        maturities: The dates, standard tenors or years at which `hazard` steps, in order.
        quoted_spread: Per name, the par spread of a standard CDS with the maturity of the product,
            which fixes a flat hazard.
        spreads: Par spreads by name and tenor. Every price bootstraps them, and so has Greeks to
            them.
        recovery: Per name. By default that of the `spreads`, or else 0.4. New spreads replace
            such a default, and never a recovery that you gave.
        jump_to_default: Per name, the chance that it defaults at once: 0, unless you set it. A
            value is linear in each, so this Greek is the exact gain if that name defaults now.
            Where all names are alike it is one number, which stands for any one of them.
    """

    #: The fields that each define the curves.
    sources: ClassVar[tuple[str, ...]] = ("hazard", "quoted_spread", "spreads")
    #: The fields whose first axis, if they have one, runs over the names.
    per_name: ClassVar[tuple[str, ...]] = (*sources, "recovery", "jump_to_default")
    most_names: ClassVar[int] = MAX_NAMES

    names: int | None = count(default=None, at_most=MAX_NAMES)
    hazard: OptionalNumbers = number(
        measure="per year", default=None, at_least=0, at_most=MAX_HAZARD, ndim=(0, 1, 2)
    )
    maturities: tuple[When, ...] | None = checked(as_whens, default=None)
    quoted_spread: OptionalNumbers = number(
        default=None, at_least=0, below=10, ndim=(0, 1), unit="bp", hint=SPREAD_HINT
    )
    spreads: Spreads | None = part(Spreads, default=None)
    recovery: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=0, below=1, ndim=(0, 1), hint=RECOVERY_HINT
    )
    jump_to_default: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=0, at_most=1, ndim=(0, 1)
    )

    def __post_init__(self) -> None:
        # `dataclasses.replace` passes on both of these, and `recovery=other.recovery` only one.
        was_implied = self.recovery in IMPLIED and self.jump_to_default in IMPLIED
        if self.spreads is not None:  # they bring their own recovery and number of names
            if was_implied:
                object.__setattr__(self, "recovery", None)
            if self.jump_to_default in IMPLIED:
                object.__setattr__(self, "jump_to_default", None)
        super().__post_init__()
        if not self.is_defined:
            return
        stated = None if self.spreads is None else self.spreads.recovery
        if self.recovery is None:
            recovery = IMPLIED.marked(STANDARD_RECOVERY if stated is None else stated)
        elif was_implied or _are_equal(self.recovery, stated):  # as in a saved model
            recovery = IMPLIED.marked(self.recovery)
        else:
            recovery = IMPLIED.unmarked(self.recovery)
        object.__setattr__(self, "recovery", recovery)
        if self._without_jumps:
            object.__setattr__(self, "jump_to_default", None)
            shape = () if self.alike else (self.size,)
            object.__setattr__(self, "jump_to_default", IMPLIED.marked(np.zeros(shape)))
        elif _are_equal(self.jump_to_default, np.zeros(self.size)):
            object.__setattr__(self, "jump_to_default", IMPLIED.marked(self.jump_to_default))

    @property
    def _without_jumps(self) -> bool:
        """Whether `jump_to_default` still needs the shape of the pool."""
        if self.jump_to_default is None:
            return True
        is_one_zero = self.jump_to_default.ndim == 0 and concrete(self.jump_to_default) == 0
        return bool(is_one_zero) and not self.alike

    def check(self) -> None:
        given = [name for name in self.sources if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"is given together with {given[0]}. Keep one.", key=given[1])
        self._check_steps()
        self._check_recovery()
        lengths = self._lengths
        for name, length in lengths.items():
            first = next(iter(lengths))
            if length != lengths[first]:
                raise InputError(
                    f"is given for {length} names, but {first} for {lengths[first]}. "
                    "Give one number, or one per name.",
                    key=name,
                )
            if length > self.most_names:
                raise InputError(
                    f"has {length:,} entries. The limit is {self.most_names:,}.", key=name
                )
        jump = self.jump_to_default
        one_for_all = jump is not None and jump.ndim == 0 and self.size > 1 and not self.alike
        if one_for_all and not self._without_jumps:
            raise InputError(
                "is one number, but the names differ. Give one per name.", key="jump_to_default"
            )

    def _check_recovery(self) -> None:
        """`eqx.tree_at` skips the constructor, and so can leave the recovery of other spreads."""
        stated = None if self.spreads is None else self.spreads.recovery
        is_known = stated is not None and concrete(stated) is not None
        is_own = self.recovery in IMPLIED and self.jump_to_default in IMPLIED
        if is_known and is_own and not _are_equal(self.recovery, stated):
            raise InputError(
                "came with other spreads than these. Change the spreads with dataclasses.replace, "
                "or set the recovery too.",
                key="recovery",
            )

    def _check_steps(self) -> None:
        if self.maturities is None:
            if self.hazard is not None and self.hazard.ndim == 2:
                raise InputError(
                    "is missing, and hazard is a table. Give one per column.", key="maturities"
                )
        elif self.hazard is None or self.hazard.shape[-1:] != (len(self.maturities),):
            raise InputError(
                f"must hold one rate for each of the {len(self.maturities)} maturities. "
                "Give them, or leave maturities out.",
                key="hazard",
            )
        elif len(self.maturities) > MAX_TENORS:
            raise InputError(f"has more than {MAX_TENORS} entries. Give fewer.", key="maturities")

    @property
    def _lengths(self) -> dict[str, int]:
        """The number of names, according to each field that states one."""
        own = vars(self)
        figures = {name: own[name] for name in self.per_name}
        figures["spreads"] = None if self.spreads is None else self.spreads.quoted
        if self.maturities is not None and self.hazard is not None and self.hazard.ndim == 1:
            del figures["hazard"]  # one curve for all names
        lists = {name: x.shape[0] for name, x in figures.items() if x is not None and x.ndim}
        return lists if self.names is None else {"names": self.names} | lists

    @property
    def is_defined(self) -> bool:
        return any(getattr(self, name) is not None for name in self.sources)

    @property
    def size(self) -> int:
        return next(iter(self._lengths.values()), 1)

    @property
    def alike(self) -> bool:
        """Whether every figure is given once for all names."""
        return self._lengths.keys() <= {"names"}

    @property
    def labels(self) -> tuple[str, ...]:
        if self.spreads is not None:
            return self.spreads.names
        return tuple(f"name {row}" for row in range(self.size))

    @property
    def severity(self) -> Float[Array, " rows"]:
        """The loss on each default: one row for all names, or one each."""
        assert self.recovery is not None
        return jnp.atleast_1d(1 - self.recovery)

    @property
    def jumps(self) -> Float[Array, " names"]:
        assert self.jump_to_default is not None
        if self.jump_to_default.ndim:
            return self.jump_to_default
        return self.jump_to_default * (np.arange(self.size) == 0)

    def default_chances(
        self, cumulative: Float[Array, "rows times"]
    ) -> Float[Array, "names times"]:
        """The chance that each name has defaulted by each time, from its cumulative hazard."""
        chance = -jnp.expm1(-cumulative)
        return chance + self.jumps[:, None] * (1 - chance)


class Hazard(Pool):
    """One name or many, each defaulting at a piecewise-constant hazard rate.

    Give one of `hazard`, `quoted_spread`, `quoted_upfront` and `spreads`, or none and then
    `calibrate` to `Spreads`. A per-name figure is a list, or one number for all.

    Attributes:
        quoted_upfront: Per name, the clean upfront of a standard CDS with the maturity and the
            running spread of the product, which fixes a flat hazard.

    Examples:
        >>> model = jc.Hazard(hazard=0.02, recovery=0.4)
        >>> result = jc.price(model, jc.Index(maturity=5.0), jc.Market(rate=0.03))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        120bp
    """

    kind: ClassVar[str] = "hazard"
    sources: ClassVar[tuple[str, ...]] = (*Pool.sources, "quoted_upfront")
    per_name: ClassVar[tuple[str, ...]] = (*Pool.per_name, "quoted_upfront")
    most_names: ClassVar[int] = MAX_CURVES
    quoted_upfront: OptionalNumbers = number(
        default=None,
        above=-2,
        below=1,
        ndim=(0, 1),
        unit="pct",
        hint="An upfront is a decimal: 0.2 is 20%.",
    )
