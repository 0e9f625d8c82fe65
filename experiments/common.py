"""What the experiments share. Run one as `python -m experiments.NAME`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

jax.config.update("jax_enable_x64", True)

OUTPUT = Path(__file__).parent / "output"


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    lines = [columns, ["---"] * len(columns), *rows]
    print(
        f"\n{title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )


def new_figure(columns: int = 1, rows: int = 1):
    figure = Figure(figsize=(4.6 * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save_figure(figure: Figure, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=110)


def fitted_order(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """The slope of log error against log size."""
    return float(np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0])
