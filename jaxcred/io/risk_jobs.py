"""The job file of a risk run: a market, one model or several, a book, and any scenarios."""

import dataclasses

from jaxcred.engine.model import Model
from jaxcred.errors import InputError, located
from jaxcred.io.files import FilePath
from jaxcred.io.jobs import open_job, read_market, read_model
from jaxcred.io.scenarios import read_scenarios
from jaxcred.io.section import Section
from jaxcred.io.trades import read_desk_rows
from jaxcred.market.market import Market
from jaxcred.market.scenarios import ScenarioRow
from jaxcred.products.base import Book
from jaxcred.products.desk import DESK_PRODUCTS
from jaxcred.products.faults import TradeFault, bad_trades


@dataclasses.dataclass(frozen=True)
class RiskJob:
    """The job file of a risk run once it is read. `models` are by label."""

    text: str
    models: dict[str, Model]
    market: Market
    book: Book
    unread: list[TradeFault]  # the rows of the table that are not in the book
    scenarios: tuple[ScenarioRow, ...]


def read_risk_job(path: FilePath, market: dict[str, object]) -> RiskJob:
    """Read the job of a risk run. The keys of `market` replace the file's, as flags do."""
    with located(str(path)):
        text, root = open_job(path)
        models, the_market = _read_day(root, market)
        book, unread = _read_trades(root.take("product"), root)
        scenarios = root.read("scenarios", read_scenarios) if "scenarios" in root else ()
        root.close()
        return RiskJob(text, models, the_market, book, unread, scenarios)


def read_earlier_day(path: FilePath) -> tuple[dict[str, Model], Market]:
    """The models and the market of a job. Its trades and its scenarios are not read."""
    with located(str(path)):
        _, root = open_job(path)
        day = _read_day(root, {})
        for key in ("product", "scenarios"):
            root.take(key, None)
        root.close()
        return day


def _read_day(root: Section, given: dict[str, object]) -> tuple[dict[str, Model], Market]:
    """The models by label, and the market. A single `[model]` is labelled by its kind."""
    market = read_market(root.table("market", optional=True), given)
    root.trade_date = market.trade_date
    if "models" not in root:
        model = read_model(root.table("model"))
        models = {model.kind: model}
    elif "model" in root:
        raise InputError("is given together with [models]. Make it [models.NAME].", key="model")
    else:
        labels, tables = root.peek("models"), root.table("models")
        models = {label: read_model(tables.table(label)) for label in labels}
    for label, model in models.items():
        market = market.on_date(model.trade_date, f"the model '{label}'")
    return models, market


def _read_trades(keys: object, root: Section) -> tuple[Book, list[TradeFault]]:
    """The book, and the faults of the rows that could not be read.

    `keys` names a table of trades, or else holds typed-in trades, each with any `id` and `model`.
    """
    if isinstance(keys, dict) and keys.get("kind", Book.kind) == Book.kind:
        section = Section("product", keys, root.folder)
        section.take("kind", None)
        book, unread = section.read("trades" if "trades" in section else "file", read_desk_rows)
        section.close()
        if book is None:
            raise bad_trades(unread)
        return book, unread
    trades, ids, models = [], [], []
    for index, trade_keys in enumerate(keys if isinstance(keys, list) else [keys]):
        name = f"product[{index}]" if isinstance(keys, list) else "product"
        section = Section(name, trade_keys, root.folder)
        ids.append(section.take("id", name))
        models.append(section.take("model", None))
        trades.append(section.build(section.kind(DESK_PRODUCTS)))
    return Book(trades, ids=ids, models=models), []
