"""The charts and labels of the bilateral CVA of a CDS portfolio."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.market.schedule import label_times
from jaxcred.models.counterparty.profile import ExposureProfile, exposure_profile
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

_PROFILES = {
    "positive_exposure": ("expected positive", 1),
    "negative_exposure": ("expected negative", -1),
    "potential_exposure": ("potential future", 1),
}


def _charts(job: Job, result: Result, profile: ExposureProfile | None) -> list[Chart]:
    if profile is None:
        return []
    details, (times, confidence, is_random) = result.details, profile

    def draw(axes: Any) -> None:
        for name, (label, sign) in _PROFILES.items():
            if name in details:
                values, band = sign * np.asarray(details[name].value), 2 * details[name].stderr
                if name == "potential_exposure" and confidence is not None:
                    label += f", {100 * confidence:g}%"
                axes.plot(times, values, marker=".", label=label)
                axes.fill_between(times, values - band, values + band, alpha=0.2)
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.set(xlabel="years", ylabel="the investor's exposure, per name", xlim=(0, None))
        axes.legend()

    note = "After netting and collateral, undiscounted, and whether or not the parties survive. "
    if not is_random:
        note += "This method averages the common jumps away, so its exposure is not random."
    else:
        note += "Bands span two standard errors."
    return [Chart("Exposure profiles", draw, note)]


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    model: Any = job.model
    lists = {key: length for key, length in model.names.lengths().items() if key != "count"}
    items = {f"model.names.{key}": [f"name {i}" for i in range(n)] for key, n in lists.items()}
    if (profile := exposure_profile(model, job.product, job.market, job.method)) is not None:
        times = label_times(job.market, profile.times)
        labels = [f"{time:.3f}y" if isinstance(time, float) else str(time) for time in times]
        items |= dict.fromkeys(_PROFILES, labels)
    return items


REPORT = FamilyReport(_charts, _item_names)
