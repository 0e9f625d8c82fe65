"""Describe a short-rate model's fit to a history."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from jaxcred.calibration.fit import Fit
from jaxcred.core.result import exact
from jaxcred.market.history import RateHistory
from jaxcred.models.short_rate.presets import PRESETS, Specification
from jaxcred.reports.families.short_rate import regime_names
from jaxcred.reports.outcome import Chart, Outcome, Sheet, figure_sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 16


def describe_fit(fit: Fit, history: RateHistory, wanted: Specification, source: str) -> Outcome:
    """The fitted and the held parameters, the likelihood, and the chances of any regimes."""
    held = ["volatility_power"] * ("volatility_power" not in wanted.free)
    held += ["drift_power"] * ("nonlinear" in PRESETS[wanted.family].drift)
    held += ["delay"] * (wanted.delay is not None)
    held += ["displacement"] * (wanted.displacement is not None)
    figures = fit.parameters | {x: exact(getattr(fit.model, x)) for x in held}
    parameters = {f"model.{name}": figure for name, figure in figures.items()}
    data = {
        "parameters": parameters,
        "log_likelihood": fit.details["log_likelihood"],
        "observations": fit.details["observations"],
        "per_year": history.per_year,
        "converged": fit.converged,
        "reverts": fit.details["reverts"],
    }
    rows = [
        ["log-likelihood", f"{data['log_likelihood']:,.2f}"],
        ["maximum reached", "yes" if fit.converged else "no"],
        ["the rate reverts", "yes" if data["reverts"] else "no"],
        ["observations", f"{data['observations']:,}"],
        ["observations a year", f"{history.per_year:g}"],
        *([["dates", f"{history.dates[0]} to {history.dates[-1]}"]] if history.dates else []),
        ["last rate", f"{100 * float(history.rates[-1]):.4g}%"],
    ]
    if wanted.regimes > 1:
        data["regime_probabilities"] = probabilities = fit.details["regime_probabilities"]
        data |= {"dates": history.dates[1:]} if history.dates else {}
        for regime, chance in enumerate(probabilities[-1]):
            rows.append([f"chance of regime {regime} at the end", f"{chance:.1%}"])
    note = "For rates as decimals and time in years. Errors come from the Hessian."
    sheets = [
        figure_sheet("Parameters", parameters, note, regime_names(fit.model)),
        Sheet("Fit", ["figure", "value"], rows),
    ]
    inputs = {"history": source, "family": wanted.family, "fitted": ", ".join(wanted.free)}
    title = f"Short rate ({wanted.family}) fitted by likelihood"
    return Outcome(title, inputs, data, sheets, lambda: _charts(fit, history))


def _charts(fit: Fit, history: RateHistory) -> Sequence[Chart]:
    """The history, its drift and variance against the model's, the residuals and any regimes."""
    model, rates, per_year = fit.model, np.asarray(history.rates), history.per_year
    times = np.array(history.dates or np.arange(len(rates)) / per_year)
    time_label = "" if history.dates else "years"
    before, changes = rates[:-1], np.diff(rates)
    bins = np.array_split(np.argsort(before), min(_BINS, len(before) // 5))
    centres = np.array([100 * before[rows].mean() for rows in bins])
    probabilities = np.asarray(fit.details["regime_probabilities"])

    def series(axes: "Axes") -> None:
        axes.plot(times, 100 * rates, linewidth=0.8)
        axes.set(xlabel=time_label, ylabel="rate, %")

    def by_level(
        scale: float, label: str, observed: np.ndarray, expected: np.ndarray
    ) -> Callable[["Axes"], None]:
        """A drawing of the means of `observed` and `expected`, in bins of the rate's level."""

        def draw(axes: "Axes") -> None:
            means = np.array([observed[rows].mean() for rows in bins])
            errors = np.array([observed[rows].std() / len(rows) ** 0.5 for rows in bins])
            axes.errorbar(centres, scale * means, 2 * scale * errors, fmt="o", label="history")
            axes.plot(centres, [scale * expected[rows].mean() for rows in bins], label="model")
            axes.set(xlabel="rate, %", ylabel=label)
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)

        return draw

    def quantiles(axes: "Axes") -> None:
        normal = ndtri((np.arange(len(changes)) + 0.5) / len(changes))
        axes.plot(normal, np.sort(fit.errors), ".", markersize=3)
        axes.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        axes.set(xlabel="normal quantile", ylabel="normal score of a change")

    def regimes(axes: "Axes") -> None:
        labels = [f"regime {regime}" for regime in range(model.regimes)]
        axes.stackplot(times[1:], probabilities.T, labels=labels, linewidth=0)
        axes.set(xlabel=time_label, ylabel="probability", ylim=(0, 1))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=model.regimes)

    means, variances = (np.asarray(fit.details[x]) for x in ("change_means", "change_variances"))
    binned = f"Means in {len(bins)} bins of equal count. Whiskers span two standard errors."
    drift = by_level(1e2 * per_year, "mean change, % a year", changes, means)
    noise = by_level(1e4 * per_year, "variance, %² a year", (changes - means) ** 2, variances)
    return [
        Chart("The history", series),
        Chart("Drift", drift, binned),
        Chart("Variance", noise, binned),
        Chart("Residuals", quantiles, "Under the fitted model, these lie on the line."),
        *[Chart("Regimes", regimes, "Given the history up to each date.")] * (model.regimes > 1),
    ]
