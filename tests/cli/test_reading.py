"""What the commands make of their reading flags, and what they say of their tables."""

import json
from pathlib import Path

import pytest
from checks import command

pytestmark = pytest.mark.usefixtures("files")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.csv").write_text(
        "Date,name,1Y,5Y,RealRecovery,Sector\n2025-04-14,Ash,0.4,1.2,0.25,Oil\n"
        "2025-04-14,Birch,50,9,0.4,Gas\n2025-04-14,Cedar,-1,2,0.4,Gas\n2025-04-14,Elm,9,1,0.4,Gas\n"
    )
    Path("c.csv").write_text("tenor,Mid\n1Y,4\n5Y,4\n")


@pytest.mark.slow
def test_bad_names_are_listed_together_and_skipped_on_request():
    flags = ("--unit", "percent", "--curve", "c.csv", "--columns", "curve.zero_rate=Mid")
    run = command("bootstrap", "s.csv", *flags)
    assert run.exit_code == 2
    assert all(word in run.stderr for word in ("Birch", "Cedar", "Elm", "--skip-bad"))
    run = command("bootstrap", "s.csv", *flags, "--skip-bad", "--json", "--report", "r.html")
    found = json.loads(run.stdout)
    assert run.exit_code == 3
    assert [(curve["name"], curve["recovery"]) for curve in found["curves"]] == [("Ash", 0.25)]
    assert sorted(name["name"] for name in found["skipped"]) == ["Birch", "Cedar", "Elm"]
    for words in (
        "dated 2025-04-14",
        "unused: Sector",
        "recovery used: 25%",
        "Mid as zero_rate in percent",
    ):
        assert words in run.stderr and words in Path("r.html").read_text()


def test_a_remedy_is_spelt_for_the_table_that_needs_it():
    run = command("bootstrap", "s.csv", "--unit", "percent", "--curve", "c.csv")
    assert run.exit_code == 2 and "--columns curve.zero_rate=Mid" in run.stderr


def test_a_report_never_overwrites_a_file_that_the_job_reads():
    Path("job.toml").write_text(
        '[market]\nrate = 0\n[model]\nkind = "hazard"\nspreads = "s.csv"\n'
        '[product]\nkind = "index"\n'
    )
    before = Path("s.csv").read_text()
    run = command("price", "job.toml", "--report", "./s.csv")
    assert run.exit_code == 2 and "overwritten" in run.stderr
    assert Path("s.csv").read_text() == before
    assert 'spreads = {file = "s.csv", unit = "spreads=' in command("price", "job.toml").stderr
