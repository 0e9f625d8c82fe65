"""`jaxcred fit-rates`, from a file to a priced model."""

import numpy as np
import pytest
from checks import command, command_json


@pytest.fixture
def history(tmp_path):
    random, rates = np.random.default_rng(0), [0.05]
    for _ in range(299):
        rates.append(
            rates[-1] + (0.05 - rates[-1]) / 12 + 0.02 * rates[-1] ** 0.5 * random.normal()
        )
    months = np.arange("1990-01", "2015-01", dtype="datetime64[M]")
    rows = (f"{month},{100 * rate:.10f}\n" for month, rate in zip(months, rates, strict=True))
    (path := tmp_path / "rates.csv").write_text("month,<b>bill</b>\n" + "".join(rows))
    return path, np.array(rates)


def test_a_cir_fit_is_the_weighted_regression_and_its_saved_model_is_priced(history, tmp_path):
    path, rates = history
    files = ("--out", tmp_path / "model.json", "--report", tmp_path / "fit.html")
    found = command_json("fit-rates", path, "--family", "cir", "--column", "<b>bill</b>", *files)
    slope, intercept = np.polyfit(rates[:-1], 12 * np.diff(rates), 1, w=rates[:-1] ** -0.5)
    assert found["parameters"]["model.linear"]["value"] == pytest.approx(slope, rel=1e-4)
    assert found["parameters"]["model.constant"]["value"] == pytest.approx(-intercept, rel=1e-4)
    assert found["parameters"]["model.volatility_power"] == {"value": 0.5, "stderr": 0}
    assert (found["observations"], found["per_year"]) == (300, 12)
    report = (tmp_path / "fit.html").read_text()
    assert report.count("<img") == 4
    assert "<b>bill" not in report

    job = '[model]\nfile = "model.json"\n[product]\nkind = "bond"\nmaturity = "1W"\n'
    (tmp_path / "job.toml").write_text(job)
    priced = command_json("price", tmp_path / "job.toml", "--paths", 1024)
    assert priced["details"]["yield"]["value"] == pytest.approx(rates[-1], abs=3e-4)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--family", "cklss"], "--family: is 'cklss'. Did you mean 'ckls'?"),
        (["--drift-power", "1"], "--drift-power: is 1"),
        (["--delay", "-1"], "--delay: is -1"),
        (["--regimes", "0"], "--regimes: is 0"),
        (["--regimes", "2", "--per-regime", "jump_rate"], "--per-regime: has 'jump_rate'"),
        (["--per-year", "nan"], "--per-year: is nan"),
        (["--to", "1990-05-01"], "give a longer one"),
    ],
)
def test_bad_flags_are_named(history, flags, words):
    run = command("fit-rates", history[0], *flags)
    assert run.exit_code == 2
    assert words in run.stderr
