"""One obligor, or a pool of like ones, and the intensity of its default."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core import fields
from jaxcred.core.fields import Numbers, OptionalNumbers, number
from jaxcred.core.implied import Usual, WithRecovery
from jaxcred.core.ranges import Range
from jaxcred.errors import InputError
from jaxcred.products.portfolio import common_length
from jaxcred.runtime.tracing import is_traced

MAX_NAMES = 10_000


_RATE_HINT = "It is a decimal, per year: 0.02 is 200bp."


class _Elasticity(Range):
    """Turns a plain 1/2 into None: closed forms hold there, but have no slope in the elasticity."""

    def __call__(self, value: object, per_unit: float = 1.0) -> Any:
        array = super().__call__(value, per_unit)
        return None if not is_traced(value) and (np.asarray(value) == 0.5).all() else array


_ELASTICITY = _Elasticity(at_least=0.5, at_most=1, ndim=(0, 1))


def _as_label(value: object) -> str:
    """A name's label."""
    if not isinstance(value, str):
        raise InputError(f"is {value!r}. Give a name from the spreads, as text.")
    return value


class Obligor(WithRecovery):
    """The default intensity ξ and the recovery of the names, the investor or the counterparty.

        dξ = (drift - reversion·ξ) dt + volatility·ξ^elasticity dW + common jumps + own jumps

    For the names, each parameter is one number or a list. Where the obligor has a curve in the
    model's `spreads`, `initial` and `drift` may be left out. They are then as high as they can be
    with the mean of ξ under the curve's hazard.

    Attributes:
        name: For a party, its row of the model's `spreads`. By default, any row labelled
            "investor" or "counterparty".
        count: How many names there are. A list among the parameters implies it.
        initial: The intensity ξ today.
        drift: α. Without jumps, ξ reverts to drift / reversion.
        reversion: κ, the speed of mean reversion.
        volatility: σ, the size of the diffusion.
        elasticity: ρ, from 1/2 to 1. The default of 1/2 is stored as None, and has no Greek.
        common_jump: The mean rise of ξ at each of the model's common jumps.
        own_jump: The mean rise of ξ at a jump of its own.
        own_rate: How many jumps of its own it has a year.
        jump_shape: The shape k of a gamma law for the sizes of all its jumps, whose variance is
            then their squared mean over k. None is the exponential law. It has no Greek.
        recovery: The share of a claim that is paid on default. Unless you give one, it is that of
            the spreads.
    """

    name: str | None = fields.checked(_as_label, default=None)
    count: int | None = fields.count(default=None, at_most=MAX_NAMES)
    initial: OptionalNumbers = number(
        default=None, at_least=0, at_most=50, measure="per year", ndim=(0, 1), hint=_RATE_HINT
    )
    drift: OptionalNumbers = number(
        default=None,
        at_least=0,
        at_most=50,
        measure="per year squared",
        ndim=(0, 1),
        hint=_RATE_HINT,
    )
    reversion: Numbers = number(at_least=0, at_most=50, ndim=(0, 1), measure="per year")
    volatility: Numbers = number(
        at_least=0,
        at_most=5,
        ndim=(0, 1),
        measure="as a decimal",
        hint="It is a decimal: 0.3 is 30%.",
    )
    elasticity: OptionalNumbers = fields.checked(
        _ELASTICITY, default=None, static=False, accepts=_ELASTICITY.describe("")
    )
    common_jump: Numbers = number(
        default=0.0, at_least=0, at_most=20, measure="per year", ndim=(0, 1), hint=_RATE_HINT
    )
    own_jump: Numbers = number(
        default=0.0, at_least=0, at_most=20, measure="per year", ndim=(0, 1), hint=_RATE_HINT
    )
    own_rate: Numbers = number(
        default=0.0,
        at_least=0,
        at_most=50,
        ndim=(0, 1),
        measure="per year",
        hint="It is the number of jumps a year.",
    )
    jump_shape: float | None = fields.setting(default=None, at_least=0.1, at_most=1000)
    recovery: Numbers = number(
        default=Usual(0.4),
        at_least=0,
        at_most=1,
        ndim=(0, 1),
        measure="as a decimal",
        hint="It is a decimal: 0.4 is 40%.",
    )

    def __post_init__(self) -> None:
        is_implied = self._was_handed_implied
        super().__post_init__()
        self._set_recovery(self.recovery, is_implied=is_implied)

    def check(self) -> None:
        lengths = self.lengths()
        if (names := common_length(lengths) or 1) > MAX_NAMES:
            raise InputError(
                f"has {names:,} entries, above the limit of {MAX_NAMES:,} names. Use fewer.",
                key=next(iter(lengths)),
            )
        if self.jump_shape is not None and self.elasticity is not None:
            raise InputError("needs an elasticity of 0.5. Leave one of them out.", key="jump_shape")

    def lengths(self) -> dict[str, int]:
        """The count, if it is given, and the length of each parameter that is a list."""
        values = {
            field.name: getattr(self, field.name) for field in fields.arguments_of(type(self))
        }
        lists = {key: len(value) for key, value in values.items() if np.ndim(value)}
        return lists if self.count is None else {"count": self.count} | lists

    def intensity(self) -> "Intensity":
        """The dynamics, with one entry for each name, or a single entry if all are alike."""
        values = [getattr(self, name) for name in Intensity._fields]
        shape = jnp.broadcast_shapes((1,), *map(np.shape, values))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), Intensity(*values))


class Intensity(NamedTuple):
    """The parameters of an `Obligor`'s intensity, as arrays of one shape.

    In every formula, obligors are the last axis. An `elasticity` of None is 1/2, and a `jump_shape`
    of None is the exponential law.
    """

    initial: Float[Array, "*obligors"]
    drift: Float[Array, "*obligors"]
    reversion: Float[Array, "*obligors"]
    volatility: Float[Array, "*obligors"]
    common_jump: Float[Array, "*obligors"]
    own_jump: Float[Array, "*obligors"]
    own_rate: Float[Array, "*obligors"]
    elasticity: Float[Array, "*obligors"] | None
    jump_shape: Float[Array, "*obligors"] | None = None

    def row(self, index: int) -> "Intensity":
        return jax.tree.map(lambda x: x[index], self)
