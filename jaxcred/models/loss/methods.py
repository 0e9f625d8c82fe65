"""The methods of the loss models, beside `Exact`."""

import dataclasses
from typing import ClassVar, Self

from jaxcred.core.fields import count
from jaxcred.engine.model import Method, MonteCarlo


class Particles(MonteCarlo):
    """Interacting particles on a time grid, by default of 50 steps a year.

    The count has its exact law at any step size and any intensity.
    """

    kind: ClassVar[str] = "particles"
    order: ClassVar[float] = 2.0


class Events(MonteCarlo):
    """Interacting particles with exact default times, by thinning. For gentle intensities only.

    The factor moves on a grid, by default of 50 steps a year. This method gives no Greeks.
    """

    kind: ClassVar[str] = "events"


class Lattice(Method):
    """The joint law of the count and the factor, from the Fokker-Planck equation. It has no noise.

    Attributes:
        steps_per_year: The fewest time steps a year.
        nodes: The size of the grid of a factor that diffuses.
    """

    kind: ClassVar[str] = "lattice"
    steps_per_year: int = count(default=40, at_most=100_000)
    nodes: int = count(default=48, at_least=12, at_most=100_000)
    order: ClassVar[float] = 2.0
    refinement: ClassVar[int] = 2

    def refined(self, steps_per_year: float) -> Self:
        return dataclasses.replace(super().refined(steps_per_year), nodes=2 * self.nodes)
