"""The base classes of models and of methods."""

import dataclasses
import datetime
import math
from typing import Any, ClassVar, Self, TypeVar

from jaxcred.core.fields import count
from jaxcred.core.node import Node
from jaxcred.numerics.replicas import Layout, split_paths

MAX_PATHS = 1_000_000_000


class Model(Node):
    """The dynamics of defaults or rates."""

    @property
    def trade_date(self) -> datetime.date | None:
        """The date that the model was fitted on, if it holds only for that date."""
        return None

    @property
    def _preferred_method(self) -> str | None:
        """The kind of a method that is the default wherever it prices the product."""
        return None


ModelType = TypeVar("ModelType", bound=Model)


class Method(Node):
    """A way to compute a price."""

    #: The weak order: the bias is proportional to the time step to this power.
    order: ClassVar[float] = 1.0
    #: The run that measures the bias takes this many times as many steps.
    refinement: ClassVar[int] = 4

    def refined(self, steps_per_year: float) -> Self:
        """This method with `refinement` times `steps_per_year`, to measure the bias."""
        finer: Any = {"steps_per_year": math.ceil(self.refinement * steps_per_year - 1e-6)}
        return dataclasses.replace(self, **finer)


class Exact(Method):
    """Closed forms and the forward equation: no simulation, and no time step."""

    kind: ClassVar[str] = "exact"


class MonteCarlo(Method):
    """A method that simulates.

    Attributes:
        paths: The total over all replicas and devices. It is rounded up to fill them evenly.
        steps_per_year: The fewest time steps a year. None takes the method's own default.
        devices: How many JAX devices share the paths.
    """

    paths: int = count(default=100_000, at_least=64, at_most=MAX_PATHS)
    steps_per_year: int | None = count(default=None, at_most=1_000_000)
    devices: int = count(default=1, at_most=65_536)

    def layout(self, **limits: int) -> Layout:
        """How the paths are split into replicas. `limits` go to `split_paths`."""
        return split_paths(self.paths, self.devices, **limits)
