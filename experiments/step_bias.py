"""python -m experiments.step_bias [EXAMPLE ...]

The bias of the steps in every example that takes any, beside what it must stay under: the
example's standard error, or 1e-4 of a deterministic price. To resolve it, each simulation is run
with 16 times its paths.
"""

import dataclasses
import sys
from importlib.resources import files

import jax
import numpy as np

import jaxcred as jc
from jaxcred.cli.commands.example import examples
from jaxcred.cli.pricing import fitted_job
from jaxcred.engine.model import MonteCarlo
from jaxcred.engine.resolve import resolve
from jaxcred.io.jobs import read_job

MORE_PATHS = 16


def row(name: str) -> str | None:
    job = fitted_job(read_job(files("jaxcred") / "examples" / f"{name}.toml"))
    inputs, method = (job.model, job.product, job.market), job.method
    if (steps := resolve(*inputs, method).steps_per_year()) is None:
        return None
    simulates = isinstance(method, MonteCarlo)
    if simulates:
        method = dataclasses.replace(method, paths=MORE_PATHS * method.paths)
    found = jc.price(*inputs, method=method, key=job.seed, bias=True)
    figures = np.array([found.value, found.stderr, found.bias.value, found.bias.stderr])
    value, stderr, bias, doubt = figures.reshape(4, -1)[:, -1]  # of a curve, its longest maturity
    allowed = stderr * np.sqrt(MORE_PATHS) if simulates else 1e-4 * abs(value)
    cells = (f"{steps:.0f}", f"{value:.6g}", f"{allowed:.2g}", f"{bias:.2g} ± {doubt:.1g}")
    return f"| {name} | {' | '.join(cells)} | {bias / allowed:.1f} ± {doubt / allowed:.1f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jc.use_cache()
    print("| example | steps a year | value | allowed | bias | ratio |\n|" + " --- |" * 6)
    for line in filter(None, map(row, sys.argv[1:] or examples())):
        print(line, flush=True)
