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
        strike: The level above which it pays. With 0, the call pays L itself.

    Details:
        expected_loss: The mean of L at the maturity, times the notional, undiscounted.

    Examples:
        >>> model = jc.LargePool(
        ...     barrier=-0.5, scale=0.2, vol_of_vol=0.3, timescale=0.01, asset_loading=0.6
        ... )
        >>> call, method = jc.LossCall(maturity=2.0, strike=0.05), jc.CLT(paths=4096)
        >>> result = jc.price(model, call, jc.Market(rate=0.03), method=method)
        >>> print(f"{result.value:.2f}")
        0.04
    """

    kind: ClassVar[str] = "loss-call"
    maturity: When = checked(as_when)
    strike: Number = number(
        measure="as a fraction of the pool", at_least=0, at_most=1, hint=STRIKE_HINT
    )

    def figures(
        self, payoff: Float[Array, ""], loss: Float[Array, ""], discount: Float[Array, ""]
    ) -> Figures:
        """The value and the details, from the means of the payoff and of L.

        `payoff` and `loss` are undiscounted and per unit, and the figures are for the notional.
        """
        return {"value": self.position(discount * payoff), "expected_loss": self.notional * loss}
