"""The particles as an accelerator takes them, run on the CPU."""

import jax
import numpy as np
import pytest

import jaxcred as jc
from jaxcred.engine.price import sample_means
from jaxcred.engine.resolve import resolve, undated
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.replicas import split_paths

MODEL = jc.SLI(
    jc.LocalIntensity(names=12, rate=9.0), jc.LogOU(reversion=2.0, volatility=0.8, jump=2)
)
TRADE = jc.ForwardTranche(start=0.5, maturity=1.0, attachment=0.02, detachment=0.12)
MARKET, METHOD = jc.Market(rate=0.0), jc.Particles(paths=2048, steps_per_year=8)


def pretend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_replicas_fill_an_accelerator(monkeypatch):
    pretend(monkeypatch)
    for paths, launches in ((50_000, 1), (1_000_000, 1), (10_000_000, 11)):
        layout = split_paths(paths, largest=16_384, fewest=16)
        assert layout.replicas == launches * layout.together


# The steps are long on purpose, so that several defaults fall in one.
@pytest.mark.filterwarnings("ignore:Paths with a strong factor")
@pytest.mark.slow
def test_the_step_without_branches_gives_the_same_price_and_greeks(monkeypatch):
    usual = jc.greeks(MODEL, TRADE, MARKET, method=METHOD)
    pretend(monkeypatch)
    found = jc.greeks(MODEL, TRADE, MARKET, method=METHOD)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5, 1e-9), found, usual)


@pytest.mark.slow
def test_its_lowered_program_has_no_branch_and_only_counted_loops(monkeypatch):
    def lowered():
        pricer, (model, market) = resolve(MODEL, TRADE, MARKET, METHOD), undated(MODEL, MARKET)
        shared = jax.eval_shape(pricer.prepare, model, market.curve())

        def value(shared):
            return sample_means(pricer, shared, replica_keys(jax.random.key(0), 1)[0])["value"]

        slopes = jax.jit(jax.value_and_grad(value, allow_int=True))
        exported = jax.export.export(slopes, platforms=["cuda"])(shared)
        # A scan lowers to a loop that only counts, so loops are told apart before they are lowered.
        return exported.mlir_module(), str(slopes.trace(shared).jaxpr)

    module, traced = lowered()
    assert "stablehlo.case" in module and "while[" in traced
    pretend(monkeypatch)
    module, traced = lowered()
    assert "stablehlo.case" not in module and "stablehlo.if" not in module
    assert "while[" not in traced and "scan[" in traced
