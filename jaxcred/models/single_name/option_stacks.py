"""Books of options and swaps under `Black`, and the check of its surface that goes with them."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import FormulaBook, ResolvedBook
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.single_name.model import Black, Hazard
from jaxcred.models.single_name.options import resolve_option
from jaxcred.models.single_name.surface import Smiles, arbitrage_alerts, arbitrages, smiles_for
from jaxcred.models.single_name.swaps import resolve_swap
from jaxcred.numerics.stacking import Stack, stack_alike
from jaxcred.products.base import Book, Figures, Product, trades_of
from jaxcred.products.index_option import IndexOption, SwapOption, quoted_options
from jaxcred.runtime.tracing import is_traced

#: The numeric fields that an option may have. Options that differ only in these can be stacked.
_NUMBERS = ("notional", "running", "strike", "strike_price", "index_factor", "front_end_loss")


def _terms(model: Black, option: SwapOption) -> tuple[Hashable, ...]:
    """A key that is equal for options that resolve alike.

    It holds the coupon, since the model's quotes may be read for it, the dates, the name and
    `knock_out`, and which numbers are absent.
    """
    fields = vars(option)
    coupon = fields.get("running", None if model.quoted_upfront is None else fields["strike"])
    if coupon is not None:
        coupon = id(coupon) if is_traced(coupon) else np.asarray(coupon).item()
    words = (fields.get(name) for name in ("expiry", "maturity", "name", "knock_out"))
    return coupon, *words, *(fields.get(name) is None for name in _NUMBERS)


def _stack_options(model: Black, options: Sequence[SwapOption], market: Market) -> list[Stack]:
    """The options' pricers, in stacks that one `vmap` each can price.

    Only the first option with each `_terms` is resolved. The others copy its pricer, and put in
    their numbers, right and side.
    """
    alike: dict[Hashable, list[int]] = {}
    for row, option in enumerate(options):
        alike.setdefault(_terms(model, option), []).append(row)
    groups = list(alike.values())

    def with_members(stack: Stack) -> Stack:
        members = [groups[at] for at in stack.rows]
        rows = np.concatenate(members)
        by_option = [vars(options[row]) for row in rows]
        names = [name for name in _NUMBERS if by_option[0].get(name) is not None]
        lists = ([fields[name] for fields in by_option] for name in names)
        columns = [jnp.stack(x) if is_traced(x) else np.array([*map(np.asarray, x)]) for x in lists]
        columns.append(np.array([fields["right"] == "payer" for fields in by_option]))
        columns.append(np.array([fields["side"] == "buy" for fields in by_option]))

        def replaced(pricer: PyTree, values: Sequence[object]) -> PyTree:
            def where(x: PyTree) -> list[object]:
                return [*(getattr(x.option, name) for name in names), x.is_payer, x.is_bought]

            return eqx.tree_at(where, pricer, values, is_leaf=lambda leaf: leaf is None)

        first = np.repeat(np.arange(len(members)), list(map(len, members)))
        varying = replaced(jax.tree.map(lambda leaf: leaf[first], stack.varying), columns)
        return Stack(varying, replaced(stack.common, [None] * len(columns)), rows)

    firsts = [resolve_option(model, options[group[0]], market) for group in groups]
    return list(map(with_members, stack_alike(firsts)))


def _resolve_book(model: Black, trades: Sequence[Any], market: Market, method: Method) -> Formula:
    """One formula for a book of options and swaps, which keeps the order of the trades."""
    is_option = np.array([isinstance(trade, SwapOption) for trade in trades])
    options, swaps = np.flatnonzero(is_option), np.flatnonzero(~is_option)
    of_options = _stack_options(model, [trades[row] for row in options.tolist()], market)
    of_swaps = stack_alike(
        [resolve_swap(model, trades[row], market, method) for row in swaps.tolist()]
    )
    stacks = [
        dataclasses.replace(stack, rows=places[stack.rows])
        for of_kind, places in ((of_options, options), (of_swaps, swaps))
        for stack in of_kind
    ]
    return FormulaBook(ResolvedBook(stacks, True))


class _CheckedSurface(Formula):
    """A pricer that also prices a payer at each row of the volatilities, to warn of arbitrage."""

    inner: Formula
    points: list[tuple[Smiles, ResolvedBook]]  # for each maturity, its rows and their payers
    labels: tuple[str, ...] = eqx.field(static=True)

    def figures(self, model: Black, discounting: DiscountCurve) -> Figures:
        """Those of `inner`, and "_arbitrage", which is 1 where the table's payers allow one."""
        figures = self.inner.figures(model, discounting)
        model, discounting = lax.stop_gradient((model, discounting))
        model = model.without_jumps()
        assert model.volatilities is not None
        broken = []
        for smiles, book in self.points:
            priced = book.figures(lambda pricer: pricer.figures(model, discounting), keep=["_cost"])
            payers, costs = (
                priced[name].reshape(smiles.rows.shape) for name in ("trades", "_cost")
            )
            broken.append(arbitrages(smiles, model.volatilities, payers / model.outstanding, costs))
        return figures | {"_arbitrage": 1.0 * jnp.stack(broken).any(0)}

    def derive(self, figures: Figures) -> Figures:
        return self.inner.derive(figures)

    def alerts(self, figures: Figures) -> list[Alert]:
        return [*self.inner.alerts(figures), *arbitrage_alerts(figures["_arbitrage"], self.labels)]


def _with_surface_check(
    model: Black, inner: Formula, options: Sequence[SwapOption], market: Market
) -> Formula:
    """`inner`, with a check for arbitrage in the rows of volatilities that index options read.

    The rows of each maturity are priced on the index of the first option with that maturity. They
    are skipped if their last expiry does not come before it.
    """
    table, points = model.volatilities, {}
    if table is None:
        return inner
    for option in {x.maturity: x for x in options[::-1] if isinstance(x, IndexOption)}.values():
        smiles = smiles_for(table, market, option.maturity)
        if smiles.times[-1] < market.time_of(option.maturity) - 1e-2:
            payers = quoted_options(table, option.running, option.maturity, smiles.rows.ravel())
            book = ResolvedBook(_stack_options(model, payers, market), True)
            points[smiles.rows[0, 0]] = (smiles, book)
    labels = tuple(map(table.label, range(len(table))))
    return _CheckedSurface(inner, list(points.values()), labels) if points else inner


def resolve_black(model: Black, product: Product, market: Market, method: Method) -> Formula:
    """The formula of an option, a swap or a book of both, with the check of the volatilities."""
    trades = trades_of(product)
    options = [trade for trade in trades if isinstance(trade, SwapOption)]
    if options and all(x is None for x in (model.volatility, model.volatilities, model.premium)):
        raise InputError("is missing. Give a volatility, a table or a premium.", key="volatility")
    if len(options) > 1 and model.premium is not None:
        raise InputError("is that of one option, and this book has more.", key="premium")
    if isinstance(product, Book):
        pricer = _resolve_book(model, trades, market, method)
    elif options:
        pricer = resolve_option(model, options[0], market)
    else:
        pricer = resolve_swap(model, trades[0], market, method)
    return _with_surface_check(model, pricer, options, market)


def hazard_formula(model: Hazard, trade: Any, market: Market) -> Formula:
    """The formula of one swap or option, without the check of the whole table of volatilities."""
    if isinstance(model, Black) and isinstance(trade, SwapOption):
        return resolve_option(model, trade, market)
    return resolve_swap(model, trade, market, None)
