"""Survival and default, given the ages of the common jumps.

The names and the parties are then independent and affine. A jump of age a scales a name's survival
over a further lag u by E[exp(-c·Y·b(a + u))], which for exponential sizes Y is 1/(1 + c·b(a + u)).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcred.models.counterparty.dynamics import affine
from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.obligor import Intensity

#: The years from each common jump to each time.
Ages = Float[Array, "jumps times paths"]


def name_survival(
    name: Intensity,
    common_rate: Float[Array, ""],
    lags: Float[Array, " lags"],
    times: Float[Array, " times"],
    ages: Ages,
    weights: Float[Array, "#lags #times"],
    keep: Callable[[Array], Array],
) -> Float[Array, "jumps+1 ... times paths"]:
    """One name's chance of surviving from today to each lag past each time, times `weights`.

    It is conditional on the common jumps before the time, and averaged over later ones. The first
    axis counts the jumps: none, the first of `ages`, the first two, and so on. `keep` is applied to
    each (lags, times·paths) array before it is stored, for instance to sum over the lags.
    """
    lags = lags[:, None]
    to_come = affine.jump_integral(name, lags, name.common_jump)
    no_jump = affine.log_survival(name, times + lags, None) - common_rate * to_come
    # 1/(1 + c·b(age + lag)) is a ratio of two linear functions of b(age).
    loadings = affine.loading(name, lags)
    bend, fresh = name.volatility**2 * loadings / 2, 1 + name.common_jump * loadings
    slope = fresh * bend + name.common_jump * affine.loading_slope(name, loadings)

    @jax.checkpoint
    def add_jump(survival: Array, age_loading: Array) -> tuple[Array, Array]:
        factor = (1 + bend * age_loading) / (fresh + slope * age_loading)
        if name.jump_shape is not None:
            factor = jnp.exp(affine.log_transform(name, 1 / factor - 1))
        survival *= factor
        return survival, keep(survival)

    survival = jnp.repeat(weights * jnp.exp(no_jump), ages.shape[2], 1)
    _, later = lax.scan(add_jump, survival, affine.loading(name, ages.reshape(len(ages), -1)))
    kept = jnp.concatenate([keep(survival)[None], later])
    return kept.reshape(*kept.shape[:-1], *ages.shape[1:])


def party_densities(
    model: JumpIntensities, times: Float[Array, " times"], ages: Ages, shift: Shift | None
) -> Float[Array, "2 jumps+1 times paths"]:
    """The density of each party's default while the other lives, after each number of jumps.

    The investor comes first, and then the counterparty.
    """
    parties = model.parties()
    both_live, hazards = affine.no_jump_densities(parties, times, shift)
    factors, rises = affine.common_jump_effect(parties, model.further_chances(), ages)
    so_far = jnp.tri(len(ages) + 1, len(ages), -1)
    alive = jnp.exp(both_live[:, None] + jnp.einsum("nj,jtp->ntp", so_far, jnp.log(factors)))
    return alive * (hazards.T[:, None, :, None] + jnp.einsum("nj,ajtp->antp", so_far, rises))
