"""A history of one interest rate."""

import itertools
from typing import Any, ClassVar

import numpy as np

from jaxcred.core.fields import Numbers, checked, number, setting
from jaxcred.core.node import Node
from jaxcred.errors import InputError
from jaxcred.market.dates import as_dates
from jaxcred.runtime.tracing import concrete

#: A history whose median is above this decimal is taken to be in percent by mistake.
_LARGEST_MEDIAN = 2.0


class RateHistory(Node):
    """Observations of a rate, one time step apart, oldest first.

    Attributes:
        rates: The rates. To be fitted, those of zero or less need a model with a `displacement`.
        per_year: How many observations make a year, such as 250 or 12.
        dates: The date of each, if they are known. They label the results, and set no time step.
    """

    kind: ClassVar[str] = "rate-history"
    rates: Numbers = number(ndim=(1,), kw_only=False, measure="as a decimal")
    per_year: float = setting(at_least=0.1, at_most=1e6)
    dates: Any = checked(as_dates, default=None)

    def check(self) -> None:
        if self.dates is not None:
            if len(self.dates) != len(self.rates):
                raise InputError(
                    f"has {len(self.dates)} entries for {len(self.rates)} rates. Give one each.",
                    key="dates",
                )
            for earlier, later in itertools.pairwise(self.dates):
                if later <= earlier:
                    raise InputError(
                        f"has {later} after {earlier}. Give each date once, oldest first.",
                        key="dates",
                    )
        if (rates := concrete(self.rates)) is None:
            return
        if np.median(np.abs(rates)) > _LARGEST_MEDIAN:
            raise InputError(
                f"have a median of {np.median(rates):g}. Rates are decimals: 0.05 is 5%.",
                key="rates",
            )
