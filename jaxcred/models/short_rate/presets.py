"""The named special cases, and a fit that finds its own starting point."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxcred.calibration.calibrate import calibrate
from jaxcred.calibration.fit import Fit
from jaxcred.errors import InputError, JaxcredWarning, suggestion
from jaxcred.market.history import RateHistory
from jaxcred.models.short_rate.fitting import check_history
from jaxcred.models.short_rate.model import AitSahalia, sigmoid_volatility

_DRIFT = ("inverse", "constant", "linear", "nonlinear")
_JUMPS = ("jump_rate", "jump_size", "jump_volatility")
_MOST_REGIMES = 6


class Preset(NamedTuple):
    """A named special case of the model."""

    drift: tuple[str, ...]  # the terms of the drift that the family has
    volatility_power: float | None = None  # None if it is fitted


PRESETS = {
    "ait-sahalia": Preset(_DRIFT),
    "ckls": Preset(("constant", "linear")),
    "cir": Preset(("constant", "linear"), 0.5),
    "brennan-schwartz": Preset(("constant", "linear"), 1.0),
}


@dataclasses.dataclass(frozen=True)
class Specification:
    """Which model to fit. `per_regime` names the parameters that differ between regimes."""

    family: str = "ait-sahalia"
    drift_power: float = 2.0
    delay: float | None = None
    jumps: bool = False
    regimes: int = 1
    per_regime: Sequence[str] = ("volatility",)
    displacement: float | None = None

    def __post_init__(self) -> None:
        if self.family not in PRESETS:
            raise InputError(
                f"is '{self.family}'. {suggestion(self.family, PRESETS)}", key="family"
            )
        if not (isinstance(self.regimes, int | np.integer) and 1 <= self.regimes <= _MOST_REGIMES):
            raise InputError(f"is {self.regimes!r}. Give 1 to {_MOST_REGIMES}.", key="regimes")
        if not isinstance(self.jumps, bool):
            raise InputError(f"is {self.jumps!r}. Give True or False.", key="jumps")
        if isinstance(self.per_regime, str):
            raise InputError(
                f'is text. Give a list, as in ["{self.per_regime}"].', key="per_regime"
            )
        for name in self.per_regime or [""]:
            if name not in self.free:
                remedy = suggestion(name, [x for x in self.free if x != "generator"])
                raise InputError(f"has '{name}', which is not fitted. {remedy}", key="per_regime")

    @property
    def free(self) -> list[str]:
        """The names of the parameters to fit."""
        preset = PRESETS[self.family]
        return [
            *preset.drift,
            "volatility",
            *["volatility_power"] * (preset.volatility_power is None),
            *_JUMPS * self.jumps,
            *["generator"] * (self.regimes > 1),
        ]

    def fit(self, history: RateHistory) -> Fit[AitSahalia]:
        """The highest maximum reached from any start, with the warnings of that fit alone."""
        starts = self.starts(history)
        if len(starts) > 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JaxcredWarning)
                fits = [calibrate(start, history, free=self.free) for start in starts]
            ranks = [(fit.converged, fit.details["log_likelihood"]) for fit in fits]
            starts = [starts[ranks.index(max(ranks))]]
        return calibrate(starts[0], history, free=self.free)

    def starts(self, history: RateHistory) -> list[AitSahalia]:
        """Models to start from: one for a diffusion, and several for a mixture's many peaks."""
        diffusion, scatter = self._regression(history)
        if not self.jumps and self.regimes == 1:
            return [diffusion]
        return [
            self._mixture(diffusion, scatter, history.per_year, rarity, contrast)
            for rarity, contrast in ((20, 2.0), (100, 1.5), (6, 3.0))
        ]

    def _regression(self, history: RateHistory) -> tuple[AitSahalia, float]:
        """A diffusion to start from, and the standard deviation of a typical relative change.

        Given the volatility's power, the best drift is a weighted regression. Unless the family
        holds that power, this tries 0.1 to 3 and keeps the one with the least residual.
        """
        model = AitSahalia(
            initial=1.0,
            drift_power=self.drift_power,
            volatility=1.0,
            volatility_power=1.0,
            delay=self.delay,
            displacement=self.displacement,
        )
        check_history(history, len(self.free), model.displacement)
        preset, rates = PRESETS[self.family], np.asarray(model.displaced(history.rates))
        before, changes = rates[:-1], np.diff(rates) * history.per_year
        terms = (1 / before, -np.ones_like(before), before, -(before**self.drift_power))
        design = np.stack([terms[_DRIFT.index(name)] for name in preset.drift], axis=1)
        sizes, level = np.abs(design).max(0), np.exp(np.log(before).mean())

        def regress(power: float) -> tuple[float, float, np.ndarray]:
            weights = (before / level) ** -power
            drift = np.linalg.lstsq(design / sizes * weights[:, None], changes * weights)[0] / sizes
            return np.sqrt(np.mean(((changes - design @ drift) * weights) ** 2)), power, drift

        powers = [preset.volatility_power or x for x in np.arange(0.1, 3.05, 0.1)]
        noise, power, drift = min(map(regress, set(powers)), key=lambda trial: trial[0])
        if noise <= 1e-9 * np.abs(changes).max():
            raise InputError("The history moves with no noise, so it has no volatility to fit.")
        delay_factor = 1.0 if self.delay is None else float(sigmoid_volatility(level))
        fitted: dict[str, Any] = dict(zip(preset.drift, drift, strict=True))
        fitted["volatility"] = noise / np.sqrt(history.per_year) / level**power / delay_factor
        model = dataclasses.replace(model, initial=rates[-1], volatility_power=power, **fitted)
        return model, noise / history.per_year / level

    def _mixture(
        self, model: AitSahalia, scatter: float, per_year: float, rarity: float, contrast: float
    ) -> AitSahalia:
        """A start with jumps or regimes, from the diffusion `model`.

        A jump or a switch comes about once in `rarity` observations. Jumps take all but
        1/`contrast` of the variance, and the regimes' volatilities span a ratio of `contrast`.
        `scatter` is the standard deviation of a relative change between observations.
        """
        values: dict[str, Any] = {name: getattr(model, name) for name in self.free}
        if self.jumps:
            values["volatility"] = model.volatility / np.sqrt(contrast)
            values["jump_rate"], values["jump_size"] = min(per_year / rarity, 5e3), 0.0
            values["jump_volatility"] = min(scatter * np.sqrt(rarity * (1 - 1 / contrast)), 1.0)
        if (regimes := self.regimes) > 1:
            values["generator"] = (1 - regimes * np.eye(regimes)) * per_year / rarity / regimes
            positions = np.linspace(-1, 1, regimes)
            for name in self.per_regime:
                ratio = contrast if name in ("volatility", "jump_rate") else 1.1
                values[name] = np.asarray(values[name]) * ratio ** (positions / 2)
        return dataclasses.replace(model, **values)


