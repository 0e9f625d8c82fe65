"""A book of two like trades is priced on every route, however the model gets its inputs.

Like trades share a `vmap`, which a single trade never meets. Tracing finds what fails there.
"""

import dataclasses
from pathlib import Path

import jax
import pytest
from audit.specimens import (
    MARKETS,
    OWN_PRODUCTS,
    OWN_SIZES,
    POOLS,
    PRODUCTS,
    QUOTES,
    SIZES,
    SPECIMENS,
    Specimen,
)

import jaxcred as jc
from jaxcred.engine.routes import all_routes, routes_of

#: A book refuses these.
NOT_IN_BOOKS = jc.YieldCurve, jc.NettingSet
_SKEW = {"detachment": [0.1, 0.4], "base_correlation": [0.25, 0.4]}
_JOINT = jc.load(Path(__file__).parents[1] / "release/saved/2-joint-index-option.json")
_ON_POOLS = (jc.Recursion,), (jc.Tranche, jc.Index)
#: The audit's models, and the ways of giving inputs that it leaves out.
MODELS = [
    *(x._replace(model=_JOINT) if x.label == "options" else x for x in SPECIMENS),
    *(
        Specimen(f"skew, {k}", jc.BaseCorrelation(**x, **_SKEW), *_ON_POOLS)
        for k, x in POOLS.items()
    ),
    Specimen("quotes, hazard", jc.BaseCorrelation(names=10, hazard=0.2, quotes=QUOTES), *_ON_POOLS),
    Specimen(
        "quotes, adjusted",
        jc.BaseCorrelation(names=10, hazard=0.2, quotes=QUOTES, adjust_to_index=True),
        *_ON_POOLS,
    ),
    Specimen(
        "mapped from quotes",
        jc.BaseCorrelation(
            names=5, hazard=0.2, mapped_from=jc.BaseCorrelation(names=10, quotes=QUOTES)
        ),
        *_ON_POOLS,
    ),
    Specimen(
        "upfronts", jc.Hazard(quoted_upfront=[0.02, 0.05], maturities=[0.5, 1], quoted_coupon=0.05)
    ),
]


def small(method):
    names = {field.name for field in dataclasses.fields(method)}
    return method(**{k: x for k, x in SIZES.items() if k in names} | OWN_SIZES.get(method, {}))


def books():
    """For each model and method, two trades of a product of each of its routes."""
    for turn, specimen in enumerate(MODELS):
        by_method = {}
        for route in routes_of(specimen.model):
            products = [
                product
                for product in OWN_PRODUCTS.get(route.method, PRODUCTS)
                if isinstance(product, route.products)
                and isinstance(product, specimen.products or object)
                and not isinstance(product, NOT_IN_BOOKS)
            ]
            if products and route.method in (specimen.methods or [route.method]):
                by_method.setdefault(route.method, {})[route] = products[turn % len(products)]
        for method, chosen in by_method.items():
            name = f"{specimen.model.kind} ({specimen.label}), {method.kind}"
            yield pytest.param(specimen.model, method, chosen, id=name)


BOOKS = list(books())


def test_every_route_has_a_book():
    reached = {route for book in BOOKS for route in book.values[2]}
    ours = (x for x in all_routes() if x.model.__module__.startswith("jaxcred."))
    assert [x for x in ours if x not in reached and jc.NettingSet not in x.products] == []


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method", "chosen"), BOOKS)
def test_a_book_of_like_trades_traces(model, method, chosen):
    trades = [dataclasses.replace(x, notional=size) for x in chosen.values() for size in (2, 3)]
    market = MARKETS[0] if model.kind != "ait-sahalia" or model.shift_to_curve else None

    def price():
        return jc.price(model, jc.Book(trades), market, method=small(method))

    if getattr(model, "premium", None) is not None:
        with pytest.raises(jc.InputError, match="that of one option"):
            price()
    else:
        assert jax.eval_shape(price).details["trades"].value.shape == (len(trades),)


@pytest.mark.slow
def test_a_book_under_base_correlations_from_quotes_is_its_trades_priced_alone():
    model = jc.BaseCorrelation(names=10, quotes=QUOTES)
    trades = [jc.Tranche(maturity=1.0, attachment=x, detachment=x + 0.1) for x in (0.0, 0.1)]
    alone = [float(jc.price(model, trade, MARKETS[0]).value) for trade in trades]
    together = jc.price(model, jc.Book(trades), MARKETS[0]).details["trades"].value
    assert together.tolist() == pytest.approx(alone, rel=1e-9)
