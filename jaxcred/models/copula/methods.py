"""The methods of the copula models."""

from typing import ClassVar

from jaxcred.core.fields import count, setting
from jaxcred.engine.model import Method
from jaxcred.products.swaps import STRIKE_HINT


class Recursion(Method):
    """Add the names one at a time to the law of the loss, given the common factor.

    Attributes:
        reach: The highest strike below 100% that will be priced. Only losses up to it are tracked.
            It follows the product, unless a caller's `jit` or `vmap` hides the strikes.
        levels_per_name: Where recoveries differ, the levels of the loss per name's notional. Each
            level keeps its exact mean, so no loss is rounded. By default from 5 to 1,000: the
            smaller the pool, the more.
    """

    kind: ClassVar[str] = "recursion"
    reach: float | None = setting(
        measure="as a fraction of the pool", default=None, above=0, at_most=1, hint=STRIKE_HINT
    )
    levels_per_name: int | None = count(default=None, at_least=2, at_most=100_000)


class LargePoolFormula(Method):
    """Vasicek's limit of many small names, in which the loss is its mean given the factor."""

    kind: ClassVar[str] = "large-pool"
