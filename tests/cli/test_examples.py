"""The built-in jobs: they cover every pair, they run, and they lower for accelerators."""

from importlib.resources import files

import jax
import numpy as np
import pytest
from checks import command, command_json

import jaxcred as jc
from jaxcred.cli.commands.example import examples
from jaxcred.engine.routes import products_of, routes_of
from jaxcred.io.jobs import read_job
from jaxcred.models import FAMILIES

FOLDER = files("jaxcred") / "examples"
#: One job for each family, and each of its methods that has Greeks.
LOWERED = {
    "sli-forward-tranche": [jc.Particles()],
    "sli-tranche-option": [jc.Lattice()],
    "hazard-cds": [jc.Exact()],
    "gaussian-copula-tranche": [jc.Recursion()],
    "jump-intensities-cds-portfolio": [jc.LargePoolLimit(), jc.Simulation(), jc.Averaged()],
    "contagion-basket": [jc.Bridge()],
    "large-pool-tranche": [jc.CLT()],
    "ait-sahalia-bond": [jc.Truncated()],
}


@pytest.mark.parametrize("name", examples())
def test_an_example_runs_as_it_is_printed(name, tmp_path):
    (tmp_path / "job.toml").write_text(command("example", name).stdout)
    found = command_json("price", tmp_path / "job.toml")
    assert np.all(np.abs(np.array(found["value"])) > np.array(found["stderr"]))


def test_there_is_an_example_for_every_model_and_product():
    listing = command("example").stdout
    for kind in FAMILIES:
        first = next(name for name in examples() if name.startswith(kind))
        products = products_of(*routes_of(read_job(FOLDER / f"{first}.toml").model))
        for product in products.keys() - {jc.PathPayoff.kind}:
            assert f"{kind}-{product} " in listing
    assert command("example", "sli-asain").exit_code == 2


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name, methods in LOWERED.items() for method in methods],
    ids=lambda x: getattr(x, "kind", x),
)
def test_the_price_and_its_gradient_lower_for_cuda_and_tpu(name, method):
    job = read_job(FOLDER / f"{name}.toml")
    leaves, structure = jax.tree.flatten((job.model, job.market))

    def value(leaves):
        model, market = jax.tree.unflatten(structure, leaves)
        return jc.price(model, job.product, market, method=method).value

    exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda", "tpu"])(
        leaves
    )
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
