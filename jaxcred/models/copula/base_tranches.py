"""Base tranches, from 0 to a strike, by the recursion or in the large-pool limit.

A "column" is one date with one set of loadings. A "side" is 0 for losses, and 1 for recoveries.
"""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.models.copula.defaults import (
    Amounts,
    base_left,
    default_amounts,
    known_amounts,
    loss_so_far,
)
from jaxcred.models.copula.factor import Latent, make_latent
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.recursion import LossGrid, make_loss_grid, shortfall
from jaxcred.models.curves.pool import Pool
from jaxcred.numerics.bivariate import bivariate_normal_cdf
from jaxcred.numerics.roots import find_root
from jaxcred.runtime.module import Module
from jaxcred.runtime.tracing import concrete, is_traced

Strikes = Float[Array, "strikes #columns"]
#: Two checks on the numerical limits: the quadrature nodes that are needed, as a multiple of those
#: allowed, and how far a strike lies beyond the loss grid.
Overruns = Float[Array, " 2"]


class BaseAmounts(NamedTuple):
    """Expected write-downs of base tranches from today, as fractions of the original pool."""

    lost: Float[Array, "strikes columns"]
    repaid: Float[Array, "strikes columns"]  # by recoveries, from the top
    overruns: Overruns


def overrun_alerts(overruns: Overruns) -> list[Alert]:
    return [
        Alert(
            overruns[0] > 1,
            "The integral over the factor wants {amount:.2g} times the nodes that it may use, so "
            "the price is less accurate than usual. Lower the highest loadings.",
            overruns[0],
        ),
        Alert(
            overruns[1] > 0,
            "A strike lies beyond the losses that the recursion tracks. Raise its reach.",
            fatal=True,
        ),
    ]


class BaseTranches(Module):
    """Expected losses and recoveries of the tranches from 0 to some strikes."""

    def amounts(
        self,
        model: Pool,
        cumulative: Float[Array, "rows columns"],
        loading: Float[Array, "#rows #columns"],
        strikes: Strikes,
    ) -> BaseAmounts:
        """The expected loss and repayment of the tranche from 0 to each strike, in each column.

        Each column has its cumulative hazards, loadings and strikes. Strikes are on the original
        pool. Recoveries repay a base tranche once they exceed 1 less its strike.
        """
        latent = make_latent(model, cumulative, loading)
        chances, left = model.default_chances(cumulative), model.outstanding
        # The names that are left are a fresh pool, with lower strikes.
        strikes = base_left(model, strikes) / left

        def capped(side: int, share: Array, caps: Strikes) -> tuple[Array, Array, Overruns]:
            """One side's expected sum, its expected sum up to each cap, and the overruns."""
            amounts = default_amounts(model)[side]
            mean, binds = model.mean(share[:, None] * chances), caps < amounts.max(1).mean()
            part, overruns = self.capped(
                side, model.size, latent, amounts, jnp.where(binds, caps, -1)
            )
            return mean, jnp.where(binds, part, mean), overruns

        _, lost, overruns = capped(0, model.severity, strikes)
        recovered, above, more = capped(1, 1 - model.severity, 1 - strikes)
        overruns = lax.stop_gradient(jnp.maximum(overruns, more))
        return BaseAmounts(left * lost, left * (recovered - above), overruns)

    @abc.abstractmethod
    def capped(
        self, side: int, names: int, latent: Latent, amounts: Amounts, caps: Strikes
    ) -> tuple[Float[Array, "strikes #columns"], Overruns]:
        """E[min(sum, cap)] and the overruns, for the sum of one side's `amounts` over defaults.

        Sums and caps are fractions of the notional that is left. A cap of -1 marks an entry whose
        result is not needed.
        """


