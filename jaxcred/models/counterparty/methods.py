"""The methods of the counterparty model."""

from typing import ClassVar, Literal

import numpy as np

from jaxcred.core.fields import choice, count, setting
from jaxcred.engine.model import MAX_PATHS, Method, MonteCarlo
from jaxcred.errors import InputError
from jaxcred.numerics.replicas import Layout

_MAX_STEPS = 20_000
_MAX_NAME_STEPS = 5_000_000


class LargePoolLimit(MonteCarlo):
    """The limit of infinitely many names, with the common jumps left random. It has no time step.

    Names that differ stand for equal shares of the pool. Every elasticity must be 1/2. It warns
    where the pool is too small or too well hedged to be near its limit.

    Attributes:
        paths: Each is one default time of a party, with the ages of the common jumps before it.
        max_jumps: The most common jumps that are summed over. None follows the common rate, or
            under `jit` allows for 2.5 a year. Too few is an error.
    """

    kind: ClassVar[str] = "large-pool"
    paths: int = count(default=32_768, at_least=64, at_most=MAX_PATHS)
    max_jumps: int | None = count(default=None, at_least=2, at_most=8192)


class Simulation(MonteCarlo):
    """A simulation of every name's intensity, for a finite pool or a netting set.

    Attributes:
        steps_per_year: None takes 12, doubled as often as fast intensities need. Under `jit` it
            stays 12, and a model that needs many more gives NaN. For a netting set it starts from
            8, and the first year and the last quarter have at least 12.
        confidence: The quantile of the exposure that is reported as `potential_exposure`.
    """

    kind: ClassVar[str] = "simulation"
    paths: int = count(default=20_000, at_least=64, at_most=MAX_PATHS)
    confidence: float = setting(
        measure="as a decimal", default=0.95, at_least=0.5, below=1, hint="0.95 is 95%."
    )

    def pool_layout(self, names: int, steps: int) -> Layout:
        """Replicas of few enough paths for a gradient to keep every name at every step."""
        if steps > _MAX_STEPS or names * steps > _MAX_NAME_STEPS:
            raise InputError(
                f"gives {steps:,} steps of {names:,} names. The limits are {_MAX_STEPS:,} steps, "
                f"and {_MAX_NAME_STEPS:,} for steps times names. Use fewer.",
                key="steps_per_year",
            )
        return self.layout(largest=int(np.clip(2**22 // (max(steps, 64) * (names + 4)), 2, 4096)))


class Averaged(Method):
    """The paper's formula, in which jumps become a drift. It is not the limit of the model.

    It always warns so. Use it to reproduce the paper.

    Attributes:
        jump_sizes: "independent" is Proposition 6.2. "shared" is equation (49), in which one
            draw sets the size of a name's common jumps and of its own.
        steps_per_year: For the parties' equation, if an elasticity of theirs is not 1/2.
    """

    kind: ClassVar[str] = "averaged"
    jump_sizes: Literal["independent", "shared"] = choice(default="independent")
    steps_per_year: int = count(default=32, at_most=4096)
