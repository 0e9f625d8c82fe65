"""`price` or `greeks` as a report runs them: with the figures of its charts from the same paths."""

import functools

from jaxcred.core.result import Result
from jaxcred.engine.charted import Charted
from jaxcred.engine.greeks import Greeks, run_greeks
from jaxcred.engine.model import Method, Model
from jaxcred.engine.price import resolve_and_run, run_pricer
from jaxcred.market.market import Market
from jaxcred.products.base import Product
from jaxcred.runtime.tracing import full_precision


@full_precision
def price_for_report(
    model: Model,
    product: Product,
    market: Market,
    method: Method | None,
    seed: int,
    *,
    of: str | None = None,
    bias: bool = False,
    charts: bool = True,
) -> tuple[Result | Greeks[Model], Charted]:
    """The price, or the Greeks of the figure `of` if that is given; and the charts' figures.

    The charts' figures are empty unless `charts` is true.
    """
    inputs = model, product, market, method, seed, bias, charts
    if of is None:
        return resolve_and_run(run_pricer, *inputs)
    return resolve_and_run(functools.partial(run_greeks, of=of), *inputs)
