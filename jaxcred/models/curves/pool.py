"""A pool of names with deterministic hazard curves, which the desk's models share."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.core.fields import (
    OptionalNumber,
    OptionalNumbers,
    checked,
    count,
    number,
    part,
    setting,
)
from jaxcred.core.implied import WithRecovery, as_leaf
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_whens
from jaxcred.market.spreads import (
    MAX_NAMES,
    RECOVERY_HINT,
    STANDARD_RECOVERY,
    Spreads,
    without_names,
)
from jaxcred.models.curves.pool_checks import (
    CHANCES_SLACK,
    check_quotes,
    check_recovery_law,
    check_seasoning,
    check_steps,
)
from jaxcred.products.conversion import MAX_HAZARD
from jaxcred.products.swaps import SPREAD_HINT
from jaxcred.runtime.tracing import concrete, is_traced


def _are_equal(first: ArrayLike | None, second: ArrayLike | None) -> bool:
    """Whether both are given, known on the host, and equal."""
    known = [None if x is None else concrete(x) for x in (first, second)]
    return known[0] is not None and known[1] is not None and np.array_equal(known[0], known[1])


def _are_zeros(jumps: object) -> bool:
    return eqx.is_array(jumps) and not is_traced(jumps) and not np.asarray(jumps).any()


class Seasoning(NamedTuple):
    """A pool's defaults so far, as in the fields of `Pool`. None means not stated."""

    defaults: int | None
    index_factor: float | None
    loss: Any  # a pool's array, the float that tranche quotes state, or None


