"""Rate histories, as people have them."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc

RATES = [0.0525, 0.051, 0.0495]
MONTHS = tuple(datetime.date(2001, month, 1) for month in (1, 2, 3))


def read(tmp_path, text, *column, **options):
    (path := tmp_path / "rates.txt").write_text(text, encoding="utf-8")
    return jc.read_rates(path, *column, **options)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("DATE,TB3\n2001-01-01,5.25\n2001-02-01,5.10\n2001-03-01,4.95\n", None),
        ("month,r1,r2\n2001-01,1,5.25\n2001-02,1,5.10\n2001-03,1,4.95\n", "R2"),
        ('Date,"3 Mo","6 Mo"\n2001-03-01,4.95,1\n2001-02-01,5.10,1\n2001-01-01,5.25,1', "3M"),
        ("2001-01-01\t7.5\t5.25\n2001-02-01\t7.5\t5.10\n2001-03-01\t7.5\t4.95\n", 3),
        ("Datum;Zins\n01.01.2001;5,25\n01.02.2001;5,10\n01.03.2001;4,95\n", "2"),
        ("n,date,yield (bp)\n1,Jan 2001,525\n2,Feb 2001,510\n3,Mar 2001,495\n", "yield"),
        ("3 2001.16164 4.95%\n2 2001.08493 5.1%\n1 2001.0 5.25%\n", None),
    ],
)
def test_every_layout_gives_the_same_history(tmp_path, text, column):
    history = read(tmp_path, text, column)
    np.testing.assert_allclose(history.rates, RATES)
    assert (history.dates, history.per_year) == (MONTHS, 12)


def test_series_and_arrays_are_read():
    dated = jc.read_rates(pd.Series(RATES, pd.to_datetime(MONTHS)), unit="decimal")
    bare = jc.read_rates(100 * np.array(RATES), per_year=12)
    np.testing.assert_allclose([dated.rates, bare.rates], [RATES, RATES])
    assert (dated.dates, bare.dates) == (MONTHS, None)


def test_rates_of_zero_and_less_are_read_and_need_a_displacement_to_be_fitted():
    history = jc.read_rates({"date": ["2001-03", "2001-02", "2001-01"], "r": [-0.5, 0, 5]})
    np.testing.assert_allclose(history.rates, [0.05, 0, -0.005])
    words = "on 2001-02-01 is 0.*above 0.005, as in --displacement 0.01.*--to 2001-01-31"
    with pytest.raises(jc.InputError, match=words):
        jc.fit_rates(history)


def test_holidays_are_skipped_aloud_and_the_window_includes_its_ends():
    days = pd.bdate_range("2001-01-01", periods=40).strftime("%m/%d/%Y")
    table = {"date": list(days), "bill": ["0", "5.0", ".", "", *["5.1"] * 35, "-0.1"]}
    with pytest.warns(jc.JaxcredWarning, match="skipped 2 of 38 rows"):
        history = jc.read_rates(table, start="2001-01-02", end="2001-02-22")
    assert (len(history.rates), history.per_year) == (36, 250)


@pytest.mark.parametrize(
    ("dates", "options", "words"),
    [
        (["2001-01", "2001-02", "2001-03", "2003-01"], {}, "from 2001-03-01 to 2003-01-01"),
        (["2001-01", "2001-02", "2001-03", "2001-04"], {"per_year": 250}, "--per-year is 250"),
        (["2001-01", "2001-03", "2001-02", "2001-04"], {}, "not in order"),
    ],
)
def test_doubtful_dates_are_warned_of(dates, options, words):
    with pytest.warns(jc.JaxcredWarning, match=words):
        jc.read_rates({"date": dates, "rate": [5.0, 5.1, 5.2, 5.3]}, **options)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("date,r\n2001-01,0.05\n2001-02,0.06\n", {}, "decimal or percent.*--unit"),
        ("date,r\n2001-01,5\n2001-02,6\n", {"unit": "decimal"}, "--unit percent"),
        ("date,a,b\n2001-01,5.1,6.1\n2001-02,6.2,7.1\n", {}, "a, b. Set --column"),
        ("date,bill\n2001-01,5\n2001-02,6\n", {"column": "bil"}, "Did you mean 'bill'"),
        ("date,r\n2001-01,5\n2001-02,6\n", {"column": 1}, "its dates in column 1"),
        ("date,r\n2001-01,5\n2001-01,6\n", {}, "--duplicates"),
        ("date,r\n2001-01,5\n2001-02,6\n", {"start": "2002-01-01"}, "no row between"),
        ("date,r\n2001-01,5\n2001-02,6\n", {"end": "soon"}, "--to.*no date"),
        ("date,r\n2001-01,5\n2001-02,5x\n2001-03,6\n", {}, "row 3: r: is '5x'"),
        ("5.1\n5.2\n", {}, "Set --per-year"),
        ("5.1\n5.2\n", {"per_year": 12, "start": "2001-01-01"}, "no dates"),
        ("5.1\n5.2\n", {"per_year": 0}, "per_year: is 0"),
    ],
)
def test_what_is_unusable_or_ambiguous_is_refused_with_its_remedy(tmp_path, text, options, words):
    with pytest.raises(jc.InputError, match=words):
        read(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"PX_BID": [5.2, 5.0, 4.9], "PX_ASK": [5.3, 5.2, 5.0]}, {}),
        ({"a": [1.5, 2.5, 3.5], "b": [5.25, 5.1, 4.95]}, {"columns": "rate=b"}),
    ],
)
def test_a_bid_and_an_ask_give_their_mid_and_columns_names_the_rate(table, options):
    np.testing.assert_allclose(jc.read_rates({"date": MONTHS, **table}, **options).rates, RATES)


def test_one_slip_does_not_decide_the_unit():
    with pytest.raises(jc.InputError, match="decimal or percent"):
        jc.read_rates({"date": MONTHS, "rate": [0.0525, 5.1, 0.0495]})
