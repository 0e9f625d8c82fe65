"""Pictures that several reports share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcred.io.outcome import Chart

_MAX_BARS = 24


def bar_chart(
    title: str, labels: Sequence[str], values: Any, errors: Any, axis: str, note: str = ""
) -> Chart:
    """Horizontal bars with whiskers of two standard errors. Of many, the largest are shown."""
    values = np.asarray(values, float)
    errors = np.broadcast_to(np.asarray(errors, float), values.shape)
    shown = np.sort(np.argsort(-np.abs(values), kind="stable")[:_MAX_BARS])
    notes = [note, "Whiskers span two standard errors." if errors.any() else ""]
    if len(shown) < len(values):
        notes.append(f"The largest {len(shown)} of {len(values)} are shown.")

    def draw(axes: Any) -> None:
        places = np.arange(len(shown))
        axes.barh(
            places, values[shown], xerr=2 * errors[shown] if errors.any() else None, capsize=2
        )
        axes.set_yticks(places, [labels[index][:40] for index in shown], fontsize=8)
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.invert_yaxis()
        axes.set_xlabel(axis)

    return Chart(title, draw, " ".join(filter(None, notes)))
