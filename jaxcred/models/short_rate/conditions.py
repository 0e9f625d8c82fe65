"""Checks that the model has a positive solution that reverts, and that its Greeks are valid."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxcred.engine.alerts import Alert
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.numerics.continuity import JumpGuard, has_jump, held_fixed
from jaxcred.products.rates import MAX_RATE
from jaxcred.runtime.programs import compiled

#: The largest value of the built-in φ², which is 5/4.
_MOST_DELAY_VARIANCE = 1.25


@compiled
def model_alerts(model: AitSahalia, with_reversion: bool = True) -> list[Alert]:
    """Warnings for parameters that break the thesis's conditions.

    The thesis needs positive `inverse` and `nonlinear`, θ > 1 and 1 + ρ > 2θ. Where Feller's test
    gives a positive solution without them, as it does for CIR, there is nothing to warn of.
    """
    inverse, constant, _, nonlinear, drift_power, volatility, power = model.coefficients
    variance = volatility**2 * (1 if model.delay is None else _MOST_DELAY_VARIANCE)
    repelled = (inverse > 0) & ((power > 0) | (2 * inverse >= variance))
    lifted = (constant < 0) & ((power > 0.5) | ((power == 0.5) & (-2 * constant >= variance)))
    stays_positive = repelled | ((inverse == 0) & (lifted | ((constant == 0) & (power >= 1))))
    held_down = (power <= 1) | ((nonlinear > 0) & (1 + drift_power > 2 * power))
    initial = lax.stop_gradient(model.initial)
    high = jnp.maximum(1.0, 20 * initial)
    with_reversion &= not model.shift_to_curve  # which takes any trend out
    alerts = [
        Alert(
            ~stays_positive.all(),
            "The parameters break the conditions for a positive solution: nothing keeps the rate "
            "from zero. Give a positive inverse; or, with none, a negative constant and a "
            "volatility_power above 0.5 (at 0.5, Feller's condition −2·constant ≥ volatility²).",
        ),
        Alert(
            (nonlinear < 0).any(),
            "The parameters break the conditions for a positive solution: with a negative "
            "nonlinear, a high rate explodes in finite time.",
        ),
        Alert(
            (~held_down & (nonlinear >= 0)).any(),
            "The parameters break the conditions for a positive solution with finite moments: a "
            "volatility_power above 1 needs a positive nonlinear, and "
            "1 + drift_power > 2·volatility_power. Rates have a heavy tail, and the schemes are "
            "not proved to converge.",
        ),
        Alert(
            (model.mean_drift(high) > 0).all() & (nonlinear >= 0).all() & with_reversion,
            "The rate does not revert: it still drifts upward at {amount:.0%}, so long yields can "
            "be far too high. Give a negative linear or a positive nonlinear, or fit a history in "
            "which rates both rise and fall.",
            high,
        ),
        Alert(initial > 1, "initial is {amount:.0%}. Rates are decimals: 0.05 is 5%.", initial),
    ]
    if model.generator is not None:
        # The constructor checks this too, but cannot see the numbers under a caller's `jit`.
        negative = (model.generator < 0) & ~jnp.eye(model.regimes, dtype=bool)
        alerts.append(Alert(negative.any(), "A switching rate is negative.", fatal=True))
    return alerts


def jump_guard(model: AitSahalia) -> JumpGuard | None:
    """A guard that refuses derivatives across a jump or a kink in a user's φ, or None.

    Every parameter moves the rate across such a point, and a pathwise derivative would miss that.
    """
    if model.delay_volatility is None:
        return None
    message = "delay_volatility jumps, and Greeks would miss that. Make it continuous."
    fixed = held_fixed(model)
    return JumpGuard.search(lambda order: _jumps(fixed, order), model, message, "delay_volatility")


@compiled
def _jumps(model: AitSahalia, order: int) -> Bool[Array, ""]:
    """Whether φ² jumps (`order` 0) or has a kink (1), from 1/100 to 20 times `initial`."""
    low, high = jnp.log(model.initial / 100), jnp.log(jnp.minimum(20 * model.initial, MAX_RATE))
    return has_jump(lambda log: model.delay_variance(jnp.exp(log)[None]), low, high, 4096, order)
