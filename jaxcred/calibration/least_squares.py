"""Least-squares fits of a model's free parameters: to a pricer's figures, or to a closed form."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcred.calibration.free import Free
from jaxcred.core.result import Result
from jaxcred.engine.alerts import Alert
from jaxcred.engine.price import run_pricer, sample_means
from jaxcred.engine.pricers import Pricer, Sampler
from jaxcred.engine.summary import check_output
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.optimise import Trial, Vector, descend, levenberg_marquardt
from jaxcred.numerics.replicas import map_replicas
from jaxcred.products.base import Figures
from jaxcred.runtime.programs import compiled

#: How many standard errors a simulated figure may miss by, beyond its tolerance.
NOISE_BAND = 4.0
_MAX_TRACED_STEPS = 300


class Targets(NamedTuple):
    """What a fit aims at.

    Attributes:
        detail: The detail of the pricer's result that is fitted. It is a list.
        values: What it should be.
        scales: The unit of each miss, given the model's figures at the start.
        derived_from: If the detail is not itself a mean over paths, the means that `derive` needs.
    """

    detail: str
    values: Float[np.ndarray, " rows"]
    scales: Callable[[Result], Float[np.ndarray, " rows"]]
    derived_from: tuple[str, ...] = ()


class BestFit(NamedTuple):
    """Where a least-squares search ended."""

    point: Vector
    figures: Result
    slopes: Float[np.ndarray, "rows parameters"]  # of the scaled misses
    settled: bool  # whether the steps died away before their limit


def least_squares(
    free: Free,
    pricer_of: Callable[[Any], Pricer],
    targets: Targets,
    market: Market,
    key: PRNGKeyArray,
    *,
    max_move: float,
    max_steps: int,
    stop_in_noise: bool,
) -> BestFit:
    """Levenberg-Marquardt on fixed random numbers. The best point's warnings are given.

    `pricer_of` resolves each model afresh, because a step size or a nested fit may follow its
    parameters. With `stop_in_noise`, the search ends once a step is small beside the standard
    errors.
    """

    def run_at(point: Vector) -> tuple[Result, list[Alert]]:
        model = free.build(point)
        result, alerts = run_pricer(pricer_of(model), model, market, key)
        return result.details[targets.detail], alerts

    def trial(point: Vector, now: Result, alerts: list[Alert]) -> Trial:
        @functools.cache
        def slopes() -> np.ndarray:
            pricer = pricer_of(free.build(point))
            return (
                np.asarray(_jacobian(pricer, free, point, market.undated(), key, targets))
                / scales[:, None]
            )

        refused = any(alert.fatal and alert.active for alert in alerts)
        misfit = np.where(refused, np.nan, (now.value - targets.values) / scales)
        noise = np.maximum(0.2 * now.stderr / scales, 1e-4) if stop_in_noise else 0.0
        return Trial(point, misfit, noise, slopes, (now, alerts))

    now, alerts = run_at(free.start())
    check_output(now, [alert for alert in alerts if alert.fatal], None)
    scales = targets.scales(now)
    first = trial(free.start(), now, alerts)
    check_output({"the slopes at the start": first.slopes()}, [], None)
    best, settled = descend(
        lambda point: trial(point, *run_at(point)), first, max_move=max_move, max_steps=max_steps
    )
    now, alerts = best.found
    return BestFit(best.point, check_output(now, alerts, None), best.slopes(), settled)


def nested_least_squares(
    misses: Callable[[Vector], Float[Array, " rows"]], start: Vector, first: int
) -> Vector:
    """The least sum of squares of a closed form, under `jit`.

    The `first` entries of the point are fitted, and then one more is freed at a time. Each stage
    searches from the start and from the best point so far, and keeps the best. So freeing a further
    entry never gives a worse fit, though the sum may have several minima.
    """
    optimiser = levenberg_marquardt(1.0)

    def search(best: tuple[Vector, Array], stage: Any) -> tuple[tuple[Vector, Array], None]:
        is_free, afresh = stage

        def step(state: Any) -> Any:
            point, _, damping, steps, _ = state
            slopes, now = jax.jacfwd(lambda x: (misses(x),) * 2, has_aux=True)(point)
            slopes *= is_free
            move, _ = optimiser.update(
                slopes.T @ now, (), curvature=slopes.T @ slopes, damping=damping
            )
            loss, tried = now @ now, (misses(point + move) ** 2).sum()
            promised = loss - ((now + slopes @ move) ** 2).sum()
            falls = tried < loss
            return (
                jnp.where(falls, point + move, point),
                jnp.where(falls, tried, loss),
                jnp.where(falls, jnp.maximum(damping / 10, 1e-16), 10 * damping),
                steps + 1,
                (promised > 1e-12 * loss) & (steps < _MAX_TRACED_STEPS),
            )

        state = jnp.where(afresh, start, best[0]), jnp.inf, 1e-3, 0, True
        point, loss, *_ = lax.while_loop(lambda state: state[-1], step, state)
        return (jnp.where(loss < best[1], point, best[0]), jnp.fmin(loss, best[1])), None

    counts = np.repeat(np.arange(first, len(start) + 1), 2)[1:]
    stages = np.arange(len(start)) < counts[:, None], np.arange(len(counts)) % 2 == 0
    return lax.scan(search, (start, jnp.array(jnp.inf)), stages)[0][0]


def _slopes(
    pricer: Any, free: Free, point: Vector, rates: RateQuotes, names: tuple[str, ...], key: Any
) -> tuple[Figures, Figures]:
    """The slopes of the named figures in the point, and those figures; of one replica, if any."""

    def named(point: Vector) -> tuple[Figures, Figures]:
        model = free.build(point)
        if isinstance(pricer, Sampler):
            figures = sample_means(pricer, pricer.prepare(model, rates.curve()), key)
        else:
            figures = pricer.figures(model, rates.curve())
        figures |= pricer.derive(figures)
        chosen = {name: figures[name] for name in names}
        return chosen, chosen

    return jax.jacfwd(named, has_aux=True)(point)


_exact_slopes = compiled(_slopes)


@compiled
def _chain(pricer: Pricer, detail: str, slopes: Figures, means: Figures) -> Array:
    """The slopes of a derived figure, from those of the means that it is derived from."""
    _, linear = jax.linearize(lambda means: pricer.derive(means)[detail], means)
    return jax.vmap(linear, -1, -1)(slopes)


def _jacobian(
    pricer: Pricer,
    free: Free,
    point: Vector,
    rates: RateQuotes,
    key: PRNGKeyArray,
    targets: Targets,
) -> Float[ArrayLike, "rows parameters"]:
    arguments = (pricer, free, point, rates, targets.derived_from or (targets.detail,))
    if isinstance(pricer, Sampler):
        keys = replica_keys(key, pricer.layout.replicas)
        each = map_replicas(_slopes, arguments, keys, pricer.layout, "Calibrating")
        slopes, means = jax.tree.map(lambda x: x.mean(0), each)
    else:
        slopes, means = _exact_slopes(*arguments, None)
    if targets.derived_from:
        return _chain(pricer, targets.detail, slopes, means)
    return slopes[targets.detail]
