"""A call on the defaulted fraction of a pool."""

from typing import ClassVar

from jaxtyping import Array, Float

from jaxcred.core.fields import Number, checked, number
from jaxcred.market.dates import When, as_when
from jaxcred.products.base import Figures, Trade
from jaxcred.products.swaps import STRIKE_HINT


class LossCall(Trade):
    """Pays max(L - strike, 0) at the maturity, where L is the fraction of the pool in default.

    There is no recovery.

    Attributes:
        maturity: A date, a standard tenor or years.
        strike: A fraction of the pool. With 0, the call pays L itself.
    """

    kind: ClassVar[str] = "loss-call"
    maturity: When = checked(as_when)
    strike: Number = number(at_least=0, at_most=1, hint=STRIKE_HINT)

    def figures(
        self, payoff: Float[Array, ""], loss: Float[Array, ""], discount: Float[Array, ""]
    ) -> Figures:
        """The value and the details, from the means of the payoff and of L."""
        return {"value": self.position(discount * payoff), "expected_loss": self.notional * loss}
