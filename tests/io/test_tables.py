"""The table reader, through quotes and curves: every spelling gives the clean file's result."""

import contextlib
import csv
import datetime
import io
import warnings

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from itraxx import QUOTES_CSV, ROWS

import jaxcred as jc
from jaxcred.io.jobs import read_job

reusing_files = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150
)


def assert_is_the_clean_table(quotes):
    assert quotes.maturity == ("5Y",) * 6 and quotes.trade_date == datetime.date(2007, 1, 31)
    np.testing.assert_allclose(quotes.attachment, [0, 0, 0.03, 0.06, 0.09, 0.12], rtol=1e-13)
    np.testing.assert_allclose(quotes.detachment, [1, 0.03, 0.06, 0.09, 0.12, 0.22], rtol=1e-13)
    np.testing.assert_allclose(quotes.upfront, [0, 0.1034, 0, 0, 0, 0], rtol=1e-13)
    np.testing.assert_allclose(quotes.running * 1e4, [23, 500, 41.59, 11.95, 5.6, 2], rtol=1e-13)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return tmp_path / "table"

    return save


@reusing_files
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t| "),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    mark=st.sampled_from(".,"),
    suffixes=st.booleans(),
    header=st.sampled_from(
        [ROWS[0], ["Date", "TENOR", "Attach (%)", "Detach %", "Upfront [%]", "Spread in bps"]]
    ),
    date=st.sampled_from(
        [
            "2007-01-31",
            "31/01/2007",
            "1/31/07",
            "31.01.2007",
            "31-Jan-2007",
            "Jan 31, 2007",
            "20070131",
            "39113",
        ]
    ),
    tenor=st.sampled_from(["5Y", "5 Yr", "60M", "5 years"]),
    order=st.permutations(range(7)),
    trimmings=st.booleans(),
)
def test_a_table_survives_every_spelling(
    saved, encoding, delimiter, ending, mark, suffixes, header, date, tenor, order, trimmings
):
    units = ["%", "%", " %", "bp"] if suffixes else [""] * 4
    rows = [[*header, "Desk"]] + [
        [
            date,
            tenor,
            *(cell.replace(".", mark) + unit for cell, unit in zip(row[2:], units, strict=True)),
            "café",
        ]
        for row in ROWS[1:]
    ]
    rows = [[row[column] for column in order] for row in rows]
    if trimmings:
        rows = [["iTraxx – clôture"], [], *rows[:3], [""] * 7, *rows[3:], ["Source: a textbook"]]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(rows)
    with (
        pytest.warns(jc.JaxcredWarning, match="row 11 .Source")
        if trimmings
        else contextlib.nullcontext()
    ):
        assert_is_the_clean_table(jc.read_quotes(saved(text.getvalue().encode(encoding))))


def typed_rows():
    """As a spreadsheet holds them: dates as dates, and percentages as formatted fractions."""
    yield [(title, "General") for title in ROWS[0]]
    for row in ROWS[1:]:
        percentages = [(float(cell) / 100, "0.00%") for cell in row[2:5]]
        yield [
            (datetime.date(2007, 1, 31), "dd/mm/yyyy"),
            ("5Y", "General"),
            *percentages,
            (float(row[5]), "General"),
        ]


def test_workbooks_with_formatted_cells_and_several_sheets(tmp_path):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.active["A1"] = "Notes"
    for name in ("Close", "Open"):
        new_sheet, old_sheet = new.create_sheet(name), old.add_sheet(name)
        for row, cells in enumerate(typed_rows()):
            for column, (value, style) in enumerate(cells):
                new_sheet.cell(row + 1, column + 1, value).number_format = style
                old_sheet.write(row, column, value, xlwt.easyxf(num_format_str=style))
    new["Open"]["E3"] = "=10.34%"
    for book, name in ((new, "quotes.xlsx"), (old, "quotes.xls")):
        book.save(tmp_path / name)
        assert_is_the_clean_table(jc.read_quotes(tmp_path / name, sheet="close"))
        with pytest.raises(jc.InputError, match=r"Close, Open\. Set --sheet"):
            jc.read_quotes(tmp_path / name)
    with pytest.raises(jc.InputError, match="row 3: upfront_pct: is '=10"):  # never calculated
        jc.read_quotes(tmp_path / "quotes.xlsx", sheet=3)


