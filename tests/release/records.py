"""What each release printed for its command lines. The files never change."""

import json
import tomllib
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
from checks import assert_agree
from release.corrections import allowance
from release.surface import json_keys

import jaxcred as jc
from jaxcred.core.result import exact
from jaxcred.reports.greeks import named_greeks

FOLDER = Path(__file__).parent
RELEASES = (1, 2)
RESULTS = {
    (release, line): printed
    for release in RELEASES
    for line, printed in json.loads((FOLDER / f"results-{release}.json").read_text()).items()
}


def example_of(line):
    """The built-in example that this line prices, if its job still is one. One run serves both."""
    verb, *words = line.split()
    if verb != "price":
        return None
    job = FOLDER / words[0]
    example = files("jaxcred") / "examples" / f"{job.stem.removesuffix('-2')}.toml"
    is_same = example.is_file() and tomllib.loads(example.read_text()) == tomllib.loads(
        job.read_text()
    )
    return example.stem if is_same else None


def assert_keeps(record, printed, job=None):
    """The JSON that is `printed` now has a record's keys and value.

    The keys of Greeks follow from the `job`, where one is given, so no Greek need be computed.
    """
    old, keys = RESULTS[record], json_keys(printed)
    if job is not None:
        greeks = jc.Greeks(
            None, *jax.tree.map(lambda x: exact(np.asarray(x)), (job.model, job.market))
        )
        keys |= {"greeks", *(f"greeks/{name}" for name in named_greeks(greeks))}
    assert set(old["keys"]) <= keys
    if "value" in old:
        now, then = (jc.Result(np.array(x["value"]), np.array(x["stderr"])) for x in (printed, old))
        assert_agree(now, then, within=1e-7 * np.abs(then.value) + allowance(*record))
