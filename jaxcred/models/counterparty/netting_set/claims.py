"""From the names' values at one close-out to what each party is owed after collateral.

A name is in one of three states: it defaulted before the last margin call, or within the margin
period, or not at all. Given the intensities the names are independent, so the claim with one name
put in a given state does not depend on that name's own draw. Hence

    Σ_names Σ_states (the state's chance − 1 if it was drawn)·(the claim in that state)

has a mean of 0, and is added to the drawn claim. That removes most of the noise of a rare default,
and all of it where there is one name. Its derivative is also the Greek that flows through the
chances of default, which the drawn claim lacks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.models.counterparty.netting_set.paths import stored
from jaxcred.models.counterparty.netting_set.values import NameTables, evaluate
from jaxcred.numerics.gradients import safe_divide
from jaxcred.products.netting_set import Collateral

PerName = Float[Array, "names paths"]


class Outlook(NamedTuple):
    """The names at one time, on every path."""

    place: PerName  # y, the argument of their polynomials
    chance: PerName  # of having defaulted
    defaulted: Bool[Array, "names paths"]


def held_under(collateral: Collateral | None, *, pro_rata: bool) -> Callable[[Array], Array]:
    """From the value at a margin call to the collateral that the investor then holds.

    With `pro_rata`, its slope is its ratio to that value, leaving aside any independent amount. The
    trades' Euler shares then split it in proportion to their values (Pykhtin and Rosen, 2010).
    """

    def held(value: Array) -> Array:
        if collateral is None:
            return jnp.zeros_like(value)
        if not pro_rata:
            return value - collateral.uncovered(value)
        fixed = lax.stop_gradient(value)
        is_open = collateral.uncovered(jnp.ones((), value.dtype), independent=False) > 0
        left = safe_divide(collateral.uncovered(fixed, independent=False), fixed, is_open)
        return value - collateral.uncovered(fixed) - left * (value - fixed)

    return held


def amounts_owed(
    tables: NameTables,
    call: Outlook,
    closeout: Outlook,
    held: Callable[[Array], Array],
    *,
    whole: bool = False,
) -> tuple[Float[Array, "2 paths"], Float[Array, " paths"]]:
    """On each path: what the investor owes and is owed, and its net claim as it was drawn.

    The first pair includes the module's sum over names and states, so only its mean is meaningful.
    The drawn claim is signed, and after the collateral `held`. Unless `whole`, the derivative
    leaves out a part that is costly and has a mean of 0.
    """
    now = evaluate(tables.at_closeout, closeout.place)
    before = now if tables.at_call is None else evaluate(tables.at_call, call.place)
    payment = 0.0 if tables.on_default is None else tables.on_default[:, None]
    at_call = jnp.where(call.defaulted, 0, before)
    at_closeout = jnp.where(call.defaulted, 0, jnp.where(closeout.defaulted, payment, now))
    value, total = stored(jnp.stack([at_call.sum(0), at_closeout.sum(0)]))

    others, others_value = total - at_closeout, value - at_call
    drawn, gone = total - held(value), others - held(others_value)
    without_name = others - held(others_value + before)
    within, alive = without_name + payment, without_name + now

    def owed(sign: int) -> Array:
        def claim(net: Array) -> Array:
            return jnp.where(sign * net > 0, sign * net, 0)

        def change(first: Array, second: Array) -> Array:
            gap = claim(first) - claim(second)
            return gap if whole else lax.stop_gradient(gap)

        if tables.on_default is None:
            effects = (call.chance - call.defaulted) * change(gone, alive)
        else:
            effects = (call.chance - call.defaulted) * change(gone, within)
            effects += (closeout.chance - closeout.defaulted) * change(within, alive)
        return claim(drawn) + effects.sum(0)

    return jnp.stack([owed(-1), owed(1)]), drawn


def centred(
    weights: Float[Array, "*rows paths"], mean: Array | float
) -> Float[Array, "*rows paths"]:
    """Weights for a sum over paths, corrected by a control variate that has no bias.

    `mean` is the known expectation of each of `weights`. Each loses the mean error of all the
    others, and is divided by the number of paths, so the results add up to `mean`.
    """
    paths = weights.shape[-1]
    others = (weights.sum(-1, keepdims=True) - weights) / (paths - 1)
    return (weights - others + mean) / paths
