"""Other levels of the factors: those of scenarios, and those of yesterday."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.scenarios import ScenarioRow
from jaxcred.market.volatilities import MAX_VOLATILITY
from jaxcred.models.copula.model import MAX_CORRELATION
from jaxcred.products.faults import nearest_name
from jaxcred.risk_run.factors import KINDS, FactorList, Levels
from jaxcred.risk_run.grouping import Desk
from jaxcred.risk_run.trade_group import TradeGroup

#: The causes of a P&L that are moves of the market, and the kind of factor behind each.
CAUSES = {
    "spreads": "spread",
    "rates": "rate",
    "recoveries": "recovery",
    "correlations": "correlation",
    "volatilities": "volatility",
}
_HIGHEST = {"recovery": 0.999, "correlation": MAX_CORRELATION, "volatility": MAX_VOLATILITY}


class Scenarios:
    """A table of shifts, checked against a desk's names and tenors."""

    def __init__(self, shifts: Sequence[ScenarioRow], desk: Desk) -> None:
        if not isinstance(shifts, Sequence) or not all(isinstance(x, ScenarioRow) for x in shifts):
            raise InputError("must be what read_scenarios returns.", key="scenarios")
        self.shifts: dict[str, list[ScenarioRow]] = {}
        for shift in shifts:
            self.shifts.setdefault(shift.scenario, []).append(shift)
        self._models = {label: x.names for label, x in desk.models.items()} if shifts else {}
        faults = (f"scenario '{x.scenario}': {y}" for x in shifts for y in self._faults(x, desk))
        if lines := list(dict.fromkeys(faults)):
            raise InputError("\n  ".join(lines))
        self._zero_rates = [self._shifted_rates(label, desk) for label in self.shifts]

    def _faults(self, shift: ScenarioRow, desk: Desk) -> list[str]:
        """A message for each thing that is wrong with one row of the scenarios."""
        name, tenor, sources = shift.name, shift.tenor, desk.models.values()
        if name is not None and not any(name in moved for moved in self._models.values()):
            known = set().union(*self._models.values())
            return [f"'{name}' has no curve. {nearest_name(name, known, 'Remove the row.')}"]
        faults, names = [], self._names(name)
        if shift.default and not any(name in x.factors["jump"].names for x in sources):
            faults.append("a default needs one name, and not a pool. Give a row for each.")
        if shift.rate and name is not None:
            faults.append(f"rates are not those of '{name}'. Shift them in a row with no name.")
        if shift.rate and tenor not in (None, *desk.rates.labels):
            faults.append(f"no rate has the tenor {tenor}. Use {', '.join(desk.rates.labels)}.")
        if tenor is not None and (shift.spread or shift.spread_factor != 1):
            curves = (x.factors["spread"] for x in sources)
            quoted = [point for x in curves for point in x.points[_among(x, names)] if point]
            if tenor not in quoted:
                tenors = ", ".join(dict.fromkeys(quoted))
                faults.append(f"no spread has the tenor {tenor}. Use {tenors}.")
        others = shift.recovery or shift.correlation or shift.volatility or shift.default
        if tenor is not None and others:
            faults.append("only spreads and rates have a tenor. Give the rest a row of its own.")
        for kind in ("correlation", "volatility"):
            owners = (x.factors[kind].names for x in sources)
            if getattr(shift, kind) and name not in (None, *self._models, *np.hstack([*owners])):
                faults.append(f"'{name}' has no {kind}. Name a model, or leave the name empty.")
        return faults

    def _names(self, name: str | None) -> set[str] | None:
        """The names that a row moves, in every model that has them. None means all.

        A model's label stands for all of that model's names.
        """
        return None if name is None else self._models.get(name, {name})

    def _shifted_rates(self, label: str, desk: Desk) -> Float[np.ndarray, " points"]:
        """The zero rates after the scenario has shifted the quoted rates."""
        rates, quoted = desk.rates, desk.rates.quoted.copy()
        for shift in self.shifts[label]:
            quoted += shift.rate * np.array([shift.tenor in (None, x) for x in rates.labels])
        if not (np.abs(zero_rates := rates.solve(quoted)[0]) < 10).all():
            raise InputError(f"scenario '{label}': no discount curve has these rates. Shift less.")
        return zero_rates

    def levels(self, group: TradeGroup) -> Levels:
        """The levels of a group's factors, with a row for each scenario."""
        levels = {kind: np.tile(x, (len(self.shifts), 1)) for kind, x in group.levels.items()}
        levels["rate"] = np.array(self._zero_rates)
        for row, (label, shifts) in enumerate(self.shifts.items()):
            for kind, factors in group.factors.items():
                factor, added = np.ones((2, len(factors.levels))) * [[1], [0]]
                for shift in shifts:
                    if kind == "jump":
                        added[(factors.names == shift.name) & shift.default] = 1
                        continue
                    moved = _among(factors, self._names(shift.name))
                    if kind == "spread":
                        moved &= (factors.points == shift.tenor) | (shift.tenor is None)
                        factor[moved] *= shift.spread_factor
                    added[moved] += getattr(shift, kind)
                levels[kind][row] = factor * factors.levels + added
                _check_range(kind, factors, levels[kind][row], label)
        return levels


def _among(factors: FactorList, names: set[str] | None) -> np.ndarray:
    """A mask of the factors that have one of these names. None picks all."""
    if names is None:
        return np.ones(len(factors.names), bool)
    return np.array([name in names for name in factors.names], bool)


def _check_range(kind: str, factors: FactorList, levels: np.ndarray, label: str) -> None:
    """Refuse a scenario that takes a recovery, a correlation or a volatility out of its range.

    Spreads are left to the bootstrap, which refuses one only where a trade needs it.
    """
    if kind not in _HIGHEST:
        return
    for at in np.flatnonzero(
        (levels != factors.levels) & ((levels < 0) | (levels > _HIGHEST[kind]))
    ):
        owner = f"{factors.names[at]} {factors.points[at]}".strip()
        raise InputError(
            f"scenario '{label}': takes the {kind} of {owner} to {levels[at]:.1%}. Shift it less."
        )


def one_cause_at_a_time(today: TradeGroup, yesterday: Sequence[TradeGroup]) -> Levels:
    """Rows of levels for the P&L: yesterday's, then one for each of `CAUSES` moved to today's.

    Factors are matched by name and point. One that yesterday lacks stays at today's level. There is
    a warning if only one of the days has some spread or volatility.
    """
    now, before = today.levels, {"rate": yesterday[0].rates.zero_rates_at(today.rates.times)}
    same_model = [x for x in yesterday if x.source.label == today.source.label]
    for kind in KINDS:
        known = {
            (name, point): level
            for group in same_model
            for name, point, level in zip(*group.factors[kind], strict=True)
            if point is not None
        }
        names, points, levels = today.factors[kind]
        keys = list(zip(names, points, strict=True))
        before[kind] = np.array([known.get(*pair) for pair in zip(keys, levels, strict=True)])
        changes = {key for key in keys if key[1] is not None} ^ known.keys()
        if changes and kind in ("spread", "volatility"):
            name, point = min(changes)
            warnings.warn(
                f"The model '{today.source.label}' has {len(changes):,} of its {kind} quotes on "
                f"only one of the two days, such as {name} {point}. The remainder of the P&L holds "
                "their effect.",
                JaxcredWarning,
                stacklevel=4,
            )
    moved = (None, *CAUSES.values())
    return {
        kind: np.array([now[kind] if kind == x else before[kind] for x in moved]) for kind in now
    }
