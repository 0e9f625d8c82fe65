"""From a model, a product and a method to their pricer, on the host."""

from typing import Any

from jaxcred.core.functions import with_closures
from jaxcred.core.node import as_compiled, revalidate
from jaxcred.engine.book import join_formulas
from jaxcred.engine.model import Method, Model, ModelType
from jaxcred.engine.pricers import Pricer
from jaxcred.engine.routes import Route, products_of, routes_of
from jaxcred.errors import InputError
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.products.base import Book, Product, trades_of
from jaxcred.runtime.tracing import floats_as_arrays


def checked_inputs(
    model: ModelType, market: Market | None, method: object
) -> tuple[ModelType, Market]:
    """A verb's model and market, checked and ready to resolve. `method` is checked too.

    The model's floats become arrays, and its functions `Closure`s. A missing market is an empty
    one. The market is put on the model's trade date, if the model has one.
    """
    market = Market() if market is None else market
    for name, value, base in (("model", model, Model), ("market", market, Market)):
        if not isinstance(value, base):
            hint = " Pass fit.model." if hasattr(value, "model") else ""
            raise InputError(f"is of type {type(value).__name__}, not a {name}.{hint}", key=name)
    if method is not None and not isinstance(method, Method):
        raise InputError(
            f"is {method!r}. Give a method, such as jaxcred.Particles().", key="method"
        )
    revalidate((model, market))
    return with_closures(floats_as_arrays(model), model), market.on_date(
        model.trade_date, "the model"
    )


def _routes(model: Model, trade: Product) -> dict[type[Method], Route]:
    """The routes that price this trade under this model, by method. Raises if there is none."""
    fitting = {r.method: r for r in routes_of(model) if isinstance(trade, r.products)}
    if not fitting:
        pairs = "; ".join(
            "/".join(products_of(route)) + f" by {route.method.kind}" for route in routes_of(model)
        )
        raise InputError(
            f"A {model.kind} model cannot price this {trade.kind}. It prices: {pairs}.",
            key="product",
        )
    return fitting


def methods_for(model: Model, product: Product) -> list[type[Method]]:
    """The methods that price this product, or every trade of this book; the default first."""
    one_of_each = {type(trade): trade for trade in trades_of(product)}.values()
    routes = [_routes(model, trade) for trade in one_of_each]
    methods = [method for method in routes[0] if all(method in by_method for by_method in routes)]
    return sorted(methods, key=lambda method: method.kind != model._preferred_method)


def default_method(model: Model, product: Product) -> Method:
    return methods_for(model, product)[0]()


def undated(model: ModelType, market: Market) -> tuple[ModelType, RateQuotes]:
    """The model and the market's rates as compiled code takes them, with no dates or labels.

    The pricer holds whatever it needs of those, as arrays.
    """
    return as_compiled(model), market.undated()


def resolve(model: Model, product: Product, market: Market, method: Method | None) -> Pricer:
    """Check the product, and make its pricer by `method`, or by the default method if None.

    A book whose route does not take books is priced trade by trade, with a formula for each.
    """
    if not isinstance(product, Product):
        hint = " Put a list of trades in a jaxcred.Book." if isinstance(product, list) else ""
        raise InputError(
            f"is of type {type(product).__name__}, not a product.{hint}", key="product"
        )
    if isinstance(product, Book) and len(set(product.models or ()) - {None}) > 1:
        raise InputError("has trades for several models. Use jaxcred.risk.", key="product")
    revalidate(product)
    product = with_closures(floats_as_arrays(product), market)
    methods, trades = methods_for(model, product), trades_of(product)
    method = methods[0]() if method is None else method
    if type(method) not in methods:
        names = (f"{cls.kind} (jaxcred.{cls.__name__})" for cls in methods)
        raise InputError(
            f"{method.kind} does not price a {product.kind} under a {model.kind} model. "
            f"Use {' or '.join(names)}.",
            key="method",
        )
    route = _routes(model, trades[0])[type(method)]
    if isinstance(product, route.products):
        return route.resolve(model, product, market, method)
    formulas: Any = [
        _routes(model, x)[type(method)].resolve(model, x, market, method) for x in trades
    ]
    return join_formulas(product, formulas)
