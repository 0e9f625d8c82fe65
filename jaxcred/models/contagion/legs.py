"""Each path's legs of an n-th-to-default swap, with the writer as it is and with a safe one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.market.schedule import Schedule
from jaxcred.models.contagion.dynamics import FirmDynamics, step_times
from jaxcred.models.contagion.methods import Bridge, FirmScheme
from jaxcred.models.contagion.paths import FirmState, PerPath
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.scan import Grid
from jaxcred.products.legs import Legs


class BasketTerms(NamedTuple):
    """What fixes one basket's legs. All those in a `Book` have one shape, so that they stack."""

    schedule: Schedule
    coupon_blocks: Int[np.ndarray, " periods"]  # the block of the grid that ends at each coupon
    order: int
    row: int  # of that order, among those that the paths record
    accrued: bool


class SimulatedFirms(NamedTuple):
    """One replica's paths."""

    dynamics: FirmDynamics
    scheme: type[FirmScheme]
    grid: Grid
    end: FirmState
    excess: Float[Array, "blocks paths"] | None  # `HullWhiteState.excess` after each block

    def flows(self, contract: BasketTerms) -> dict[str, PerPath]:
        """Each path's legs per unit of notional, and the same under "safe_" for a safe writer.

        "triggered" is 1 where the trigger comes by the maturity, and "crowded" where another
        default also falls in its step.
        """
        dynamics, end, model = self.dynamics, self.end, self.dynamics.model
        coupon_ends = (contract.coupon_blocks + 1) * self.grid.substeps
        steps_to_trigger, steps = end.steps_to_trigger[contract.row], coupon_ends[-1]
        triggered, step = steps_to_trigger < steps, jnp.minimum(steps_to_trigger, steps - 1)
        steps_survived = end.steps_survived[-model.names.size :]
        together = (steps_survived == step).astype(float)
        tied = jnp.maximum(together.sum(0), 1)
        loss = (together * (1 - jnp.asarray(model.names.recovery).reshape(-1, 1))).sum(0) / tied

        writer = steps if model.writer is None else end.steps_survived[0]
        # Defaults within a step come in random order: the chance that the writer's is after the
        # trigger.
        later = ((steps_survived <= step).sum(0) - contract.order + 1) / (tied + 1)
        paid = jnp.where(writer == step, later if self.scheme is Bridge else 0.0, writer > step)

        log_discount = self._at_default(dynamics.log_discount)[step]
        log_coupons = dynamics.log_discount[coupon_ends][:, None]
        if end.excess_at_trigger is not None:
            assert self.excess is not None
            log_discount -= end.excess_at_trigger[contract.row]
            log_coupons -= self.excess[contract.coupon_blocks]
        discount = jnp.exp(log_discount)
        coupons = jnp.asarray(contract.schedule.accruals, float)[:, None] * jnp.exp(log_coupons)
        accrued = contract.accrued * self._accrued(contract)[step] * discount

        def legs(share: PerPath, survived: Int[Array, " paths"]) -> Legs:
            premium = (coupons * (survived >= coupon_ends[:, None])).sum(0)
            return Legs(share * loss * discount, premium + share * accrued, share * loss)

        return {
            **legs(triggered * paid, jnp.minimum(steps_to_trigger, writer))._asdict(),
            **{
                f"safe_{k}": leg
                for k, leg in legs(triggered * 1.0, steps_to_trigger)._asdict().items()
            },
            "triggered": triggered * 1.0,
            "crowded": (triggered & (tied + (writer == step) > 1)) * 1.0,
        }

    def _at_default(self, at_steps: Float[Array, " steps+1"]) -> Float[Array, " steps"]:
        """Values at the ends of the steps, interpolated to where a default falls within each."""
        return at_steps[:-1] + self.scheme.default_at * jnp.diff(at_steps)

    def _accrued(self, contract: BasketTerms) -> Float[Array, " steps"]:
        """The premium accrued at a default in each step, per unit of running spread."""
        times = jnp.asarray(contract.schedule.times, float)
        at_default = self._at_default(step_times(self.grid))
        block = jnp.arange(len(at_default)) // self.grid.substeps
        period = (block[:, None] > contract.coupon_blocks[:-1]).sum(1)
        rates = safe_divide(contract.schedule.accruals, jnp.diff(times))
        return (at_default - times[period]) * rates[period]
