"""How the verbs find a model family.

A family registers its routes, and its versions of the functions here, in its `__init__.py`,
which Python runs before any of its classes can be used.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.core.node import kinds_of
from jaxcred.engine.charted import Charted
from jaxcred.engine.model import Method, Model, MonteCarlo
from jaxcred.engine.pricers import Pricer, Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.products.base import Book, Product


class Route(NamedTuple):
    """`resolve(model, product, market, method)` makes the pricer for these types, on the host.

    A method that simulates must list `Book` among its products. For a formula that is optional.
    """

    model: type[Model]
    products: tuple[type[Product], ...]
    method: type[Method]
    resolve: Callable[[Any, Any, Market, Any], Pricer]


_ROUTES: list[Route] = []


def register(*routes: Route) -> None:
    """Add routes. The first that fits a model and a product is their default."""
    _ROUTES.extend(routes)


def all_routes() -> list[Route]:
    """The routes of the families that have been imported."""
    return list(_ROUTES)


def routes_of(model: Model) -> list[Route]:
    return [route for route in _ROUTES if isinstance(model, route.model)]


@functools.singledispatch
def simulate_model(
    model: Model, times: Float[np.ndarray, " dates"], market: Market, method: MonteCarlo | None
) -> Sampler:
    """A sampler whose `sample` gives arrays of shape (paths, dates, ...). `method` may be None."""
    raise InputError(f"A {model.kind} model has no paths to simulate. Use price.")


@functools.singledispatch
def profile_model(
    model: Model, product: Product, market: Market, method: Method, charted: Charted
) -> Any:
    """The figures that a report's charts draw, such as a loss distribution or a fan of paths."""
    return None


@functools.singledispatch
def explain_price(
    model: Model, product: Product, market: Market, method: Method, seed: int, priced: object
) -> Any:
    """What the command line prints beside `priced`, a price or its Greeks, or else None.

    An example is what a fit assumed.
    """
    return None


def products_of(*routes: Route) -> dict[str, type[Any]]:
    """The single products that these routes price, by their kind."""
    bases = (base for route in routes for base in route.products if base is not Book)
    return {kind: cls for base in bases for kind, cls in kinds_of(base).items()}
