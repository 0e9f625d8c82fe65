"""What a risk run returns, and its tables."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcred.risk_run.trade_group import GroupRisk, TradeGroup

Columns = dict[str, np.ndarray]

BASIS_POINT, POINT = 1e-4, 1e-2
#: The columns of the table of trades that add up.
ADDITIVE = (
    *("value", "cash_settlement", "cs01", "ir01"),
    *("recovery01", "correlation01", "vega", "theta", "carry"),
)


@dataclasses.dataclass(frozen=True, repr=False)
class Risk:
    """The value and the risks of a book, in money and to its holder.

    Attributes:
        value: The clean value of the whole book.
        totals: That and the other figures that add up: `cash_settlement`, `cs01`, `ir01`,
            `recovery01`, `correlation01`, `vega`, `theta` and `carry`.
        tables: Every figure, as tables that are each a dictionary of NumPy columns. `trades` has a
            row for each trade. `names`, `rates`, `correlations`, `volatilities`, `scenarios` and
            `pnl` are for the whole book, and each has a twin by trade, such as `trade_names`.
        tenors: The columns of `names` and `trade_names` that hold CS01 by tenor, shortest first.
    """

    value: float
    totals: Mapping[str, float]
    tables: Mapping[str, Columns]
    tenors: Sequence[str]

    def frames(self) -> dict[str, Any]:
        """The tables as DataFrames. This needs pandas, which jaxcred does not install."""
        import pandas

        return {name: pandas.DataFrame(columns) for name, columns in self.tables.items()}

    def __repr__(self) -> str:
        totals = ", ".join(f"{name}={total:,.2f}" for name, total in self.totals.items())
        return f"Risk({totals}, tables={list(self.tables)})"


class _Entries:
    """All groups' nonzero risks to one kind of factor, as parallel arrays.

    `trades` holds places in the book, and `amounts` the derivative times `unit`, in money. `names`
    and `points` hold integer codes from the two dictionaries `codes`, to which new labels are
    added. So a label has the same code in every model.
    """

    def __init__(
        self,
        kind: str,
        unit: float,
        risks: Sequence[tuple[TradeGroup, GroupRisk]],
        *codes: dict[str, int],
    ) -> None:
        columns = [[np.zeros(0, int)] * 3 + [np.zeros(0)]]
        for group, figures in risks:
            if (slopes := figures.slopes.get(kind)) is None:
                continue
            kept = slopes.amounts != 0
            used, factors = np.unique(slopes.factors[kept], return_inverse=True)
            labels = (
                np.array([code_of.setdefault(x, len(code_of)) for x in column[used]], int)[factors]
                for code_of, column in zip(codes, group.factors[kind][:2], strict=True)
            )
            columns.append([slopes.trades[kept], *labels, unit * slopes.amounts[kept]])
        self.trades, self.names, self.points, self.amounts = map(
            np.concatenate, zip(*columns, strict=True)
        )


def _sums(rows: Int[np.ndarray, " entries"], amounts: np.ndarray, size: int) -> np.ndarray:
    """The sum of the amounts that fall in each of `size` rows."""
    return np.bincount(rows, amounts, size).astype(float)


def _labels(codes: dict[str, int]) -> np.ndarray:
    return np.array(list(codes), object)


def name_tables(
    risks: Sequence[tuple[TradeGroup, GroupRisk]], ids: np.ndarray, tenors: Sequence[str]
) -> tuple[Columns, Columns, Columns]:
    """CS01, jump to default and recovery01, in three tables: by trade, by name, and by both.

    CS01 is in money per bp of spread, and recovery01 per point of recovery. A trade's jump to
    default is the largest in size, with its sign, and not the sum over its names.
    """
    codes: dict[str, int] = {}
    spread = _Entries("spread", BASIS_POINT, risks, codes, {x: i for i, x in enumerate(tenors)})
    jump = _Entries("jump", 1.0, risks, codes, {})
    recovery = _Entries("recovery", POINT, risks, codes, {})
    names, width = _labels(codes), max(len(codes), 1)
    keys = [x.trades * width + x.names for x in (spread, jump, recovery)]
    pairs, rows = np.unique(np.concatenate(keys), return_inverse=True)
    of_spread, of_jump, of_recovery = np.split(rows, np.cumsum([len(x) for x in keys[:2]]))
    cells = of_spread * len(tenors) + spread.points
    by_tenor = _sums(cells, spread.amounts, len(pairs) * len(tenors)).reshape(-1, len(tenors))
    figures = {
        "cs01": by_tenor.sum(1),
        "jump_to_default": _sums(of_jump, jump.amounts, len(pairs)),
        "recovery01": _sums(of_recovery, recovery.amounts, len(pairs)),
    } | dict(zip(tenors, by_tenor.T, strict=True))
    trade, name = np.divmod(pairs, width)
    by_name = {key: _sums(name, x, len(names)) for key, x in figures.items()}
    by_trade = {key: _sums(trade, figures[key], len(ids)) for key in ("cs01", "recovery01")}
    # Defaults exclude one another, so a trade shows its largest jump and not their sum.
    low, high = np.zeros((2, len(ids)))
    np.minimum.at(low, trade, figures["jump_to_default"])
    np.maximum.at(high, trade, figures["jump_to_default"])
    return (
        by_trade | {"jump_to_default": np.where(high > -low, high, low)},
        _largest_first({"name": names} | by_name, "cs01"),
        {"id": ids[trade], "name": names[name]} | figures,
    )


def point_tables(
    kind: str, figure: str, risks: Sequence[tuple[TradeGroup, GroupRisk]], ids: np.ndarray
) -> tuple[Float[np.ndarray, " trades"], Columns, Columns]:
    """The risk to correlations or volatilities: each trade's total, by point, and by both.

    `kind` is the kind of factor, and `figure` the name of the column of amounts. Amounts are in
    money, for a rise of 0.01.
    """
    name_codes, point_codes = dict[str, int](), dict[str, int]()
    entries = _Entries(kind, POINT, risks, name_codes, point_codes)
    names, points = _labels(name_codes)[entries.names], _labels(point_codes)[entries.points]
    keys = entries.names * len(point_codes) + entries.points
    _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
    totals = _sums(rows, entries.amounts, len(first))
    order = np.argsort(entries.trades, kind="stable")
    by_both = {"id": ids[entries.trades], "name": names, "point": points, figure: entries.amounts}
    return (
        _sums(entries.trades, entries.amounts, len(ids)),
        _largest_first({"name": names[first], "point": points[first], figure: totals}, figure),
        {key: column[order] for key, column in by_both.items()},
    )


def column_tables(
    key: str, figure: str, labels: Sequence[str], amounts: np.ndarray, ids: np.ndarray
) -> tuple[Columns, Columns]:
    """Two tables from `amounts` by label and trade: each label's total, and a row for each pair.

    `key` names the column of labels, and `figure` the column of amounts.
    """
    column = np.array(labels, object)
    pairs = {
        "id": ids.repeat(len(column)),
        key: np.tile(column, len(ids)),
        figure: amounts.T.ravel(),
    }
    return {key: column, figure: amounts.sum(1)}, pairs


def _largest_first(columns: Columns, figure: str) -> Columns:
    order = np.argsort(-np.abs(columns[figure]), kind="stable")
    return {key: column[order] for key, column in columns.items()}
