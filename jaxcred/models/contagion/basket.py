"""The n-th-to-default swap, with a writer who can default and beside it with a safe one."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.base import Alert, Sampler
from jaxcred.models.contagion.dynamics import (
    Dynamics,
    make_dynamics,
    model_alerts,
    step_times,
    why_no_greeks,
)
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.paths import PerPath, State, Walk, walk_firms
from jaxcred.models.contagion.schemes import Bridge, Scheme
from jaxcred.numerics.gradients import refuse_gradient, weighted_mean
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.products.base import Figures
from jaxcred.products.legs import Legs
from jaxcred.products.swaps import Basket

_FEW_TRIGGERS = 20
#: Biases of up to 5% were measured where more of the triggers than this shared their step.
_CROWDED = 0.2


def lay_out_firms(model: Contagion, method: Scheme, grid: Grid) -> Layout:
    """Replicas that fit the cache, and whose gradients keep a bounded number of states."""
    largest = min(8192, 2_000_000 // grid.blocks) // model.firms
    return method.layout(largest=max(largest, 16))


def resolve_basket(model: Contagion, basket: Basket, market: Market, method: Scheme) -> Sampler:
    if basket.order > model.names.size:
        raise InputError(
            f"is {basket.order}, but the basket has {model.names.size} names. "
            "Lower it, or set the count of the names.",
            key="order",
        )
    schedule = basket.schedule(market)
    maturity = schedule.times[-1]
    steps = method.steps_per_year or method.usual_steps(maturity, basket.order)
    # A gradient is fastest with one step in each block, but it keeps a state for every block.
    grid = make_grid(schedule.times, steps, max_substeps=1 if steps * maturity <= 2048 else 32)
    return BasketSampler(
        layout=lay_out_firms(model, method, grid),
        basket=basket,
        schedule=schedule,
        grid=grid,
        coupon_blocks=grid.blocks_ending_at(schedule.times[1:]),
        scheme=type(method),
        refusal=why_no_greeks(model),
    )


class BasketSampler(Sampler):
    basket: Basket
    schedule: Schedule
    grid: Grid
    coupon_blocks: Int[np.ndarray, " periods"]
    scheme: type[Scheme] = eqx.field(static=True)
    refusal: str | None = eqx.field(static=True)

    def prepare(self, model: Contagion, market: Market) -> tuple[Dynamics, Figures]:
        if self.refusal is not None:
            model, market = refuse_gradient((model, market), self.refusal)
        return make_dynamics(model, market, self.grid)

    def sample(self, shared: tuple[Dynamics, Figures], batch: Batch) -> Figures:
        dynamics, health = shared
        half = -(-batch.paths // 2)
        walk = Walk(self.scheme, 2 * half, self.basket.order, batch.scored, antithetic=True)
        end, excess = walk_firms(dynamics, walk, self.grid, batch.key, _excess)
        flows = self._flows(dynamics, end, excess)
        values, weights = jnp.stack(list(flows.values()), axis=1), jnp.exp(end.log_weight)
        # A path's baseline must not hold its mirror image, so each half has its own.
        first, second = (weighted_mean(values[own], weights[own]) for own in np.s_[:half, half:])
        means = dict(zip(flows, (first + second) / 2, strict=True))
        risky, safe = (
            self.basket.figures(Legs(*(means[f"{writer}{leg}"] for leg in Legs._fields)))
            for writer in ("", "safe_")
        )
        figures = risky | health | {"trigger_probability": means["triggered"]}
        if dynamics.model.writer is not None:
            figures |= {
                "safe_value": safe["value"],
                "_safe_protection": safe["protection_leg"],
                "_safe_annuity": safe["annuity"],
            }
        return figures | {"_crowded": means["crowded"]}

    def _flows(self, dynamics: Dynamics, end: State, excess: Any) -> dict[str, PerPath]:
        """Each path's legs, with the writer as it is and with a safe one."""
        model, steps = dynamics.model, self.grid.blocks * self.grid.substeps
        triggered, step = end.waited < steps, jnp.minimum(end.waited, steps - 1)
        lived = end.lived[-model.names.size :]
        together = (lived == step).astype(float)
        tied = jnp.maximum(together.sum(0), 1)
        loss = (together * (1 - jnp.asarray(model.names.recovery).reshape(-1, 1))).sum(0) / tied

        writer = steps if model.writer is None else end.lived[0]
        # The share of the writer's places, among the names of its step, that follow the trigger.
        later = ((lived <= step).sum(0) - self.basket.order + 1) / (tied + 1)
        paid = jnp.where(writer == step, later if self.scheme is Bridge else 0.0, writer > step)

        log_discount = self._at_default(dynamics.log_discount)[step]
        coupon_ends = (self.coupon_blocks + 1) * self.grid.substeps
        log_coupons = dynamics.log_discount[coupon_ends][:, None]
        if model.rate is not None:
            log_discount -= jnp.asarray(end.excess_at_trigger)
            log_coupons -= excess[self.coupon_blocks]
        discount = jnp.exp(log_discount)
        coupons = jnp.asarray(self.schedule.accruals, float)[:, None] * jnp.exp(log_coupons)
        accrued = self._accrued()[step] * discount if self.basket.accrued else 0.0

        def legs(share: PerPath, survived: Int[Array, " paths"]) -> Legs:
            premium = (coupons * (survived >= coupon_ends[:, None])).sum(0)
            return Legs(share * loss * discount, premium + share * accrued, share * loss)

        return {
            **legs(triggered * paid, jnp.minimum(end.waited, writer))._asdict(),
            **{f"safe_{k}": leg for k, leg in legs(triggered * 1.0, end.waited)._asdict().items()},
            "triggered": triggered * 1.0,
            "crowded": (triggered & (tied + (writer == step) > 1)) * 1.0,
        }

    def _at_default(self, at_steps: Float[Array, " steps+1"]) -> Float[Array, " steps"]:
        return at_steps[:-1] + self.scheme.default_at * jnp.diff(at_steps)

    def _accrued(self) -> Float[Array, " steps"]:
        """The premium accrued at a default in each step."""
        times = jnp.asarray(self.schedule.times, float)
        at_default = self._at_default(step_times(self.grid))
        block = jnp.arange(len(at_default)) // self.grid.substeps
        period = (block[:, None] > self.coupon_blocks).sum(1)
        return (at_default - times[period]) * (self.schedule.accruals / jnp.diff(times))[period]

    def derive(self, figures: Figures) -> Figures:
        derived = super().derive(figures)
        if "_safe_annuity" in figures:
            safe = figures["_safe_protection"] / figures["_safe_annuity"]
            derived |= {"safe_spread": safe, "writer_cost_spread": safe - derived["par_spread"]}
        return derived

    def alerts(self, figures: Figures) -> list[Alert]:
        chance = figures["trigger_probability"]
        triggers = chance * float(self.layout.replicas * self.layout.paths * self.layout.devices)
        crowded = figures["_crowded"] / jnp.maximum(chance, 1e-30)
        return [
            *model_alerts(figures),
            Alert(
                triggers < _FEW_TRIGGERS,
                "Only {amount:.0f} paths reach the trigger, which is too few for the protection "
                "leg, its Greeks and their standard errors. Use more paths.",
                triggers,
            ),
            Alert(
                (triggers >= _FEW_TRIGGERS) & (crowded > _CROWDED),
                "{amount:.0%} of the triggers share their step with another default, so the steps "
                "are too long to tell defaults apart. Raise steps_per_year.",
                crowded,
            ),
        ]


def _excess(state: State) -> PerPath | None:
    return None if state.rate is None else state.rate.excess
