"""A simulation's backward pass: through each replica, and then through `Sampler.prepare`.

The output of `prepare` is called *shared*, since every replica reads it.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxcred.engine.model import Model
from jaxcred.engine.price import sample_means
from jaxcred.engine.pricers import Sampler
from jaxcred.engine.summary import means_of
from jaxcred.errors import InputError, suggestion
from jaxcred.market.discounting import RateQuotes
from jaxcred.numerics.branches import mapped
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.replicas import map_replicas
from jaxcred.products.base import Figures
from jaxcred.runtime.programs import compiled, compiled_light
from jaxcred.runtime.tracing import is_traced

#: What is differentiated: the model, and the market's quoted rates.
Inputs = tuple[Model, ArrayLike | None]
#: From a gradient to the shared arrays, to a tuple that holds the gradient to the inputs.
_Pullback = Callable[[PyTree], tuple[PyTree]]
#: One replica's key, and its slice of `_cotangents` if the figure is derived from the means.
_Replica = tuple[PRNGKeyArray, Figures | None]

#: If `prepare` saves more arrays than this for its backward pass, as a calibration does, that pass
#: gets a separate program. It then compiles in parallel with the replicas' program.
_MANY_SAVED = 150


def pick(figures: Figures, of: str) -> Float[Array, ""]:
    """The figure named `of`, to differentiate. Raises unless it is reported and is one number."""
    known = [name for name, x in figures.items() if name[0] != "_" and jnp.ndim(x) == 0]
    if of not in known:
        cause = "is a list, not one number" if of in figures else "is not a figure of this trade"
        remedy = suggestion(of, known) if known else "Price one item, or use jax.jacobian."
        raise InputError(f"'{of}' {cause}. {remedy}", key="of")
    return figures[of]


class _Shared(NamedTuple):
    """The output of `prepare`: the `moving` arrays, which depend on the inputs, and the `rest`."""

    moving: PyTree
    rest: PyTree


class _SavedPullback(NamedTuple):
    """The backward pass of `prepare`, held as the arrays that its forward pass `saved`.

    A program that is cached on disk can return arrays, but not a function.
    """

    pricer: Sampler
    inputs: Inputs
    rate_quotes: RateQuotes
    saved: list[Array]

    def pullback(self) -> _Pullback:
        """The function itself: traced again on shapes alone, and filled with the saved arrays."""
        arrays, shapes = iter(self.saved), eqx.filter_eval_shape(_linearised, *self[:3])[1]
        return jax.tree.map(
            lambda x: next(arrays) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes
        )


def sampled_slopes(
    pricer: Sampler, inputs: Inputs, rate_quotes: RateQuotes, key: PRNGKeyArray, of: str
) -> tuple[Figures, PyTree]:
    """Each replica's figures, and its gradients of the figure `of` to the inputs.

    The gradients are shaped like `inputs`, with leading axes (replicas, sets). The first set gives
    the Greek, and the last its standard error. A plain mean has one set. A figure that is derived
    from the means, such as a par spread, has two (see `_cotangents`) and takes a second run.
    """
    shared, saved, keys = _prepare(pricer, inputs, rate_quotes, key)
    saved_pullback, first_order = (
        _SavedPullback(pricer, inputs, rate_quotes, saved),
        not is_traced((pricer, shared)),
    )
    args, layout, task = (pricer, shared, of, first_order), pricer.layout, "Simulating, with Greeks"

    def run(cotangents: Figures | None) -> tuple[Figures, PyTree]:
        if first_order and len(saved) > _MANY_SAVED:
            then = _to_inputs, (saved_pullback,)
            return map_replicas(_to_shared, args, (keys, cotangents), layout, task, then)
        return map_replicas(
            _replica_gradients, (args, saved_pullback), (keys, cotangents), layout, task
        )

    samples, slopes = run(None)
    if slopes is None:  # the figure is derived from the means, which are known only now
        return run(_cotangents(pricer, samples, of))
    return samples, slopes


def _depends_on_inputs(floats: PyTree) -> PyTree:
    """Inside a derivative, which of these arrays depend on what is differentiated."""
    leaves, structure = jax.tree.flatten(floats)
    depends = [False] * len(leaves)

    def record(_: object, tangents: tuple[Array | SymbolicZero, ...]) -> tuple[Array, Array]:
        depends[:] = (not isinstance(tangent, SymbolicZero) for tangent in tangents)
        return jnp.zeros(()), jnp.zeros(())

    probe = jax.custom_jvp(lambda *_: jnp.zeros(()))
    probe.defjvp(record, symbolic_zeros=True)
    probe(*leaves)
    return jax.tree.unflatten(structure, depends)


@eqx.filter_jit
def _linearised(
    pricer: Sampler, inputs: Inputs, rate_quotes: RateQuotes
) -> tuple[_Shared, _Pullback]:
    """The output of `prepare`, and the pullback from its moving arrays to the inputs."""

    def split(inputs: Inputs) -> tuple[PyTree, PyTree]:
        shared = pricer.prepare(inputs[0], rate_quotes.with_quoted(inputs[1]).curve())
        floats, others = eqx.partition(shared, eqx.is_inexact_array)
        moving, still = eqx.partition(floats, _depends_on_inputs(floats))
        return moving, eqx.combine(still, others)

    moving, pullback, rest = eqx.filter_vjp(split, inputs, has_aux=True)
    return _Shared(moving, rest), pullback


@compiled
def _prepare(
    pricer: Sampler, inputs: Inputs, rate_quotes: RateQuotes, key: PRNGKeyArray
) -> tuple[_Shared, list[Array], PRNGKeyArray]:
    """The shared arrays, the arrays that their pullback needs, and a key for each replica."""
    shared, pullback = _linearised(pricer, inputs, rate_quotes)
    saved = [leaf for leaf in jax.tree.leaves(pullback) if eqx.is_array(leaf)]
    return shared, saved, replica_keys(key, pricer.layout.replicas)


@compiled_light
def _cotangents(pricer: Sampler, samples: Figures, of: str) -> Figures:
    """The seeds of the backward pass for a figure f that is derived from the means m.

    For each mean they have leading axes (replicas, 2). The first seed is ∇f(m), which gives the
    Greek. The second is ∇f(m) + ∇²f(m)·(mᵢ − m) for replica i. It adds the noise of ∇f(m) itself,
    and so gives the Greek's standard error by the delta method.
    """
    means, deviations = means_of({name: jnp.asarray(x, float) for name, x in samples.items()})
    slope, linear = jax.linearize(jax.grad(lambda means: pricer.derive(means)[of]), means)
    noise = jax.vmap(linear)(deviations)
    return jax.tree.map(
        lambda s, n: jnp.stack([jnp.broadcast_to(s, n.shape), s + n], 1), slope, noise
    )


def _to_shared(
    pricer: Sampler, shared: _Shared, of: str, first_order: bool, replica: _Replica
) -> tuple[Figures, PyTree]:
    """One replica's figures, and its gradients to the moving shared arrays, one for each seed.

    The gradients come paired with a dummy array. For a figure that is derived from the means they
    are None until the cotangents are given.
    """
    key, cotangents = replica

    def target(moving: PyTree) -> tuple[PyTree, Figures]:
        whole = eqx.combine(moving, shared.rest)
        figures = sample_means(pricer, whole, key, first_order=first_order)
        if cotangents is None:
            return figures.get(of), figures
        return {name: jnp.asarray(x, float) for name, x in figures.items()}, figures

    output, pullback, figures = jax.vjp(target, shared.moving, has_aux=True)
    jax.eval_shape(lambda figures: pick(figures | pricer.derive(figures), of), figures)
    if output is None:
        return figures, None
    seeds = jnp.ones(1, output.dtype) if cotangents is None else cotangents
    # The zero keeps the axis over the seeds, should no shared array depend on the inputs.
    return figures, mapped(lambda cotangent: (*pullback(cotangent), jnp.zeros(())), seeds)


def _to_inputs(
    saved_pullback: _SavedPullback, to_shared: tuple[Figures, PyTree]
) -> tuple[Figures, PyTree]:
    """The output of `_to_shared`, with its gradients carried back through `prepare`."""
    figures, gradients = to_shared
    if gradients is None:
        return to_shared
    pullback = saved_pullback.pullback()
    return figures, mapped(lambda gradient: pullback(gradient[0])[0], gradients)


def _replica_gradients(
    args: tuple[Sampler, _Shared, str, bool], saved_pullback: _SavedPullback, replica: _Replica
) -> tuple[Figures, PyTree]:
    """`_to_shared` and then `_to_inputs`, in one program."""
    return _to_inputs(saved_pullback, _to_shared(*args, replica))
