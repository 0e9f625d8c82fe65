"""The one set of leg formulas: defaults fall at mid-period, and accrued premium is paid."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.schedule import Schedule


class Legs(NamedTuple):
    """The legs of a credit swap, per unit of its notional."""

    protection: Float[Array, "..."]
    annuity: Float[Array, "..."]  # the premium leg per unit of running spread
    expected_loss: Float[Array, "..."]  # to the maturity, undiscounted


class LegWeights(NamedTuple):
    """Each leg as weights on the loss, or on the outstanding notional, at each schedule time."""

    protection: Float[Array, "... times"]
    annuity: Float[Array, "... times"]
    expected_loss: Float[Array, "... times"]

    def legs(self, loss: Float[Array, "... times"], outstanding: Float[Array, "... times"]) -> Legs:
        """The legs, from the expected loss and outstanding notional at each schedule time."""
        return Legs(
            (self.protection * loss).sum(-1),
            (self.annuity * outstanding).sum(-1),
            (self.expected_loss * loss).sum(-1),
        )


def leg_weights(
    schedule: Schedule, discounting: DiscountCurve, *, accrued: bool = True
) -> LegWeights:
    """The weights of the legs, which are linear in the loss and the outstanding notional.

    With `accrued`, the annuity includes half a period's premium on the notional lost in each
    period.
    """
    times, accruals = jnp.asarray(schedule.times, float), jnp.asarray(schedule.accruals, float)
    at_middle = discounting.discount((times[1:] + times[:-1]) / 2)

    def on_changes(weights: Float[Array, " periods"]) -> Float[Array, " times"]:
        """Weights on a figure's change over each period, as weights on its value at each time."""
        return -jnp.diff(jnp.pad(weights, 1))

    annuity = jnp.pad(accruals * discounting.discount(times[1:]), (1, 0))
    if accrued:
        annuity -= on_changes(accruals / 2 * at_middle)
    return LegWeights(on_changes(at_middle), annuity, on_changes(jnp.ones_like(accruals)))


def tranche_state(
    loss: ArrayLike, recovered: ArrayLike, attachment: ArrayLike, detachment: ArrayLike
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A tranche's loss and outstanding notional, as fractions of its own size.

    The pool's `loss` eats it from the bottom and the pool's `recovered` amount from the top.
    """
    width = jnp.subtract(detachment, attachment)
    is_bottom, is_top = jnp.asarray(attachment) <= 0, jnp.asarray(detachment) >= 1
    # A strike at 0 or 1 can only move inward, and so away from a loss that stands on it.
    lost = _share(
        jnp.subtract(loss, attachment) / width,
        (is_bottom, loss / width),
        (is_top, jnp.subtract(loss, 1) / width),
    )
    repaid = _share((jnp.add(recovered, detachment) - 1) / width, (is_top, recovered / width))
    return lost, 1 - lost - repaid


def _share(
    x: Array, at_0: tuple[ArrayLike, ArrayLike], at_1: tuple[ArrayLike, ArrayLike] = (False, 0.0)
) -> Array:
    """x clipped to [0, 1], with a chosen slope where it lies on either kink.

    A whole number of defaults often lands exactly on a strike, where rounding would pick one side
    of the kink. The slope there is the mean of both sides, as a central bump finds it, unless the
    strike can move only one way. `at_0` and `at_1` are each a pair: whether that is so at this
    kink, and the share's distance from the kink, whose slope is then used.
    """
    tie = 100 * jnp.finfo(x.dtype).eps
    clipped = jnp.where(jnp.abs(x) < tie, jnp.where(*at_0, x / 2), jnp.clip(x, 0, 1))
    return jnp.where(jnp.abs(x - 1) < tie, 1 + jnp.where(*at_1, (x - 1) / 2), clipped)
