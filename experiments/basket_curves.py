"""Baskets under contagion on market curves, beside the Gaussian copula's.

Give a table of spreads, a trade date and a rate to use its first five names in place of these.
"""

import dataclasses
import sys

import numpy as np

import jaxcred as jc
from experiments.common import print_table
from jaxcred.market.spreads import part_of

SPREADS = jc.Spreads(
    names=list("ABCDE"),
    maturities=["1Y", "3Y", "5Y"],
    quoted=1e-4 * np.outer([40, 60, 80, 100, 120], [0.4, 0.7, 1.0]),
)
MARKET = jc.Market(trade_date="2024-03-20", rate=0.04)


def repricing(model, market):
    """Each quoted CDS at its own spread, which should be worth nothing."""
    spreads = model.spreads
    cells = np.argwhere(spreads.is_quoted).tolist()
    swaps = [
        jc.CDS(name=row, maturity=spreads.maturities[column], running=spreads.quoted[row, column])
        for row, column in cells
    ]
    values = jc.price(model, jc.Book(swaps), market).details["trades"]
    errors = np.abs(values.value / values.stderr)
    figures = (1e4 * np.abs(values.value).max(), errors.max(), np.sqrt((errors**2).mean()))
    columns = ["largest value, bp", "largest, in standard errors", "root mean square"]
    print_table(f"{len(swaps)} CDS at par", columns, [[f"{x:.2f}" for x in figures]])


def beside_the_copula(model, market):
    models = {"Gaussian copula": jc.GaussianCopula(spreads=model.spreads, correlation=0.3)}
    for contagion in (0.0, 0.5):
        models[f"contagion {contagion:g}"] = dataclasses.replace(model, contagion=contagion)
    rows = []
    for label, each in models.items():
        row = [label]
        for order in (1, 2):
            swap = jc.Basket(order=order, maturity="5Y")
            risk = jc.greeks(each, swap, market, of="par_spread")
            spread, deltas = risk.price.details["par_spread"], risk.model.spreads.quoted
            delta = deltas.details.get("whole_curve", jc.Result(deltas.value.sum(1), np.zeros(1)))
            row.append(f"{1e4 * spread.value:.1f} ± {1e4 * spread.stderr:.1f}")
            row.append(f"{delta.value[-1]:.2f} ± {delta.stderr[-1]:.2f}")
        rows.append(row)
    columns = ["model", "first, bp", "its delta", "second, bp", "its delta"]
    print_table("Par spreads, and their deltas to the last name's whole curve", columns, rows)


if __name__ == "__main__":
    spreads, market = SPREADS, MARKET
    if len(sys.argv) > 1:
        market = jc.Market(trade_date=sys.argv[2], rate=float(sys.argv[3]))
        table = jc.read_spreads(sys.argv[1], trade_date=sys.argv[2])
        spreads = part_of(table, np.arange(len(table)) < 5, [True] * len(table.maturities))
    model = jc.Contagion(spreads=spreads, correlation=0.3, contagion=0.5)
    repricing(model, market)
    beside_the_copula(model, market)
