"""From a model, a product and a method to their pricer, on the host."""

from typing import Any

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.base import Method, Model, Pricer, Route, routes_of
from jaxcred.numerics.fields import revalidate
from jaxcred.numerics.tracing import floats_as_arrays
from jaxcred.products.base import Book, Product
from jaxcred.verbs.book import book_pricer


def checked_inputs(model: Any, market: Any, method: Any) -> tuple[Model, Market]:
    """The model and the market of any verb, checked."""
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
    return floats_as_arrays(model), market.on_date(model.trade_date, "the model")


def routes_for(model: Model, product: Product) -> list[Route]:
    """The routes that price this product, or every trade of this book; the default first."""
    routes = routes_of(model)
    for trade in product.trades if isinstance(product, Book) else [product]:
        fitting = [route for route in routes if isinstance(trade, route.products)]
        if not fitting:
            pairs = "; ".join(
                "/".join(p.kind for p in route.products if p is not Book)
                + f" by {route.method.kind}"
                for route in routes_of(model)
            )
            raise InputError(
                f"A {model.kind} model cannot price this {trade.kind}. It prices: {pairs}.",
                key="product",
            )
        routes = fitting
    return routes


def resolve(model: Model, product: Any, market: Market, method: Method | None) -> Pricer:
    if not isinstance(product, Product):
        hint = " Put a list of trades in a jaxcred.Book." if isinstance(product, list) else ""
        raise InputError(
            f"is of type {type(product).__name__}, not a product.{hint}", key="product"
        )
    revalidate(product)
    product = floats_as_arrays(product)
    routes = routes_for(model, product)
    method = routes[0].method() if method is None else method
    route = next((route for route in routes if type(method) is route.method), None)
    if route is None:
        names = (f"{route.method.kind} (jaxcred.{route.method.__name__})" for route in routes)
        raise InputError(
            f"{method.kind} does not price a {product.kind} under a {model.kind} model. "
            f"Use {' or '.join(names)}.",
            key="method",
        )
    if isinstance(product, Book) and Book not in route.products:
        return book_pricer([route.resolve(model, t, market, method) for t in product.trades])
    return route.resolve(model, product, market, method)