def test_frames_dictionaries_and_arrays():
    frame = pd.read_csv(io.StringIO(QUOTES_CSV), parse_dates=["trade_date"])
    for source in (
        frame,
        frame.set_index("trade_date"),
        frame.to_dict("list"),
        frame.to_records(index=False),
        np.array(ROWS),
    ):
        assert_is_the_clean_table(jc.read_quotes(source))


@pytest.mark.parametrize(
    ("old", "new", "words", "remedy"),
    [
        ("2007-01-31", "01/02/2007", "row 2.*--date-order", {"date_order": "dmy"}),
        (
            "12,22,0,2\n",
            "12,22,0,2\n2007-01-31,60M,12,22,0,3\n",
            "rows 7 and 8.*--duplicates",
            {"duplicates": "last"},
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(saved, old, new, words, remedy):
    path = saved(QUOTES_CSV.replace(old, new))
    with pytest.raises(jc.InputError, match=words):
        jc.read_quotes(path)
    with warnings.catch_warnings(action="ignore"):
        quotes = jc.read_quotes(path, **remedy)
    assert quotes.trade_date == datetime.date(2007, 2, 1) or quotes.running[-1] == pytest.approx(
        3e-4
    )


def test_units_and_decimal_marks_are_never_guessed(saved):
    path = saved("tenor,zero_rate\n1Y,0.3\n2Y,0.4\n")
    with pytest.raises(jc.InputError, match="--unit zero_rate=percent"):
        jc.read_curve(path)
    np.testing.assert_allclose(jc.read_curve(path, unit="percent").zero_rates, [0.003, 0.004])
    path = saved("maturity;attachment_pct;detachment_pct;upfront_pct;running_bp\n5Y;3;6;0;1,185\n")
    with pytest.raises(jc.InputError, match="--decimal"):
        jc.read_quotes(path)
    assert jc.read_quotes(path, decimal="point").running[0] == pytest.approx(0.1185)
    with pytest.raises(jc.InputError, match="unlikely in percent"):
        jc.read_quotes(
            {
                "maturity": 5,
                "attachment_pct": [0, 0.03],
                "detachment_pct": [0.03, 0.07],
                "upfront_pct": 0,
                "running_bp": 99,
            }
        )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("running_bp", "price", "no column running_bp"),
        ("5Y,3,6", "5Y,7,6", "row 4: attachment_pct: is 7, which is not below"),
        ("41.59", "wide", "row 4: running_bp: is 'wide'"),
        ("10.34", "#N/A", "row 3: upfront_pct: is #N/A"),
        ("41.59", "", "row 4: running_bp: is empty"),
        ("41.59", "-41.59", "row 4: running_bp"),
        ("41.59", "41,59", "row 4: has 7 cells"),
        ("5Y,9", "soon,9", "row 6: maturity"),
        ("01-31,5Y,9", "01-30,5Y,9", "several dates"),
    ],
)
def test_a_bad_cell_is_named_with_its_file_and_row(saved, old, new, words):
    with pytest.raises(jc.InputError, match=f"table: .*{words}"):
        jc.read_quotes(saved(QUOTES_CSV.replace(old, new)))


def test_a_file_past_the_limit_is_refused(saved):
    with pytest.raises(jc.InputError, match="limit of 50 MB"):
        jc.read_quotes(saved(b"1" * 50_000_001))


_PIECES = st.binary(max_size=12) | st.sampled_from(
    [b",", b";", b'"', b"\n", b"%", b"1e999", b"PK\x03\x04", b"[", b"5Y", b"-"]
)


@reusing_files
@given(
    text=st.sampled_from(
        ["", QUOTES_CSV, "name,1Y,5Y\nA,10,20\n", "date,rate\n2020-01-01,5\n2020-01-02,6\n"]
    ),
    edits=st.lists(st.tuples(st.integers(0, 250), _PIECES), max_size=4),
)
def test_parsers_raise_only_our_own_errors_on_arbitrary_bytes(saved, text, edits):
    content = bytearray(text.encode())
    for at, piece in edits:
        content[at : at + 2] = piece
    path = saved(bytes(content))
    for read in (jc.read_quotes, jc.read_curve, jc.read_spreads, jc.read_rates, jc.load, read_job):
        try:
            with warnings.catch_warnings(action="ignore", category=jc.JaxcredWarning):
                assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(read(path)))
        except jc.InputError as error:
            assert str(path) in str(error)
