"""The likelihood of a rate history under the model's Euler transitions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp, ndtr, ndtri
from jaxtyping import Array, Float

from jaxcred.models.short_rate.events import transition
from jaxcred.models.short_rate.model import AitSahalia, Coefficients

#: The mixture holds up to this many jumps between two observations.
MOST_JUMPS = 5


class Filtered(NamedTuple):
    """What the forward filter gives for a history. A change is from one rate to the next."""

    log_likelihood: Float[Array, ""]
    probabilities: Float[Array, "changes regimes"]  # of each change's regime, given those up to it
    means: Float[Array, " changes"]  # of each change, given those before it
    variances: Float[Array, " changes"]
    residuals: Float[Array, " changes"]  # normal scores: standard normal if the model is right


def _column(values: Array) -> Float[Array, "regimes 1"]:
    return values.reshape(-1, 1)


def _components(
    model: AitSahalia, rates: Float[Array, " observations"], length: Array
) -> tuple[Array, Array, Array]:
    """The log-weights, means and variances of each change's normal mixture, given its regime.

    They broadcast to (jumps, regimes, changes).
    """
    before, terms = rates[:-1], Coefficients(*map(_column, model.coefficients))
    mean = terms.drift(before, jnp.log(before)) * length
    variance = terms.diffusion(jnp.log(before)) ** 2 * length
    if model.delay is not None:
        # As in the simulation, φ² is what is interpolated. The first rate stands for earlier ones.
        numbers = jnp.arange(len(before), dtype=float)
        past = numbers - model.delay / length
        variance *= jax.vmap(jnp.interp, (None, None, 0))(
            past, numbers, model.delay_variance(before)
        )
    if model.jump_rate is None or model.jump_size is None:
        return jnp.zeros((1, 1, 1)), mean[None], variance[None]
    counts = np.arange(MOST_JUMPS + 1.0)[:, None, None]
    expected = jnp.maximum(_column(model.jump_rate) * length, 1e-300)
    log_weights = jax.nn.log_softmax(counts * jnp.log(expected) - gammaln(counts + 1), axis=0)
    growth = 1 + _column(model.jump_size)
    if model.jump_volatility is not None:
        scatter = _column(model.jump_volatility) * growth ** (counts - 1)
        variance = variance + counts * (scatter * before) ** 2
    return log_weights, mean + (growth**counts - 1) * before, variance


def run_filter(model: AitSahalia, rates: Float[Array, " observations"], length: Array) -> Filtered:
    """The forward filter over regimes, from equal chances. Rates are `length` years apart."""
    changes = jnp.diff(rates)
    log_weights, means, variances = _components(model, model.displaced(rates), length)
    log_normals = -((changes - means) ** 2 / variances + jnp.log(2 * jnp.pi * variances)) / 2
    log_densities = logsumexp(log_weights + log_normals, axis=0)
    log_densities = jnp.broadcast_to(log_densities, (model.regimes, len(changes))).T
    if model.generator is None:
        total = log_densities.sum()
        prior = posterior = jnp.ones((len(changes), 1))
    else:
        switch = transition(model.generator, length)
        peaks = lax.stop_gradient(log_densities.max(1, keepdims=True))

        def observe(prior: Array, density: Array) -> tuple[Array, Array]:
            joint = prior * density
            return (joint[:, None] * switch).sum(0) / joint.sum(), prior

        densities = jnp.exp(log_densities - peaks)
        _, prior = lax.scan(observe, jnp.full(model.regimes, 1 / model.regimes), densities)
        evidence = (prior * densities).sum(1, keepdims=True)
        total, posterior = (jnp.log(evidence) + peaks).sum(), prior * densities / evidence
    weights = jnp.exp(log_weights) * prior.T
    mean = (weights * means).sum((0, 1))
    variance = (weights * (variances + (means - mean) ** 2)).sum((0, 1))
    scores = (changes - means) / jnp.sqrt(variances)
    below, above = ((weights * ndtr(side * scores)).sum((0, 1)) for side in (1, -1))
    residuals = jnp.sign(above - below) * ndtri(jnp.minimum(below, above).clip(1e-300))
    return Filtered(total, posterior, mean, variance, residuals)
