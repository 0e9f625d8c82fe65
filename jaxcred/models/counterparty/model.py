"""Default intensities that revert, diffuse and jump, alone and together."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core import fields
from jaxcred.core.fields import Number, Numbers, OptionalNumbers, number, part
from jaxcred.core.implied import Implied, Usual
from jaxcred.core.node import Node
from jaxcred.core.ranges import Range
from jaxcred.core.tracing import is_traced
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.products.portfolio import common_length

MAX_NAMES = 10_000
#: The recoveries that nobody gave: the default, and those of the spreads that were last fitted.
IMPLIED = Implied()
PARTIES = ("investor", "counterparty")
_RATE_HINT = "It is a decimal, per year: 0.02 is 200bp."


class _Elasticity(Range):
    """Turns a plain 1/2 into None: closed forms hold there, but have no slope in the elasticity."""

    def __call__(self, value: Any, per_unit: float = 1.0) -> Any:
        array = super().__call__(value, per_unit)
        return None if not is_traced(value) and (np.asarray(value) == 0.5).all() else array


_ELASTICITY = _Elasticity(at_least=0.5, at_most=1, ndim=(0, 1))


class Obligor(Node):
    """The default intensity ξ and the recovery of the names, the investor or the counterparty.

        dξ = (drift - reversion·ξ) dt + volatility·ξ^elasticity dW + common jumps + own jumps

    Jump sizes are exponential. For the names, each parameter is one number or a list.

    Attributes:
        count: How many names there are. A list among the parameters implies it.
        initial: The intensity ξ today.
        drift: α. Without jumps, ξ reverts to drift / reversion.
        reversion: κ, the speed of mean reversion.
        volatility: σ, the size of the diffusion.
        elasticity: ρ, from 1/2 to 1. The default of 1/2 is stored as None, and has no Greek.
        common_jump: The mean rise of ξ at each of the model's common jumps.
        own_jump: The mean rise of ξ at a jump of its own.
        own_rate: How many jumps of its own it has a year.
        recovery: The share of a claim that is paid on default. Unless you give one, a fit to
            spreads takes theirs.
    """

    count: int | None = fields.count(default=None, at_most=MAX_NAMES)
    initial: Numbers = number(
        at_least=0, at_most=50, measure="per year", ndim=(0, 1), hint=_RATE_HINT
    )
    drift: Numbers = number(
        at_least=0, at_most=50, measure="per year squared", ndim=(0, 1), hint=_RATE_HINT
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
    recovery: Numbers = number(
        default=Usual(0.4),
        at_least=0,
        at_most=1,
        ndim=(0, 1),
        measure="as a decimal",
        hint="It is a decimal: 0.4 is 40%.",
    )

    def __post_init__(self) -> None:
        was_implied = self.recovery in IMPLIED
        super().__post_init__()
        if was_implied:
            object.__setattr__(self, "recovery", IMPLIED.marked(self.recovery))

    def check(self) -> None:
        lengths = self.lengths()
        if (names := common_length(lengths) or 1) > MAX_NAMES:
            raise InputError(
                f"has {names:,} entries, above the limit of {MAX_NAMES:,} names. Use fewer.",
                key=next(iter(lengths)),
            )

    def lengths(self) -> dict[str, int]:
        """The count, if it is given, and the length of each parameter that is a list."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        lists = {key: len(value) for key, value in values.items() if np.ndim(value)}
        return lists if self.count is None else {"count": self.count} | lists

    def intensity(self) -> "Intensity":
        """The dynamics, with one entry for each name, or a single entry if all are alike."""
        values = [getattr(self, name) for name in Intensity._fields]
        shape = jnp.broadcast_shapes((1,), *map(np.shape, values))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), Intensity(*values))


class Intensity(NamedTuple):
    """Dynamics, as arrays of one shape. In every formula, obligors are the last axis."""

    initial: Float[Array, "*obligors"]
    drift: Float[Array, "*obligors"]
    reversion: Float[Array, "*obligors"]
    volatility: Float[Array, "*obligors"]
    common_jump: Float[Array, "*obligors"]
    own_jump: Float[Array, "*obligors"]
    own_rate: Float[Array, "*obligors"]
    elasticity: Float[Array, "*obligors"] | None

    def row(self, index: int) -> "Intensity":
        return jax.tree.map(lambda x: x[index], self)


class JumpIntensities(Model):
    """A pool of names and two parties, whose intensities all jump at the same Poisson times.

    Given those times, the names are independent of each other and of the parties.

    Attributes:
        names: The reference names.
        investor: The party whose book is valued. Its default gives the DVA.
        counterparty: The other party. Its default gives the CVA.
        common_rate: How many common jumps there are a year.
        jump_correlation: The correlation of the two parties' sizes at a common jump, under the
            symmetric Marshall-Olkin law.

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

    def check(self) -> None:
        for party in PARTIES:
            for key, length in getattr(self, party).lengths().items():
                if key != "count" or length != 1:
                    remedy = "Leave it out" if key == "count" else "Give one number, not a list"
                    raise InputError(f"{remedy}: the {party} is one firm.", key=f"{party}.{key}")

    def parties(self) -> Intensity:
        """The investor's and the counterparty's dynamics, side by side."""
        both = [self.investor.intensity(), self.counterparty.intensity()]
        if any(one.elasticity is not None for one in both):
            half = jnp.full(1, 0.5)
            both = [x._replace(elasticity=half) if x.elasticity is None else x for x in both]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *both)

    def fastest_rate(self, xp: Any = jnp) -> Any:
        """The fastest rate, per year, at which anything changes. A time step must resolve it."""
        rates = [self.common_rate / 2]
        for one in (self.names, self.investor, self.counterparty):
            rise = one.drift + self.common_rate * one.common_jump + one.own_rate * one.own_jump
            pull = one.reversion**2 + 2 * one.volatility**2
            rates += [one.initial, xp.sqrt(rise), xp.sqrt(pull), one.own_rate / 2]
        return xp.max(xp.stack([xp.max(rate) for rate in rates]))
