"""The charts and labels of large pools with fast volatility."""

from typing import Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.models.large_pool.profile import PoolProfile
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart


def _charts(job: Job, result: Result, profile: PoolProfile) -> list[Chart]:
    times, loss = profile.times, 100 * profile.loss

    def fan(axes: Any) -> None:
        for tail, shade in ((1, 0.15), (10, 0.3)):
            band = np.percentile(loss, [tail, 100 - tail], axis=0)
            axes.fill_between(
                times, *band, color="C0", alpha=shade, label=f"{tail} to {100 - tail}%"
            )
        axes.plot(times, loss.mean(0), label="mean")
        axes.set(xlabel="years", ylabel="% of the pool in default")
        axes.legend(loc="upper left")

    def tail(axes: Any) -> None:
        axes.step(np.sort(loss[:, -1]), np.linspace(1, 0, len(loss), endpoint=False))
        for strike in profile.strikes:
            axes.axvline(100 * strike, color="0.3", linestyle="--", linewidth=0.8)
        axes.set(xlabel="% of the pool in default", ylabel="chance of at least this", yscale="log")

    note = f"From {len(loss):,} market paths, by {profile.method}."
    return [
        Chart("Defaults through time", fan, note),
        Chart("Defaults at the maturity", tail, f"{note} Dashed lines mark the strikes."),
    ]


REPORT = FamilyReport(_charts)
