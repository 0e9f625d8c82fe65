"""Fit any model's parameters to given prices, through `price` and so through its simulation."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.free import Free
from jaxcred.core.fields import Numbers, OptionalNumbers, checked, number
from jaxcred.core.node import Node
from jaxcred.core.result import Result
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Model
from jaxcred.engine.price import run_pricer, sample_means
from jaxcred.engine.pricers import Pricer, Sampler
from jaxcred.engine.resolve import resolve
from jaxcred.engine.summary import check_output
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.optimise import Trial, descend
from jaxcred.numerics.replicas import map_replicas
from jaxcred.products.base import Book, Product

_MAX_STEPS = 40
_DEFAULT_TOLERANCE = 1e-6
#: How many standard errors a simulated price may miss by.
_NOISE_BAND = 4.0


class Prices(Node):
    """Observed values of some products, to fit a model to.

    Attributes:
        products: The products.
        values: Their values, as `price` would give them. A quote at par has the value 0.
        uncertainty: How far each may be off, such as half its bid-ask. It weights the fit, and is
            the tolerance where `calibrate` is given none. Without either, that is 1e-6.
    """

    kind: ClassVar[str] = "prices"
    products: Sequence[Product] = checked(lambda x: Book(x).trades, static=False, kw_only=False)
    values: Numbers = number(ndim=(1,), kw_only=False)
    uncertainty: OptionalNumbers = number(default=None, above=0, ndim=(0, 1))

    def check(self) -> None:
        for name, column in (("values", self.values), ("uncertainty", self.uncertainty)):
            if column is not None and column.ndim and len(column) != len(self.products):
                raise InputError(
                    f"has {len(column)} entries for {len(self.products)} products. Give one each.",
                    key=name,
                )


def fit_prices(model: Model, prices: Prices, market: Market, options: FitOptions) -> Fit:
    """Least squares on fixed random numbers, until a step is lost in the noise."""
    free = Free(model, options.free or ())
    book, target = Book(prices.products), np.asarray(prices.values)
    given = options.tolerance or prices.uncertainty
    allowed = np.broadcast_to(_DEFAULT_TOLERANCE if given is None else given, target.shape)
    stated = allowed if prices.uncertainty is None else np.asarray(prices.uncertainty)

    # Each model is resolved afresh: a step size or a nested fit may follow its parameters.
    def run_at(point: Array) -> tuple[Result, list[Alert]]:
        moved = free.build(point)
        result, alerts = run_pricer(
            resolve(moved, book, market, options.method), moved, market, options.key
        )
        return result.details["trades"], alerts

    def trial(point: Array, now: Result, alerts: list[Alert]) -> Trial:
        @functools.cache
        def slopes() -> np.ndarray:
            pricer = resolve(free.build(point), book, market, options.method)
            return _jacobian(pricer, free, point, market, options.key) / scale[:, None]

        refused = any(alert.fatal and alert.active for alert in alerts)
        misfit = np.where(refused, np.nan, (now.value - target) / scale)
        return Trial(
            point, misfit, np.maximum(0.2 * now.stderr / scale, 1e-4), slopes, (now, alerts)
        )

    now, alerts = run_at(free.start())
    check_output(now, [alert for alert in alerts if alert.fatal], None)
    scale = np.hypot(stated, now.stderr)
    best, settled = descend(
        lambda point: trial(point, *run_at(point)),
        trial(free.start(), now, alerts),
        max_move=1.0,
        max_steps=_MAX_STEPS,
    )
    now, alerts = best.found
    fitted, now = free.build(best.point), check_output(now, alerts, None)
    errors = now.value - target
    parameters, unidentified = _uncertainty(free, best.point, best.slopes())
    if unidentified:
        warnings.warn(
            f"These prices do not identify {', '.join(unidentified)}: other values fit as well. "
            "Fix them, or add prices that depend on them.",
            JaxcredWarning,
            stacklevel=4,
        )
    excess = np.abs(errors) / (allowed + _NOISE_BAND * now.stderr)
    worst = int(np.argmax(excess))
    message = (
        ""
        if excess[worst] <= 1
        else (
            f"The {'best fit' if settled else f'fit after {_MAX_STEPS} steps'} misses "
            f"{int((excess > 1).sum())} of {len(target)} prices. The worst is item {worst} "
            f"(from 0), by {errors[worst]:.3g} against a tolerance of {allowed[worst]:.3g}."
        )
    )
    details = {"values": now, "unidentified": unidentified}
    return Fit(fitted, errors, not message, message, parameters, details)


def _trades(pricer: Pricer, figures: Any) -> Float[Array, " trades"]:
    return (figures | pricer.derive(figures))["trades"]


def _replica_jacobian(pricer: Sampler, free: Free, point: Array, market: Market, key: Any) -> Array:
    def values(point: Array) -> Array:
        return _trades(pricer, sample_means(pricer, pricer.prepare(free.build(point), market), key))

    return jax.jacfwd(values)(point)


@eqx.filter_jit
def _exact_jacobian(pricer: Any, free: Free, point: Array, market: Market) -> Array:
    return jax.jacfwd(lambda x: _trades(pricer, pricer.figures(free.build(x), market)))(point)


def _jacobian(
    pricer: Pricer, free: Free, point: Array, market: Market, key: PRNGKeyArray
) -> Float[np.ndarray, "trades parameters"]:
    if not isinstance(pricer, Sampler):
        return np.asarray(check_output(_exact_jacobian(pricer, free, point, market), [], None))
    keys, args = replica_keys(key, pricer.layout.replicas), (pricer, free, point, market)
    slopes = map_replicas(_replica_jacobian, args, keys, pricer.layout, "Calibrating")
    return np.asarray(check_output(slopes.mean(0), [], None))


def _uncertainty(
    free: Free, point: Array, slopes: np.ndarray
) -> tuple[dict[str, Result], list[str]]:
    """Standard errors, and the parameters that could move by a factor of two unnoticed."""
    _, strengths, directions = np.linalg.svd(slopes)
    strengths = np.pad(strengths, (0, len(point) - len(strengths)))
    spread = jnp.sqrt((directions**2 / (strengths[:, None] ** 2 + 1e-12)).sum(0))
    values, errors = jax.jvp(free.values, (point,), (spread,))
    vague = [name for name, x in free.split(spread).items() if (x > np.log(2)).any()]
    return {name: Result(values[name], jnp.abs(errors[name])) for name in free.names}, vague
