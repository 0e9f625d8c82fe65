"""Programs written against a release keep working.

The files here were recorded from the release of format version 1, and never change. A later
release may add names, arguments, flags and keys, but may take none away.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from checks import assert_agree, command_json
from release.corrections import allowance
from release.surface import current, json_keys

import jaxcred as jc
from jaxcred.core.fields import job_key

FOLDER = Path(__file__).parent
RELEASED = json.loads((FOLDER / "surface-1.json").read_text())
RESULTS = json.loads((FOLDER / "results-1.json").read_text())
NOW = current(job_key)
#: The keys of Greeks depend on the model alone, and are slow to get. So one job asks for each.
WITH_GREEKS = {
    "ait-sahalia-bond",
    "base-correlation-tranche",
    "contagion-basket",
    "gaussian-copula-tranche",
    "hazard-cds",
    "jump-intensities-cds-portfolio",
    "large-pool-tranche",
    "local-intensity-tranche",
    "sli-forward-tranche",
    "sli-tranche-option",
}


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_the_arguments_that_it_took(name):
    old, new = RELEASED["names"][name], NOW["names"][name]
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    assert new.get("kind") == old.get("kind")
    assert old.get("job_keys", {}).items() <= new.get("job_keys", {}).items()
    if "positional" in old:
        assert new["positional"][: len(old["positional"])] == old["positional"]
        assert old["defaults"].keys() <= new["defaults"].keys()
        for argument, default in new["defaults"].items():
            before = old["defaults"].get(argument)
            assert default != "required" if before is None else before in (default, "required")


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_a_released_command_keeps_its_flags_and_their_defaults(name):
    assert RELEASED["flags"][name].items() <= NOW["flags"][name].items()


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", [pytest.param(x, marks=pytest.mark.study) if x == "demo" else x for x in RESULTS]
)
def test_a_released_command_line_keeps_its_json_keys_and_its_value(line, monkeypatch):
    monkeypatch.chdir(FOLDER)
    words, old = line.split(), RESULTS[line]
    keys = set(old["keys"])
    if "--greeks" in words and Path(words[1]).stem not in WITH_GREEKS:
        words.remove("--greeks")
        keys = {key for key in keys if "greeks" not in key}
    new = command_json(*words)
    assert keys <= json_keys(new)
    if "value" in old:
        found, recorded = (
            jc.Result(np.array(x["value"]), np.array(x["stderr"])) for x in (new, old)
        )
        assert_agree(found, recorded, within=1e-7 * np.abs(recorded.value) + allowance(line))
