"""The stochastic local intensity model, and the methods for the loss models."""

import datetime
from typing import ClassVar

from jaxcred.models.base import Method, Model, MonteCarlo
from jaxcred.models.loss.factors.base import Factor
from jaxcred.models.loss.local import LocalIntensity
from jaxcred.numerics.fields import count, part


class SLI(Model):
    """Defaults arrive at the rate λ(t, X)·f(Y)/E[f(Y) | X]: a local intensity with a factor Y.

    The count X then has the law of the local-intensity model at every date, whatever the factor
    does. The quotes stay matched, and the factor only changes how the dates depend on each other.

    Attributes:
        local: The local intensity, calibrated or not.
        factor: A `LogOU`, a `CIR`, a `MarkovChain` or your own `Diffusion`.
    """

    kind: ClassVar[str] = "sli"
    local: LocalIntensity = part(LocalIntensity, kw_only=False)
    factor: Factor = part(Factor, kw_only=False)

    @property
    def trade_date(self) -> datetime.date | None:
        return self.local.trade_date


class Particles(MonteCarlo):
    """Interacting particles on a time grid, by default of 50 steps a year.

    The count has its exact law at any step size and any intensity.
    """

    kind: ClassVar[str] = "particles"


class Events(MonteCarlo):
    """Interacting particles with exact default times, by thinning. For gentle intensities only.

    The factor moves on a grid, by default of 50 steps a year. This method gives no Greeks.
    """

    kind: ClassVar[str] = "events"


class Lattice(Method):
    """The joint law of the count and the factor, from the Fokker-Planck equation. It has no noise.

    Attributes:
        steps_per_year: The fewest time steps a year.
        nodes: The size of the grid of a `LogOU` or `CIR` factor.
    """

    kind: ClassVar[str] = "lattice"
    steps_per_year: int = count(default=40, at_most=100_000)
    nodes: int = count(default=48, at_least=12, at_most=100_000)


def parts_of(model: Model) -> tuple[LocalIntensity, Factor | None]:
    if isinstance(model, SLI):
        return model.local, model.factor
    assert isinstance(model, LocalIntensity)
    return model, None