class _ByRecursion(BaseTranches):
    """The finite pool: E[min(sum, cap)] = cap - E[(cap - sum)⁺], from the law of the sum."""

    #: For losses and recoveries. None where every cap is 0 or above the largest sum.
    grids: tuple[LossGrid | None, LossGrid | None] = eqx.field(static=True)

    def capped(
        self, side: int, names: int, latent: Latent, amounts: Array, caps: Strikes
    ) -> tuple[Array, Overruns]:
        if (grid := self.grids[side]) is None:
            return jnp.zeros_like(caps), jnp.array([0.0, caps.max() - 1e-12])
        put, limit, node_usage = shortfall(grid, latent, amounts, names * caps)
        return caps - put / names, jnp.array(
            [node_usage, jnp.maximum(names * caps.max() - limit, 0)]
        )


class _ByLargePool(BaseTranches):
    """The limit of many small names, in which the sum equals its mean given the factor."""

    def capped(
        self, side: int, names: int, latent: Latent, amounts: Array, caps: Strikes
    ) -> tuple[Array, Overruns]:
        caps = jnp.broadcast_to(caps, (len(caps), latent.threshold.shape[1]))
        latent = latent._replace(jump=latent.jump * len(latent.jump) / names)
        amounts, jump = amounts[:, None], latent.jump[:, None]
        # The sum falls as the factor rises, and so is above the cap below one level of it.
        level, is_crossed = find_root(
            lambda factor: caps - (amounts * latent.chances(factor)).mean(0), 0 * caps, -9.0, 9.0
        )
        level = jnp.where(is_crossed, level, lax.stop_gradient(level))
        both = jnp.broadcast_arrays(latent.threshold[:, None], -level, -latent.loading[:, None])
        above = jump * ndtr(-level) + (1 - jump) * bivariate_normal_cdf(*both)
        return caps * ndtr(level) + (amounts * above).mean(0), jnp.zeros(2)


def require_names(model: Pool) -> None:
    if model.names is None and model.alike:
        raise InputError("is missing, and no list gives it. Give the number of names.", key="names")


def resolve_base_tranches(
    model: Pool,
    strikes: Sequence[ArrayLike],
    method: Recursion | LargePoolFormula,
    margin: float = 0.0,
) -> BaseTranches:
    """Base tranches by this method, for these strikes and any within `margin` outside them.

    A strike or a recovery that a caller's `jit` hides gets the largest grid that it could need.
    `LargePoolFormula` is refused for a random recovery.
    """
    require_names(model)
    loss, left = concrete(loss_so_far(model)), model.outstanding
    if isinstance(method, LargePoolFormula):
        if model.recovery_levels is not None:
            raise InputError("is large-pool, but a random recovery needs recursion.", key="method")
        return _ByLargePool()
    known = [None if loss is None else concrete(strike) for strike in strikes]
    shown = [min(max(float((x - loss) / left), 0.0), 1.0) for x in known if x is not None]
    hidden = len(shown) < len(known)
    reach, margin = (method.reach or (1.0 if hidden else 0.0)) / left, margin / left
    lost, recovered = known_amounts(model)
    is_uniform = model.recovery_levels is None and not model.has_weights

    def total(amounts: np.ndarray | None) -> float:
        return 1.0 if amounts is None else amounts.max(1).mean()

    def grid(amounts: np.ndarray | None, caps: list[float], at_least: float) -> LossGrid | None:
        """The grid for one side's caps, up to `at_least` or more. None if no grid is needed."""
        most = total(amounts)
        binding = [cap for cap in caps if 0 < cap < min(most + margin, 1)]
        if not (binding or at_least):
            return None
        top = min(max([*binding, at_least]) + margin, most)
        largest = model.size if amounts is None else math.ceil(amounts.max() - 1e-9)
        if amounts is None and is_uniform and len(model.severity) == 1:
            amounts = np.zeros(())  # equal, and perhaps so small that every default counts
        largest = 2 ** (largest - 1).bit_length() if model.has_weights and largest > 1 else 1
        return make_loss_grid(model.size, top, amounts, method.levels_per_name, largest)

    # The slope to a strike at 0 or at 100% needs the chance of no default.
    sliver = 1e-9 * is_traced(strikes)
    losses = grid(lost, shown, max(reach, sliver))
    touched = hidden and (recovered is None or reach + margin > 1 - total(recovered))
    repaid = grid(recovered, [1 - x for x in shown], 1.0 if touched else sliver)
    return _ByRecursion((losses, repaid))
