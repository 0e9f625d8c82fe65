"""A simulation's backward pass: through each replica, and then through what they all share."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from jaxcred.numerics.branches import mapped
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.replicas import map_replicas
from jaxcred.products.base import Figures
from jaxcred.runtime.programs import compiled, compiled_light
from jaxcred.runtime.tracing import is_traced

#: What is differentiated: the model, and the market's one array of numbers.
Inputs = tuple[Model, ArrayLike | None]

#: Shared work that saves more arrays than this, as a fit does, goes back in a program of its own.
#: The two then compile side by side.
_MANY_SAVED = 150


def pick(figures: Figures, of: str) -> Float[Array, ""]:
    """The figure to differentiate."""
    known = [name for name, x in figures.items() if name[0] != "_" and jnp.ndim(x) == 0]
    if of not in known:
        cause = "is a list, not one number" if of in figures else "is not a figure of this trade"
        remedy = suggestion(of, known) if known else "Price one item, or use jax.jacobian."
        raise InputError(f"'{of}' {cause}. {remedy}", key="of")
    return figures[of]


class _Shared(NamedTuple):
    """What the replicas share: the arrays that move with the inputs, and the rest."""

    moving: PyTree
    rest: PyTree


class _WayBack(NamedTuple):
    """The pullback from what is shared to the inputs. Code cannot be kept on disk; this can."""

    pricer: Sampler
    inputs: Inputs
    dates: Any
    saved: list[Array]

    def pullback(self) -> Any:
        arrays, shapes = iter(self.saved), eqx.filter_eval_shape(_linearised, *self[:3])[1]
        return jax.tree.map(
            lambda x: next(arrays) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes
        )


def sampled_slopes(
    pricer: Sampler, inputs: Inputs, dates: Any, key: PRNGKeyArray, of: str
) -> tuple[Figures, PyTree]:
    """Each replica's figures, and its slopes: first for the mean, last for the spread."""
    shared, saved, keys = _prepare(pricer, inputs, dates, key)
    way_back, first_order = _WayBack(pricer, inputs, dates, saved), not is_traced((pricer, shared))
    args, layout, task = (pricer, shared, of, first_order), pricer.layout, "Simulating, with Greeks"

    def run(cotangents: Figures | None) -> tuple[Figures, PyTree]:
        if first_order and len(saved) > _MANY_SAVED:
            then = _to_inputs, (way_back,)
            return map_replicas(_to_shared, args, (keys, cotangents), layout, task, then)
        return map_replicas(_whole_way, (args, way_back), (keys, cotangents), layout, task)

    samples, slopes = run(None)
    if slopes is None:  # the figure is derived from the means, which are known only now
        return run(_cotangents(pricer, samples, of))
    return samples, slopes


def _moves(floats: PyTree) -> PyTree:
    """Inside a derivative, which of these arrays depend on what is differentiated."""
    leaves, structure = jax.tree.flatten(floats)
    found = [False] * len(leaves)

    def note(_: Any, changes: Any) -> tuple[Array, Array]:
        found[:] = (not isinstance(change, SymbolicZero) for change in changes)
        return jnp.zeros(()), jnp.zeros(())

    probe = jax.custom_jvp(lambda *_: jnp.zeros(()))
    probe.defjvp(note, symbolic_zeros=True)
    probe(*leaves)
    return jax.tree.unflatten(structure, found)


@eqx.filter_jit
def _linearised(pricer: Sampler, inputs: Inputs, dates: Any) -> tuple[_Shared, Callable[..., Any]]:
    def split(inputs: Inputs) -> tuple[PyTree, PyTree]:
        shared = pricer.prepare(inputs[0], dates.with_quoted(inputs[1]).curve())
        floats, others = eqx.partition(shared, eqx.is_inexact_array)
        moving, still = eqx.partition(floats, _moves(floats))
        return moving, eqx.combine(still, others)

    moving, pullback, rest = eqx.filter_vjp(split, inputs, has_aux=True)
    return _Shared(moving, rest), pullback


@compiled
def _prepare(pricer: Sampler, inputs: Inputs, dates: Any, key: PRNGKeyArray) -> tuple[Any, ...]:
    shared, pullback = _linearised(pricer, inputs, dates)
    saved = [leaf for leaf in jax.tree.leaves(pullback) if eqx.is_array(leaf)]
    return shared, saved, replica_keys(key, pricer.layout.replicas)


@compiled_light
def _cotangents(pricer: Sampler, samples: Figures, of: str) -> Figures:
    """The slope of a derived figure in the means, beside each replica's share of its noise."""
    means, deviations = means_of({name: jnp.asarray(x, float) for name, x in samples.items()})
    slope, linear = jax.linearize(jax.grad(lambda means: pricer.derive(means)[of]), means)
    noise = jax.vmap(linear)(deviations)
    return jax.tree.map(
        lambda s, n: jnp.stack([jnp.broadcast_to(s, n.shape), s + n], 1), slope, noise
    )


def _to_shared(
    pricer: Sampler, shared: _Shared, of: str, first_order: bool, own: Any
) -> tuple[Figures, Any]:
    """One replica's figures, and its slopes to what is shared.

    A figure that is derived from the means has no slopes until its cotangents are given.
    """
    key, cotangents = own

    def target(moving: PyTree) -> tuple[Any, Figures]:
        whole = eqx.combine(moving, shared.rest)
        figures = sample_means(pricer, whole, key, first_order=first_order)
        if cotangents is None:
            return figures.get(of), figures
        return {name: jnp.asarray(x, float) for name, x in figures.items()}, figures

    output, back, figures = jax.vjp(target, shared.moving, has_aux=True)
    jax.eval_shape(lambda figures: pick(figures | pricer.derive(figures), of), figures)
    if output is None:
        return figures, None
    uses = jnp.ones(1, output.dtype) if cotangents is None else cotangents
    # The second entry keeps the count of the uses, should nothing move.
    return figures, mapped(lambda cotangent: (*back(cotangent), jnp.zeros(())), uses)


def _to_inputs(way_back: _WayBack, found: tuple[Figures, Any]) -> tuple[Figures, Any]:
    figures, uses = found
    if uses is None:
        return found
    pullback = way_back.pullback()
    return figures, mapped(lambda use: pullback(use[0])[0], uses)


def _whole_way(args: tuple[Any, ...], way_back: _WayBack, own: Any) -> tuple[Figures, Any]:
    return _to_inputs(way_back, _to_shared(*args, own))  # type: ignore[call-arg]