def fit_rates(
    history: RateHistory,
    *,
    family: Literal["ait-sahalia", "ckls", "cir", "brennan-schwartz"] = "ait-sahalia",
    drift_power: float = 2.0,
    delay: float | None = None,
    jumps: bool = False,
    regimes: int = 1,
    per_regime: Sequence[str] = ("volatility",),
    displacement: float | None = None,
) -> Fit[AitSahalia]:
    """Fit a short rate to its history by maximum likelihood, with no starting model to give.

    A regression finds the start. With jumps or regimes the likelihood has many local maxima, and
    the best fit from three starts is kept. The result is that of `calibrate` from that start.

    Args:
        history: The observed rates, as from `read_rates`.
        family: The full model, or one of its special cases.
        drift_power: The power of the nonlinear drift, which is held.
        delay: The delay of the volatility in years, which is held. None is no delay.
        jumps: Whether to fit jumps too.
        regimes: How many Markov regimes to fit, from 1 to 6.
        per_regime: The parameters that differ between regimes.
        displacement: What is added to every rate, and held. With it, the history may have rates of
            zero or less.

    Examples:
        >>> model = jc.AitSahalia(
        ...     initial=0.05, constant=-0.05, linear=-1.0, volatility=0.1, volatility_power=0.5
        ... )
        >>> weeks = [week / 52 for week in range(1041)]
        >>> rates = jc.simulate(model, weeks, method=jc.Truncated(paths=64))["rate"][0]
        >>> fit = jc.fit_rates(jc.RateHistory(rates, per_year=52), family="cir")
        >>> print(f"{fit.model.volatility:.2f}")
        0.10
    """
    if not isinstance(history, RateHistory):
        raise InputError(
            f"is of type {type(history).__name__}. Give a RateHistory, as from read_rates.",
            key="history",
        )
    wanted = Specification(family, drift_power, delay, jumps, regimes, per_regime, displacement)
    return wanted.fit(history)
