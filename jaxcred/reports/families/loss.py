"""Pictures of a loss model: its fit, its intensity and its loss distributions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.io.jobs import Job
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.profile import LossProfile
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

#: The surface is left blank where the count is less likely than this.
_UNSEEN = 1e-9


def model_charts(profile: LossProfile) -> list[Chart]:
    start, horizon, counts = profile.start, profile.times[-1], profile.counts
    charts = [
        _intensity_chart(profile.times, profile.intensity, profile.laws),
        _default_rate_chart(profile.times, profile.laws),
        _loss_chart(
            f"Loss by year {horizon:.3g}",
            profile.laws[-1],
            None if counts is None else counts[:, 1],
            100 * profile.loss,
            "The factor leaves this law as it is.",
        ),
        _loss_chart(
            f"Loss between years {start:.3g} and {horizon:.3g}",
            profile.forward_law,
            None if counts is None else np.diff(counts)[:, 0],
            100 * profile.loss,
            "This law is what the factor changes.",
        ),
    ]
    if not (errors := profile.fit_errors):
        return charts
    axis = "model − market, in bp of the quoted figure"
    return [bar_chart("Fit errors", list(errors), list(errors.values()), 0, axis), *charts]


def _intensity_chart(edges: np.ndarray, intensity: np.ndarray, laws: np.ndarray) -> Chart:
    shown = np.ma.masked_where((laws[1:] + laws[:-1] < _UNSEEN) | (intensity <= 0), intensity)[
        :, :-1
    ]

    def draw(axes: Any) -> None:
        from matplotlib.colors import LogNorm

        top = shown.max() if shown.count() else 1.0
        low = max(shown.min(), 1e-2 * min(top, 1.0)) if shown.count() else top
        scale = LogNorm(min(low, top / 10), top)
        mesh = axes.pcolormesh(edges, np.arange(shown.shape[1] + 1), shown.T, norm=scale)
        axes.figure.colorbar(mesh, label="defaults a year")
        axes.set(xlabel="years", ylabel="defaults so far")
        axes.set_ylim(0, 1 + np.flatnonzero(~np.ma.getmaskarray(shown).all(0)).max(initial=0))
        axes.grid(False)

    return Chart(
        "Local intensity", draw, "Blank where the count is less likely than one in a billion."
    )


def _default_rate_chart(edges: np.ndarray, laws: np.ndarray) -> Chart:
    def draw(axes: Any) -> None:
        axes.stairs(
            np.diff(laws @ np.arange(laws.shape[1])) / np.diff(edges),
            edges,
            linewidth=1.5,
            baseline=None,
        )
        axes.set(xlabel="years", ylabel="expected defaults a year", ylim=(0, None))

    return Chart("Term structure of defaults", draw)


def _loss_chart(
    title: str, law: np.ndarray, counts: np.ndarray | None, losses: np.ndarray, note: str
) -> Chart:
    def tail(chances: np.ndarray) -> np.ndarray:
        return np.cumsum(chances[::-1])[::-1]

    def draw(axes: Any) -> None:
        exact = tail(law)
        reach = max(2, int((exact > 1e-5).sum()))
        axes.semilogy(losses, np.maximum(exact, 1e-12), label="without the factor (exact)")
        if counts is not None:
            found = tail(np.bincount(counts, minlength=len(law))) / len(counts)
            seen, error = found > 0, 2 * np.sqrt(found * (1 - found).clip(0) / len(counts))
            axes.plot(
                losses[seen],
                found[seen],
                ".",
                markersize=4,
                color="C1",
                label=f"with the factor ({len(counts):,} particles)",
            )
            axes.fill_between(
                losses[seen],
                (found - error)[seen],
                (found + error)[seen],
                color="C1",
                alpha=0.2,
                linewidth=0,
            )
            reach = max(reach, int(seen.sum()))
            axes.legend()
        axes.set(
            xlabel="loss, % of the pool",
            ylabel="chance of this loss or more",
            ylim=(1e-5, 1.5),
            xlim=(0, losses[reach - 1]),
        )

    return Chart(
        title, draw, "" if counts is None else f"{note} The band is about two standard errors."
    )


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    quotes = parts_of(job.model)[0].quotes
    if quotes is None:
        return {}
    return {"model.local.quotes": [quotes.label(row) for row in range(len(quotes))]}


REPORT = FamilyReport(
    lambda job, result, profile: model_charts(profile),
    _item_names,
    {"local-intensity": "model.local"},
)
