"""Reports, as a browser sees them."""

import html
import json
import os
import re
import shutil
import subprocess
from importlib.resources import files

import numpy as np
import pytest
from checks import command
from itraxx import QUOTES_CSV

HOSTILE = "<img src=x onerror=alert(1)>[bold]$\\frac$"
#: A frame round the report, whose script describes what the browser made of it.
PROBE = """<iframe src="report.html" width="1200" height="800" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  pictures: [...page.images].map(image => image.naturalWidth),
  linked: page.querySelectorAll('[href], [src]:not([src^=data])').length,
  scripts: page.querySelectorAll('script, [onerror]').length,
  overflows: page.documentElement.scrollWidth > 1200,
  text: page.body.innerText})"></iframe>"""


@pytest.fixture
def seen(tmp_path, monkeypatch):
    browser = shutil.which("chromium")
    if browser is None:
        assert not os.environ.get("JAXCRED_REQUIRE_BROWSER"), "chromium is not on the PATH"
        pytest.skip("these tests need chromium on the PATH")
    monkeypatch.chdir(tmp_path)

    def look(*arguments):
        run = command(*arguments)
        assert run.exit_code == 0, run.stderr
        (tmp_path / "probe.html").write_text(PROBE)
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
        flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
        flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
        arguments = [
            *(f"--{flag}" for flag in flags.split()),
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        dump = subprocess.run(
            [browser, *arguments, (tmp_path / "probe.html").as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
        ).stdout
        page = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dump, re.DOTALL)[1]))
        assert page["pictures"] and min(page["pictures"]) > 500
        assert (page["linked"], page["scripts"], page["overflows"]) == (0, 0, False)
        assert "Inputs" in page["text"]
        return page["text"], run

    return look


@pytest.mark.slow
def test_the_demo(seen):
    text, run = seen("demo", "--out", ".")
    for title in ("Local intensity", "Loss between years", "Index curve", "One more default"):
        assert title in text
    answer = text[: text.index("Greeks of value")]
    assert all(title in answer for title in ("Price", "Hedge", "basis", "assumed flat"))
    assert "model.local" not in text[: text.index("Inputs")] and "Fit errors" not in text
    value, stderr = re.search(r"^value +(\S+) +(\S+)$", run.stdout, re.MULTILINE).groups()
    assert re.search(rf"value\s+{value}\s+{stderr}", text)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calibrate", "correlations"])
def test_a_fit_to_quotes_shows_its_warnings(seen, tmp_path, name):
    (tmp_path / "quotes.csv").write_text(f"{QUOTES_CSV}Note: {HOSTILE}")
    text, _ = seen(name, "quotes.csv", "--rate", 0.03, "--report", "report.html")
    assert "row 8 (Note: <img src=x" in text


@pytest.mark.slow
def test_a_name_from_a_file_stays_text(seen, tmp_path):
    (tmp_path / "spreads.csv").write_text(f"name,1Y,5Y\n{HOSTILE},50,90\nRed\x1b[31m,60,70\n")
    text, run = seen(
        "bootstrap",
        "spreads.csv",
        "--rate",
        0.03,
        "--trade-date",
        "2024-03-01",
        "--report",
        "report.html",
    )
    assert HOSTILE in text and HOSTILE in run.stdout and "\x1b" not in run.stdout


@pytest.mark.slow
def test_a_fit_to_a_rate_history(seen, tmp_path):
    rates = [5.0]
    for shock in np.random.default_rng(0).normal(size=600):
        rates.append(rates[-1] + 0.05 * (5 - rates[-1]) + 0.05 * rates[-1] * shock)
    (tmp_path / "rates.csv").write_text("\n".join(map(str, ["rate_pct", *rates])))
    text, _ = seen(
        "fit-rates", "rates.csv", "--family", "ckls", "--per-year", 12, "--report", "report.html"
    )
    assert "volatility_power" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "hazard-cds",
        "gaussian-copula-tranche",
        "jump-intensities-cds-portfolio",
        "contagion-basket",
        "large-pool-loss-call",
        "ait-sahalia-bond",
    ],
)
def test_a_priced_job_of_each_family(seen, name):
    job = files("jaxcred") / "examples" / f"{name}.toml"
    text, _ = seen("price", job, "--report", "report.html")
    assert job.read_text().splitlines()[0] in text
