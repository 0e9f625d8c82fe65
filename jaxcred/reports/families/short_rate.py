"""The charts and labels of short-rate models."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.engine.simulate import simulate
from jaxcred.errors import JaxcredWarning
from jaxcred.io.jobs import Job
from jaxcred.models.short_rate import AitSahalia
from jaxcred.models.short_rate.model import PER_REGIME
from jaxcred.products.base import trades_of
from jaxcred.products.rates import BarrierOption, YieldCurve, years_to
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

_PATHS, _DATES, _PATHS_SHOWN = 4096, 64, 3


def _maturities(job: Job) -> Sequence[Any]:
    if isinstance(job.product, YieldCurve):
        return job.product.maturities
    return [trade.maturity for trade in trades_of(job.product)]


def _charts(job: Job, result: Result, profile: Any) -> list[Chart]:
    maturities = np.array([years_to(maturity, job.market) for maturity in _maturities(job)])
    times = np.linspace(0, maturities.max(), _DATES + 1)
    method = dataclasses.replace(job.method, paths=_PATHS, devices=1)  # type: ignore[call-arg]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxcredWarning)  # pricing has given the same ones
        paths = simulate(job.model, list(times), job.market, method=method, key=job.seed)
    rates = 100 * np.asarray(paths["rate"])

    def fan(axes: Any) -> None:
        for low, high in ((5, 95), (25, 75)):
            bounds = np.percentile(rates, [low, high], axis=0)
            label, alpha = f"{low}% to {high}%", 0.15 + low / 150
            axes.fill_between(times, *bounds, color="C0", alpha=alpha, linewidth=0, label=label)
        axes.plot(times, rates[:_PATHS_SHOWN].T, color="0.35", linewidth=0.6)
        axes.plot(times, rates.mean(0), color="C0", label="mean")
        if isinstance(option := job.product, BarrierOption):
            axes.axhline(100 * float(option.barrier), color="C3", label="barrier")
            axes.axhline(100 * float(option.strike), color="C1", linestyle="--", label="strike")
        axes.set(xlabel="years", ylabel="short rate, %")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, columnspacing=1)

    def curve(axes: Any) -> None:
        yields = -100 * np.log(np.asarray(paths["discount"]).mean(0)[1:]) / times[1:]
        axes.plot(times, [rates[0, 0], *yields], label=f"from {_PATHS:,} paths")
        priced = result if isinstance(job.product, YieldCurve) else result.details.get("yield")
        if priced is not None:
            value, stderr = (100 * np.atleast_1d(x) for x in (priced.value, priced.stderr))
            axes.errorbar(maturities, value, 2 * stderr, fmt="o", label="priced")
        axes.set(xlabel="maturity, years", ylabel="zero rate, %")
        axes.legend()

    return [
        Chart("The short rate", fan, f"From {_PATHS:,} paths; {_PATHS_SHOWN} are drawn."),
        Chart("Yield curve", curve, "Continuously compounded."),
    ]


def regime_names(model: AitSahalia) -> dict[str, list[str]]:
    """A label for each item of the parameters that are lists."""
    labels = [f"regime {regime}" for regime in range(model.regimes)]
    return {f"model.{name}": labels for name in PER_REGIME if np.ndim(getattr(model, name))}


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    assert isinstance(job.model, AitSahalia)
    labels = [f"{x:g}Y" if isinstance(x, float) else str(x) for x in _maturities(job)]
    return regime_names(job.model) | dict.fromkeys(("value", "discount_factors", "trades"), labels)


REPORT = FamilyReport(_charts, _item_names)
