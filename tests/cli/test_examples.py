"""Every built-in job is right, keeps its value, gets a report, and lowers for accelerators."""

import dataclasses
import functools
from importlib.resources import files

import jax
import numpy as np
import pytest
from checks import assert_agree, command, command_json, strict_modes
from release.records import RESULTS, assert_keeps, example_of

import jaxcred as jc
from jaxcred.cli.commands.example import examples
from jaxcred.cli.pricing import fitted_job
from jaxcred.core.reference import entries
from jaxcred.engine.resolve import methods_for
from jaxcred.engine.routes import products_of, routes_of
from jaxcred.io.jobs import read_job
from jaxcred.models import FAMILIES

FOLDER = files("jaxcred") / "examples"
#: For a model's method, the others that solve the same model another way, and the relative bias
#: that their steps may leave. The first that prices the product is used.
SECOND_METHODS = {
    ("local-intensity", "exact"): [(jc.Particles(paths=50_000), 0.0)],
    ("sli", "particles"): [
        (jc.Exact(), 0.0),
        (jc.Lattice(steps_per_year=12, nodes=24), 0.02),
        (jc.Events(paths=16_384, steps_per_year=12), 0.01),
    ],
    ("sli", "lattice"): [(jc.Particles(paths=200_000), 0.01)],
    ("ait-sahalia", "truncated"): [(jc.Backward(paths=8192), 0.002)],
    ("ait-sahalia", "backward"): [(jc.Truncated(paths=8192), 0.01)],
}


@functools.cache
def job_of(name):
    return fitted_job(read_job(FOLDER / f"{name}.toml"))


def by_a_second_method(job):
    """The price by another method, and the bias allowed; or None where there is no other."""
    model, methods = job.model, SECOND_METHODS.get((job.model.kind, job.method.kind), [])
    if (model.kind, job.method.kind) == ("local-intensity", "particles"):
        model = jc.SLI(model, jc.LogOU(reversion=0, volatility=0, floor=1, cap=1))
        methods = SECOND_METHODS["sli", "particles"]
    for method, bias in methods:
        if type(method) in methods_for(model, job.product):
            return jc.price(model, job.product, job.market, method=method, key=7), bias
    return None


def assert_consistent(job, value, details):
    """The value is what its details say that it is."""
    trade = job.product
    if "par_spread_bp" in details:
        par = dataclasses.replace(trade, running=1e-4 * details["par_spread_bp"], upfront=0.0)
        if getattr(job.model, "quoted_upfront", None) is None:
            at_par = jc.price(job.model, par, job.market, method=job.method, key=job.seed)
            assert abs(at_par.value) < 1e-9 * trade.notional
        legs = details["protection_leg"] - trade.running * details["annuity"]
        unit_value = legs / trade.notional - trade.upfront
        assert value == pytest.approx(
            float(trade.position(unit_value)),
            abs=float(trade.notional * (1e-3 * abs(trade.upfront) + 1e-9)),
        )
        assert 0.7 * details["expected_loss"] < details["protection_leg"] < details["expected_loss"]
    elif "cva" in details:
        assert value == pytest.approx(details["dva"] - details["cva"])
        assert details["cva"] > 0 and details["dva"] > 0
    elif "forward" in details:
        assert value > max(0, details["forward"] * (1 if trade.right == "payer" else -1))
    else:
        assert trade.kind == "loss-call", "give this kind of example a check"
        assert 0 < value < details["expected_loss"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    # tests/models/loss/test_option_fit.py runs this fit too.
    [pytest.param(x, marks=[pytest.mark.study] * (x == "sli-index-option")) for x in examples()],
)
def test_an_example_runs_as_it_is_printed_and_gets_a_report(name, tmp_path):
    (tmp_path / "job.toml").write_text(command("example", name).stdout)
    found = command_json("price", tmp_path / "job.toml", "--report", tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text()
    job, result = job_of(name), jc.Result(np.array(found["value"]), np.array(found["stderr"]))
    for record in (record for record in RESULTS if example_of(record[1]) == name):
        assert_keeps(record, found, job)
    assert {x.removesuffix("_bp") for x in found["details"]} <= entries(
        type(job.product), "Details"
    ).keys()
    if second := by_a_second_method(job):
        assert_agree(result, second[0], within=second[1] * np.abs(result.value))
        size = np.abs(found["details"].get("protection_leg", found)["value"])
        assert np.all(np.hypot(result.stderr, second[0].stderr) < 0.1 * size)
    else:
        assert_consistent(job, found["value"], {k: x["value"] for k, x in found["details"].items()})


#: Models that price some products as another model does, whose examples then serve for both.
BUILT_ON = {"black": "hazard", "student-copula": "gaussian-copula"}


def test_there_is_an_example_for_every_model_and_product():
    listing = command("example").stdout
    for kind in FAMILIES:
        first = next(name for name in examples() if name.startswith(kind))
        products = products_of(*routes_of(read_job(FOLDER / f"{first}.toml").model))
        for product in products.keys() - {jc.PathPayoff.kind}:
            assert any(f"{x}-{product} " in listing for x in (kind, BUILT_ON.get(kind)))
    assert command("example", "sli-asain").exit_code == 2


#: An example of each model and method. The rest are lowered in the studies.
LOWERED = {
    *("ait-sahalia-barrier-option", "ait-sahalia-bond", "base-correlation-tranche"),
    *("black-index-option", "contagion-basket", "gaussian-copula-tranche", "hazard-cds"),
    *("jump-intensities-cds-portfolio", "jump-intensities-netting-set", "large-pool-tranche"),
    *("local-intensity-tranche", "sli-forward-tranche", "student-copula-tranche"),
}
#: The methods with Greeks that no example uses.
OTHER_METHODS = [
    ("jump-intensities-cds-portfolio", jc.Simulation()),
    ("jump-intensities-cds-portfolio", jc.Averaged()),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(
            pytest.param(x, None, marks=[pytest.mark.study] * (x not in LOWERED))
            for x in examples()
        ),
        *OTHER_METHODS,
    ],
    ids=lambda x: getattr(x, "kind", x),
)
def test_the_price_and_its_gradient_lower_for_cuda_and_tpu(name, method):
    job = job_of(name)
    leaves, structure = jax.tree.flatten((job.model, job.market))

    def value(leaves):
        model, market = jax.tree.unflatten(structure, leaves)
        return jc.price(model, job.product, market, method=method or job.method).value.sum()

    with strict_modes():
        slopes = jax.jit(jax.value_and_grad(value))
        exported = jax.export.export(slopes, platforms=["cuda", "tpu"])(leaves)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
