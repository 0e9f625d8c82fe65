"""Pictures of a loss model: its fit, its intensity and its loss distributions."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcred.core.node import kinds_of
from jaxcred.core.result import Result
from jaxcred.engine.greeks import Greeks
from jaxcred.io.jobs import Job
from jaxcred.models.loss.factors.base import Factor
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.profile import IndexCurve, LossProfile
from jaxcred.models.loss.summary import FitSummary
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.families import Answers, FamilyReport
from jaxcred.reports.hedge import basis_sheet, default_sheet, hedge_chart, hedge_sheet
from jaxcred.reports.outcome import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The surface is left blank where the count is less likely than this.
_UNSEEN = 1e-9
#: Errors below this are not worth a picture.
_EXACT_BP = 0.01


def model_charts(profile: LossProfile) -> list[Chart]:
    """Charts of any fit errors and index curve, the intensity, the default rate and the losses."""
    start, horizon = profile.start, profile.times[-1]
    charts = [
        _intensity_chart(profile.times, profile.intensity, profile.laws),
        _default_rate_chart(profile.times, profile.laws),
        _loss_chart(
            f"Loss by year {horizon:.3g}",
            profile.laws[-1],
            profile.tail_with_factor,
            100 * profile.loss,
            "The factor leaves this law as it is.",
        ),
        _loss_chart(
            f"Loss between years {start:.3g} and {horizon:.3g}",
            profile.forward_law,
            profile.forward_tail_with_factor,
            100 * profile.loss,
            "This law is what the factor changes.",
        ),
    ]
    if profile.index_curve is not None:
        charts.insert(0, _index_chart(profile.index_curve))
    if max(map(abs, (errors := profile.fit_errors).values()), default=0) > _EXACT_BP:
        axis = "model − market, in bp of the quoted figure"
        charts.insert(0, bar_chart("Fit errors", list(errors), list(errors.values()), 0, axis))
    return charts


def _index_chart(curve: IndexCurve) -> Chart:
    def draw(axes: "Axes") -> None:
        axes.plot(curve.times, 1e4 * curve.implied, label="implied by the fit")
        if len(curve.quoted):
            axes.plot(curve.quoted_times, 1e4 * curve.quoted, "o", label="quoted")
        top = 1.25e4 * max([*curve.implied, *curve.quoted])
        axes.set(xlabel="maturity, years", ylabel="par spread, bp", xlim=(0, None), ylim=(0, top))
        axes.legend(loc="lower right")

    return Chart("Index curve", draw, "A gap between the two is the basis.")


def _intensity_chart(edges: np.ndarray, intensity: np.ndarray, laws: np.ndarray) -> Chart:
    """The local intensity by time and count. `laws` has the count's distribution at each edge."""
    shown = np.ma.masked_where((laws[1:] + laws[:-1] < _UNSEEN) | (intensity <= 0), intensity)[
        :, :-1
    ]

    def draw(axes: "Axes") -> None:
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
    """The expected defaults a year between `edges`, from the count's law at each edge."""

    def draw(axes: "Axes") -> None:
        axes.stairs(
            np.diff(laws @ np.arange(laws.shape[1])) / np.diff(edges),
            edges,
            linewidth=1.5,
            baseline=None,
        )
        axes.set(
            xlabel="years", ylabel="expected defaults a year", ylim=(0, 1.15 * axes.get_ylim()[1])
        )

    return Chart("Term structure of defaults", draw)


