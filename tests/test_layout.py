"""The package keeps the shape that docs/architecture.md describes."""

import ast
import collections
import re
from pathlib import Path

import pytest

from jaxcred.models import FAMILIES

PACKAGE = Path(__file__).parents[1] / "jaxcred"


def test_no_class_name_is_defined_twice():
    nodes = (x for path in PACKAGE.rglob("*.py") for x in ast.walk(ast.parse(path.read_text())))
    names = collections.Counter(x.name.lstrip("_") for x in nodes if isinstance(x, ast.ClassDef))
    assert [name for name, times in names.items() if times > 1] == []


@pytest.mark.parametrize("family", sorted(set(FAMILIES.values())))
def test_a_family_has_the_usual_files(family):
    names = {path.stem for path in (PACKAGE / "models" / family).iterdir()}
    assert {"model", "pricing"} <= names
    assert not names & {"pricers", "scenarios", "fit", "engines"}


def test_only_the_runtime_leans_on_internals():
    internal = re.compile(
        r"\b(jax\.(_src|core|experimental|extend|interpreters)|jaxlib\.|equinox\.(_|internal))"
    )
    paths = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "runtime")
    assert [path.name for path in paths if internal.search(path.read_text())] == []
