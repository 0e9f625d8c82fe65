"""Formulas for trades that are priced one after another, as a risk run prices them.

A `Book` under `price` compiles for its own mix of trades. Here each trade has its own formula, and
those of one class have one shape, so that no program depends on the size of the book.
"""

import functools
from collections.abc import Mapping

from jaxcred.engine.model import Model
from jaxcred.engine.pricers import Formula
from jaxcred.engine.resolve import resolve
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.products.base import Trade


@functools.singledispatch
def formula_for(model: Model, trade: Trade, market: Market) -> Formula:
    """The default formula of one trade.

    A family whose route also checks the model as a whole registers a version that does not.
    """
    pricer = resolve(model, trade, market, None)
    assert isinstance(pricer, Formula)
    return pricer


def formulas_for(
    model: Model, trades: Mapping[int, Trade], market: Market
) -> tuple[dict[int, Formula], dict[int, InputError]]:
    """The formulas of the trades that resolve, and the errors of the rest, keyed like `trades`."""
    formulas, errors = dict[int, Formula](), dict[int, InputError]()
    for key, trade in trades.items():
        try:
            formulas[key] = formula_for(model, trade, market)
        except InputError as error:
            errors[key] = error
    return in_shared_shapes(formulas, model), errors


def in_shared_shapes(formulas: Mapping[int, Formula], model: Model) -> dict[int, Formula]:
    """The formulas, with those of each class in one shape: see `Formula.of_one_shape`."""
    shaped = dict(formulas)
    for cls in {type(formula) for formula in formulas.values()}:
        keys = [key for key, formula in formulas.items() if type(formula) is cls]
        shaped.update(zip(keys, cls.of_one_shape([formulas[x] for x in keys], model), strict=True))
    return shaped
