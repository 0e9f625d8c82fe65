"""A book of closed-form trades. A method that simulates has its own, on one set of paths."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxcred.market.market import Market
from jaxcred.models.base import Alert, Formula
from jaxcred.numerics.stacking import Stack, unstack
from jaxcred.products.base import Figures, book_figures


class FormulaBook(Formula):
    stacks: list[Stack]

    def figures(self, model: Any, market: Market) -> Figures:
        """Every trade's figures, unreported, under names that start with the stack's number."""
        each = (stack.map(lambda pricer: pricer.figures(model, market)) for stack in self.stacks)
        return {f"_{i}/{name}": x for i, own in enumerate(each) for name, x in own.items()}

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
        return book_figures(unstack(self.stacks, values))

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
