"""The audit reaches everything and can fail, and a sample of it passes."""

import dataclasses
import random

import jax
import pytest
from audit.cases import _filled, all_cases, unreached
from audit.run import audit

import jaxcred as jc
from jaxcred.engine.model import MonteCarlo

pytestmark = pytest.mark.slow


def case_named(name):
    return next(case for case in all_cases() if case.name == name)


def test_every_route_factor_and_number_has_a_case():
    assert unreached(all_cases()) == []
    missing = unreached([case for case in all_cases() if "(cir)" not in case.name])
    assert "cir" in missing
    missing = unreached([case for case in all_cases() if "student" not in case.name])
    assert {"StudentCopula.degrees", "student-copula, basket, recursion"} <= set(missing)


def test_a_number_that_no_specimen_has_is_filled_in_from_its_declaration():
    model = _filled(jc.LocalIntensity(names=3, rate=1.0), given=set())
    assert 0 < model.tail_recovery < 1 and model.intensity is None  # which `rate` rules out


def test_the_audit_catches_a_planted_zero_gradient():
    def faulty(model, **others):
        fixed = dataclasses.replace(model, rate=jax.lax.stop_gradient(model.rate))
        return jc.price(fixed, **others)

    case = case_named("local-intensity (rate), index, particles")._replace(edges=frozenset())
    verdicts = {x.number: x.verdict for x in audit(case, price=faulty, second=False)}
    assert verdicts.pop("model.rate") == "failed"
    assert set(verdicts.values()) == {"passed"}


def sample():
    """A formula and a simulation, of the many that have no fit to compile."""
    cheap = [
        x
        for x in all_cases()
        if x.name.startswith(("hazard (al", "black (fl", "local-intensity (ra"))
    ]
    picker = random.Random(0)
    kinds = ([x for x in cheap if isinstance(x.method, MonteCarlo) is own] for own in (False, True))
    return [picker.choice(kind).name for kind in kinds]


@pytest.mark.parametrize("turn", range(3))
def test_a_sample_of_the_audit_passes(turn):
    name = [*sample(), "large-pool (barrier), loss-call, ergodic over=all"][turn]
    findings = audit(case_named(name)._replace(with_greeks=False), seed=1)
    assert [x for x in findings if x.verdict == "failed"] == []
    assert {x.kind for x in findings if x.verdict == "passed"} >= {"first", "mixed"}
