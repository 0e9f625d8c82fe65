"""Job files: a market, a model, a product and a method, in TOML."""

import dataclasses
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import equinox as eqx

from jaxcred.errors import InputError, JaxcredWarning, located
from jaxcred.io.curves import read_curve
from jaxcred.io.family import MODEL_KINDS, family_of
from jaxcred.io.files import FilePath, decode, read_bytes
from jaxcred.io.saved import load
from jaxcred.io.section import Section, job_key
from jaxcred.market.market import Market
from jaxcred.models.base import Method, Model, MonteCarlo, routes_of
from jaxcred.numerics.draws import as_key
from jaxcred.numerics.fields import UNITS
from jaxcred.numerics.result import Result
from jaxcred.products.base import Book, Product
from jaxcred.verbs.greeks import Greeks
from jaxcred.verbs.resolve import methods_for


@dataclasses.dataclass(frozen=True)
class Job:
    name: str
    text: str
    market: Market
    model: Model
    product: Product
    method: Method
    seed: int

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Name this file, and the job key, in any error that pricing raises."""
        with located(self.name):
            try:
                yield
            except InputError as error:
                for table in ("product", "method", "model", "market"):
                    keys = {f.name: job_key(f) for f in dataclasses.fields(getattr(self, table))}
                    if error.key in keys:
                        error.key = f"{table}.{keys[error.key]}"
                raise


def read_job(
    path: FilePath, *, market: dict[str, Any] | None = None, method: dict[str, Any] | None = None
) -> Job:
    """Read a job. The keys of `market` and `method` replace the file's, as flags do."""
    with located(str(path)):
        text, _ = decode(read_bytes(path))
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid TOML: {error}. Correct that line.") from None
        root = Section("", tables, Path(path).parent)
        for_market, for_method = (root.take(name, {}) for name in ("market", "method"))
        for_model, for_product = root.table("model"), root.take("product")
        root.close()
        the_market = _market(Section("market", for_market, root.folder), market or {})
        model = _model(for_model, the_market)
        the_market = the_market.on_date(model.trade_date, "the model")
        product = _product(for_product, model, root.folder)
        keys = for_method | (method or {}) if isinstance(for_method, dict) else for_method
        the_method, seed = _method(Section("method", keys, root.folder), model, product)
        return Job(str(path), text, the_market, model, product, the_method, seed)


def _market(section: Section, given: dict[str, Any]) -> Market:
    if "rate" in given or "curve" in given:
        given = {"rate": None, "curve": None} | given
    for key in given:
        section.take(key, None)
    if "curve" in section:
        given = given | {"curve": section.read("curve", read_curve)}
    return section.build(Market, **given)


def _model(section: Section, market: Market) -> Model:
    kinds = {kind: kind for kind in MODEL_KINDS}
    if "file" not in section or "factor" in section:
        kind = section.kind(kinds)
        return family_of(kind).builders[kind](section, market)
    model = section.read("file", load, is_table=False)
    if (kind := section.kind(kinds, model.kind)) != model.kind:
        raise section.error("kind", f"is {kind}, but the file holds a {model.kind} model.")
    section.close()
    return model


def _product(keys: Any, model: Model, folder: Path) -> Product:
    kinds = {p.kind: p for route in routes_of(model) for p in route.products if p is not Book}

    def build(name: str, keys: Any) -> Product:
        section = Section(name, keys, folder)
        try:
            cls = section.kind(kinds)
        except InputError as error:
            error.message += f" These are what a {model.kind} model prices."
            raise
        return section.build(cls)

    if isinstance(keys, list):
        return Book([build(f"product[{index}]", each) for index, each in enumerate(keys)])
    return build("product", keys)


def _method(section: Section, model: Model, product: Product) -> tuple[Method, int]:
    kinds = {method.kind: method for method in methods_for(model, product)}
    simulated = [kind for kind, cls in kinds.items() if issubclass(cls, MonteCarlo)]
    cls = section.kind(kinds, next(iter(kinds)))
    seed = section.take("seed", 0)
    try:
        as_key(seed)
    except InputError as error:
        raise section.error("seed", error.message) from None
    if not issubclass(cls, MonteCarlo):
        own = {field.name for field in dataclasses.fields(cls)}
        for key in ("paths", "steps_per_year", "devices"):
            if key not in own and section.take(key, None) is not None:
                remedy = f' To simulate, set kind = "{simulated[0]}".' if simulated else ""
                warnings.warn(
                    f"method.{key} has no effect: {cls.kind} does not simulate.{remedy}",
                    JaxcredWarning,
                    stacklevel=2,
                )
    return section.build(cls), seed


def named_greeks(greeks: Greeks) -> dict[str, Result]:
    """Greeks by job key, and in the job's own units."""
    root = family_of(greeks.model.kind).greek_roots.get(greeks.model.kind, "model")
    return dict([*_named(greeks.model, root), *_named(greeks.market, "market")])


def _named(module: eqx.Module, prefix: str) -> Iterator[tuple[str, Result]]:
    for field in dataclasses.fields(module):
        value, greek = getattr(module, field.name), field.metadata.get("greek", True)
        if greek is False:
            continue
        name = ".".join(filter(None, (prefix, job_key(field) if greek is True else greek)))
        if isinstance(value, Result):
            per_unit = UNITS[field.metadata.get("unit")]
            if field.metadata.get("by_row"):  # a whole row moves at once
                value = Result(value.value.sum(-1), (value.stderr**2).sum(-1) ** 0.5)
            yield name, Result(value.value / per_unit, value.stderr / per_unit)
        elif isinstance(value, eqx.Module):
            yield from _named(value, name)
