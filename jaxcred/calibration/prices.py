"""Fit any model's parameters to given prices, through `price` and so through its simulation."""

import warnings
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.free import Free
from jaxcred.calibration.least_squares import NOISE_BAND, Targets, least_squares
from jaxcred.core.fields import Numbers, OptionalNumbers, checked, number
from jaxcred.core.node import Node
from jaxcred.core.result import Result
from jaxcred.engine.model import Model
from jaxcred.engine.resolve import resolve
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.products.base import Book, Product

_MAX_STEPS = 40
_DEFAULT_TOLERANCE = 1e-6


def _as_products(products: Sequence[Product]) -> Sequence[Product]:
    """A list of single products."""
    return Book(products).trades


class Prices(Node):
    """Observed values of some products, to fit a model to.

    Attributes:
        products: The products.
        values: Their values, as `price` would give them. A quote at par has the value 0.
        uncertainty: How far each may be off, such as half its bid-ask. It weights the fit, and is
            the tolerance where `calibrate` is given none. Without either, that is 1e-6. With no
            uncertainty, all prices weigh the same.

    Examples:
        >>> index, market = jc.Index(maturity=5.0, running=0.012), jc.Market(rate=0.03)
        >>> at_par = jc.Prices([index], [0.0])
        >>> fit = jc.calibrate(jc.Hazard(hazard=0.01), at_par, market, free=["hazard"])
        >>> print(f"{fit.model.hazard:.3f}")
        0.020
    """

    kind: ClassVar[str] = "prices"
    products: Sequence[Product] = checked(_as_products, static=False, kw_only=False)
    values: Numbers = number(measure="in the products' notional", ndim=(1,), kw_only=False)
    uncertainty: OptionalNumbers = number(
        measure="in the same unit", default=None, above=0, ndim=(0, 1)
    )

    def check(self) -> None:
        for name, column in (("values", self.values), ("uncertainty", self.uncertainty)):
            if column is not None and column.ndim and len(column) != len(self.products):
                raise InputError(
                    f"has {len(column)} entries for {len(self.products)} products. Give one each.",
                    key=name,
                )


def fit_prices(model: Model, prices: Prices, market: Market, options: FitOptions) -> Fit:
    """Fit the `free` parameters to prices, by least squares on fixed random numbers.

    The search stops once a step is lost in the simulation's noise. The fit has converged if every
    price is within its tolerance plus `NOISE_BAND` standard errors.
    """
    free = Free(model, options.free or ())
    book, target = Book(prices.products), np.asarray(prices.values)
    given = options.tolerance or prices.uncertainty
    allowed = np.broadcast_to(_DEFAULT_TOLERANCE if given is None else given, target.shape)
    stated = allowed if prices.uncertainty is None else np.asarray(prices.uncertainty)

    def scales(start: Result) -> Float[np.ndarray, " prices"]:
        # The noise at the start says little of that at the fit: a price that no path has yet
        # touched would take all the weight. So prices with no stated uncertainty weigh the same.
        return np.hypot(stated, start.stderr.max() if prices.uncertainty is None else start.stderr)

    best = least_squares(
        free,
        lambda moved: resolve(moved, book, market, options.method),
        Targets("trades", target, scales),
        market,
        options.key,
        max_move=1.0,
        max_steps=_MAX_STEPS,
        stop_in_noise=True,
    )
    fitted, values, settled = free.build(best.point), best.figures, best.settled
    errors = values.value - target
    parameters, unidentified = _uncertainty(free, best.point, best.slopes)
    if unidentified:
        warnings.warn(
            f"These prices do not identify {', '.join(unidentified)}: other values fit as well. "
            "Fix them, or add prices that depend on them.",
            JaxcredWarning,
            stacklevel=4,
        )
    relative_miss = np.abs(errors) / (allowed + NOISE_BAND * values.stderr)
    worst = int(np.argmax(relative_miss))
    message = (
        ""
        if relative_miss[worst] <= 1
        else (
            f"The {'best fit found' if settled else f'fit after {_MAX_STEPS} steps'} misses "
            f"{int((relative_miss > 1).sum())} of {len(target)} prices. The worst is item {worst} "
            f"(from 0), by {errors[worst]:.3g} against a tolerance of {allowed[worst]:.3g}."
        )
    )
    details = {"values": values, "unidentified": unidentified}
    return Fit(fitted, errors, not message, message, parameters, details)


def _uncertainty(
    free: Free, point: Float[Array, " parameters"], slopes: Float[np.ndarray, "prices parameters"]
) -> tuple[dict[str, Result], list[str]]:
    """The fitted parameters with their standard errors, and the names of the unidentified ones.

    `slopes` is the Jacobian J of the scaled misses at the unconstrained `point`, whose covariance
    is then the inverse of JᵀJ. A parameter is unidentified if its unconstrained standard deviation
    is above log 2: a positive one could then move by a factor of two unnoticed.
    """
    _, singular_values, directions = np.linalg.svd(slopes)
    singular_values = np.pad(singular_values, (0, len(point) - len(singular_values)))
    deviations = jnp.sqrt((directions**2 / (singular_values[:, None] ** 2 + 1e-12)).sum(0))
    values, errors = jax.jvp(free.values, (point,), (deviations,))
    unidentified = [name for name, x in free.split(deviations).items() if (x > np.log(2)).any()]
    return {name: Result(values[name], jnp.abs(errors[name])) for name in free.names}, unidentified
