"""A table of scenarios: in each row, the name of one and some moves of the market."""

import math
from typing import Any, Unpack

import numpy as np

from jaxcred.errors import InputError
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading
from jaxcred.io.tables.roles import Role
from jaxcred.io.tables.sources import TableSource
from jaxcred.io.tables.table import Table, open_table
from jaxcred.io.tables.units import Units
from jaxcred.io.tables.unknown import refuse_unknown_columns
from jaxcred.market.dates import parse_tenor
from jaxcred.market.scenarios import ScenarioRow

MAX_SCENARIOS = 1000
#: A move can have any size, so that only a title or a cell can tell its unit.
_ANY_UNIT = dict.fromkeys(("bp", "percent", "decimal"), (0.0, math.inf))
_TRUTHS = dict.fromkeys(("yes", "y", "true", "1"), True) | dict.fromkeys(
    ("no", "n", "false", "0"), False
)


def _move(name: str, titles: str) -> Role:
    """The role of a column of moves, whose title may end in "shift", "shock" and the like."""
    return Role(name, f"({titles})(shift|shock|move|change)?", Units(name, _ANY_UNIT))


SCENARIO = Role("scenario", "scenario(name|id) id label", holds="labels")
NAME = Role("name", "(reference|ref)?entity(name)? ticker issuer model", holds="labels")
TENOR = Role("tenor", "maturity term", holds="labels")
DEFAULT = Role("default", "defaults defaulted", holds="labels")
FACTOR = Role("spread_factor", "spreadmultiplier spreadmultiple")
SPREAD = _move("spread", "spreads?")
MOVES = (
    SPREAD,
    _move("rate", "(interest)?rates?"),
    _move("recovery", "recovery|recoveries"),
    _move("correlation", "correlations?|corr"),
    _move("volatility", "volatility|volatilities|vols?"),
)
_TITLES = [
    *("scenario", "name", "tenor", "spread_bp", "spread_factor", "rate_bp"),
    *("recovery_pct", "correlation_pct", "volatility_pct", "default"),
]


def read_scenarios(source: TableSource, **options: Unpack[Reading]) -> tuple[ScenarioRow, ...]:
    """Read scenarios for `risk` from a file, a DataFrame or a dictionary of columns.

    The rows that share a `scenario` act together. `spread_bp`, `rate_bp`, `recovery_pct`,
    `correlation_pct` and `volatility_pct` are added to today's levels, and `spread_factor`
    multiplies the spreads. `name` and `tenor` narrow a row, and `default` (yes or no) has that
    name default now. An empty cell moves nothing.
    """
    roles = (SCENARIO, NAME, TENOR, DEFAULT, FACTOR, *MOVES)
    with open_table(source, roles, options, worded=True) as table:
        refuse_unknown_columns(table, _TITLES, "move of a scenario")
        labels = table.texts(table.require(SCENARIO))
        table.refuse(SCENARIO, [not x for x in labels], "but each row needs its scenario's name.")
        if len(set(labels)) > MAX_SCENARIOS:
            raise InputError(f"has over {MAX_SCENARIOS:,} scenarios. Give fewer.")
        if not any(table.has(role) for role in (*MOVES, FACTOR, DEFAULT)):
            raise InputError(f"moves nothing. Add one of the columns {', '.join(_TITLES[3:])}.")
        columns: dict[str, Any] = {x.name: _numbers(table, x, 0.0) for x in MOVES if table.has(x)}
        _refuse_percentages(table)
        if table.has(FACTOR):
            columns["spread_factor"] = factors = _numbers(table, FACTOR, 1.0)
            table.refuse(FACTOR, np.array(factors) <= 0, "but must be above 0. 1 moves nothing.")
        if (column := table.find(NAME)) is not None:
            columns["name"] = [text or None for text in table.texts(column)]
        if (column := table.find(TENOR)) is not None:
            columns["tenor"] = table.parsed(column, lambda cell: _tenor(table, cell), None)
        if (column := table.find(DEFAULT)) is not None:
            columns["default"] = table.parsed(column, _truth, False)
        return tuple(
            ScenarioRow(label, **{key: column[row] for key, column in columns.items()})
            for row, label in enumerate(labels)
        )


def _numbers(table: Table, role: Role, blank: float) -> list[float]:
    """A role's figures as decimals, with `blank` if empty. A cell such as #REF! is refused."""
    failed = list(map(cells.has_failed, table.cells(table.require(role))))
    table.refuse(role, failed, "which is no move. Correct it, or leave it empty.")
    return np.nan_to_num(table.numbers(role), nan=blank).tolist()


def _refuse_percentages(table: Table) -> None:
    """Refuse spread moves in percent: +10% nearly always means a relative move, not 1,000bp."""
    if (column := table.find(SPREAD)) is not None and "percent" in (
        table.columns.all[column].unit or ""
    ):
        raise InputError(
            "is in percent, which could be a relative move. Give spread_bp for a move in bp, or "
            "spread_factor, where 1.1 is 10% wider.",
            key=table.title(column),
        )


def _tenor(table: Table, cell: cells.Cell) -> str:
    """A tenor as the tables of a risk run label it."""
    text = cells.as_text(cell)
    if tenor := parse_tenor(text):
        return tenor
    return str(table.date(cell)) if cells.looks_like_date(cell) else text


def _truth(cell: cells.Cell) -> bool:
    if (text := cells.as_text(cell).lower()) not in _TRUTHS:
        raise InputError(f"is '{cell}'. Give yes or no.")
    return _TRUTHS[text]
