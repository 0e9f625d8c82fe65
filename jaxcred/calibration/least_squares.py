"""Least-squares fits of a model's free parameters: to a pricer's figures, or to a closed form."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxcred.calibration.free import Free
from jaxcred.core.result import Result
from jaxcred.engine.alerts import Alert
from jaxcred.engine.price import run_pricer, sample_means
from jaxcred.engine.pricers import Formula, Pricer, Sampler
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
        detail: The name of the detail of the pricer's result that is fitted: a list of figures.
        values: The target of each figure.
        scales: What each miss is divided by, as a function of the figures at the start.
        derived_from: If the detail is not itself a mean over paths, the means that `derive` needs.
    """

    detail: str
    values: Float[np.ndarray, " rows"]
    scales: Callable[[Result], Float[np.ndarray, " rows"]]
    derived_from: tuple[str, ...] = ()


class BestFit(NamedTuple):
    """Where a least-squares search ended."""

    point: Vector  # the unconstrained parameters
    figures: Result  # the fitted detail at that point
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
    """Fit a pricer's figures to `targets`, by Levenberg-Marquardt on fixed random numbers.

    `pricer_of` resolves each model afresh, because a step size or a nested fit may follow its
    parameters. No step moves an unconstrained parameter by more than `max_move`. With
    `stop_in_noise`, the search ends once a step is small beside the standard errors. Only the best
    point's warnings are given.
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
    """The point that minimises the sum of squares of the closed form `misses`. It is traceable.

    The `first` entries of the point are fitted, and then one more is freed at a time. Each stage
    searches from the start and from the best point so far, and keeps the best. So freeing a further
    entry never gives a worse fit, though the sum may have several minima.
    """
    optimiser = levenberg_marquardt(1.0)

    def search(best: tuple[Vector, Array], stage: PyTree) -> tuple[tuple[Vector, Array], None]:
        """One search of the scan. `best` is the best point so far, with its loss.

        `stage` is a mask of the free entries, and whether to begin at `start` and not at `best`.
        """
        is_free, afresh = stage

        def step(state: PyTree) -> PyTree:
            """One damped step, on (point, loss, damping, steps taken, whether to go on)."""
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
    pricer: Pricer,
    free: Free,
    point: Vector,
    rates: RateQuotes,
    names: tuple[str, ...],
    key: PRNGKeyArray | None,
) -> tuple[Figures, Figures]:
    """The Jacobians of the named figures with respect to `point`, and those figures.

    For a `Sampler` they are those of the one replica that `key` draws. A formula takes no key.
    """

    def named(point: Vector) -> tuple[Figures, Figures]:
        model = free.build(point)
        if isinstance(pricer, Sampler):
            assert key is not None
            figures = sample_means(pricer, pricer.prepare(model, rates.curve()), key)
        else:
            assert isinstance(pricer, Formula)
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
    """The slopes of the fitted figures to the unconstrained point, averaged over any replicas."""
    arguments = (pricer, free, point, rates, targets.derived_from or (targets.detail,))
    if isinstance(pricer, Sampler):
        keys = replica_keys(key, pricer.layout.replicas)
        by_replica = map_replicas(_slopes, arguments, keys, pricer.layout, "Calibrating")
        slopes, means = jax.tree.map(lambda x: x.mean(0), by_replica)
    else:
        slopes, means = _exact_slopes(*arguments, None)
    if targets.derived_from:
        return _chain(pricer, targets.detail, slopes, means)
    return slopes[targets.detail]
