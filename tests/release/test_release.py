"""Programs written against a release keep working.

The files here were recorded from each release, and never change. A later release may add names,
arguments, flags and keys, but may take none away.
"""

import json
from importlib.metadata import version

import pytest
from checks import command, command_json
from release.records import FOLDER, RELEASES, RESULTS, assert_keeps, example_of
from release.surface import current

import jaxcred as jc
from jaxcred.cli.pricing import fitted_job
from jaxcred.core.fields import job_key
from jaxcred.io.jobs import read_job

SURFACES = {x: json.loads((FOLDER / f"surface-{x}.json").read_text()) for x in RELEASES}
NOW = current(job_key)


def released(part):
    return [(release, name) for release, surface in SURFACES.items() for name in surface[part]]


def test_the_version_is_stated_once():
    assert jc.__version__ == version("jaxcred")
    assert command("--version").stdout.split() == ["jaxcred", jc.__version__]


@pytest.mark.parametrize(("release", "name"), released("names"))
def test_a_released_name_takes_the_arguments_that_it_took(release, name):
    old, new = SURFACES[release]["names"][name], NOW["names"][name]
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    assert new.get("kind") == old.get("kind")
    assert old.get("job_keys", {}).items() <= new.get("job_keys", {}).items()
    if "positional" in old:
        assert new["positional"][: len(old["positional"])] == old["positional"]
        assert old["defaults"].keys() <= new["defaults"].keys()
        for argument, default in new["defaults"].items():
            before = old["defaults"].get(argument)
            assert default != "required" if before is None else before in (default, "required")


@pytest.mark.parametrize(("release", "name"), released("flags"))
def test_a_released_command_keeps_its_flags_and_their_defaults(release, name):
    assert SURFACES[release]["flags"][name].items() <= NOW["flags"][name].items()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Hedges from this fit")  # the first release had only that fit
@pytest.mark.parametrize(
    ("release", "line"),
    # tests/cli compares the jobs that are still examples, as it runs them anyway.
    [(release, line) for release, line in RESULTS if not example_of(line)],
)
def test_a_released_command_line_keeps_its_json_keys_and_its_value(release, line, monkeypatch):
    monkeypatch.chdir(FOLDER)
    words = line.split()
    if words[0] == "price":
        printed, job = command_json(*words[:2]), fitted_job(read_job(words[1]))
    else:
        printed, job = command_json(*words), None
    assert_keeps((release, line), printed, job)