def _loss_chart(
    title: str, law: np.ndarray, tail: Result | None, losses: np.ndarray, note: str
) -> Chart:
    """The chance of each loss or more, without the factor and, given `tail`, with it.

    `law` is the distribution of the count without the factor, `tail` the chance of each count or
    more with it, and `losses` the pool's loss at each count, in percent.
    """
    is_simulated = tail is not None and np.asarray(tail.stderr).any()

    def draw(axes: "Axes") -> None:
        exact = np.cumsum(law[::-1])[::-1]
        reach = max(2, int((exact > 1e-5).sum()))
        axes.semilogy(losses, np.maximum(exact, 1e-12), label="without the factor (exact)")
        if tail is not None:
            chances, error = np.asarray(tail.value), 2 * np.asarray(tail.stderr)
            seen = chances > (0 if is_simulated else 1e-5)
            at, chances, error = losses[seen], chances[seen], error[seen]
            axes.plot(at, chances, ".", markersize=4, color="C1", label="with the factor")
            axes.fill_between(
                at, chances - error, chances + error, color="C1", alpha=0.2, linewidth=0
            )
            reach = max(reach, len(at))
            axes.legend()
        axes.set(
            xlabel="loss, % of the pool",
            ylabel="chance of this loss or more",
            ylim=(1e-5, 1.5),
            xlim=(0, losses[reach - 1]),
        )

    band = " The dots are the price's own paths, within two standard errors." * bool(is_simulated)
    return Chart(title, draw, "" if tail is None else note + band)


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    """Labels for the entries of the model's arrays, by each array's dotted path."""
    local, names = parts_of(job.model)[0], {}
    if local.quotes is not None:
        names["model.local.quotes"] = [local.quotes.label(row) for row in range(len(local.quotes))]
    if (table := local.options) is not None:
        names["model.local.options"] = [f"payer {table.label(row)}" for row in range(len(table))]
    if local.spreads is not None:
        names["model.local.spreads"] = list(local.spreads.names)
    return names


def _answers(job: Job, priced: Result | Greeks, summary: FitSummary | None) -> Answers:
    """The hedge, where the Greeks have one, and the basis and timing, where there is a summary."""
    sheets, charts, shown = [], [], []
    data: dict[str, object] = {}
    if isinstance(priced, Greeks) and (hedge := priced.hedge) is not None:
        names, shown = _item_names(job), ["model.local.quotes", "model.local.options"]
        labels = [label for key in shown for label in names.get(key, ())]
        deltas, payers = _per_tick(parts_of(priced.model)[0]), len(names.get(shown[1], ()))
        sheets, charts = [hedge_sheet(hedge, labels, deltas, payers)], [hedge_chart(hedge, labels)]
        sheets += [default_sheet(hedge)] if hedge.details else []
        data = {"hedge": hedge, **hedge.details}
    if summary is not None:
        sheets.insert(1, basis_sheet(summary))
        data |= fit_data(summary)
    return Answers(sheets, data, charts, shown)


def _per_tick(local: Any) -> Result:
    """The Greeks per 1bp of each quote, and then per point of each volatility.

    `local` is the `LocalIntensity` of the Greeks, which has a `Result` in place of each number.
    """
    parts = [(1e-4, local.quotes.quoted)]
    parts += [] if local.options is None else [(1e-2, local.options.volatility)]
    scaled = (greek.mapped(functools.partial(np.multiply, tick)) for tick, greek in parts)
    return jax.tree.map(lambda *rows: np.concatenate(rows), *scaled)


def fit_data(summary: FitSummary) -> dict[str, object]:
    """The JSON keys of the basis and of the assumed timing of defaults."""
    data: dict[str, object] = {
        "basis_bp": [1e4 * row.basis for row in summary.index_rows],
        "timing": summary.timing,
    }
    if summary.change is None:
        return data
    return data | {"other_slope": summary.other_slope, "change_at_other_slope": summary.change}


_WORDS = {
    "par_spread_bp": "par spread, bp",
    "protection_leg": "protection leg",
    "expected_loss": "expected loss",
    "model.local.quotes": "quotes",
    "model.local.options": "volatilities",
    "implied_volatility": "implied volatility",
    "forward_bp": "forward spread, bp",
    "forward_price": "forward price",
    "model.local.recovery": "recovery",
    "model.local.tail_recovery": "recovery in the tail",
    "model.local.loss_pct": "loss so far, %",
    "model.local.scale": "scale of the intensity",
    "model.local.slope": "slope of the default rate",
    "model.local.spreads": "names' spreads",
    "model.local.rate": "default rate",
    "model.local.intensity": "intensity",
    "market.rate": "interest rate",
    "market.curve": "discount curve",
} | {
    f"model.factor.{field.name}": f"factor's {field.name.replace('_', ' ')}"
    for factor in kinds_of(Factor).values()
    for field in dataclasses.fields(factor)
}

REPORT = FamilyReport(
    lambda job, result, profile: model_charts(profile),
    _item_names,
    {"local-intensity": "model.local"},
    _answers,
    _WORDS,
)
