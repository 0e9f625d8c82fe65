"""The charts and labels of large pools with fast volatility."""

from typing import TYPE_CHECKING

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.models.large_pool.profile import PoolProfile
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_CHANCE = 1e-4


def _charts(job: Job, result: Result, profile: PoolProfile) -> list[Chart]:
    """The defaulted share through time, and its tail at the maturity if the profile has tails."""
    times, tails = profile.times, profile.tails

    def fan(axes: "Axes") -> None:
        for tail, shade in () if tails is None else ((1, 0.15), (10, 0.3)):
            band = (100 * profile.exceeded_with(x / 100) for x in (100 - tail, tail))
            label = f"{tail} to {100 - tail}%"
            axes.fill_between(times, *band, color="C0", alpha=shade, label=label)
        axes.plot(times, 100 * profile.mean, "o-", markersize=3, label="mean")
        axes.set(xlabel="years", ylabel="% of the pool in default", xlim=(0, None), ylim=(0, None))
        axes.legend(loc="upper left")

    def last(axes: "Axes") -> None:
        assert tails is not None
        seen = tails[-1] > _LEAST_CHANCE
        axes.plot(100 * profile.levels[seen], tails[-1][seen])
        for strike in profile.strikes:
            axes.axvline(100 * strike, color="0.3", linestyle="--", linewidth=0.8)
        axes.set(xlabel="% of the pool in default", ylabel="chance of more than this", yscale="log")

    note = f"From the price's own run, by {job.method.kind}."
    through_time = Chart("Defaults through time", fan, note)
    if tails is None:
        return [through_time]
    at_maturity = Chart("Defaults at the maturity", last, f"{note} Dashed lines mark the strikes.")
    return [through_time, at_maturity] if len(times) > 1 else [at_maturity]


REPORT = FamilyReport(_charts)
