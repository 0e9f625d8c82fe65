"""itofin's side of the bootstrap benchmark. It runs in its own environment, and times itself.

The first line of input gives the spreads. Each further line asks for their curves again.
"""

import datetime
import json
import sys
import time

import itofin
from itofin.instruments import PricingModel
from itofin.quotes import SimpleQuote
from itofin.termstructures import FlatForward, PiecewiseDefaultCurve, SpreadCdsHelper
from itofin.time import (
    BusinessDayConvention,
    Calendar,
    Date,
    DateGeneration,
    DayCounter,
    Frequency,
    Period,
)


def as_date(text):
    date = datetime.date.fromisoformat(text)
    return Date(date.day, date.month, date.year)


def serve(setup):
    today, settings, years = (
        as_date(setup["trade_date"]),
        itofin.Settings(),
        DayCounter.actual365_fixed(),
    )
    settings.set_evaluation_date(today)
    dates = (0, Calendar.weekends_only(), Frequency.Quarterly, BusinessDayConvention.Following)
    terms = (*dates, DateGeneration.CDS2015, DayCounter.actual360(), setup["recovery"])
    market = FlatForward(today, setup["rate"], years), settings
    quotes = [SimpleQuote(0.01) for _ in setup["years"]]
    # One curve whose quotes are reset is its fastest way: the schedules are built once.
    helpers = [
        SpreadCdsHelper.with_terms(
            quote, Period(n, "Years"), *terms, *market, model=PricingModel.Isda
        )
        for quote, n in zip(quotes, setup["years"], strict=True)
    ]
    curve, ends = PiecewiseDefaultCurve(today, helpers, years), list(map(as_date, setup["ends"]))
    for _ in sys.stdin:
        start, survival = time.perf_counter(), []
        for row in setup["spreads"]:
            for quote, spread in zip(quotes, row, strict=True):
                quote.set_value(spread)
            survival.append([curve.survival_probability_date(end) for end in ends])
        print(json.dumps([survival, time.perf_counter() - start]), flush=True)


if __name__ == "__main__":
    serve(json.loads(sys.stdin.readline()))
