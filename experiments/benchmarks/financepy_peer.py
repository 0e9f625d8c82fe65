"""FinancePy's side of the desk benchmarks. It runs in its own environment, and times itself.

The first line of input describes the pool and the tranche. Each further line names a task.
"""

import contextlib
import datetime
import json
import sys
import time

with contextlib.redirect_stdout(sys.stderr):  # it prints a banner
    from financepy.market.curves.cds_curve import CDSCurve
    from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
    from financepy.products.credit.cds import CDS
    from financepy.products.credit.cds_tranche import CDSTranche
    from financepy.utils.date import Date


def as_date(text):
    date = datetime.date.fromisoformat(text)
    return Date(date.day, date.month, date.year)


def serve(setup):
    today, maturities = as_date(setup["trade_date"]), list(map(as_date, setup["maturities"]))
    discount = FlatDiscountCurve(today, setup["rate"])
    tranche = CDSTranche(today, as_date(setup["maturity"]), *setup["strikes"], 1.0)

    def curve(spreads, bump=0.0):
        swaps = [
            CDS(today.add_days(1), m, s + bump) for m, s in zip(maturities, spreads, strict=True)
        ]
        return CDSCurve(today, swaps, discount, setup["recovery"])

    def value(curves):
        correlations = [setup["correlation"]] * 2
        return tranche.value_bc(
            today, curves, 0.0, setup["running"], *correlations, setup["nodes"]
        )[0]

    curves = [curve(row) for row in setup["spreads"]]

    def deltas():
        unbumped = value(curves)
        return [
            value([*curves[:name], curve(row, 1e-4), *curves[name + 1 :]]) - unbumped
            for name, row in enumerate(setup["spreads"])
        ]

    tasks = {"price": lambda: value(curves), "deltas": deltas}
    for line in sys.stdin:
        start = time.perf_counter()
        answer = tasks[line.strip()]()
        print(json.dumps([answer, time.perf_counter() - start]), flush=True)


if __name__ == "__main__":
    serve(json.loads(sys.stdin.readline()))
