"""The named special cases, and a fit that finds its own starting point."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.calibration.fit import Fit
from jaxcred.errors import InputError, JaxcredWarning, suggestion
from jaxcred.market.history import RateHistory
from jaxcred.models.short_rate.fitting import check_length
from jaxcred.models.short_rate.model import AitSahalia, sigmoid_volatility

_DRIFT = ("inverse", "constant", "linear", "nonlinear")
_JUMPS = ("jump_rate", "jump_size", "jump_volatility")
_MOST_REGIMES = 6


class Preset(NamedTuple):
    drift: tuple[str, ...]  # the terms that it has
    volatility_power: float | None = None  # where that is held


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

    def __post_init__(self) -> None:
        if self.family not in PRESETS:
            raise InputError(
                f"is '{self.family}'. {suggestion(self.family, PRESETS)}", key="family"
            )
        if not 1 <= self.regimes <= _MOST_REGIMES:
            raise InputError(f"is {self.regimes}. Give 1 to {_MOST_REGIMES}.", key="regimes")
        for name in self.per_regime or [""]:
            if name not in self.free:
                remedy = suggestion(name, [x for x in self.free if x != "generator"])
                raise InputError(f"has '{name}', which is not fitted. {remedy}", key="per_regime")

    @property
    def free(self) -> list[str]:
        preset = PRESETS[self.family]
        return [
            *preset.drift,
            "volatility",
            *["volatility_power"] * (preset.volatility_power is None),
            *_JUMPS * self.jumps,
            *["generator"] * (self.regimes > 1),
        ]

    def starts(self, history: RateHistory) -> list[AitSahalia]:
        """Models to start from: one for a diffusion, and several for a mixture's many peaks."""
        check_length(history, len(self.free))
        diffusion, scatter = self._regression(history)
        if not self.jumps and self.regimes == 1:
            return [diffusion]
        return [
            self._mixture(diffusion, scatter, history.per_year, rarity, contrast)
            for rarity, contrast in ((20, 2.0), (100, 1.5), (6, 3.0))
        ]

    def _regression(self, history: RateHistory) -> tuple[AitSahalia, float]:
        """Given the volatility's power, the best drift is a weighted regression. Try many powers.

        Also returns the typical relative change between observations.
        """
        preset, rates = PRESETS[self.family], np.asarray(history.rates)
        model = AitSahalia(
            initial=rates[-1],
            drift_power=self.drift_power,
            volatility=1.0,
            volatility_power=1.0,
            delay=self.delay,
        )
        before, changes = rates[:-1], np.diff(rates) * history.per_year
        terms = (1 / before, -np.ones_like(before), before, -(before**self.drift_power))
        design = np.stack([terms[_DRIFT.index(name)] for name in preset.drift], axis=1)
        sizes, level = np.abs(design).max(0), np.exp(np.log(before).mean())

        def regress(power: float) -> tuple[float, float, np.ndarray]:
            weights = (before / level) ** -power
            drift = np.linalg.lstsq(design / sizes * weights[:, None], changes * weights)[0] / sizes
            return np.sqrt(np.mean(((changes - design @ drift) * weights) ** 2)), power, drift

        powers = [preset.volatility_power or x for x in np.arange(0.1, 3.05, 0.1)]
        noise, power, drift = min(map(regress, set(powers)), key=lambda found: found[0])
        if noise <= 1e-9 * np.abs(changes).max():
            raise InputError("The history moves with no noise, so it has no volatility to fit.")
        factor = 1.0 if self.delay is None else float(sigmoid_volatility(level))
        fitted: dict[str, Any] = dict(zip(preset.drift, drift, strict=True))
        fitted["volatility"] = noise / np.sqrt(history.per_year) / level**power / factor
        model = dataclasses.replace(model, volatility_power=power, **fitted)
        return model, noise / history.per_year / level

    def _mixture(
        self, model: AitSahalia, scatter: float, per_year: float, rarity: float, contrast: float
    ) -> AitSahalia:
        """A start with an event every `rarity` rates, and noise that differs by `contrast`."""
        values: dict[str, Any] = {name: getattr(model, name) for name in self.free}
        if self.jumps:
            values["volatility"] = model.volatility / np.sqrt(contrast)
            values["jump_rate"], values["jump_size"] = min(per_year / rarity, 5e3), 0.0
            values["jump_volatility"] = min(scatter * np.sqrt(rarity * (1 - 1 / contrast)), 1.0)
        if (regimes := self.regimes) > 1:
            values["generator"] = (1 - regimes * np.eye(regimes)) * per_year / rarity / regimes
            steps = np.linspace(-1, 1, regimes)
            for name in self.per_regime:
                spread = contrast if name in ("volatility", "jump_rate") else 1.1
                values[name] = np.asarray(values[name]) * spread ** (steps / 2)
        return dataclasses.replace(model, **values)


def best_fit(starts: Sequence[AitSahalia], fit_from: Callable[[AitSahalia], Fit]) -> Fit:
    """The highest maximum reached from any start, with the warnings of that fit alone."""
    if len(starts) > 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxcredWarning)
            fits = [fit_from(start) for start in starts]
        ranks = [(fit.converged, fit.details["log_likelihood"]) for fit in fits]
        starts = [starts[ranks.index(max(ranks))]]
    return fit_from(starts[0])
