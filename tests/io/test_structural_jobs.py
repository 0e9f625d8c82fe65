"""Job files and saved models of the two structural families."""

from importlib.resources import files

import equinox as eqx
import pytest
from checks import command

import jaxcred as jc
from jaxcred.io.jobs import read_job

EXAMPLES = files("jaxcred") / "examples"
RATE = "\n[model.rate]\nreversion = 0.1\nvolatility = 0.01\ncorrelation = [0, 0.1, 0, 0.2, 0]\n"


@pytest.mark.parametrize(("name", "more"), [("contagion-basket", RATE), ("large-pool-tranche", "")])
def test_a_jobs_model_survives_saving(name, more, tmp_path):
    job, saved = tmp_path / "job.toml", tmp_path / "model.json"
    job.write_text((EXAMPLES / f"{name}.toml").read_text("utf-8") + more)
    model = read_job(job).model
    jc.save(model, saved)
    assert eqx.tree_equal(jc.load(saved), model)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("contagion-basket", "order = 2", "order = 5", "product.order: is 5"),
        ("contagion-basket", "290.0", "500.0", "model.writer.value: is 500"),
        ("contagion-basket", "correlation = 0.25", "correlation = -0.3", "model.correlation"),
        ("large-pool-loss-call", "scale = 0.18", "scale = 18", "model.scale: is 18"),
        ("large-pool-loss-call", '"clt"', '"clt"\nscheme = "eular"', "Did you mean 'euler'"),
    ],
)
def test_a_bad_job_names_its_key(name, old, new, words, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text((EXAMPLES / f"{name}.toml").read_text("utf-8").replace(old, new))
    run = command("price", job)
    assert run.exit_code == 2
    assert words in " ".join(run.stderr.split())
