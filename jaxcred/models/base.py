"""What a model family implements, and how the verbs find it.

A family registers its routes, and its versions of `simulate_model` and `fit_model`, in its own
`__init__.py`, which Python runs before any of its classes can be used.
"""

import abc
import datetime
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.numerics.fields import Node, count
from jaxcred.numerics.replicas import Batch, Layout, lay_out
from jaxcred.numerics.tracing import concrete
from jaxcred.products.base import Figures, Product

MAX_PATHS = 1_000_000_000


class Model(Node):
    """The dynamics of defaults or rates."""

    @property
    def trade_date(self) -> datetime.date | None:
        """The date that the model was fitted on, if it holds only for that date."""
        return None


class Method(Node):
    """A way to compute a price."""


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
        return lay_out(self.paths, self.devices, **limits)


class Alert(eqx.Module):
    """A condition that compiled code detects, and that the verb reports once it is outside.

    `message` may show {amount}, or as {label} the entry of `labels` that `amount` indexes. A fatal
    alert raises `InputError`, or under a caller's `jit` turns the figures to NaN. Any other gives a
    `JaxcredWarning`.
    """

    active: Any
    message: str = eqx.field(static=True)
    amount: Any = 0.0
    fatal: bool = eqx.field(static=True, default=False)
    labels: tuple[str, ...] = eqx.field(static=True, default=())

    def report(self) -> None:
        """Raise or warn, if the alert is known on the host to be active."""
        if not concrete(self.active):
            return
        amount = concrete(self.amount)
        label = self.labels[int(amount)] if self.labels and amount is not None else ""
        message = self.message.format(
            amount=np.nan if amount is None else amount.item(), label=label
        )
        if self.fatal:
            raise InputError(message)
        warnings.warn(message, JaxcredWarning, stacklevel=5)


class Pricer(eqx.Module):
    """One product and method, resolved on the host into arrays. Its methods are traced."""

    #: Details that describe the run, and have no derivative.
    diagnostics: ClassVar[tuple[str, ...]] = ()

    def derive(self, figures: Figures) -> Figures:
        """Further figures that are nonlinear in the means, such as ratios."""
        if "protection_leg" in figures and "annuity" in figures:
            return {"par_spread": figures["protection_leg"] / figures["annuity"]}
        return {}

    def alerts(self, figures: Figures) -> list[Alert]:
        """What to warn of or refuse, given all the figures, the unreported ones included."""
        return []


class Formula(Pricer):
    """A deterministic pricer."""

    @abc.abstractmethod
    def figures(self, model: Any, market: Market) -> Figures: ...


class Sampler(Pricer):
    """A simulation. Standard errors come from the spread over its independent replicas."""

    layout: Layout = eqx.field(static=True)

    def prepare(self, model: Any, market: Market) -> Any:
        """The deterministic work that all replicas share."""
        return model, market

    @abc.abstractmethod
    def sample(self, shared: Any, batch: Batch) -> Figures:
        """Means over the batch's paths, whose derivatives are right in expectation.

        For `simulate` these are instead the paths themselves, along the first axis.
        """


class Route(NamedTuple):
    """`resolve(model, product, market, method)` makes the pricer for these types, on the host.

    A method that simulates must list `Book` among its products. For a formula that is optional.
    """

    model: type[Model]
    products: tuple[type[Product], ...]
    method: type[Method]
    resolve: Callable[[Any, Any, Market, Any], Pricer]


_ROUTES: list[Route] = []


def register(*routes: Route) -> None:
    """Add routes. The first that fits a model and a product is their default."""
    _ROUTES.extend(routes)


def routes_of(model: Model) -> list[Route]:
    return [route for route in _ROUTES if isinstance(model, route.model)]


@functools.singledispatch
def simulate_model(
    model: Model, times: Float[np.ndarray, " dates"], market: Market, method: Any
) -> Sampler:
    """A sampler whose `sample` gives arrays of shape (paths, dates, ...). `method` may be None."""
    raise InputError(f"A {model.kind} model has no paths to simulate. Use price.")


@functools.singledispatch
def fit_model(model: Model, data: Any, market: Market, options: Any) -> Any:
    """The `Fit` of a model to its family's own kind of data, given the `FitOptions`."""
    raise InputError(
        f"A {model.kind} model cannot be fitted to {type(data).__name__}. Give Prices."
    )
