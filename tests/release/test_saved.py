"""Saved models. The files in `saved/` were written by each format version, and never change."""

import json
from pathlib import Path

import pytest
from checks import assert_agree
from release.corrections import allowance

import jaxcred as jc
from jaxcred.engine.reporting import price_for_report
from jaxcred.io.jobs import read_job

FOLDER = Path(__file__).parent / "saved"
#: The value and the standard error of each, for the job of the same name.
PRICES = json.loads((FOLDER.parent / "saved-prices.json").read_text())
CALIBRATED = FOLDER / "1-sli-forward-tranche.json"


def holds(new, old):
    """Whether `new` has all of `old`. A later release may add keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return new == old


@pytest.mark.parametrize("path", sorted(FOLDER.iterdir()), ids=lambda path: path.stem)
def test_an_old_file_opens_whole(path, tmp_path):
    jc.save(jc.load(path), tmp_path / "again.json")
    assert holds(
        json.loads((tmp_path / "again.json").read_text())["model"],
        json.loads(path.read_text())["model"],
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.iterdir()), ids=lambda path: path.stem)
def test_an_old_file_keeps_the_price_that_it_had_when_it_was_saved(path):
    job = read_job(FOLDER.parent / "jobs" / f"{path.stem.split('-', 1)[1]}.toml")
    # As the examples run, whose programs it can then use.
    found, _ = price_for_report(jc.load(path), job.product, job.market, job.method, job.seed)
    value, stderr = PRICES[path.stem]
    within = 1e-7 * abs(value) + allowance(int(path.stem[0]), path.stem)
    assert_agree(found, jc.Result(value, stderr), within=within)


@pytest.mark.slow
def test_an_old_fit_keeps_its_exact_price():
    trade = jc.ForwardTranche(
        start="2Y", maturity="5Y", attachment=0.03, detachment=0.06, running=0.004
    )
    found = jc.price(jc.load(CALIBRATED).local, trade, jc.Market(rate=0.03))
    assert found.value == pytest.approx(0.002980065790337118, abs=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 1', '"format_version": 3', "version 3.*Upgrade"),
        ('"log-ou"', '"os.system"', "model.factor: is damaged"),
        ('"reversion"', '"__class__"', "model.factor.__class__"),
        ('"recovery": 0.4', '"recovery": NaN', "recovery: is nan"),
        ("}}}", "", "not valid JSON"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, old, new, words):
    (tmp_path / "model.json").write_text(CALIBRATED.read_text().replace(old, new))
    with pytest.raises(jc.InputError, match=words):
        jc.load(tmp_path / "model.json")


def test_a_users_own_code_is_not_saved(tmp_path):
    factor = jc.Diffusion(drift=lambda *_: 0.0, volatility=lambda *_: 1.0)
    with pytest.raises(jc.InputError, match=r"model\.factor\.drift: is your own code"):
        jc.save(jc.SLI(jc.LocalIntensity(rate=1.0), factor), tmp_path / "model.json")
    assert not list(tmp_path.iterdir())