class Pool(Model, WithRecovery):
    """Names, each with a hazard curve and a recovery.

    Give one of `hazard`, `quoted_spread` and `spreads`, or none and then `calibrate`. A per-name
    figure is a list, or one number for all. Lists hold the names that have not defaulted.

    Attributes:
        names: How many names there were before any default, where no list says so.
        hazard: A flat hazard rate per name. With `maturities`, the rate up to each maturity: one
            list for all names, or a row per name. The last rate carries on.
        maturities: The dates, standard tenors or years at which `hazard` steps, in order.
        quoted_spread: Per name, the par spread of a standard CDS with the maturity of the product,
            which fixes a flat hazard.
        spreads: Par spreads by name and tenor. Every price bootstraps them, and so has Greeks to
            them. With `names`, one row stands for all.
        quoted_coupon: Per name, the coupon for which the `spreads` are conventional quotes, and
            not par spreads; or the coupon that goes with a quoted upfront.
        weights: Per name, its notional in any unit. By default those of the `spreads`, or equal.
        index_spreads: The index's own conventional spreads, in one row. For products on the pool,
            all hazards are scaled alike, from each of its maturities to the next, to meet them.
        index_coupon: The coupon that goes with `index_spreads`.
        defaults: How many of the original names have defaulted. Notionals and strikes stay the
            original ones, and spreads and upfronts are on the notional that is left.
        index_factor: The share of the original notional that is left. By default, that of the
            names.
        loss: What those defaults cost, as a fraction of the original pool. Tranches need it.
        recovery: Per name. By default that of the `spreads`, or else 0.4. New spreads replace
            such a default, and never a recovery that you gave.
        recovery_levels: Krekel's law of a random recovery, for the copulas: the further a name's
            latent variable lies below its threshold, the lower its level. Its mean is the default
            recovery. For a name with another recovery, it is stretched from its lowest level.
        recovery_chances: The chance of each of those levels, given a default.
        jump_to_default: Per name, the chance that it defaults at once: 0, unless you set it. A
            value is linear in each, so this Greek is the exact gain if that name defaults now.
            Where all names are alike it is one number, which stands for any one of them.
    """

    #: The fields that each define the curves.
    sources: ClassVar[tuple[str, ...]] = ("hazard", "quoted_spread", "spreads")
    #: The fields whose first axis, if they have one, runs over the names.
    per_name: ClassVar[tuple[str, ...]] = (
        *sources,
        "recovery",
        "jump_to_default",
        "quoted_coupon",
        "weights",
    )
    #: The fields that hold a figure for each of the `maturities`, where those are given.
    by_maturity: ClassVar[tuple[str, ...]] = ("hazard",)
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
        measure="as a decimal",
        default=None,
        at_least=0,
        at_most=1,
        ndim=(0, 1),
        hint="An optimiser of every leaf moves it too. Name the free ones with to_unconstrained.",
    )
    quoted_coupon: OptionalNumbers = number(
        default=None, above=0, below=5, ndim=(0, 1), unit="bp", hint=SPREAD_HINT
    )
    weights: OptionalNumbers = number(default=None, above=0, ndim=(1,))
    index_spreads: Spreads | None = part(Spreads, default=None)
    index_coupon: OptionalNumber = number(
        default=None, above=0, below=5, unit="bp", hint=SPREAD_HINT
    )
    defaults: int | None = count(default=None, at_least=0, at_most=MAX_NAMES)
    index_factor: float | None = setting(default=None, above=0, at_most=1, measure="as a decimal")
    loss: OptionalNumber = number(
        default=None, at_least=0, below=1, unit="pct", hint="A loss is a decimal: 0.045 is 4.5%."
    )
    recovery_levels: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=0, at_most=1, ndim=(1,), hint=RECOVERY_HINT
    )
    recovery_chances: OptionalNumbers = number(
        measure="as a decimal", default=None, above=0, below=1, ndim=(1,)
    )

    def __post_init__(self) -> None:
        is_implied, jumps = self._was_handed_implied, self.jump_to_default
        if is_implied and (self.spreads is not None or self.recovery_levels is not None):
            object.__setattr__(self, "recovery", None)  # the spreads or the law supply it
        # New spreads may have another number of names than the zeros that `replace` hands on.
        is_replaced = vars(self)["_implied"] is not None or self.recovery_levels is not None
        if is_replaced and self.spreads is not None and _are_zeros(jumps):
            object.__setattr__(self, "jump_to_default", None)
        object.__setattr__(self, "_implied", None)  # it was the other model's record
        super().__post_init__()
        recovery = self.recovery
        stated = None if self.spreads is None else self.spreads.recovery
        # A law of recoveries alone leaves none, so that the Greeks to the law move its mean.
        has_law_alone = stated is None and self.recovery_levels is not None
        if recovery is None and self.is_defined and not has_law_alone:
            recovery, is_implied = as_leaf(STANDARD_RECOVERY if stated is None else stated), True
        self._set_recovery(recovery, is_implied=is_implied)
        if self.is_defined and self._lacks_jumps:
            object.__setattr__(self, "jump_to_default", None)
            by_name = not self.alike or (
                self.size > 1 and getattr(jumps, "shape", ()) == (self.size,)
            )
            zeros = np.zeros((self.size,) if by_name else ())
            object.__setattr__(self, "jump_to_default", as_leaf(zeros))

    @property
    def _lacks_jumps(self) -> bool:
        """Whether `jump_to_default` is unset, or is a single 0 though the names differ."""
        if self.jump_to_default is None:
            return True
        is_one_zero = self.jump_to_default.ndim == 0 and concrete(self.jump_to_default) == 0
        return bool(is_one_zero) and not self.alike

    def _for_compiling(self) -> dict[str, object]:
        return {"spreads": without_names(self.spreads)}

    def check(self) -> None:
        given = [name for name in self.sources if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"is given together with {given[0]}. Keep one.", key=given[1])
        check_steps(self)
        self._check_recovery()
        check_recovery_law(self)
        check_quotes(self)
        check_seasoning(self)
        lengths = self._lengths
        for name, length in lengths.items():
            first = next(iter(lengths))
            gone = " that have not defaulted" if first == "names" and self.is_seasoned else ""
            if length != lengths[first]:
                raise InputError(
                    f"is given for {length} names, but {first} for {lengths[first]}{gone}. "
                    "Give one number, or one per name.",
                    key=name,
                )
            if length > self.most_names:
                raise InputError(
                    f"has {length:,} entries. The limit is {self.most_names:,}.", key=name
                )
        jump = self.jump_to_default
        one_for_all = jump is not None and jump.ndim == 0 and self.size > 1 and not self.alike
        if one_for_all and not self._lacks_jumps:
            raise InputError(
                "is one number, but the names differ. Give one per name.", key="jump_to_default"
            )

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        if self.recovery_levels is not None and self.recovery_chances is not None:
            yield self.recovery_levels.max() > self.recovery_levels.min()
            yield abs(self.recovery_chances.sum() - 1) <= CHANCES_SLACK
        if self.is_defined and (loss := self.seasoning.loss) is not None:
            yield loss <= 1 - self.outstanding + 1e-9

    def _check_recovery(self) -> None:
        """Refuse a default recovery from other spreads, which `eqx.tree_at` can leave behind."""
        stated = None if self.spreads is None else self.spreads.recovery
        is_known = stated is not None and concrete(stated) is not None
        if is_known and self._has_implied_recovery and not _are_equal(self.recovery, stated):
            raise InputError(
                "came with other spreads than these. Change the spreads with dataclasses.replace, "
                "or set the recovery too.",
                key="recovery",
            )

    @property
    def _lengths(self) -> dict[str, int]:
        """The number of names that are left, according to each field that states one."""
        fields = vars(self)
        figures = {name: fields[name] for name in self.per_name}
        figures["spreads"] = None if self.spreads is None else self.spreads.quoted
        if self.weights is None:
            figures["weights"] = self.notionals
        for name in self.by_maturity if self.maturities is not None else ():
            if figures[name] is not None and figures[name].ndim == 1:
                del figures[name]  # one curve for all names
        lists = {name: x.shape[0] for name, x in figures.items() if x is not None and x.ndim}
        if self.names is None:
            return lists
        if lists.get("spreads") == 1:  # one row for all names
            lists = {name: length for name, length in lists.items() if length > 1}
        return {"names": self.names - self.defaulted} | lists

    @property
    def seasoning(self) -> Seasoning:
        return Seasoning(self.defaults, self.index_factor, self.loss)

    @property
    def defaulted(self) -> int:
        """The number of defaults so far: as stated, or as the index factor implies."""
        defaults, factor, _ = self.seasoning
        if defaults is None and factor is not None and self.names is not None:
            return round(self.names * (1 - factor))
        return defaults or 0

    @property
    def is_seasoned(self) -> bool:
        return self.outstanding < 1

    @property
    def outstanding(self) -> float:
        """The share of the original notional that is left."""
        defaults, factor, _ = self.seasoning
        return factor or (self.size / (self.size + defaults) if defaults else 1.0)

    @property
    def notionals(self) -> Float[Array, " names"] | None:
        """The model's weights, or else those of its spreads. None where the names are equal."""
        return (
            self.weights
            if self.weights is not None or self.spreads is None
            else self.spreads.weights
        )

    @property
    def shares(self) -> Float[Array, " names"]:
        """Each name's share of the notional that is left."""
        given = self.notionals
        return jnp.full(self.size, 1 / self.size) if given is None else given / given.sum()

    @property
    def has_weights(self) -> bool:
        return self.notionals is not None

    def mean(self, figures: Float[Array, "rows *shape"]) -> Float[Array, "*shape"]:
        """The notional-weighted mean over names, given a row for each or one row for all."""
        if not self.has_weights or len(figures) == 1:
            return figures.mean(0)
        return jnp.tensordot(self.shares, figures, 1)

    def of_name(
        self, row: Int[ArrayLike, ""], cumulative: Float[Array, "rows times"]
    ) -> tuple[Array, Array, Array]:
        """The name's cumulative hazard at each time, its severity and its `jump_to_default`."""
        curve, severity = (x[row] if len(x) > 1 else x[0] for x in (cumulative, self.severity))
        assert self.jump_to_default is not None
        return curve, severity, self.jump_to_default if self.alike else self.jumps[row]

    @property
    def _upfronts(self) -> Float[Array, "..."] | None:
        """The quoted upfronts that give the curves, in a subclass that takes them."""
        return None

    @property
    def has_index_quotes(self) -> bool:
        """Whether, for a product on the pool, the `spreads` are the index's own."""
        return False

    @property
    def is_defined(self) -> bool:
        """Whether the model has curves, and so can price without being calibrated."""
        return any(getattr(self, name) is not None for name in self.sources)

    @property
    def size(self) -> int:
        """The number of names that have not defaulted, or 1 if no field states a number."""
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
        """The loss given default, 1 less the recovery: one row for all names, or one each."""
        return jnp.atleast_1d(1 - self.mean_recovery)

    @property
    def mean_recovery(self) -> Float[Array, "..."]:
        """The `recovery`, or else the mean of the law of `recovery_levels`."""
        if self.recovery is not None:
            return self.recovery
        assert self.recovery_levels is not None and self.recovery_chances is not None
        return self.recovery_levels @ self.recovery_chances / self.recovery_chances.sum()

    def without_jumps(self) -> Self:
        return eqx.tree_at(lambda pool: pool.jump_to_default, self, replace_fn=jnp.zeros_like)

    @property
    def jumps(self) -> Float[Array, " names"]:
        """Each name's chance of a default now. A single number applies to the first name alone."""
        assert self.jump_to_default is not None
        if self.jump_to_default.ndim:
            return self.jump_to_default
        return self.jump_to_default * (np.arange(self.size) == 0)

    def default_chances(
        self, cumulative: Float[Array, "rows times"]
    ) -> Float[Array, "names times"]:
        """The chance that each name has defaulted by each time, by its hazard or by a jump now."""
        chance = -jnp.expm1(-cumulative)
        return chance + self.jumps[:, None] * (1 - chance)
