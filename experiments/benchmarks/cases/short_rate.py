"""Short rates: the plain diffusion beside Diffrax, the hybrid model's Greeks, and a fit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxcred as jc
from experiments.ait_sahalia import EURODOLLAR, HYBRID
from experiments.benchmarks.harness import Answer, Case, priced

BOND = jc.Bond(maturity=2.0)
PATHS, STEPS_PER_YEAR = 32_768, 250


def _diffrax_bond(model):
    """Euler on all paths as one system, with Diffrax's quick Brownian path and no adjoint."""
    import diffrax

    steps = int(BOND.maturity * STEPS_PER_YEAR)

    def drift(_, state, model):
        rate = state[0]
        pull = model.nonlinear * rate**model.drift_power
        return model.inverse / rate - model.constant + model.linear * rate - pull, rate

    class Noise(diffrax.AbstractTerm):
        """Noise on the rate alone, so that its integral costs no draws."""

        brownian: diffrax.AbstractBrownianPath

        def vf(self, time, state, model):
            return model.volatility * state[0] ** model.volatility_power

        def contr(self, start, end, **options):
            return self.brownian.evaluate(start, end, **options)

        def prod(self, spread, shock):
            return spread * shock, jnp.zeros(PATHS)

    @jax.jit
    def run(model, key):
        brownian = diffrax.UnsafeBrownianPath((PATHS,), key)
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), Noise(brownian)),
            diffrax.Euler(),
            0.0,
            BOND.maturity,
            BOND.maturity / steps,
            (jnp.full(PATHS, model.initial), jnp.zeros(PATHS)),
            model,
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        )
        discount = jnp.exp(-solution.ys[1][0])
        return discount.mean(), discount.std() / PATHS**0.5

    return lambda: Answer(*run(model, jax.random.key(0)))


def diffusion():
    method = jc.Truncated(paths=PATHS, steps_per_year=STEPS_PER_YEAR)
    peers = {"Diffrax": _diffrax_bond(EURODOLLAR)}
    return priced(EURODOLLAR, BOND, method=method, peers=peers, within=1e-4)


def likelihood_fit():
    """As long a history as the Eurodollar series. Its first call includes the compiling."""
    random, rates = np.random.default_rng(0), [0.06]
    inverse, constant, linear, nonlinear, _, volatility, power = map(float, EURODOLLAR.coefficients)
    for shock in random.normal(0, 250**-0.5, 5504):
        rate = rates[-1]
        drift = inverse / rate - constant + linear * rate - nonlinear * rate**2
        rates.append(rate + drift / 250 + volatility * rate**power * shock)
    history = jc.RateHistory(rates, per_year=250)
    start = jc.AitSahalia(initial=0.06, volatility=0.1, volatility_power=0.5)
    return Case(lambda: Answer(jc.calibrate(start, history).details["log_likelihood"]))


_METHOD = jc.Truncated(paths=65_536)
_OPTION = jc.BarrierOption(maturity=1.0, strike=0.06, barrier=0.12)

CASES = {
    "diffusion": diffusion,
    "backward": lambda: priced(EURODOLLAR, BOND, method=jc.Backward(paths=PATHS)),
    "barrier": lambda: priced(EURODOLLAR, _OPTION, method=_METHOD),
    "hybrid": lambda: priced(HYBRID, BOND, method=_METHOD),
    "hybrid_memory": lambda: priced(
        HYBRID, BOND, method=dataclasses.replace(_METHOD, paths=500_000), memory_only=True
    ),
    "likelihood_fit": likelihood_fit,
}
