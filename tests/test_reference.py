"""The reference is complete, its examples run, and a type checker understands the API."""

import doctest
import inspect
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcred as jc
from jaxcred.core.fields import arguments_of
from jaxcred.core.node import Node
from jaxcred.core.reference import accepted, entries
from jaxcred.engine.model import Model
from jaxcred.products.base import Product

ROOT = Path(__file__).parents[1]


def public(base):
    every = {name: getattr(jc, name) for name in jc.__all__}
    return [name for name, x in every.items() if inspect.isclass(x) and issubclass(x, base)]


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(r"^::: jaxcred\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(jc.__all__)
    assert all(getattr(jc, name).__doc__ for name in listed)


@pytest.mark.parametrize("name", public(Node))
def test_every_argument_has_a_meaning_and_a_range(name):
    cls = getattr(jc, name)
    fields = arguments_of(cls)
    assert {field.name for field in fields} == entries(cls, "Attributes").keys()
    assert [field.name for field in fields if not accepted(field)] == []


def test_help_shows_inherited_arguments_with_their_unit_range_and_default():
    text = " ".join(pydoc.plain(pydoc.render_doc(jc.Tranche)).replace("|", " ").split())
    assert re.search(r"Tranche\( ?\*, notional.*attachment.*\)", text)
    assert "as a decimal, at least 0 and below 5; default 0; job key `running_bp`" in text
    assert '("buy" or "sell"; default "buy")' in text and "par_spread: The running" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["price", "greeks", "calibrate", "simulate", "risk", *public(Model), *public(Product)]
)
def test_the_example_of_each_verb_model_and_product_runs(name):
    text = getattr(jc, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"jc": jc}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


PROGRAM = """
import jaxcred as jc

fit = jc.calibrate(jc.LocalIntensity(), jc.read_quotes("quotes.csv"))
model = jc.SLI(fit.model, jc.LogOU(reversion=1, volatility=0.5))
trade = jc.Tranche(maturity="5Y", attachment=0.03, detachment=0.07, side="sell")
fit.model.recovery, jc.greeks(model, trade).model.factor.volatility
fit.model.volatility  # wrong
jc.Index(maturity="5Y", side="long")  # wrong
jc.Tranche()  # wrong
jc.Index()  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_knows_the_fitted_model_the_choices_and_the_required_arguments(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    pytest.importorskip("mypy")
    arguments = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    output = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"program.py:(\d+): error", output, re.MULTILINE)}
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), 1) if "wrong" in line}
    assert flagged == wrong, output
