"""Books: resolved trades, stacked so that one `vmap` values all those that are alike."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.market.market import Market
from jaxcred.numerics.stacking import Stack, stack_alike, unstack
from jaxcred.products.base import Book, Figures, Product, book_figures


class ResolvedBook(eqx.Module):
    """The resolved trades of a book, or one trade as a book of one."""

    stacks: list[Stack]
    is_book: bool = eqx.field(static=True)

    @classmethod
    def of(cls, product: Product, resolved: Sequence[Any]) -> "ResolvedBook":
        """`resolved` has an entry for each of `trades_of(product)`."""
        return cls(stack_alike(resolved), isinstance(product, Book))

    def figures(self, value: Callable[[Any], Figures]) -> Figures:
        """A single trade's own figures, or a book's total and the value of each of its trades."""
        each = [stack.map(value) for stack in self.stacks]
        if not self.is_book:
            return {name: figure[0] for name, figure in each[0].items()}
        return book_figures(unstack(self.stacks, [figures["value"] for figures in each]))


class FormulaBook(Formula):
    """A book of trades that each have a formula of their own."""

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
