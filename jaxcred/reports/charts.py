"""Pictures that several reports share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxcred.reports.outcome import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BARS = 24


def bar_chart(
    title: str,
    labels: Sequence[str],
    values: ArrayLike,
    errors: ArrayLike,
    axis: str,
    note: str = "",
    *,
    mixed_units: bool = False,
) -> Chart:
    """Horizontal bars with whiskers of two standard errors. Of many, the largest are shown.

    `axis` labels the values. With `mixed_units`, the scale turns logarithmic if one bar would dwarf
    the others.
    """
    values = np.asarray(values, float)
    errors = np.broadcast_to(np.asarray(errors, float), values.shape)
    shown = np.sort(np.argsort(-np.abs(values), kind="stable")[:_MAX_BARS])
    notes = [note, "Whiskers span two standard errors." if errors.any() else ""]
    if len(shown) < len(values):
        notes.append(f"The largest {len(shown)} of {len(values)} are shown.")

    # In mixed units one bar can dwarf all the others.
    sizes = np.abs(values[shown][values[shown] != 0])
    linear = 10 ** np.floor(np.log10(np.median(sizes))) if len(sizes) else 0.0
    squeezed = mixed_units and len(sizes) > 0 and sizes.max() > 20 * np.median(sizes)
    if squeezed:
        notes.append(f"Beyond ±{linear:g} the scale is logarithmic.")

    def draw(axes: "Axes") -> None:
        places = np.arange(len(shown))
        axes.barh(
            places, values[shown], xerr=2 * errors[shown] if errors.any() else None, capsize=2
        )
        axes.set_yticks(places, [labels[index][:40] for index in shown], fontsize=8)
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.invert_yaxis()
        if squeezed:
            axes.set_xscale("symlog", linthresh=linear)
            ticks = [x for x in axes.get_xticks() if x == 0 or abs(x) > linear / 2]
            axes.set_xticks([x for x in ticks if len(ticks) < 10 or not 0 < abs(x) < 2 * linear])
        axes.set_xlabel(axis)

    return Chart(title, draw, " ".join(filter(None, notes)))
