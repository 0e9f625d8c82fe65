"""`jaxcred risk`: its files, and what it refuses."""

import csv

import openpyxl
import pytest
from checks import command, command_json

import jaxcred as jc

HEADER = "id,product,name,maturity,running_bp,notional,side\n"
JOB = """
[market]
trade_date = {date}
rate = 0.04
[models.names]
kind = "hazard"
spreads = {{name = ["Ash", "=1+1"], 1Y = [40, 300], 5Y = [{spread}, 500]}}
quoted_coupon_bp = 100
[product]
kind = "book"
file = "trades.csv"
"""


def job(folder, rows, name="job.toml", date="2025-04-14", spread=120):
    (folder / "trades.csv").write_text(HEADER + rows)
    (folder / name).write_text(JOB.format(date=date, spread=spread))
    return folder / name


@pytest.mark.slow
def test_the_json_the_workbook_the_csv_and_the_report_hold_the_same_figures(tmp_path):
    rows = "#1001,cds,Ash,5Y,100,10000000,buy\n@SUM(<b>),cds,=1+1,2Y,500,5000000,sell\n"
    today, before = job(tmp_path, rows), job(tmp_path, rows, "old.toml", "2025-04-11", 110)
    (tmp_path / "moves.csv").write_text("scenario,spread_bp\nup,0.01\ndown,-0.01\n")
    more = ("--yesterday", before, "--scenarios", tmp_path / "moves.csv")
    files = ("--out", tmp_path / "risk.xlsx", "--report", tmp_path / "risk.html")
    found = command_json("risk", today, *more, *files)
    assert [x["id"] for x in found["trades"]] == ["#1001", "@SUM(<b>)"]
    # These spreads are conventional quotes, whose slopes take another path than par spreads'.
    slope = 50 * (found["scenarios"]["up"] - found["scenarios"]["down"])
    assert sum(map(sum, found["cs01"].values())) == pytest.approx(slope, rel=1e-6)
    assert found["pnl"]["spreads"] == pytest.approx(10 * found["cs01"]["Ash"][1], rel=0.02)

    book = openpyxl.load_workbook(tmp_path / "risk.xlsx")
    assert dict(book["totals"].values)["value"] == pytest.approx(found["value"])
    assert book["trades"]["D3"].value == "=1+1"
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    report = (tmp_path / "risk.html").read_text()
    assert f"{found['value']:,.0f}" in report and "<b>" not in report

    shown = command("risk", today, "--out", tmp_path / "risk.csv").stdout
    assert f"{found['value']:,.0f}" in shown
    with (tmp_path / "risk.csv").open(encoding="utf-8-sig") as file:
        figures = {(x["table"], x["name"], x["figure"]): x["amount"] for x in csv.DictReader(file)}
    assert float(figures["names", "'=1+1", "5Y"]) == pytest.approx(found["cs01"]["=1+1"][1])


@pytest.mark.slow
def test_rows_that_cannot_be_read_are_listed_with_those_that_cannot_be_priced(tmp_path):
    rows = (
        "T1,cds,Ash,5Y,100,1e6,buy\nT2,cds,Ahs,5Y,100,1e6,buy\n"
        "T3,cds,Ash,5Y,100,1e6,long\nT4,cds,Ash,2020-06-20,100,1e6,buy\nT5,swap,Ash,,,,\n"
    )
    run = command("risk", job(tmp_path, rows), "--out", tmp_path / "risk.csv")
    assert (run.exit_code, run.stdout) == (2, "") and not (tmp_path / "risk.csv").exists()
    for words in ("4 trades", "3 (T2)", "mean 'Ash'", "4 (T3): side", "5 (T4): maturity", "6 (T5)"):
        assert words in run.stderr


def test_a_gap_in_a_trade_never_passes_in_silence():
    table = {"id": ["A", "B"], "product": ["index"] * 2, "maturity": ["5Y"] * 2}
    table |= {"running_bp": [100] * 2, "side": ["buy"] * 2, "notional": [1e6] * 2}
    with pytest.warns(jc.JaxcredWarning, match="side is not given for B"):
        jc.read_trades(table | {"side": ["sell", None]})
    both = r"(?s)\(A\): running_bp.*\(B\): notional is empty"
    with pytest.warns(jc.JaxcredWarning), pytest.raises(jc.InputError, match=both):
        jc.read_trades(table | {"running_bp": ["#REF!", 100], "notional": [1e6, None]})


@pytest.mark.parametrize(
    ("title", "cell", "words"),
    [
        ("spread", 10, "could be in bp"),
        ("spread_pct", 10, "spread_factor"),
        ("spread_bp", "10%", "spread_factor"),
        ("spraed_bp", 10, "Did you mean 'spread_bp'"),
        ("spread_bp", "#REF!", "no move"),
        ("spread_factor", -1, "above 0"),
    ],
)
def test_a_move_whose_meaning_is_in_doubt_is_refused(title, cell, words):
    with pytest.raises(jc.InputError, match=words):
        jc.read_scenarios({"scenario": ["wider"], title: [cell]})
