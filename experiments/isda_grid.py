"""Compare standard CDS upfronts with an ISDA test grid, which is not shipped with jaxcred.

    python -m experiments.isda_grid GRID CURVE [--currency USD]

GRID is a CSV file with the columns trade and maturity (as 20090521), coupon_bp, spread_bp, recovery
and clean_price. CURVE holds that day's rates or discount factors, as `read_curve` takes them.
"""

import argparse
import csv
import datetime
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import jaxcred as jc
from experiments.common import print_table

NOTIONAL = 1e7


def upfront_errors(rows, market, maturity):
    """Our clean upfronts less the grid's, for rows that share their dates."""

    def upfront(coupon, spread, recovery):
        model = jc.Hazard(quoted_spread=spread, recovery=recovery)
        cds = jc.CDS(maturity=maturity, running=coupon)
        return jc.price(model, cds, market).details["upfront"].value

    coupon, spread, recovery, price = (
        np.array([float(row[name]) for row in rows])
        for name in ("coupon_bp", "spread_bp", "recovery", "clean_price")
    )
    return jax.vmap(upfront)(coupon / 1e4, spread / 1e4, recovery) - (1 - price / 100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grid", type=Path)
    parser.add_argument("curve", type=Path)
    parser.add_argument("--currency", default="USD")
    paths = parser.parse_args()
    curve, by_dates = jc.read_curve(paths.curve), defaultdict(list)
    with paths.grid.open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            dates = tuple(datetime.date.fromisoformat(row[name]) for name in ("trade", "maturity"))
            by_dates[dates].append(row)
    errors = NOTIONAL * np.concatenate(
        [
            upfront_errors(
                rows, jc.Market(trade_date=trade, curve=curve, currency=paths.currency), maturity
            )
            for (trade, maturity), rows in by_dates.items()
        ]
    )
    print_table(
        "Errors in the clean upfront, per 10 million",
        ["rows", "mean size", "largest"],
        [[f"{len(errors):,}", f"{np.abs(errors).mean():.2g}", f"{np.abs(errors).max():.2g}"]],
    )


if __name__ == "__main__":
    main()
