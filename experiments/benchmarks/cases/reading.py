"""Reading a vendor's composite of CDS curves. Ten times the rows should take ten times as long."""

import tempfile
from pathlib import Path

import numpy as np

import jaxcred as jc
from experiments.benchmarks.harness import Answer, Case

TENORS = ("6m", "1y", "2y", "3y", "4y", "5y", "7y", "10y", "15y", "20y", "30y")


def write_composite(path: Path, rows: int) -> None:
    """Two tiers in two currencies for each name, with a rating beside each tenor's spread."""
    titles = [f"{kind}{tenor}" for kind in ("Spread", "Rating") for tenor in TENORS]
    lines = [",".join(["Date,Ticker,Tier,Ccy,DocClause", *titles, "Recovery"])]
    levels = np.random.default_rng(0).lognormal(0, 0.8, rows)
    for row, level in enumerate(levels):
        curve = f"N{row // 4},{('SNRFOR', 'SUBLT2')[row % 2]},{('USD', 'EUR')[row // 2 % 2]},XR14"
        spreads = [f"{spread:.8f}%" for spread in level * np.linspace(0.6, 1, len(TENORS))]
        lines.append(",".join(["14-APR-25", curve, *spreads, *["BBB"] * len(TENORS), "40%"]))
    path.write_text("\n".join(lines))


def composite() -> Case:
    """20,000 rows, beside a file of their first 2,000."""
    folder = tempfile.TemporaryDirectory()
    for rows in (2_000, 20_000):
        write_composite(Path(folder.name, f"{rows}.csv"), rows)

    def read(rows: int) -> Answer:
        spreads = jc.read_spreads(Path(folder.name, f"{rows}.csv"))
        return Answer(np.asarray(spreads.quoted)[:2_000])

    return Case(lambda: read(20_000), peers={"2,000 rows": lambda: read(2_000)})


CASES = {"composite": composite}
