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
    """A loss to second order at a point. `curvature` is called only if a step starts there."""

    value: Float[Array, ""]
    gradient: Vector
    curvature: Callable[[], Float[Array, "parameters parameters"]]


class Minimum(NamedTuple):
    """The last point that `minimise` evaluated, and whether its gradient met the tolerance."""

    point: Vector
    loss: Float[Array, ""]
    gradient: Vector
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


#: The next point, the optimiser's state, the last point evaluated, and whether the step moved.
_Carry = tuple[Vector, optax.OptState, Minimum, Array]


def levenberg_marquardt(max_move: float) -> optax.GradientTransformationExtraArgs:
    """The Optax transformation from a gradient to a damped Newton step.

    `update` takes the `curvature` matrix, and the `damping` as a share of that matrix's largest
    diagonal entry. The step is scaled down so that no entry exceeds `max_move`.
    """

    def update(
        gradient: Vector,
        state: optax.OptState,
        point: Vector | None = None,
        *,
        curvature: Array,
        damping: float,
        **_: object,
    ) -> tuple[Vector, optax.OptState]:
        ridge = damping * jnp.diag(curvature).max() + 1e-300
        move = -solve_scaled(curvature + ridge * jnp.eye(len(gradient)), gradient)
        return move * jnp.minimum(1.0, max_move / jnp.abs(move).max()), state

    return optax.GradientTransformationExtraArgs(lambda _: (), update)


def _newton(max_move: float) -> optax.GradientTransformationExtraArgs:
    """Newton's method with a backtracking line search. `update` takes a function as `curvature`."""
    direction = levenberg_marquardt(max_move)
    # The slack lets the last steps through, where the fall in the loss is below its rounding.
    search = optax.scale_by_backtracking_linesearch(
        30, decrease_factor=0.5, increase_factor=jnp.inf, atol=1e-11
    )

    def update(
        gradient: Vector,
        state: optax.OptState,
        point: Vector,
        curvature: Callable[[], Array],
        **extra: object,
    ) -> tuple[Vector, optax.OptState]:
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

    def near(
        point: Vector, state: optax.OptState
    ) -> tuple[Array, Vector, dict[str, Callable[[], Array]]]:
        if expand is None:
            value, gradient = optax.value_and_grad_from_state(loss)(point, state=state)
            return value, gradient, {}
        value, gradient, curvature = expand(point)
        return value, gradient, {"curvature": curvature}

    def converged(gradient: Vector) -> Bool[Array, ""]:
        return (jnp.abs(gradient) <= tolerance).all()

    def unfinished(carry: _Carry) -> Bool[Array, ""]:
        _, _, best, moved = carry
        return ~best.converged & (best.steps < max_steps) & moved

    def iterate(carry: _Carry) -> _Carry:
        point, state, best, _ = carry
        value, gradient, extra = near(point, state)
        done = converged(gradient)

        def advance() -> tuple[Vector, optax.OptState]:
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
    """A least-squares problem at one point.

    `misfit` holds the residuals, which are NaN if the point is unusable. `slopes()` is their
    Jacobian.
    """

    point: Vector
    misfit: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"] | float  # a smaller change in the misfit is not significant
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
    """Levenberg-Marquardt on the host, from the trial `best`, for misfits that are simulated.

    Those can be step functions of the point, on which no line search works. A step is instead kept
    if the squared misfit falls. `attempt` evaluates a point.

    Returns the best trial, and whether it converged within `max_steps`. It has converged once a
    step would move each misfit by no more than its noise, or is predicted to remove less than the
    share `tolerance` of the squared misfit.

    Where misfits stay large at the optimum, Gauss-Newton's last steps are slow, since it leaves out
    Σ misfit·(its Hessian). If `is_smooth`, that term is learnt from how the Jacobian changes.
    """
    optimiser, damping, slopes = levenberg_marquardt(max_move), 1e-3, best.slopes()
    second_order = np.zeros((len(best.point), len(best.point)))
    for step in range(max_steps):
        announce(f"Calibrating, step {step + 1}")
        misfit, curvature = best.misfit, slopes.T @ slopes
        used = (
            second_order * (np.linalg.eigvalsh(curvature + second_order)[0] > 0)
            if is_smooth
            else second_order
        )
        move, _ = optimiser.update(
            slopes.T @ misfit, (), curvature=curvature + used, damping=damping
        )
        change = slopes @ move
        predicted_fall = (
            misfit @ misfit - (misfit + change) @ (misfit + change) - move @ used @ move
        )
        if (np.abs(change) <= best.noise).all() or not predicted_fall > tolerance * (
            misfit @ misfit
        ) + 1e-12:
            return best, True
        trial = attempt(optax.apply_updates(best.point, move))
        if is_smooth and abs(trial.misfit @ trial.misfit / (misfit @ misfit) - 1) < _NEAR:
            second_order = _secant_update(second_order, np.asarray(move), best, trial)
        if trial.misfit @ trial.misfit < misfit @ misfit and np.isfinite(trial.slopes()).all():
            best, slopes, damping = trial, trial.slopes(), damping / 10
        else:
            damping = max(10 * damping, 1e-3)
    return best, False


def _secant_update(
    second_order: np.ndarray, move: np.ndarray, before: Trial, after: Trial
) -> np.ndarray:
    """A secant update of Σ misfit·(its Hessian), by Dennis, Gay and Welsch (1981)."""
    old, new = np.asarray(before.slopes()), np.asarray(after.slopes())
    wanted, gradient_change = (
        (new - old).T @ after.misfit,
        new.T @ after.misfit - old.T @ before.misfit,
    )
    if not (along := gradient_change @ move) > 0:
        return second_order
    gap = wanted - second_order @ move
    outer = np.outer(gap, gradient_change)
    return (
        second_order
        + (outer + outer.T) / along
        - (gap @ move) * np.outer(gradient_change, gradient_change) / along**2
    )
