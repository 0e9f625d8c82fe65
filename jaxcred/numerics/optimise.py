"""Minimisers on Optax: a traced one for smooth losses, and one on the host for simulated ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.core.progress import announce

Vector = Float[Array, " parameters"]


class Expansion(NamedTuple):
    """A loss near a point. The curvature is worked out only if a step is taken from there."""

    value: Float[Array, ""]
    gradient: Vector
    curvature: Callable[[], Float[Array, "parameters parameters"]]


class Minimum(NamedTuple):
    point: Vector
    loss: Float[Array, ""]
    gradient: Vector
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def levenberg_marquardt(max_move: float) -> Any:
    """The Optax transformation from a gradient to a damped Newton step.

    `update` takes the `curvature`, and the `damping` as a share of its largest diagonal entry.
    """

    def update(
        gradient: Vector,
        state: Any,
        point: Any = None,
        *,
        curvature: Array,
        damping: float,
        **_: Any,
    ) -> tuple[Vector, Any]:
        ridge = damping * jnp.diag(curvature).max() + 1e-300
        move = -solve_scaled(curvature + ridge * jnp.eye(len(gradient)), gradient)
        return move * jnp.minimum(1.0, max_move / jnp.abs(move).max()), state

    return optax.GradientTransformationExtraArgs(lambda _: (), update)


def _newton(max_move: float) -> Any:
    direction = levenberg_marquardt(max_move)
    # The slack lets the last steps through, where the fall in the loss is below its rounding.
    search = optax.scale_by_backtracking_linesearch(
        30, decrease_factor=0.5, increase_factor=jnp.inf, atol=1e-11
    )

    def update(gradient: Vector, state: Any, point: Vector, curvature: Any, **extra: Any) -> Any:
        move, _ = direction.update(gradient, (), curvature=curvature(), damping=0.0)
        return search.update(move, state, point, **extra)

    return optax.GradientTransformationExtraArgs(search.init, update)


def solve_scaled(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a positive definite system whose unknowns differ widely in scale."""
    scale = lax.stop_gradient(lax.rsqrt(jnp.maximum(jnp.diag(matrix), 1e-30)))
    return scale * jnp.linalg.solve(matrix * jnp.outer(scale, scale), scale * right)


def minimise(
    loss: Callable[[Vector], Float[Array, ""]],
    start: Vector,
    *,
    tolerance: float | Vector,
    max_steps: int = 200,
    expand: Callable[[Vector], Expansion] | None = None,
    max_move: float = jnp.inf,
) -> Minimum:
    """Minimise `loss` until every entry of its gradient is within `tolerance`.

    The optimiser is L-BFGS. Given `expand`, whose curvature is positive definite (the Hessian, or
    its Gauss-Newton part), it is Newton's method with a line search. That moves no entry by more
    than `max_move` a step.

    This is traceable and never raises: look at `converged`. Differentiate an optimum by the
    implicit function theorem (`lax.custom_root`), not through this loop.
    """
    optimiser = optax.lbfgs() if expand is None else _newton(max_move)

    def near(point: Vector, state: Any) -> tuple[Array, Vector, dict[str, Any]]:
        if expand is None:
            value, gradient = optax.value_and_grad_from_state(loss)(point, state=state)
            return value, gradient, {}
        value, gradient, curvature = expand(point)
        return value, gradient, {"curvature": curvature}

    def converged(gradient: Vector) -> Bool[Array, ""]:
        return (jnp.abs(gradient) <= tolerance).all()

    def unfinished(carry: Any) -> Bool[Array, ""]:
        _, _, best, moved = carry
        return ~best.converged & (best.steps < max_steps) & moved

    def iterate(carry: Any) -> Any:
        point, state, best, _ = carry
        value, gradient, extra = near(point, state)
        done = converged(gradient)

        def advance() -> tuple[Vector, Any]:
            move, new = optimiser.update(
                gradient, state, point, value=value, grad=gradient, value_fn=loss, **extra
            )
            return point + move, new

        onward, state = lax.cond(done, lambda: (point, state), advance)
        moved = jnp.isfinite(onward).all() & (onward != point).any()
        return onward, state, Minimum(point, value, gradient, best.steps + 1, done), moved

    unknown = Minimum(start, jnp.array(jnp.inf), start, jnp.array(-1), jnp.array(False))
    return lax.while_loop(
        unfinished, iterate, (start, optimiser.init(start), unknown, jnp.array(True))
    )[2]


class Trial(NamedTuple):
    """A least-squares problem at one point. `misfit` is NaN if the point is unusable."""

    point: Vector
    misfit: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"] | float  # a change in the misfit that means nothing
    slopes: Callable[[], Float[np.ndarray, "rows parameters"]]
    found: Any  # whatever else the caller wants back


#: A step that changes the squared misfit by less than this share is near the optimum.
_NEAR = 0.02


def descend(
    attempt: Callable[[Vector], Trial],
    best: Trial,
    *,
    max_move: float,
    max_steps: int,
    tolerance: float = 1e-5,
    is_smooth: bool = False,
) -> tuple[Trial, bool]:
    """Levenberg-Marquardt on the host, for misfits that come from a simulation.

    Those can be step functions of the point, on which no line search works. A step is instead kept
    if the misfit falls. The second output is whether the steps died away within `max_steps`:
    that is, whether a step promised less than `tolerance` times the squared misfit.

    Where misfits stay large at the optimum, their own curvature slows the last steps. If they are
    smooth, it is learnt from how their slopes change.
    """
    optimiser, damping, slopes = levenberg_marquardt(max_move), 1e-3, best.slopes()
    bend = np.zeros((len(best.point), len(best.point)))
    for step in range(max_steps):
        announce(f"Calibrating, step {step + 1}")
        now, curvature = best.misfit, slopes.T @ slopes
        used = bend * (np.linalg.eigvalsh(curvature + bend)[0] > 0) if is_smooth else bend
        move, _ = optimiser.update(slopes.T @ now, (), curvature=curvature + used, damping=damping)
        change = slopes @ move
        promised = now @ now - (now + change) @ (now + change) - move @ used @ move
        if (np.abs(change) <= best.noise).all() or not promised > tolerance * (now @ now) + 1e-12:
            return best, True
        trial = attempt(optax.apply_updates(best.point, move))
        if is_smooth and abs(trial.misfit @ trial.misfit / (now @ now) - 1) < _NEAR:
            bend = _learn_bend(bend, np.asarray(move), best, trial)
        if trial.misfit @ trial.misfit < now @ now and np.isfinite(trial.slopes()).all():
            best, slopes, damping = trial, trial.slopes(), damping / 10
        else:
            damping = max(10 * damping, 1e-3)
    return best, False


def _learn_bend(bend: np.ndarray, move: np.ndarray, before: Trial, after: Trial) -> np.ndarray:
    """A secant update of Σ misfit·(its Hessian), by Dennis, Gay and Welsch (1981)."""
    old, new = np.asarray(before.slopes()), np.asarray(after.slopes())
    wanted, turn = (new - old).T @ after.misfit, new.T @ after.misfit - old.T @ before.misfit
    if not (along := turn @ move) > 0:
        return bend
    gap = wanted - bend @ move
    both = np.outer(gap, turn)
    return bend + (both + both.T) / along - (gap @ move) * np.outer(turn, turn) / along**2
