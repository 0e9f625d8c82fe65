"""The cases of the audit, from the registered routes and the declared fields.

Each route is run with each product that it prices, and with each specimen of each model that it
serves. Specimens, products and markets take turns, so not every triple of them is run.
"""

import collections
import dataclasses
import functools
import itertools
from importlib.resources import files
from typing import Any, NamedTuple

import jax

import jaxcred as jc
from jaxcred.core.fields import Choice
from jaxcred.core.node import Node, kinds_of
from jaxcred.engine.model import Model
from jaxcred.engine.routes import all_routes, products_of
from jaxcred.io.jobs import read_job
from jaxcred.models.loss.factors.base import Factor
from jaxcred.products.base import Product, Trade
from jaxcred.runtime.tracing import floats_as_arrays

from .entries import entries_of, range_of, typical
from .specimens import (
    MARKETS,
    OWN_PRODUCTS,
    OWN_SIZES,
    PRODUCTS,
    SIZES,
    SPECIMENS,
    WITH_WORD,
    Specimen,
)


class Case(NamedTuple):
    name: str
    inputs: dict[str, Any]  # the model, the product and the market
    method: Any
    edges: frozenset[str] = frozenset()  # the numbers that this case takes to their edges
    with_greeks: bool = False  # whether `greeks` is compared with `jax.grad`
    of: str = "value"


def nodes_in(tree):
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Node)):
        if isinstance(node, Node):
            yield node
            yield from nodes_in([getattr(node, x.name) for x in dataclasses.fields(node)])


def _declared(cls, name):
    """A field, as the topmost class that declares it and its name."""
    return [x for x in cls.__mro__ if name in vars(x).get("__annotations__", ())][-1], name


def _numbers(cls):
    """The fields of a class that are numbers with Greeks, or a user's functions."""
    return [x for x in dataclasses.fields(cls) if range_of(x) or "function" in x.metadata]


def _given(tree):
    fields = ((node, x.name) for node in nodes_in(tree) for x in _numbers(type(node)))
    return {_declared(type(node), name) for node, name in fields if getattr(node, name) is not None}


def _value(field):
    inside = range_of(field)
    value = typical(inside)
    for _ in range(min(inside.ndim)):
        value = [value]
    return value


def _from_declarations(cls):
    needed = [x for x in dataclasses.fields(cls) if x.default is dataclasses.MISSING]
    return cls(**{x.name: _value(x) if range_of(x) else 1.0 for x in needed})


def _filled(tree, given):
    """The tree, with a value in each optional number that is not among those `given`."""
    if not isinstance(tree, Node):
        return tree
    for field in dataclasses.fields(tree):
        old = getattr(tree, field.name)
        is_new = old is None and range_of(field) and _declared(type(tree), field.name) not in given
        if (new := _value(field) if is_new else _filled(old, given)) is not old:
            try:
                tree = dataclasses.replace(tree, **{field.name: new})
            except jc.InputError:
                continue  # it may suit another specimen. If none, `unreached` says so
    return tree


@functools.cache
def _examples():
    paths = sorted((files("jaxcred") / "examples").iterdir(), key=str)
    return [read_job(path) for path in paths if path.name.endswith(".toml")]


def _stand_in(cls, role):
    """An input of a class that has no specimen."""
    examples = (getattr(job, role) for job in _examples())
    return next((x for x in examples if type(x) is cls), None) or _from_declarations(cls)


def _inputs():
    """The specimens and the products, with every class and every number that they leave out."""
    specimens, products = list(SPECIMENS), list(PRODUCTS)
    seen = {type(x) for x in nodes_in([[x.model for x in specimens], products])} | {jc.Book}
    for kind, cls in (kinds_of(Model) | kinds_of(Factor) | kinds_of(Product)).items():
        if cls in seen:
            continue
        if issubclass(cls, Product):
            products.append(_stand_in(cls, "product"))
        elif issubclass(cls, Factor):
            model = jc.SLI(jc.LocalIntensity(names=6, rate=1.6), _from_declarations(cls))
            specimens.append(Specimen(kind, model, (jc.Particles,), (jc.ForwardTranche,)))
        else:
            specimens.append(Specimen("example", _stand_in(cls, "model")))
    given = _given([[x.model for x in specimens], products, MARKETS])
    specimens = [x._replace(model=_filled(x.model, given)) for x in specimens]
    return specimens, [_filled(x, given) for x in products], [_filled(x, given) for x in MARKETS]


