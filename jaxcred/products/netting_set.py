"""CDS and index trades under one master agreement, and the collateral that goes with it."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.core.fields import Number, OptionalNumber, checked, number, part, setting
from jaxcred.core.node import Node
from jaxcred.errors import InputError, suggestion
from jaxcred.products.base import Book, Product, as_ids, check_ids
from jaxcred.products.cds import CDS
from jaxcred.products.swaps import Index


class Collateral(Node):
    """A credit support annex. Its amounts are in money, and its cash earns the discount rate.

    At a margin call the investor is owed V, and so holds

        max(V + independent amount − counterparty's threshold, 0)
            − max(−V − independent amount − investor's threshold, 0).

    None of it is segregated, so whatever a party has posted beyond its debt is at risk.

    Attributes:
        investor_threshold: What the investor may owe before it posts. If it never posts, give
            a huge number.
        counterparty_threshold: The same, for the counterparty.
        minimum_transfer: The smallest call. It is added to both thresholds, which is the most that
            it can leave uncovered.
        independent_amount: What the counterparty posts beyond its debt. If negative, the investor
            posts it.
        margin_period_days: The margin period of risk, from the last call that was met to the
            close-out. No collateral, coupon or protection payment changes hands within it.
    """

    investor_threshold: Number = number(default=0.0, at_least=0, at_most=1e30, measure="in money")
    counterparty_threshold: Number = number(
        default=0.0, at_least=0, at_most=1e30, measure="in money"
    )
    minimum_transfer: Number = number(default=0.0, at_least=0, at_most=1e30, measure="in money")
    independent_amount: OptionalNumber = number(default=None, measure="in money")
    margin_period_days: float = setting(
        default=14.0, at_least=0, at_most=92, measure="in calendar days"
    )

    def uncovered(self, value: Array, *, independent: bool = True) -> Array:
        """The part of the investor's `value` that a margin call leaves without collateral.

        With `independent=False`, the independent amount is left out.
        """
        given = self.independent_amount
        amount = given if independent and given is not None else 0.0
        low = -self.investor_threshold - self.minimum_transfer
        high = self.counterparty_threshold + self.minimum_transfer
        return jnp.clip(value + amount, low, high) - amount


def _as_swaps(trades: Sequence[Product]) -> Sequence[Product]:
    """A list of 1 to 100,000 `CDS` and `Index` trades."""
    swaps = Book(trades).trades
    for index, trade in enumerate(swaps):
        if not isinstance(trade, CDS | Index):
            raise InputError(f"item {index} is a {trade.kind}. Give only CDS and index trades.")
    return swaps


class NettingSet(Product):
    """Standard CDS and index trades between the investor and the counterparty, which net.

    The value is the investor's bilateral adjustment, `dva - cva`. Every figure is in money, for the
    whole set. A trade's side is the investor's, and an index is on all the model's names, with
    the weights of their spreads.

    Attributes:
        trades: The trades. In a job, `file` names a table of them.
        ids: A label for each trade. None numbers them from 0.
        collateral: The collateral agreement, if there is one.
        new: The ids of the trades whose increment is wanted.

    Details:
        cva: The investor's expected discounted loss if the counterparty defaults first.
        dva: The counterparty's expected discounted loss if the investor defaults first.
        wrong_way_cost: The CVA, less what it would be if the parties' defaults were independent of
            the exposure.
        incremental_cva: With `new`, the CVA less that of the set without those trades.
        incremental_dva: Likewise, for the DVA.
        portfolio_value: The trades' clean value today, if neither party could default.
        trades: That value, for each trade.
        cva_shares: Each trade's share of the CVA. They add up to it, and have no derivatives.
        exposure_times: The times of the exposures below, in years.
        positive_exposure: The mean of what the investor is owed, after collateral, undiscounted.
        negative_exposure: Likewise, the mean of what the investor owes.
        potential_exposure: The quantile of what the investor is owed, at the method's `confidence`.
            It has no derivatives.

    Examples:
        >>> firm = jc.Obligor(initial=0.03, drift=0.01, reversion=0.3, volatility=0.0)
        >>> model = jc.JumpIntensities(names=firm, investor=firm, counterparty=firm, common_rate=0)
        >>> trades = jc.NettingSet([jc.CDS(name=0, maturity=1.0, notional=1e6)])
        >>> result = jc.price(model, trades, jc.Market(rate=0.03), method=jc.Simulation(paths=64))
        >>> print(f"{round(float(result.details['cva'].value), -1):.0f}")
        160
    """

    kind: ClassVar[str] = "netting-set"
    trades: Sequence[CDS | Index] = checked(
        _as_swaps, static=False, kw_only=False, parts=(CDS, Index)
    )
    ids: Sequence[str] | None = checked(as_ids, default=None)
    collateral: Collateral | None = part(Collateral, default=None)
    new: Sequence[str] | None = checked(as_ids, default=None)

    def check(self) -> None:
        check_ids(self.ids, self.trades)
        for label in sorted(set(self.new or ()) - set(self.labels)):
            remedy = suggestion(label, self.labels)[:300]
            raise InputError(f"holds '{label}', which is no trade's id. {remedy}", key="new")

    @property
    def labels(self) -> Sequence[str]:
        """Each trade's id, or its number from 0 if there are no ids."""
        return self.ids or [str(row) for row in range(len(self.trades))]
