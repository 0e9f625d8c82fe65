"""Job files: a market, a model, a product and a method, in TOML."""

import dataclasses
import functools
import importlib
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxcred.core.fields import job_key
from jaxcred.engine.model import Method, Model, MonteCarlo
from jaxcred.engine.resolve import methods_for
from jaxcred.engine.routes import products_of, routes_of
from jaxcred.errors import InputError, JaxcredWarning, located
from jaxcred.io.curves import read_curve
from jaxcred.io.files import FilePath, decode, read_bytes
from jaxcred.io.saved import load
from jaxcred.io.section import Section
from jaxcred.io.tables.options import stated_date
from jaxcred.io.tables.record import record_pool, recording, records
from jaxcred.io.trades import read_book
from jaxcred.market.market import Market
from jaxcred.models import FAMILIES
from jaxcred.numerics.draws import as_key
from jaxcred.products.base import Book, Product


@dataclasses.dataclass(frozen=True)
class Job:
    """A job file once it is read. `name` is its path, and `text` its contents for the report."""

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


def open_job(path: FilePath) -> tuple[str, Section]:
    """A job's text, and its tables."""
    text, _ = decode(read_bytes(path))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}. Correct that line.") from None
    return text, Section("", tables, Path(path).parent)


def read_job(
    path: FilePath,
    *,
    market: dict[str, object] | None = None,
    method: dict[str, object] | None = None,
) -> Job:
    """Read a job. The keys of `market` and `method` replace the file's, as flags do.

    A model that is given by quotes is not fitted here: see `fit_own_quotes`.
    """
    with located(str(path)):
        text, root = open_job(path)
        for_market, for_method = (root.take(name, {}) for name in ("market", "method"))
        for_model, for_product = root.table("model"), root.take("product")
        root.close()
        the_market = read_market(Section("market", for_market, root.folder), market or {})
        for_model.trade_date = the_market.trade_date
        with recording():
            model = read_model(for_model)
            _record_pool(getattr(model, "local", model))
        the_market = the_market.on_date(model.trade_date, "the model")
        product = _product(for_product, model, root.folder)
        keys = for_method | (method or {}) if isinstance(for_method, dict) else for_method
        the_method, seed = _method(Section("method", keys, root.folder), model, product)
        return Job(str(path), text, the_market, model, product, the_method, seed)


def read_market(section: Section, given: dict[str, object]) -> Market:
    """The `[market]` table, with the keys that flags have `given` in place of the file's.

    A given `rate` or `curve` replaces both of those keys.
    """
    if "rate" in given or "curve" in given:
        given = {"rate": None, "curve": None} | given
    for key in given:
        section.take(key, None)
    if "curve" in section:
        if "trade_date" in section:
            given = given | {"trade_date": section.take("trade_date")}
        with section.naming(Market):
            section.trade_date = stated_date(given)
        given = given | {"curve": section.read("curve", read_curve)}
    return section.build(Market, **given)


def read_model(section: Section) -> Model:
    """The `[model]` table: built by its family, or loaded from the saved model in `file`.

    A `file` beside a `factor` is only an SLI model's local intensity, so the family reads it.
    """
    kinds = {kind: kind for kind in FAMILIES}
    if "file" not in section or "factor" in section:
        kind = section.kind(kinds)
        return importlib.import_module(f"jaxcred.io.families.{FAMILIES[kind]}").BUILDERS[kind](
            section
        )
    model = section.read("file", load, is_table=False)
    if (kind := section.kind(kinds, model.kind)) != model.kind:
        raise section.error("kind", f"is {kind}, but the file holds a {model.kind} model.")
    # A saved short rate knows nothing of today's curve, so the job says whether to shift to it.
    if hasattr(model, "shift_to_curve") and "shift_to_curve" in section:
        change = {"shift_to_curve": section.take("shift_to_curve")}
        with section.naming(type(model)):
            model = dataclasses.replace(model, **change)
    section.close()
    return model


def _record_pool(pool: object) -> None:
    """Check a model's size and recovery against the tables that were read, if it has both."""
    names = getattr(pool, "size", None) or getattr(pool, "names", None)  # a large pool has none
    if records() and names and (recovery := getattr(pool, "recovery", None)) is not None:
        record_pool(names, recovery)


def _product(keys: object, model: Model, folder: Path) -> Product:
    """The `[product]` table, or a book of several `[[product]]` tables.

    A product that is made of trades reads them from the table under `trades` or `file`.
    """
    kinds = products_of(*routes_of(model))

    def build(name: str, keys: object) -> Product:
        section = Section(name, keys, folder)
        try:
            cls = section.kind(kinds | ({Book.kind: Book} if name == "product" else {}))
        except InputError as error:
            error.message += f" These are what a {model.kind} model prices."
            raise
        if not _parts_of(cls):
            return section.build(cls)
        row_kinds = {k: x for k, x in kinds.items() if not _parts_of(x)} if cls is Book else None
        row_kinds = row_kinds or {x.kind: x for x in _parts_of(cls)}
        names = getattr(getattr(model, "spreads", None), "names", None)
        reader = functools.partial(read_book, kinds=row_kinds, names=names)
        book = section.read("trades" if "trades" in section else "file", reader)
        return section.build(cls, trades=book.trades, ids=book.ids)

    if isinstance(keys, list):
        return Book(
            [build(f"product[{index}]", trade_keys) for index, trade_keys in enumerate(keys)]
        )
    return build("product", keys)


def _parts_of(cls: type[Product]) -> Any:
    """The class or classes of the trades that a product is made of, or None if it has none."""
    return next(
        (x.metadata["parts"] for x in dataclasses.fields(cls) if "parts" in x.metadata), None
    )


def _method(section: Section, model: Model, product: Product) -> tuple[Method, int]:
    """The `[method]` table and its seed. The default kind is the first that applies."""
    kinds = {method.kind: method for method in methods_for(model, product)}
    simulated = [kind for kind, cls in kinds.items() if issubclass(cls, MonteCarlo)]
    cls = section.kind(kinds, next(iter(kinds)))
    seed = section.take("seed", 0)
    try:
        as_key(seed)
    except InputError as error:
        raise section.error("seed", error.message) from None
    if not issubclass(cls, MonteCarlo):
        field_names = {field.name for field in dataclasses.fields(cls)}
        for key in ("paths", "steps_per_year", "devices"):
            if key not in field_names and section.take(key, None) is not None:
                remedy = f' To simulate, set kind = "{simulated[0]}".' if simulated else ""
                warnings.warn(
                    f"method.{key} has no effect: {cls.kind} does not simulate.{remedy}",
                    JaxcredWarning,
                    stacklevel=2,
                )
    return section.build(cls), seed
