"""Loss calls and tranches, from calls on the defaulted fraction at their dates."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.large_pool.laws import Law
from jaxcred.numerics.scan import SAME_TIME, distinct_times
from jaxcred.numerics.stacking import Stack, stack_alike, unstack
from jaxcred.products.base import Figures, book_figures
from jaxcred.products.legs import leg_weights
from jaxcred.products.loss_call import LossCall
from jaxcred.products.swaps import Tranche


class _Claim(eqx.Module):
    trade: LossCall | Tranche
    schedule: Schedule
    rows: Int[np.ndarray, " periods"]  # of its dates, among those of all the trades

    def figures(self, law: Law, recovery: Float[Array, ""], market: Market) -> Figures:
        law, trade = jax.tree.map(lambda x: x[self.rows], law), self.trade
        if isinstance(trade, LossCall):
            discount = market.discount(self.schedule.times[-1])
            figures = trade.figures(law.call(trade.strike)[0], law.loss().mean(), discount)
            lowest, linear = trade.strike, (trade.strike == 0) | (trade.strike == 1)
        else:
            # Losses eat the tranche from the bottom, and recoveries from the top.
            low, high = trade.attachment, trade.detachment
            sizes = jnp.stack([1 - recovery, 1 - recovery, recovery, recovery])
            strikes = _strike(jnp.stack([low, high, 1 - high, 1 - low]), sizes)
            calls = sizes[:, None] * lax.map(law.call, strikes)
            lost, repaid = jnp.pad(calls[::2] - calls[1::2], ((0, 0), (1, 0))) / (high - low)
            figures = trade.figures(
                leg_weights(self.schedule, market).legs(lost, 1 - lost - repaid)
            )
            lowest, linear = strikes[0], (low == 0) & (high == 1)
        beyond = jnp.where(lowest < 1, law.beyond(lowest), 1.0)
        return figures | {"_beyond": beyond, "_curved": (~linear).astype(float)}


def _strike(amount: Float[Array, " strikes"], size: Float[Array, " strikes"]) -> Array:
    """The defaulted fraction at which `size` per default adds up to `amount`; at most 1."""
    reached = (amount < size) | (amount == 0)
    return jnp.where(reached, amount / jnp.where(reached & (size > 0), size, 1.0), 1.0)


class Claims(eqx.Module):
    """Trades on one pool. They share its paths, and are valued one by one to bound the memory."""

    stacks: list[Stack]
    times: Float[np.ndarray, " dates"]
    has_tranche: bool = eqx.field(static=True)
    single: bool = eqx.field(static=True)

    def each(self, law: Law, recovery: Float[Array, ""], market: Market) -> Figures:
        """The figures that all the trades have, with one entry for each trade."""

        def of_stack(stack: Stack) -> Figures:
            def one(member: tuple[_Claim, Array]) -> Figures:
                return eqx.combine(member[0], stack.common).figures(law, recovery, market)

            return lax.map(one if self.single else jax.checkpoint(one), (stack.varying, stack.rows))

        outputs = [of_stack(stack) for stack in self.stacks]
        shared = [name for name in outputs[0] if all(name in output for output in outputs)]
        return {name: unstack(self.stacks, [own[name] for own in outputs]) for name in shared}

    def figures(self, law: Law, recovery: Float[Array, ""], market: Market) -> Figures:
        each = self.each(law, recovery, market)
        if self.single:
            return {name: column[0] for name, column in each.items()}
        return book_figures(each["value"]) | {f"_{k.lstrip('_')}": x for k, x in each.items()}


def make_claims(trades: Sequence[LossCall | Tranche], market: Market, *, single: bool) -> Claims:
    schedules = [_schedule(trade, market) for trade in trades]
    times = distinct_times(np.concatenate([schedule.times for schedule in schedules]))
    claims = [
        _Claim(trade, schedule, np.searchsorted(times, schedule.times[1:] - SAME_TIME))
        for trade, schedule in zip(trades, schedules, strict=True)
    ]
    has_tranche = any(isinstance(trade, Tranche) for trade in trades)
    return Claims(stack_alike(claims), times, has_tranche, single)


def _schedule(trade: LossCall | Tranche, market: Market) -> Schedule:
    if isinstance(trade, Tranche):
        return trade.schedule(market)
    return Schedule(np.array([0.0, market.time_of(trade.maturity)]), np.zeros(1))
