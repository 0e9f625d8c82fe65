"""Books: resolved trades, stacked so that one `vmap` values all those that are alike."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Model
from jaxcred.engine.pricers import Formula
from jaxcred.market.discounting import DiscountCurve
from jaxcred.numerics.stacking import Stack, stack_alike, unstack
from jaxcred.products.base import Book, Figures, Product, book_figures

Output = TypeVar("Output")


class ResolvedBook(eqx.Module):
    """The resolved trades of a book, or one trade as a book of one."""

    stacks: list[Stack]
    is_book: bool = eqx.field(static=True)

    @classmethod
    def of(cls, product: Product, resolved: Sequence[PyTree]) -> "ResolvedBook":
        """`resolved` has an entry for each of `trades_of(product)`."""
        return cls(stack_alike(resolved), isinstance(product, Book))

    def figures(
        self, value: Callable[[PyTree], Figures], *, in_turn: bool = False, keep: Sequence[str] = ()
    ) -> Figures:
        """A single trade's figures, or a book's total and the value of each of its trades.

        Args:
            value: From one resolved trade to its figures.
            in_turn: Value the trades one after another, not all at once, which bounds the memory.
            keep: Further figures that a book lists trade by trade, unreported, as "_name". One
                that some trade lacks is left out.
        """
        by_stack = [self._in_turn(x, value) if in_turn else x.map(value) for x in self.stacks]
        if not self.is_book:
            return {name: figure[0] for name, figure in by_stack[0].items()}
        kept = {
            f"_{name.lstrip('_')}": self.in_order([figures[name] for figures in by_stack])
            for name in keep
            if all(name in figures for figures in by_stack)
        }
        return book_figures(self.in_order([figures["value"] for figures in by_stack])) | kept

    def in_order(self, outputs: Sequence[Array]) -> Array:
        """One output for each stack, joined in the order in which the trades were given."""
        return unstack(self.stacks, outputs)

    def _in_turn(self, stack: Stack, value: Callable[[PyTree], Figures]) -> Figures:
        """`stack.map(value)`, one trade at a time. A book's gradient recomputes each trade."""

        def one(member: tuple[PyTree, Array]) -> Figures:
            return value(eqx.combine(member[0], stack.common))

        return lax.map(jax.checkpoint(one) if self.is_book else one, (stack.varying, stack.rows))


def join_formulas(product: Product, formulas: Sequence[Formula]) -> Formula:
    """The pricer of a product, from a formula for each of `trades_of(product)`."""
    if isinstance(product, Book):
        return FormulaBook(ResolvedBook.of(product, formulas))
    return formulas[0]


class FormulaBook(Formula):
    """A book of trades that each have a separate formula."""

    book: ResolvedBook

    def figures(self, model: Model, discounting: DiscountCurve) -> Figures:
        """The figures of each stack of trades, under unreported names such as "_0/value"."""
        by_stack = (
            x.map(lambda pricer: pricer.figures(model, discounting)) for x in self.book.stacks
        )
        return {
            f"_{i}/{name}": x for i, figures in enumerate(by_stack) for name, x in figures.items()
        }

    def _apply(
        self, figures: Figures, function: Callable[[Formula, Figures], Output]
    ) -> list[Output]:
        """For each stack, `function` of each trade's formula and figures, derived ones included."""
        outputs = []
        for index, stack in enumerate(self.book.stacks):
            prefix = f"_{index}/"
            of_stack = {
                k.removeprefix(prefix): v for k, v in figures.items() if k.startswith(prefix)
            }
            paired = Stack(
                (stack.varying, of_stack), (stack.common, dict.fromkeys(of_stack)), stack.rows
            )
            outputs.append(
                paired.map(lambda pair: function(pair[0], pair[1] | pair[0].derive(pair[1])))
            )
        return outputs

    def derive(self, figures: Figures) -> Figures:
        values = self._apply(figures, lambda _, trade_figures: trade_figures["value"])
        return book_figures(self.book.in_order(values))

    def alerts(self, figures: Figures) -> list[Alert]:
        def of_trade(pricer: Formula, trade_figures: Figures) -> list[Alert]:
            # As arrays, even a plain True or False gets an entry for each trade.
            return jax.tree.map(jnp.asarray, pricer.alerts(trade_figures))

        return [_first_active(x) for alerts in self._apply(figures, of_trade) for x in alerts]


def _first_active(alert: Alert) -> Alert:
    """From an alert with an entry for each trade, that of the first trade where it is active."""
    assert isinstance(alert.active, jax.Array) and isinstance(alert.amount, jax.Array)
    first = jnp.argmax(alert.active)
    return dataclasses.replace(alert, active=alert.active[first], amount=alert.amount[first])
