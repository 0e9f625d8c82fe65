"""The charts and labels of short-rate models."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.models.short_rate import AitSahalia
from jaxcred.models.short_rate.model import PER_REGIME
from jaxcred.models.short_rate.profile import RateProfile, maturities_of
from jaxcred.products.rates import BarrierOption, YieldCurve
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _charts(job: Job, result: Result, profile: RateProfile) -> list[Chart]:
    """A fan of the short rate's percentiles, and the yield curve from the same paths."""
    times = profile.times

    def fan(axes: "Axes") -> None:
        for low, high in ((5, 95), (25, 75)):
            bounds = (100 * profile.percentiles[x] for x in (low, high))
            label, alpha = f"{low}% to {high}%", 0.15 + low / 150
            axes.fill_between(times, *bounds, color="C0", alpha=alpha, linewidth=0, label=label)
        axes.plot(times, 100 * profile.mean, color="C0", label="mean")
        if isinstance(option := job.product, BarrierOption):
            axes.axhline(100 * float(option.barrier), color="C3", label="barrier")
            axes.axhline(100 * float(option.strike), color="C1", linestyle="--", label="strike")
        axes.set(xlabel="years", ylabel="short rate, %")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, columnspacing=1)

    def curve(axes: "Axes") -> None:
        axes.plot(times, 100 * profile.yields, label="from the same paths")
        priced = result if isinstance(job.product, YieldCurve) else result.details.get("yield")
        if priced is not None:
            value, stderr = (100 * np.atleast_1d(x) for x in (priced.value, priced.stderr))
            axes.errorbar(profile.maturities, value, 2 * stderr, fmt="o", label="priced")
        axes.set(xlabel="maturity, years", ylabel="zero rate, %")
        axes.legend()

    return [
        Chart("The short rate", fan, "From the price's own paths."),
        Chart("Yield curve", curve, "Continuously compounded."),
    ]


def regime_names(model: AitSahalia) -> dict[str, list[str]]:
    """A label for each item of the parameters that are lists."""
    labels = [f"regime {regime}" for regime in range(model.regimes)]
    return {f"model.{name}": labels for name in PER_REGIME if np.ndim(getattr(model, name))}


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    assert isinstance(job.model, AitSahalia)
    labels = [f"{x:g}Y" if isinstance(x, float) else str(x) for x in maturities_of(job.product)]
    return regime_names(job.model) | dict.fromkeys(("value", "discount_factors", "trades"), labels)


REPORT = FamilyReport(_charts, _item_names)
