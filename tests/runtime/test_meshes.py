"""A caller's own mesh. JAX fixes its devices when it starts, so this runs as a script."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcred as jc


def value(rate, notional):
    model, method = jc.LocalIntensity(names=3, rate=rate), jc.Particles(paths=64, steps_per_year=1)
    trade = jc.Asian(maturity=1.0, strike=0.5, notional=notional)
    return jc.price(model, trade, jc.Market(rate=0.03), method=method).value


def main():
    mesh, rates = jax.make_mesh((2,), ("scenario",)), np.array([1.0, 2.0], np.float32)
    spec, batch = jax.P("scenario"), jax.vmap(value, (0, None))
    sharded = jax.device_put(rates, jax.NamedSharding(mesh, spec))
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=(spec, jax.P()), out_specs=spec)

    def with_slopes(function):
        def total(*inputs):
            return (values := function(*inputs)).sum(), values

        return jax.jit(jax.grad(total, (0, 1), has_aux=True))

    wanted = with_slopes(batch)(rates, 3.0)
    np.testing.assert_allclose(jax.jit(batch)(sharded, 3.0), wanted[1], rtol=1e-4)
    with jax.set_mesh(mesh):
        found = with_slopes(mapped)(sharded, 3.0)
    # The slope to the notional, which the devices share, is the sum of theirs.
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-4), found, wanted)


@pytest.mark.slow
def test_a_simulation_runs_under_shard_map_and_on_an_explicitly_sharded_batch():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run([sys.executable, __file__], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()[-3000:]


if __name__ == "__main__":
    main()
