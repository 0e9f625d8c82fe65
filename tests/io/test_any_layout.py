"""One market, written in every layout and unit, gives the same numbers or a refusal."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcred as jc

TENORS = ("1Y", "3Y", "5Y")
TODAY, YESTERDAY = "2025-04-14", "2025-04-11"
PER_UNIT = {"decimal": 1, "percent": 100, "bp": 10_000}
#: A unit, and whether it is shown in the cells, in the titles or nowhere.
spellings = st.tuples(st.sampled_from(list(PER_UNIT)), st.sampled_from(["cell", "title", ""]))
fractions = st.tuples(
    st.sampled_from(["decimal", "percent"]), st.sampled_from(["cell", "title", ""])
)


def cell(value, spelling):
    unit, shown = spelling
    sign = {"percent": "%", "bp": "bp"}.get(unit, "") if shown == "cell" else ""
    return "#N/A N/A" if np.isnan(value) else f"{value * PER_UNIT[unit]:.10f}{sign}"


def title(text, spelling):
    return f"{text} ({spelling[0]})" if spelling[1] == "title" else text


def columns(text, values, spelling, sided):
    """The column of some figures, or those of their bid and ask."""
    sides = {" bid": 0.98, " ask": 1.02} if sided else {"": 1}
    return {
        title(text + side, spelling): [cell(factor * value, spelling) for value in values]
        for side, factor in sides.items()
    }


def on_two_days(write, dated):
    """The table, alone or after another day's, whose figures are a fifth higher."""
    if not dated:
        return write(1.0)
    before, today = write(1.2), write(1.0)
    rows = len(next(iter(today.values())))
    both = {name: [*before[name], *today[name]] for name in today}
    return {"Date": [YESTERDAY] * rows + [TODAY] * rows, **both}


def read(reader, table, units):
    """What a reader makes of a table. It may only ask for a unit, and must then be satisfied."""
    with warnings.catch_warnings(action="ignore", category=jc.JaxcredWarning):
        try:
            return reader(table, trade_date=TODAY)
        except jc.InputError as error:
            assert "--unit" in str(error)
        stated = ",".join(f"{name}={unit}" for name, (unit, _) in units.items())
        return reader(table, trade_date=TODAY, unit=stated)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    sound=st.lists(st.floats(0.001, 0.09), min_size=1, max_size=5),
    distressed=st.lists(st.floats(0.1, 3), max_size=5),
    layout=st.sampled_from(["wide", "composite", "long", "down", "tickers"]),
    unit=spellings,
    recovery_unit=fractions,
    sided=st.booleans(),
    dated=st.booleans(),
)
def test_spreads(sound, distressed, layout, unit, recovery_unit, sided, dated):
    curves = [np.multiply(x, [0.3, 0.7, 1]) for x in sound]
    curves += [np.multiply(x, [1, 0.8, 0.7]) for x in distressed[: len(sound)]]
    quoted, recovery = np.array(curves), np.linspace(0.4, 0.15, len(curves))
    quoted[0, 0] = np.nan if len(curves) > 1 else quoted[0, 0]
    names = [f"N{letter}" for letter in "ABCDEFGHIJ"[: len(curves)]]

    def write(scale):
        spreads, table = scale * quoted, {}
        if layout in ("wide", "composite"):
            table = {"Ticker": names, **columns("RealRecovery", recovery, recovery_unit, False)}
            for tenor, column in zip(TENORS, spreads.T, strict=True):
                text = tenor if layout == "wide" else f"Spread{tenor.lower()}"
                table |= columns(text, column, unit, sided)
                table |= {f"Depth{tenor}": [3] * len(names)} if layout == "composite" else {}
            return table
        if layout == "down":
            for name, curve in zip(names, spreads, strict=True):
                table |= columns(name, curve, unit, sided)
            return {"Tenor": TENORS, **table}
        table = {"ticker": np.repeat(names, 3).tolist(), "tenor": TENORS * len(names)}
        if layout == "tickers":
            table = {"Security": [f"{n} CDS USD SR {t} D14 Corp" for n in names for t in TENORS]}
        table |= columns("par_spread" if layout == "long" else "PX", spreads.ravel(), unit, sided)
        return table | columns("cds_recovery", np.repeat(recovery, 3), recovery_unit, False)

    units = {"spreads": unit, "recovery": recovery_unit}
    found = read(jc.read_spreads, on_two_days(write, dated), units)
    order = [found.maturities.index(tenor) for tenor in TENORS]
    assert [name.split()[0] for name in found.names] == names
    np.testing.assert_allclose(found.quoted[:, order], np.nan_to_num(quoted), atol=1e-9)
    if layout != "down":
        np.testing.assert_allclose(found.recovery, recovery, atol=1e-9)


BANDS = np.array([[0, 1], [0, 0.03], [0.03, 0.07], [0.07, 0.15], [0.15, 1]])
LABELS = ["Index", "0-3%", "3-7%", "7-15%", "15-100%"]


@pytest.mark.slow
@settings(max_examples=150)
@given(
    index=st.floats(0.002, 0.06),
    upfront=st.floats(0.05, 0.8),
    layout=st.sampled_from(["strikes", "labels", "prices", "typed", "wide", "tenors"]),
    unit=spellings,
    upfront_unit=fractions,
    strike_unit=fractions,
    sided=st.booleans(),
    dated=st.booleans(),
)
def test_quotes(index, upfront, layout, unit, upfront_unit, strike_unit, sided, dated):
    upfronts = np.array([np.nan, upfront, np.nan, np.nan, np.nan])
    par = index * np.array([1, 12, 3.1, 0.9, 0.11]) + 1.234e-6
    sided &= layout != "typed"

    def write(scale):
        spreads, points = scale * par, scale * upfronts
        table = {"Tranche": LABELS, "Coupon (bp)": [500] * 5}
        if layout == "wide":
            table = {"Tenor": ["5Y"], "0-3 coupon (bp)": [500]}
            for label, spread in zip(LABELS, spreads, strict=True):
                table |= columns(label, [spread], unit, sided)
            return table | columns("0-3 upfront", points[1:2], upfront_unit, sided)
        if layout == "tenors":
            table |= columns("5Y spread", spreads, unit, sided)
            return table | columns("5Y upfront", points, upfront_unit, sided)
        table["Tenor"] = ["5Y"] * 5
        if layout == "typed":
            mids = [cell(spread, unit) for spread in spreads]
            mids[1] = cell(points[1], upfront_unit)
            return table | {"Mid": mids, "Quote type": ["spread", "upfront", *["spread"] * 3]}
        if layout == "strikes":
            del table["Tranche"]
            for text, strikes in zip(("Attach", "Detach"), BANDS.T, strict=True):
                table |= columns(text, strikes, strike_unit, False)
        text, figures = ("Price", 1 - points) if layout == "prices" else ("Upfront", points)
        table |= columns(text, figures, upfront_unit, sided)
        return table | columns("Spread", spreads, unit, sided)

    units = {
        "running": unit,
        "upfront": upfront_unit,
        "price": upfront_unit,
        "strikes": strike_unit,
    }
    found = read(jc.read_quotes, on_two_days(write, dated), units)
    order = np.lexsort((found.detachment, found.attachment))[[1, 0, 2, 3, 4]]
    assert found.maturity == ("5Y",) * 5
    np.testing.assert_allclose(np.c_[found.attachment, found.detachment][order], BANDS, atol=1e-9)
    np.testing.assert_allclose(found.upfront[order], np.nan_to_num(upfronts), atol=1e-9)
    np.testing.assert_allclose(found.running[order], np.where(upfronts > 0, 0.05, par), atol=1e-9)
