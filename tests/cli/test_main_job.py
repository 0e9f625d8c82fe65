"""From a file of quotes to a hedged price, and what happens when the files are wrong."""

import json
import os

import pytest
from checks import command, command_json
from itraxx import QUOTES_CSV

import jaxcred as jc

JOB = """
[market]
rate = 0.03

[model]
kind = "local-intensity"

[model.local]
kind = "independent"
names = 10
recovery = 0.4
rate = 0.5

[product]
kind = "tranche"
maturity = 2.0
attachment_pct = 3.0
detachment_pct = 7.0
running_bp = 500.0
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quotes.csv").write_text(QUOTES_CSV)
    (tmp_path / "job.toml").write_text(JOB)


@pytest.mark.slow
def test_a_saved_fit_prices_a_quote_at_par_and_hedges_it_with_itself(tmp_path):
    fit = command_json("calibrate", "quotes.csv", "--rate", 0.03, "--basis", "--out", "model.json")
    assert fit["basis_bp"] == [pytest.approx(1, abs=0.5)]
    assert fit["max_error_bp"] < 0.01 and fit["arbitrage_free"] is True
    assert fit["quotes"][2]["running_bp"] == 41.59
    assert (fit["dates"][-1], len(fit["default_count"]), len(fit["default_count"][0])) == (
        "2011-12-20",
        20,
        126,
    )
    job = '[market]\nrate = 0.03\n[model]\nfile = "model.json"\n[product]\nkind = "tranche"\n'
    job += 'maturity = "5Y"\nattachment_pct = 3\ndetachment_pct = 6\nrunning_bp = 41.59\n'
    (tmp_path / "job.toml").write_text(job, encoding="utf-8-sig", newline="\r\n")
    priced = command_json("price", "job.toml", "--greeks")
    assert priced["details"]["par_spread_bp"]["value"] == pytest.approx(41.59, abs=1e-4)
    annuity = priced["details"]["annuity"]["value"]
    assert priced["greeks"]["model.local.quotes"]["value"] == pytest.approx(
        [0, 0, 1e-4 * annuity, 0, 0, 0], abs=1e-7
    )
    assert priced["hedge"]["value"] == pytest.approx([0, 0, 1, 0, 0, 0], abs=1e-5)
    assert priced["jump_to_default"]["value"] > 0
    assert priced["hedged_jump_to_default"]["value"] == pytest.approx(0, abs=1e-7)
    assert priced["change_at_other_slope"]["value"] == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_quotes_that_admit_no_model_exit_with_3_and_are_still_reported(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES_CSV.replace("5.6", "45.6"))
    run = command("calibrate", "quotes.csv", "--rate", 0.03, "--basis", "--json")
    assert run.exit_code == 3 and json.loads(run.stdout)["arbitrage_free"] is False
    assert "5Y 9-12%" in run.stderr and "conflict" in run.stderr


@pytest.mark.slow
def test_greeks_of_a_detail_are_in_the_jobs_units():
    def spread(rate):
        return command_json("price", "job.toml", "--rate", rate)["details"]["par_spread_bp"][
            "value"
        ]

    found = command_json("price", "job.toml", "--of", "par_spread_bp")["greeks"]
    assert set(found) == {"model.local.rate", "model.local.recovery", "market.rate"}
    assert found["market.rate"]["value"] == pytest.approx(
        (spread(0.0301) - spread(0.0299)) / 2e-4, rel=1e-6
    )


def test_a_list_of_products_is_a_book_and_a_curve_replaces_the_rate(tmp_path):
    alone = command_json("price", "job.toml")["value"]
    (tmp_path / "curve.csv").write_text("tenor,zero_rate_pct\n1Y,3\n5Y,3\n")
    head, product = JOB.split("[product]")
    (tmp_path / "job.toml").write_text(
        f'{head}[[product]]{product}[[product]]{product}side = "sell"\nnotional = 3'
    )
    book = command_json("price", "job.toml", "--curve", "curve.csv")
    assert book["details"]["trades"]["value"] == pytest.approx([alone, -3 * alone])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("recovery = 0.4", "recovery = 40", ["model.local.recovery", "0.4 is 40%"]),
        ("recovery", "recovry", ["model.local.recovry", "Did you mean 'recovery'"]),
        ("rate = 0.5", "rate = nan", ["model.local.rate", "finite"]),
        ("rate = 0.5", "", ["model.local.rate", "missing"]),
        ("rate = 0.5", 'rate = "high"', ["model.local.rate", "one number"]),
        ("rate = 0.03", "rate = 3", ["market.rate", "decimal"]),
        ("rate = 0.03", "", ["market.rate", "missing"]),
        ("names = 10", "names = 10000000", ["model.local.names", "1,000"]),
        ("attachment_pct = 3.0", "attachment_pct = 9.0", ["product.attachment_pct", "9%"]),
        ("attachment_pct = 3.0", "attachment = 0.03", ["Did you mean 'attachment_pct'"]),
        ("detachment_pct = 7.0", "detachment_pct = 700", ["product.detachment_pct", "at most 100"]),
        ("maturity = 2.0", 'maturity = "5Y"', ["trade_date", "missing"]),
        ("maturity = 2.0", "maturity = 0", ["product.maturity"]),
        ('"tranche"', '"bond"', ["product.kind", "forward-tranche"]),
        ("[product]", "[prodcut]", ["prodcut"]),
        (
            "[product]",
            "[method]\nkind = 'particles'\npaths = 1e12\n[product]",
            ["method.paths", "1,000,000,000"],
        ),
        ("[product]", "[method]\nkind = 'particles'\nseed = -1\n[product]", ["method.seed"]),
        ("[product]", "[product", ["TOML", "line 14"]),
        (
            '"local-intensity"',
            '"sli"\nfactor = {kind = "log-ou", reversion = 1, volatility = -1}',
            ["model.factor.volatility"],
        ),
    ],
)
def test_a_bad_job_gets_one_message_and_damages_nothing(tmp_path, old, new, words):
    (tmp_path / "job.toml").write_text(JOB.replace(old, new))
    (tmp_path / "report.html").write_text("old")
    run = command("price", "job.toml", "--report", "report.html")
    assert (run.exit_code, run.stdout, len(run.stderr.splitlines())) == (2, "", 1)
    assert all(word in run.stderr for word in ["job.toml", *words]), run.stderr
    assert (tmp_path / "report.html").read_text() == "old"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--recovery", 40], "recovery: is 40"),
        ([], "--rate"),
        (["--rate", 0.03, "--trade-date", "2008-01-01"], "2007-01-31"),
        (["--rate", 0.03, "--out", "quotes.csv"], "overwritten"),
        (["--rate", 0.03, "--out", "nowhere/model.json"], "folder"),
    ],
)
def test_bad_flags_are_refused(flags, words):
    run = command("calibrate", "quotes.csv", *flags)
    assert run.exit_code == 2 and words in run.stderr


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jc.InputError, match="No space left"):
        jc.save(jc.LocalIntensity(rate=1.0), "quotes.csv")
    assert (tmp_path / "quotes.csv").read_text() == QUOTES_CSV
    assert len(list(tmp_path.iterdir())) == 2
