"""A book under any model: trades with the same schedule share one simulation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.base import Alert, Formula, Pricer, Sampler
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.stacking import Stack, stack_alike, unstack
from jaxcred.products.base import Figures


class _Book(Pricer):
    stacks: list[Stack]

    def each(self, figures_of: Callable[[Any], Figures]) -> Figures:
        """Every trade's figures, unreported, under names that start with the stack's number."""
        stacked = (stack.map(figures_of) for stack in self.stacks)
        return {f"_{i}/{name}": x for i, own in enumerate(stacked) for name, x in own.items()}

    def _apply(self, figures: Figures, function: Callable[[Any, Figures], Any]) -> list[Any]:
        outputs = []
        for index, stack in enumerate(self.stacks):
            prefix = f"_{index}/"
            own = {k.removeprefix(prefix): v for k, v in figures.items() if k.startswith(prefix)}
            both = Stack((stack.varying, own), (stack.common, dict.fromkeys(own)), stack.rows)
            outputs.append(
                both.map(lambda pair: function(pair[0], pair[1] | pair[0].derive(pair[1])))
            )
        return outputs

    def derive(self, figures: Figures) -> Figures:
        values = self._apply(figures, lambda _, own: own["value"])
        if any(value.ndim != 1 for value in values):
            raise InputError("A book holds only trades whose value is one number.", key="trades")
        trades = unstack(self.stacks, values)
        return {"value": trades.sum(), "trades": trades}

    def alerts(self, figures: Figures) -> list[Alert]:
        return [
            dataclasses.replace(
                alert,
                active=jnp.any(alert.active),
                amount=jnp.broadcast_to(alert.amount, jnp.shape(alert.active))[
                    jnp.argmax(alert.active)
                ],
            )
            for alerts in self._apply(figures, lambda pricer, own: pricer.alerts(own))
            for alert in alerts
        ]


class _FormulaBook(_Book, Formula):
    def figures(self, model: Any, market: Market) -> Figures:
        return self.each(lambda pricer: pricer.figures(model, market))


class _SampledBook(_Book, Sampler):
    layout: Layout = eqx.field(static=True)

    def sample(self, shared: Any, batch: Batch) -> Figures:
        return self.each(lambda pricer: pricer.sample(pricer.prepare(*shared), batch))


def book_pricer(pricers: Sequence[Pricer]) -> Pricer:
    layouts = [pricer.layout for pricer in pricers if isinstance(pricer, Sampler)]
    if not layouts:
        return _FormulaBook(stacks=stack_alike(pricers))
    if len(layouts) < len(pricers):
        raise InputError("mix simulated and closed-form prices. Make two books.", key="trades")
    return _SampledBook(stacks=stack_alike(pricers), layout=min(layouts, key=lambda x: x.paths))
