"""The audit reaches everything and can fail, and a sample of it passes."""

import dataclasses

import jax
import pytest
from audit.cases import _filled, all_cases, unreached
from audit.run import audit

import jaxcred as jc
from jaxcred.engine.model import MonteCarlo
from jaxcred.models import FAMILIES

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


#: A case of each family. That of the loss models checks the Hessian of the interacting particles.
SAMPLE = {
    "single_name": "hazard (alike), cds, exact",
    "copula": "gaussian-copula (alike), basket, recursion",
    "loss": "sli (log-ou), forward-tranche, particles",
    "counterparty": "jump-intensities (affine), cds-portfolio, averaged",
    "contagion": "contagion (own), basket, bridge",
    "large_pool": "large-pool (barrier), loss-call, ergodic over=all",
    "short_rate": "ait-sahalia (own), bond, truncated",
}
#: These families' own tests check a second derivative against a closed form.
FIRST_ONLY = ("contagion", "short_rate")


@pytest.mark.parametrize("family", sorted(set(FAMILIES.values())))
def test_a_case_of_each_family_passes(family):
    case = case_named(SAMPLE[family])._replace(with_greeks=False)
    if isinstance(case.method, MonteCarlo):  # each edge of a range would take many more runs
        case = case._replace(edges=frozenset())
    assert FAMILIES[case.inputs["model"].kind] == family
    findings = audit(case, seed=1, second=family not in FIRST_ONLY)
    assert [x for x in findings if x.verdict == "failed"] == []
    passed = {x.kind for x in findings if x.verdict == "passed"}
    assert passed >= ({"first"} if family in FIRST_ONLY else {"first", "second", "mixed"})
