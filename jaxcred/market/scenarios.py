"""Scenarios: named moves of the market."""

from typing import NamedTuple


class ScenarioRow(NamedTuple):
    """One row of a table of scenarios. The rows of one scenario act together.

    Every move is a decimal that is added, except `spread_factor`, which multiplies first.
    """

    scenario: str
    name: str | None = None  # a name or a model's label; None is all of them
    tenor: str | None = None  # of the spreads or the rates; None is all of them
    spread: float = 0.0
    spread_factor: float = 1.0
    rate: float = 0.0
    recovery: float = 0.0
    correlation: float = 0.0
    volatility: float = 0.0
    default: bool = False  # whether the name defaults now
