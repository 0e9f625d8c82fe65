"""The n-th-to-default swap, with a writer who can default and beside it with a safe one."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import ResolvedBook
from jaxcred.engine.pricers import Sampler
from jaxcred.engine.routes import Route
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import padded_schedules
from jaxcred.models.contagion.dynamics import (
    FirmDynamics,
    make_dynamics,
    model_alerts,
    why_no_greeks,
)
from jaxcred.models.contagion.legs import BasketTerms, SimulatedFirms
from jaxcred.models.contagion.methods import Bridge, Euler, FirmScheme
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.paths import FirmState, PathSettings, PerPath, simulate_firms
from jaxcred.numerics.gradients import refuse_gradient, weighted_mean
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.numerics.stacking import stacked, with_blank_fields
from jaxcred.products.base import Book, Figures, Product, trades_of
from jaxcred.products.legs import Legs
from jaxcred.products.swaps import Basket

_FEW_TRIGGERS = 20
#: Where more than this share of the triggers fall in the same step as another default, biases of up
#: to 5% were measured.
_CROWDED = 0.2


def lay_out_firms(model: Contagion, method: FirmScheme, grid: Grid) -> Layout:
    """Replicas that fit the cache, and whose gradients keep a bounded number of states."""
    largest = min(8192, 2_000_000 // grid.blocks) // model.firms
    return method.layout(largest=max(largest, 16))


def resolve_basket(
    model: Contagion, product: Product, market: Market, method: FirmScheme
) -> Sampler:
    baskets = trades_of(product)
    orders = tuple(sorted({basket.order for basket in baskets}))
    if orders[-1] > model.names.size:
        raise InputError(
            f"is {orders[-1]}, but the basket has {model.names.size} names. "
            "Lower it, or set the count of the names.",
            key="order",
        )
    rows: dict[tuple, int] = {}
    swaps = []
    for basket in baskets:
        row = rows.setdefault((basket.maturity, basket.order, basket.accrued), len(rows))
        swaps.append((with_blank_fields(basket, "maturity", "order", "accrued"), np.array(row)))
    schedules = padded_schedules(market, [maturity for maturity, _, _ in rows])
    ends = [schedule.times[-1] for schedule in schedules]
    steps = method.steps_per_year or method.usual_steps(min(ends), orders[-1])
    # A gradient is fastest with one step in each block, but it keeps a state for every block.
    grid = make_grid(
        [schedule.times for schedule in schedules],
        steps,
        max_substeps=1 if steps * max(ends) <= 2048 else 32,
    )
    contracts = [
        BasketTerms(own, grid.blocks_ending_at(own.times[1:]), order, orders.index(order), accrued)
        for own, (_, order, accrued) in zip(schedules, rows, strict=True)
    ]
    return _Baskets(
        layout=lay_out_firms(model, method, grid),
        book=ResolvedBook.of(product, swaps),
        contracts=stacked(contracts),
        grid=grid,
        orders=orders,
        scheme=type(method),
        refusal=why_no_greeks(model),
    )


def _legs(means: Figures, row: Any, writer: str = "") -> Legs:
    return Legs(*(means[writer + leg][row] for leg in Legs._fields))


class _Baskets(Sampler):
    book: ResolvedBook  # each swap with the row of its contract
    contracts: BasketTerms
    grid: Grid
    orders: tuple[int, ...] = eqx.field(static=True)
    scheme: type[FirmScheme] = eqx.field(static=True)
    refusal: str | None = eqx.field(static=True)

    def prepare(self, model: Contagion, market: Market) -> tuple[FirmDynamics, Figures]:
        if self.refusal is not None:
            model, market = refuse_gradient((model, market), self.refusal)
        return make_dynamics(model, market, self.grid)

    def sample(self, shared: tuple[FirmDynamics, Figures], batch: Batch) -> Figures:
        dynamics, checks = shared
        half = -(-batch.paths // 2)
        settings = PathSettings(self.scheme, 2 * half, self.orders, batch.scored, antithetic=True)
        end, excess = simulate_firms(dynamics, settings, self.grid, batch.key, _excess)
        simulated = SimulatedFirms(dynamics, self.scheme, self.grid, end, excess)
        weights = jnp.exp(end.log_weight)

        def averaged(contract: BasketTerms) -> Figures:
            flows = simulated.flows(contract)
            values = jnp.stack(list(flows.values()), axis=1)
            # A path's baseline must not hold its mirror image, so each half has its own.
            first, second = (weighted_mean(values[x], weights[x]) for x in np.s_[:half, half:])
            return dict(zip(flows, (first + second) / 2, strict=True))

        means = lax.map(jax.checkpoint(averaged, prevent_cse=False), self.contracts)
        counts = {"_triggered": means["triggered"], "_crowded": means["crowded"]}
        figures = self.book.figures(
            lambda swap: _swap_figures(swap[0], swap[1], means, dynamics.model)
        )
        return figures | counts | checks

    def derive(self, figures: Figures) -> Figures:
        derived = super().derive(figures)
        if "_safe_annuity" in figures:
            safe = figures["_safe_protection"] / figures["_safe_annuity"]
            derived |= {"safe_spread": safe, "writer_cost_spread": safe - derived["par_spread"]}
        return derived

    def alerts(self, figures: Figures) -> list[Alert]:
        chance = figures["_triggered"]
        triggers = chance * float(self.layout.replicas * self.layout.paths * self.layout.devices)
        shares = figures["_crowded"] / jnp.maximum(chance, 1e-30)
        crowded, triggers = jnp.where(triggers >= _FEW_TRIGGERS, shares, 0).max(), triggers.min()
        return [
            *model_alerts(figures),
            Alert(
                triggers < _FEW_TRIGGERS,
                "Only {amount:.0f} paths reach the trigger, which is too few for the protection "
                "leg, its Greeks and their standard errors. Use more paths.",
                triggers,
            ),
            Alert(
                crowded > _CROWDED,
                "{amount:.0%} of the triggers share their step with another default, so the steps "
                "are too long to tell defaults apart. Raise steps_per_year.",
                crowded,
            ),
        ]


def _swap_figures(basket: Basket, row: Any, means: Figures, model: Contagion) -> Figures:
    figures = basket.figures(_legs(means, row)) | {"trigger_probability": means["triggered"][row]}
    if model.writer is None:
        return figures
    safe = basket.figures(_legs(means, row, "safe_"))
    return figures | {
        "safe_value": safe["value"],
        "_safe_protection": safe["protection_leg"],
        "_safe_annuity": safe["annuity"],
    }


def _excess(state: FirmState) -> PerPath | None:
    return None if state.rate is None else state.rate.excess


ROUTES = tuple(Route(Contagion, (Basket, Book), x, resolve_basket) for x in (Bridge, Euler))
