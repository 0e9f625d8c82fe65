"""When the size of a table's numbers shows their unit, and when it has to be asked for."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError

#: For each unit, the range in which a table's telling number is believable.
Sizes = Mapping[str, tuple[float, float]]

#: The name under which a command passes on a bare `--unit` that may be meant for another table.
IF_IN_DOUBT = "?"


@dataclasses.dataclass(frozen=True)
class Units:
    """The units in which a quantity comes.

    Attributes:
        name: The quantity's name in `--unit name=percent`.
        sizes: Where the largest number lies in each unit. The ranges overlap wherever a table could
            be read in two ways, and there the unit is asked for.
        labelled: Wider ranges, within which a unit in a title is believed.
        fixed: The unit of a quantity that has no `sizes`, unless its title states another.
        by_median: Whether the median tells the unit, and not the largest number. It does where rows
            are unrelated, as names are.
        outlier: The largest number does not decide alone if it is this many times the next.
        floors: A unit is in doubt if a quarter of the numbers are below its floor.
        primary: Whether this is what the table is about. A bare `--unit` is then meant for it, and
            so is a column of units.
    """

    name: str
    sizes: Sizes = dataclasses.field(default_factory=dict)
    labelled: Sizes | None = None
    fixed: str = "decimal"
    by_median: bool = False
    outlier: float = 20
    floors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    primary: bool = False

    def admits(self, size: float) -> bool:
        """Whether a number of this size is possible in any unit."""
        return not self.sizes or size <= max(high for _, high in self.sizes.values())

    def choose(
        self, numbers: Float[np.ndarray, " some"], titled: str | None, stated: Mapping[str, str]
    ) -> tuple[str, str | None]:
        """The unit of numbers that carry none, and another that nearly fits as well.

        `numbers` are their sizes, all above 0. `titled` is the unit in their title, and `stated`
        holds those of `--unit`.
        """
        if self.name in stated or not self.sizes:
            return stated.get(self.name) or titled or self.fixed, None
        ordered, wide = np.sort(numbers), self.labelled or self.sizes
        telling = self._telling(ordered)
        believed, likely = _fitting(wide, telling), _fitting(self.sizes, telling)
        if titled:
            if titled in believed or not believed or titled not in wide:
                return titled, None
            raise self._ask(ordered, f"is unlikely in {titled}", [titled, *believed])
        bare, passed_on = stated.get(""), stated.get(IF_IN_DOUBT)
        if bare and (self.primary or bare in believed or not believed):
            return bare, None
        if passed_on in likely:
            return str(passed_on), None
        quartile = ordered[(len(ordered) - 1) // 4]
        if len(likely) == 1 and quartile < self.floors.get(likely[0], 0):
            likely = _fitting(self.sizes, [*telling, quartile])
        if passed_on and self.primary and likely == ["decimal"]:
            likely.append(passed_on)  # small numbers can be in a small unit
        if len(likely) == 1:
            near = _fitting(self.sizes, [min(telling) / 2]) if self.floors else []
            return likely[0], next((unit for unit in near if unit != likely[0]), None)
        choices = likely or list(self.sizes)
        raise self._ask(ordered, f"could be in {' or '.join(choices)}", choices)

    def _telling(self, ordered: Float[np.ndarray, " some"]) -> list[float]:
        """The numbers that must agree on the unit."""
        count = len(ordered)
        if self.by_median:
            return [ordered[(count - 1) // 2], ordered[count // 2]]
        below = ordered[max(0, count - 2 - count // 100)]
        stands_out = count > 2 and ordered[-1] > self.outlier * below
        return [ordered[-1], below] if stands_out else [ordered[-1]]

    def _ask(self, ordered: np.ndarray, doubt: str, choices: Iterable[str]) -> InputError:
        span = f"around {np.median(ordered):g}" if self.by_median else f"up to {ordered[-1]:g}"
        flags = " or ".join(f"--unit {self.name}={unit}" for unit in dict.fromkeys(choices))
        return InputError(f"has numbers {span}, which {doubt}. Correct them, or set {flags}.")


def _fitting(sizes: Sizes, numbers: list[float]) -> list[str]:
    return [unit for unit, (low, high) in sizes.items() if any(low <= x <= high for x in numbers)]
