"""How far a pool is from its large-pool limit, so that the limit can say where it does not hold.

A finite pool's value is the limit's plus the names' *own risk*, which is the idiosyncratic part.
That risk is taken as normal, with the variance of each name's default and of the moves in its
intensity that other names do not share. The result is rough, and is used only to warn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.models.counterparty.dynamics import affine
from jaxcred.models.counterparty.market_curves.shifts import OnCurves
from jaxcred.models.counterparty.portfolio.resolved import NettingTerms
from jaxcred.numerics.special import mean_decay

#: The limit warns where it misses an adjustment by this share. One that is small beside the other
#: is measured against `_SMALL` of the two together.
_TOLERATED, _SMALL = 0.05, 0.25
#: The correction needs no more than this many paths at each time.
_PATHS = 4


class OwnRisk(NamedTuple):
    """What sets the variance of each name's contract at each time, around its mean intensity."""

    alive: Float[Array, "times #names"]  # the chance of surviving to that time
    variance: Float[Array, "times #names"]  # of the intensity, with no common jump
    per_jump: Float[Array, "times #names"]  # what the size of each common jump adds to that
    survival: Float[Array, "2 times #names lags"]  # to each lag, and minus its slope in ξ

    def variances(
        self, multipliers: Float[Array, "2 #names"], legs: Float[Array, "times 2 #names lags"]
    ) -> Float[Array, "2 times"]:
        """The variance of a contract's value with no common jump, and what each such jump adds.

        Both are means over the names. Divide by their number for the variance of the value per
        name.
        """
        by_leg = jnp.einsum("tgnl,dtnl->dtgn", legs, self.survival)
        value, slope = (multipliers * by_leg).sum(2)
        calm = slope**2 * self.variance + (1 - self.alive) * value**2
        return jnp.maximum(self.alive * jnp.stack([calm, slope**2 * self.per_jump]), 0).mean(2)


def own_risk(
    fitted: OnCurves, lags: Float[Array, " lags"], times: Float[Array, " times"]
) -> OwnRisk:
    """The names' own risk at `times`, with survival to the `lags` beyond them."""
    names, rate, time = fitted.model.names.intensity(), fitted.model.common_rate, times[:, None]
    both = jnp.append(lags, times)[:, None]
    fixed = affine.log_survival(names._replace(initial=0 * names.initial), both, rate)
    loading = affine.loading(names, both)
    alive = jnp.exp(fixed - names.initial * loading)[len(lags) :]
    if fitted.names is not None:
        alive *= jnp.exp(-fitted.names.integral(times).T)

    exponent = names.reversion * time
    left, built = names.initial * jnp.exp(-exponent), time * mean_decay(exponent)
    added = (names.drift + rate * names.common_jump + names.own_rate * names.own_jump) * built
    of_size = 1.0 if names.jump_shape is None else 1 / names.jump_shape
    fading = mean_decay(2 * exponent)
    variance = names.volatility**2 * built * (left + added / 2)
    variance += names.own_rate * time * names.own_jump**2 * (1 + of_size) * fading
    per_jump = names.common_jump**2 * of_size * fading
    fixed, loading = fixed[: len(lags)].T, loading[: len(lags)].T
    survival = jnp.exp(fixed - loading * (left + added)[..., None])
    return OwnRisk(alive, variance, per_jump, jnp.stack([survival, loading * survival]))


def missed_claims(
    terms: NettingTerms,
    values: Float[Array, "jumps times paths"],
    variances: Float[Array, "2 times"],
    weights: Float[Array, "2 jumps times paths"],
) -> Float[Array, "2"]:
    """What the names' own risk adds to the claim on the investor, and to that on the counterparty.

    That risk is normal noise in the pool's `values`, whose unit the result has. `variances` are
    those of the value per name: with no common jump, and what each such jump adds. `weights` turn
    what each party owes into a discounted claim at its default.
    """
    variance = variances[0] + jnp.arange(len(values))[:, None] * variances[1]
    width, few = jnp.sqrt(variance)[..., None] + 1e-30, values[..., :_PATHS]

    def added(value: Array) -> Array:
        """E[max(value + noise, 0)] − max(value, 0), as a parabola of the same peak and area."""
        return 0.4 * width * jnp.maximum(1 - jnp.abs(value) / (1.9 * width), 0) ** 2

    cap = terms.threshold
    more = jnp.stack([added(x) - (0 if cap is None else added(x - cap)) for x in (-few, few)])
    return (more * weights[..., :_PATHS]).sum((1, 2, 3)) * values.shape[-1] / few.shape[-1]


def small_pool_alert(both: Float[Array, "*trades 2 2"], names: int) -> Alert:
    """A warning if the limit misses too large a share of a claim.

    `both` holds the two parties' claims in the limit, and then what the finite pool adds to them.
    """
    claims, missed = both[..., 0, :], both[..., 1, :]
    finite = claims + jnp.maximum(missed, 0)
    scale = jnp.maximum(finite, _SMALL * finite.sum(-1, keepdims=True))
    share = (jnp.abs(missed) / (scale + 1e-30)).max()
    message = (
        f"A pool of {names:,} name{'s' * (names > 1)} is too small or too well hedged for "
        "large-pool, which leaves out the names' own risk. It misses roughly {amount:.0%} of the "
        'CVA or the DVA. Use simulation: kind = "simulation" in [method], or jaxcred.Simulation().'
    )
    return Alert(share > _TOLERATED, message, jnp.minimum(share, 1))
