"""The two kinds of pricer that a family can supply: a formula, or a simulation."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxcred.engine.alerts import Alert
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures, Product
from jaxcred.runtime.module import Module


class Pricer(Module):
    """One product and method, resolved on the host into arrays. Its methods are traced."""

    #: Details that describe the run, and have no derivative.
    diagnostics: ClassVar[tuple[str, ...]] = ()

    def derive(self, figures: Figures) -> Figures:
        """Further figures that are nonlinear in the means. By default, the par spread."""
        if "protection_leg" in figures and "annuity" in figures:
            return {"par_spread": figures["protection_leg"] / figures["annuity"]}
        return {}

    def alerts(self, figures: Figures) -> list[Alert]:
        """What to warn of or refuse, given all the figures, the unreported ones included."""
        return []

    def steps_per_year(self) -> float | None:
        """How many time steps it takes in a year, on average; None if they cause no bias."""
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Grid))
        return max((x.steps_per_year for x in parts if isinstance(x, Grid)), default=None)

    def without_greeks(self) -> Self:
        """This pricer, less any work that only a derivative needs."""
        return self

    def for_greeks(self, model: Any, market: Market, hedging: bool) -> Self:
        """This pricer, with any further work that its Greeks need, and its `hedge` if `hedging`."""
        return self

    def for_charts(self, model: Any, product: Product) -> Self:
        """This pricer, with any further figures that a report draws: see `engine.charted`."""
        return self

    def hedge(self, figures: Figures, slopes: PyTree) -> Figures:
        """The hedge in the model's quoted instruments, if it has any, under the name "value".

        `slopes` is the value's gradient, shaped like the model. The hedge must be linear in both
        arguments: it is computed for each replica, which gives its standard error.
        """
        return {}

    @property
    def hedge_padding(self) -> int:
        """How many entries at the end of the hedge are padding, for the host to cut off."""
        return 0

    def hedge_alerts(self, hedge: Figures) -> list[Alert]:
        """What to warn of or refuse, given the figures that `hedge` returned."""
        return []


class Formula(Pricer):
    """A deterministic pricer."""

    @abc.abstractmethod
    def figures(self, model: Any, discounting: DiscountCurve) -> Figures:
        """The price, under the name "value", and its details. `derive` may add to them."""

    @classmethod
    def of_one_shape(cls, pricers: Sequence[Self], model: Any) -> list[Self]:
        """These pricers of one model, padded so that one compiled program serves them all.

        Padding changes no price. The result may be passed in again, with other numbers in the
        model.
        """
        return list(pricers)


class Sampler(Pricer):
    """A simulation. Standard errors come from the dispersion of its independent replicas."""

    layout: Layout = eqx.field(static=True)

    def prepare(self, model: Any, discounting: DiscountCurve) -> PyTree:
        """The deterministic work that all replicas share."""
        return model, discounting

    @abc.abstractmethod
    def sample(self, shared: PyTree, batch: Batch) -> Figures:
        """Means over the batch's paths, whose derivatives are right in expectation.

        For `simulate` these are instead the paths themselves, along the first axis.
        """
