"""A book of CDS in QuantLib's ISDA engine, whose risks come from bumping one quote at a time.

Everything is built once, and a bump resets a quote, which is QuantLib's fastest way. Only the
trades that depend on a quote are priced again.
"""

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq

RULE, WEEKDAYS = ql.DateGeneration.CDS2015, ql.WeekendsOnly()


class QuantLibBook:
    """`trades` are (row of the name, maturity, running spread, signed notional).

    `rates` maps tenors to USD OIS rates, and `spreads` has a row of par spreads for each name.
    """

    def __init__(self, date, rates, tenors, spreads, recoveries, trades):
        self.today = ql.Settings.instance().evaluationDate = ql.Date.from_date(date)
        self.rates = [ql.SimpleQuote(rate) for rate in rates.values()]
        helpers = list(map(_ois, rates, self.rates))
        curve = ql.PiecewiseLogLinearDiscount(self.today, helpers, ql.Actual365Fixed())
        curve.enableExtrapolation()
        self.discount = ql.YieldTermStructureHandle(curve)
        self.spreads = [[ql.SimpleQuote(float(x)) for x in row] for row in spreads]
        engines = [
            self._engine(tenors, quotes, float(recovery))
            for quotes, recovery in zip(self.spreads, recoveries, strict=True)
        ]
        self.swaps, self.by_name = [], [[] for _ in engines]
        for row, *terms in trades:
            self.swaps.append(self._swap(*terms))
            self.swaps[-1].setPricingEngine(engines[row])
            self.by_name[row].append(self.swaps[-1])

    def _engine(self, tenors, quotes, recovery):
        dates = (0, WEEKDAYS, ql.Quarterly, ql.Following, RULE, ql.Actual360())
        model = (True, True, ql.Date(), ql.Actual360(True), True, ql.CreditDefaultSwap.ISDA)
        helpers = [
            ql.SpreadCdsHelper(
                ql.QuoteHandle(quote), ql.Period(tenor), *dates, recovery, self.discount, *model
            )
            for quote, tenor in zip(quotes, tenors, strict=True)
            if not np.isnan(quote.value())
        ]
        curve = ql.PiecewiseFlatHazardRate(self.today, helpers, ql.Actual365Fixed())
        curve.enableExtrapolation()
        credit = ql.DefaultProbabilityTermStructureHandle(curve)
        return ql.IsdaCdsEngine(credit, recovery, self.discount)

    def _swap(self, maturity, running, notional):
        today, end = self.today, ql.Date.from_date(maturity)
        schedule = ql.Schedule(
            today, end, ql.Period("3M"), WEEKDAYS, ql.Following, ql.Unadjusted, RULE, False
        )
        side = ql.Protection.Buyer if notional > 0 else ql.Protection.Seller
        return ql.CreditDefaultSwap(
            *(side, abs(notional), 0.0, running, schedule, ql.Following, ql.Actual360()),
            *(True, True, today, WEEKDAYS.advance(today, 3, ql.Days), ql.FaceValueClaim()),
            *(ql.Actual360(True), True, today, 3),
        )

    def values(self, swaps=None):
        return np.array([swap.NPV() for swap in (self.swaps if swaps is None else swaps)])

    def cs01(self, steps):
        """By name and tenor, the change per 1bp between two bumps. A bump of 0 costs nothing."""
        return np.array(
            [
                [self._slope(quote, swaps, steps, base).sum() for quote in quotes]
                for quotes, swaps in zip(self.spreads, self.by_name, strict=True)
                for base in [self.values(swaps)]
            ]
        )

    def ir01(self, steps):
        """By rate and trade."""
        base = self.values()
        return np.array([self._slope(quote, self.swaps, steps, base) for quote in self.rates])

    def _slope(self, quote, swaps, steps, base):
        level, values = quote.value(), []
        if np.isnan(level):
            return 0 * base
        for step in steps:
            quote.setValue(level + step)
            values.append(self.values(swaps) if step else base)
        quote.setValue(level)
        return (values[1] - values[0]) * 1e-4 / (steps[1] - steps[0])


class IsdaStepsBook(QuantLibBook):
    """The same, with hazards that step on the maturities, as in ISDA's model.

    QuantLib's own bootstrap steps them a few days later. Here each is found by Brent's method, on
    QuantLib's price of the quoted contract.
    """

    def __init__(self, *arguments):
        self._curves = []
        super().__init__(*arguments)

    def _engine(self, tenors, quotes, recovery):
        credit = ql.RelinkableDefaultProbabilityTermStructureHandle()
        engine = ql.IsdaCdsEngine(credit, recovery, self.discount)
        ends = [ql.cdsMaturity(self.today, ql.Period(tenor), RULE) for tenor in tenors]
        pairs = [pair for pair in zip(ends, quotes, strict=True) if not np.isnan(pair[1].value())]
        self._curves.append((credit, engine, sorted(pairs, key=lambda pair: pair[0])))
        return engine

    def _bootstrap(self, credit, engine, quotes):
        dates, hazards = [self.today], []

        def value(hazard, swap):
            rates = [*hazards, hazard]
            curve = ql.HazardRateCurve(dates, [rates[0], *rates], ql.Actual365Fixed())
            curve.enableExtrapolation()
            credit.linkTo(curve)
            return swap.NPV()

        for end, quote in quotes:
            dates.append(end)
            swap = self._swap(end.to_date(), quote.value(), 1.0)
            swap.setPricingEngine(engine)
            hazard = brentq(value, 1e-9, 2, (swap,), xtol=1e-14)
            value(hazard, swap)
            hazards.append(hazard)

    def values(self, swaps=None):
        for curve in self._curves:
            self._bootstrap(*curve)
        return super().values(swaps)


def _ois(tenor, quote):
    """On one curve a floating leg is worth par, so a swap with a yearly fixed leg is an OIS."""
    tenor, moved, basis = ql.Period(tenor), ql.ModifiedFollowing, ql.Actual360()
    index = ql.IborIndex("", tenor, 2, ql.USDCurrency(), WEEKDAYS, moved, False, basis)
    return ql.SwapRateHelper(ql.QuoteHandle(quote), tenor, WEEKDAYS, ql.Annual, moved, basis, index)
