"""When the size of a table's numbers shows their unit, and when it has to be asked for."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError

#: For each unit, the plausible range of a table's largest number, or of its median.
Sizes = Mapping[str, tuple[float, float]]

#: The key, among the stated units, of a unit that only settles a doubt: a bare `--unit` that may be
#: meant for another table, or the unit in the titles of the quantity's other columns.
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
        """The unit of numbers that carry none, and a rival that nearly fits too, or else None.

        Raises an `InputError` that asks for `--unit` if no single unit is plausible, or if the
        numbers contradict the title.

        Args:
            numbers: Their absolute values, all above 0.
            titled: The unit in their column's title.
            stated: The units of `--unit` by quantity, with a bare one under "".
        """
        if self.name in stated or not self.sizes:
            return stated.get(self.name) or titled or self.fixed, None
        ordered, wide_ranges = np.sort(numbers), self.labelled or self.sizes
        deciding = self._deciding(ordered)
        believed, likely = _fitting(wide_ranges, deciding), _fitting(self.sizes, deciding)
        if titled:
            if titled in believed or not believed or titled not in wide_ranges:
                return titled, None
            raise self._ask(ordered, f"is unlikely in {titled}", [titled, *believed])
        bare, passed_on = stated.get(""), stated.get(IF_IN_DOUBT)
        if bare and (self.primary or bare in believed or not believed):
            return bare, None
        if passed_on in likely:
            return str(passed_on), None
        quartile = ordered[(len(ordered) - 1) // 4]
        if len(likely) == 1 and quartile < self.floors.get(likely[0], 0):
            likely = _fitting(self.sizes, [*deciding, quartile])
        if passed_on and self.primary and likely == ["decimal"]:
            likely.append(passed_on)  # small numbers can be in a small unit
        if len(likely) == 1:
            near = _fitting(self.sizes, [min(deciding) / 2]) if self.floors else []
            return likely[0], next((unit for unit in near if unit != likely[0]), None)
        choices = likely or list(self.sizes)
        raise self._ask(ordered, f"could be in {' or '.join(choices)}", choices)

    def _deciding(self, ordered: Float[np.ndarray, " some"]) -> list[float]:
        """The numbers that must agree on the unit, out of all of them in ascending order.

        They are the middle two if `by_median`. Otherwise it is the largest, together with a lower
        one if the largest is an outlier.
        """
        count = len(ordered)
        if self.by_median:
            return [ordered[(count - 1) // 2], ordered[count // 2]]
        below = ordered[max(0, count - 2 - count // 100)]
        stands_out = count > 2 and ordered[-1] > self.outlier * below
        return [ordered[-1], below] if stands_out else [ordered[-1]]

    def _ask(self, ordered: np.ndarray, doubt: str, choices: Iterable[str]) -> InputError:
        """The error that asks for `--unit`, with one of `choices`."""
        span = f"around {np.median(ordered):g}" if self.by_median else f"up to {ordered[-1]:g}"
        flags = " or ".join(f"--unit {self.name}={unit}" for unit in dict.fromkeys(choices))
        return InputError(f"has numbers {span}, which {doubt}. Correct them, or set {flags}.")


def _fitting(sizes: Sizes, numbers: list[float]) -> list[str]:
    """The units whose range holds at least one of the numbers."""
    return [unit for unit, (low, high) in sizes.items() if any(low <= x <= high for x in numbers)]
