"""Pictures of a loss model: its fit, its intensity and its loss distributions."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxcred.io.charts import bar_chart
from jaxcred.io.outcome import Chart
from jaxcred.market.market import Market
from jaxcred.models.base import Model
from jaxcred.models.loss import Particles
from jaxcred.models.loss.chain import Timeline, make_timeline, make_transitions
from jaxcred.models.loss.exact import local_laws
from jaxcred.models.loss.local import LocalIntensity
from jaxcred.models.loss.sli import parts_of
from jaxcred.models.loss.source import Source, resolve_source
from jaxcred.models.loss.trades import dates_of, times_in
from jaxcred.products.base import Product
from jaxcred.verbs.simulate import simulate

_PATHS = 32_768
#: The surface is left blank where the count is less likely than this.
_UNSEEN = 1e-9


@eqx.filter_jit
def _surface(
    source: Source, timeline: Timeline, local: LocalIntensity, market: Market, reset: int
) -> tuple[Array, Array]:
    transitions = make_transitions(timeline, source.chain(local, market))
    return transitions.steps.intensity(transitions.rates[:, None])[:, 0], local_laws(
        transitions, (reset,)
    )


def model_charts(
    model: Model, product: Product | None, market: Market, seed: int = 0
) -> list[Chart]:
    """Over the product's term, or with no product the quotes'."""
    local, factor = parts_of(model)
    market = market.on_date(model.trade_date, "the model")
    if product is None:
        assert local.quotes is not None
        start, horizon = 0.0, max(market.time_of(when) for when in local.quotes.maturity)
    else:
        times = times_in(dates_of(product, market))
        start, horizon = float(times.min()), float(times.max())
    start = start if 0 < start < horizon and not hasattr(product, "payoff") else horizon / 2
    source, periods = resolve_source(local, market, horizon)
    timeline = make_timeline(periods, np.array([start, horizon]), 20 / horizon, max_substeps=1)
    reset = int(timeline.grid.blocks_ending_at(start)) + 1
    intensity, laws = map(np.asarray, _surface(source, timeline, local, market, reset))

    counts = None
    if factor is not None:
        counts = np.asarray(
            simulate(model, [start, horizon], market, method=Particles(paths=_PATHS), key=seed)[
                "count"
            ]
        )
    per_default = 100 * (1 - float(local.recovery)) / local.names
    edges = timeline.grid.edges
    charts = [
        _intensity_chart(edges, intensity, laws[0]),
        _default_rate_chart(edges, laws[0]),
        _loss_chart(
            f"Loss by year {horizon:.3g}",
            laws[0, -1],
            None if counts is None else counts[:, 1],
            per_default,
            "The factor leaves this law as it is.",
        ),
        _loss_chart(
            f"Loss between years {start:.3g} and {horizon:.3g}",
            laws[1, -1],
            None if counts is None else np.diff(counts)[:, 0],
            per_default,
            "This law is what the factor changes.",
        ),
    ]
    if local.quotes is None or source.solved is None:
        return charts
    labels = [local.quotes.label(row) for row in range(len(local.quotes))]
    return [
        bar_chart(
            "Fit errors",
            labels,
            source.solved.errors,
            0,
            "model − market, in bp of the quoted figure",
        ),
        *charts,
    ]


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
    title: str, law: np.ndarray, counts: np.ndarray | None, per_default: float, note: str
) -> Chart:
    def tail(chances: np.ndarray) -> np.ndarray:
        return np.cumsum(chances[::-1])[::-1]

    def draw(axes: Any) -> None:
        losses, exact = per_default * np.arange(len(law)), tail(law)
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