def _methods(cls, done):
    """The method at a small size, and then with each word of a choice that is not yet `done`."""
    names = {x.name for x in dataclasses.fields(cls)}
    sizes = {name: x for name, x in SIZES.items() if name in names} | OWN_SIZES.get(cls, {})
    yield cls.kind, cls(**sizes)
    for field in dataclasses.fields(cls):
        choice = field.metadata.get("clean")
        if isinstance(choice, Choice) and choice not in done:
            done.add(choice)
            for word in (x for x in choice.words if x != field.default):
                own = {field.name: word} | WITH_WORD.get((field.name, word), {})
                yield f"{cls.kind} {field.name}={word}", cls(**sizes, **own)


def _pairs(specimens, products):
    """Few pairs, among which are each specimen and each product."""
    fitting = [
        (one, other)
        for (one, x), (other, y) in itertools.product(enumerate(specimens), enumerate(products))
        if isinstance(y, x.products or Product)
    ]
    chosen = []
    for side, count in ((1, len(products)), (0, len(specimens))):
        for at in range(count):
            uses = collections.Counter(pair[1 - side] for pair in chosen)
            options = [pair for pair in fitting if pair[side] == at]
            if options and not any(pair[side] == at for pair in chosen):
                chosen.append(min(options, key=lambda pair: uses[pair[1 - side]]))
    return [(specimens[one], products[other]) for one, other in chosen]


def _models_of(route):
    return [cls for cls in kinds_of(Model).values() if issubclass(cls, route.model)]


def _runs():
    """The method's label, the method, the specimen and the product of each case."""
    specimens, products, _ = _inputs()
    done = set()
    for route, cls in [(x, model) for x in all_routes() for model in _models_of(x)]:
        own = [x for x in specimens if type(x.model) is cls]
        own = [x for x in own if route.method in (x.methods or [route.method])]
        priced = [
            x for x in OWN_PRODUCTS.get(route.method, products) if isinstance(x, route.products)
        ]
        parts = [x for x in priced if isinstance(x, Trade | jc.CDSPortfolio)]
        if jc.Book in route.products and parts:
            priced.append(jc.Book([parts[0], parts[-1]]))
        # A pair that an earlier route prices by the same method needs no second case.
        priced = [x for x in priced if (cls, type(x), route.method) not in done]
        done |= {(cls, type(x), route.method) for x in priced}
        pairs, (usual, *others) = _pairs(own, priced), _methods(route.method, done)
        yield from ((*usual, *pair) for pair in pairs)
        for other in others if priced else ():
            yield *other, own[0], priced[:2][-1]


def _edge_key(cls, name):
    """All products share a notional and a premium, but each factor has a floor of its own."""
    return _declared(cls, name) if issubclass(cls, Product) else (cls, name)


@functools.cache
def all_cases():
    """Every case. A number goes to its edges once under each model and method."""
    cases, markets, seen = [], _inputs()[2], set()
    turns = collections.Counter()
    for label, method, specimen, product in _runs():
        model, route = specimen.model, (type(specimen.model), label)
        market = markets[turns[route] % len(markets)]
        inputs = floats_as_arrays({"model": model, "product": product, "market": market})
        firsts = (x for x in reversed(entries_of(inputs)) if x.is_first)
        keys = {x.name: (type(model), type(method), _edge_key(*x.field)) for x in firsts}
        edges = {key: name for name, key in keys.items() if key not in seen}
        seen |= edges.keys()
        name = f"{model.kind} ({specimen.label}), {product.kind}, {label}"
        name += ", again" * sum(
            case.name.startswith(name + ",") or case.name == name for case in cases
        )
        is_first = label == method.kind and not turns[route]
        cases.append(Case(name, inputs, method, frozenset(edges.values()), is_first, specimen.of))
        turns[route] += 1
    return cases


def unreached(cases):
    """The routes, the factors and the numbers that none of these cases has."""
    run = {(type(x.inputs["model"]), type(x.inputs["product"]), type(x.method)) for x in cases}
    missing = [
        f"{model.kind}, {kind}, {route.method.kind}"
        for route in all_routes()
        for model in _models_of(route)
        for kind, product in products_of(route).items()
        if (model, product, route.method) not in run
    ]
    inputs = [case.inputs for case in cases]
    seen, given = {type(x) for x in nodes_in(inputs)}, _given(inputs)
    missing += [kind for kind, cls in kinds_of(Factor).items() if cls not in seen]
    classes = seen | {*kinds_of(Model).values(), *kinds_of(Product).values()}
    parts = {x.metadata.get("part") for cls in classes for x in dataclasses.fields(cls)} - {None}
    declared = {_declared(cls, x.name) for cls in classes | parts for x in _numbers(cls)}
    return missing + sorted(f"{cls.__name__}.{name}" for cls, name in declared - given)
