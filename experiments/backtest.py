"""Does a day's hedge explain the next day's P&L?

    python -m experiments.backtest QUOTES --rate 0.033 [--maturity 5Y]

QUOTES is a table of index and tranche quotes on several trade dates. Each day, a 4-8% tranche and a
forward mezzanine are struck at par. The predicted P&L is their Greeks to the quotes times the next
day's change in the quotes. The actual P&L is their value on a new fit to the next day's quotes.
"""

import argparse
import dataclasses
import itertools
import warnings

import numpy as np

import jaxcred as jc
from experiments.common import print_table
from jaxcred.cli.jax_setup import start_jax
from jaxcred.io.quotes.roles import ROLES
from jaxcred.io.tables.roles import DATE
from jaxcred.io.tables.table import open_table

MODELS = {
    "steady fit": jc.LocalIntensity(basis=True),
    "exact fit": jc.LocalIntensity(),
    "base correlation": jc.BaseCorrelation(names=125),
}


def trade_dates(path):
    with open_table(path, ROLES, {}) as table:
        return sorted(set(table.dates(table.require(DATE))))


def quotes_on(path, date, maturity):
    quotes = jc.read_quotes(path, trade_date=date)
    rows = [row for row, when in enumerate(quotes.maturity) if str(when) == maturity]
    columns = {
        name: [column[row] for row in rows]
        for name, column in vars(quotes).items()
        if np.ndim(column) == 1
    }
    return dataclasses.replace(quotes, **columns)


def trades(quotes, market):
    maturity, mezzanine = market.date_of(quotes.maturity[0]), np.unique(quotes.detachment)[:2]
    return {
        "4-8%": jc.Tranche(maturity=maturity, attachment=0.04, detachment=0.08),
        "forward {:.0%}-{:.0%}".format(*mezzanine): jc.ForwardTranche(
            start=market.date_of("1Y"),
            maturity=maturity,
            attachment=mezzanine[0],
            detachment=mezzanine[1],
        ),
    }


def explain(fits, markets, trade):
    """The predicted and the actual P&L, in basis points of the notional, and the largest hedge."""
    today, tomorrow = (fit.model for fit in fits)
    par = jc.greeks(today, trade, markets[0]).price.details["par_spread"].value
    trade = dataclasses.replace(trade, running=par)
    risk = jc.greeks(today, trade, markets[0])
    predicted = risk.model.quotes.quoted.value @ (tomorrow.quotes.quoted - today.quotes.quoted)
    actual = jc.greeks(tomorrow, trade, markets[1]).price.value
    largest = "" if risk.hedge is None else f"{np.abs(risk.hedge.value).max():.2f}"
    return [f"{1e4 * x:+.1f}" for x in (predicted, actual, actual - predicted)] + [largest]


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("quotes")
    parser.add_argument("--rate", type=float, required=True)
    parser.add_argument("--maturity", default="5Y")
    args = parser.parse_args()
    start_jax()
    warnings.simplefilter("ignore", jc.JaxcredWarning)  # the table says which fits miss
    days = [quotes_on(args.quotes, date, args.maturity) for date in trade_dates(args.quotes)]
    rows = []
    for name, model in MODELS.items():
        for pair in itertools.pairwise(days):
            markets = [jc.Market(trade_date=day.trade_date, rate=args.rate) for day in pair]
            fits = [jc.calibrate(model, *both) for both in zip(pair, markets, strict=True)]
            fitted = "yes" if all(fit.converged for fit in fits) else "no"
            for label, trade in trades(pair[0], markets[0]).items():
                if isinstance(model, jc.LocalIntensity) or isinstance(trade, jc.Tranche):
                    figures = explain(fits, markets, trade)
                    rows.append([name, label, pair[1].trade_date, fitted, *figures])
    columns = ["model", "trade", "to", "fits", "predicted", "actual", "left", "largest hedge"]
    print_table("P&L in basis points of notional", columns, rows)


if __name__ == "__main__":
    main()
