import json

import numpy as np
import pytest
from checks import command, command_json

MARKET = ("--trade-date", "2024-03-01", "--rate", 0.03)
JOB = """
[model]
{model}
[product]
kind = "index"
maturity = "5Y"
running_bp = 100
"""


def write(path, text):
    path.write_text(text)
    return path


def spreads(tmp_path, ash=(120, 40), birch=900):
    return write(tmp_path / "s.csv", f"name,5Y,1Y\nAsh,{ash[0]},{ash[1]}\n<b>Birch,{birch},\n")


@pytest.mark.slow
def test_bootstrap_lists_each_name_s_own_tenors_and_saves_a_model_that_prices(tmp_path):
    files = ("--out", tmp_path / "m.json", "--report", tmp_path / "r.html")
    ash, birch = command_json("bootstrap", spreads(tmp_path), *MARKET, *files)["curves"]
    assert (ash["maturities"], birch["maturities"]) == (
        ["2024-12-20", "2028-12-20"],
        ["2028-12-20"],
    )
    assert birch["hazards"] == pytest.approx([0.09 / 0.6 * 365 / 360], rel=0.01)
    assert birch["survival"] == pytest.approx([np.exp(-birch["hazards"][0] * 1755 / 365)])
    assert "&lt;b&gt;Birch" in (tmp_path / "r.html").read_text()

    def priced(model):
        job = write(tmp_path / "job.toml", JOB.format(model=model))
        return command_json("price", job, *MARKET, "--greeks")

    risk = priced('file = "m.json"')
    values = []
    for bump in (1, -1):
        spreads(tmp_path, ash=(120 + bump, 40 + bump))
        values.append(priced('kind = "hazard"\nspreads = "s.csv"')["value"])
    per_name = risk["greeks"]["model.spreads"]["value"]
    assert len(per_name) == 2
    assert per_name[0] == pytest.approx((values[0] - values[1]) / 2, rel=1e-6)


def test_bootstrap_refuses_a_negative_hazard_by_name_and_tenor(tmp_path):
    run = command("bootstrap", spreads(tmp_path, ash=(50, 900)), *MARKET)
    assert run.exit_code == 2
    assert "s.csv: The 5Y spread of Ash" in run.stderr


@pytest.mark.slow
def test_correlations_report_what_fits_and_what_does_not(tmp_path):
    quotes = write(
        tmp_path / "q.csv",
        "maturity,attachment_pct,detachment_pct,upfront_pct,running_bp\n"
        "1,0,100,0,40\n1,0,3,4,500\n1,3,7,0,60\n2,0,100,0,60\n2,0,3,20,500\n2,3,7,0,3000\n",
    )
    flags = ("--names", 50, "--tranche", "3-7", "--report", tmp_path / "r.html", "--json")
    run = command("correlations", quotes, "--rate", 0.03, *flags)
    assert run.exit_code == 3
    assert "fits 2-year 3-7%" in run.stderr
    result = json.loads(run.stdout)
    assert [each["detachment_pct"] for each in result["maturities"]] == [[3, 7], [3]]
    assert result["unfitted"] == ["2y 3-7%"]
    assert [each["par_spread_bp"] for each in result["tranches"]] == pytest.approx([60], abs=1e-3)
