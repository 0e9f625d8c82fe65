"""How paths are dealt out: into independent replicas, onto cores, and across devices."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jaxcred.core.progress import announce
from jaxcred.errors import InputError
from jaxcred.numerics.branches import without_branches
from jaxcred.numerics.draws import packed, unpacked
from jaxcred.numerics.gradients import first_order_product
from jaxcred.runtime.philox import shardable
from jaxcred.runtime.programs import compiled, compiled_hot, is_rehearsal
from jaxcred.runtime.tracing import is_traced, standard_rules

Tree = TypeVar("Tree")

_AXIS = "paths"
_MAX_THREADS = 8
#: A launch works through up to this many groups. It pays once for the call and for fresh memory.
_MOST_ROUNDS = 8
#: A further function takes this many replicas at once, unless their outputs would pass these bytes.
#: They then share each matrix that it reads, and its products are larger and faster.
_FINISHED_TOGETHER, _FINISHED_BYTES = 4, 16 * 2**20
#: How many of the largest replicas an accelerator takes at once.
_ACCELERATOR_ROOM = 64


class Batch(NamedTuple):
    """The paths of one replica that live on this device."""

    key: PRNGKeyArray
    paths: int
    devices: int = 1
    scored: bool = True  # False where no derivative can be taken, so path weights may be skipped
    first_order: bool = False  # whether no derivative will be taken of that derivative

    def product(self, *ratios: Array) -> Array:
        """The product of likelihood ratios, by the cheapest rule that has the right derivatives."""
        if self.first_order:
            return first_order_product(*ratios)
        return functools.reduce(jnp.multiply, ratios)

    def total(self, sums: Tree) -> Tree:
        """Add up sums over the replica's devices. Only paths that interact need this."""
        return sums if self.devices == 1 else lax.psum(sums, _AXIS)


class Layout(NamedTuple):
    """`replicas` independent runs of `paths` paths on each of `devices`, `together` per `vmap`."""

    replicas: int
    paths: int
    devices: int
    together: int
    branchless: bool = False  # for an accelerator: see `numerics.branches`


def split_paths(paths: int, devices: int = 1, *, largest: int = 4096, fewest: int = 32) -> Layout:
    """Split `paths`, rounded up, into at least `fewest` replicas of at most `largest` per device.

    `largest` bounds the memory. Lower it where a path holds many numbers.
    """
    if devices > 1 and devices > jax.device_count():
        raise InputError(
            f"is {devices}, but JAX sees {jax.device_count()}. Ask for fewer, or on a CPU set "
            f"JAX_NUM_CPU_DEVICES={devices} before JAX starts.",
            key="devices",
        )
    replicas = max(fewest, 8 * -(-paths // (8 * largest * devices)))
    each = max(2, -(-paths // (replicas * devices)))
    # XLA halves a kernel over two cores, and stops vectorising it if the halves are uneven.
    each += -each % 16 if each > 256 else 0
    if jax.default_backend() != "cpu":  # which wants large arrays: as many replicas as fit
        fitting = [n for n in range(1, min(replicas, 4096) + 1) if replicas % n == 0]
        together = max(n for n in fitting if n == 1 or n * each <= _ACCELERATOR_ROOM * largest)
        return Layout(replicas, each, devices, together, branchless=True)
    # A CPU wants its arrays in cache, and a group for each core.
    room = min(largest, 4096)
    fitting = [n for n in (2, 4, 8, 16, 32) if replicas % (2 * n) == 0 and n * each <= room]
    return Layout(replicas, each, devices, max(fitting, default=1))


def on_devices(
    run: Callable[[PyTree, Batch], Tree],
    shared: PyTree,
    key: PRNGKeyArray,
    layout: Layout,
    *,
    mean: bool,
    **derivatives: bool,
) -> Tree:
    """Run one replica with its paths shared among the devices.

    The devices' outputs are averaged if `mean`, and otherwise joined along their first axis.
    `derivatives` are those flags of the `Batch`.
    Differentiate this from outside only: inside the map, `psum` has the wrong transpose.
    """
    if layout.devices == 1:
        with without_branches(layout.branchless):
            return run(shared, Batch(key, layout.paths, **derivatives))
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def run_shard(arrays: PyTree, key: PRNGKeyArray) -> Tree:
        # Philox needs an instruction that JAX 0.10 cannot lower inside `shard_map`.
        threefry = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        device_key = jax.random.fold_in(threefry, lax.axis_index(_AXIS))
        with without_branches(layout.branchless):
            output = run(
                eqx.combine(arrays, rest),
                Batch(device_key, layout.paths, layout.devices, **derivatives),
            )
        return lax.pmean(output, _AXIS) if mean else lax.all_gather(output, _AXIS, tiled=True)

    mesh = Mesh(np.array(jax.devices()[: layout.devices]), (_AXIS,), axis_types=(AxisType.Auto,))
    whole = PartitionSpec()
    return jax.shard_map(run_shard, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        arrays, key
    )


def map_replicas(
    run: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    each: PyTree,
    layout: Layout,
    task: str,
    then: tuple[Callable[..., PyTree], tuple[PyTree, ...]] | None = None,
) -> PyTree:
    """Stack `run(*args, one)` over the first axis of `each`. `run` must not be a closure.

    Under a caller's transformation this is one `lax.map`. Otherwise the host launches the groups,
    which keeps every core busy, reports progress and lets Ctrl-C through. `then` is a further
    function with its own arguments, which takes each replica's output, in a program of its own.
    """
    if layout.devices == 1 and _may_be_sharded((args, each)):
        each = shardable(each)
    if is_traced((args, each, then)):
        output = _traced_map(run, args, each, layout.together)
        return output if then is None else _traced_map(*then, output, layout.together)
    threads, rounds = _launches(layout)

    def run_groups(first: int) -> PyTree:
        output = _run_group(run, args, each, layout.together, rounds, np.int32(first))
        return output if then is None else _finish(*then, output, layout.together)

    if is_rehearsal():
        group = run_groups(0)
        return jax.tree.map(lambda x: x.update(shape=(layout.replicas, *x.shape[1:])), group)
    args, each, then = jax.tree.map(_on_device, (args, each, then))
    x64, precision = jax.enable_x64.value, jax.default_matmul_precision.value
    device = jax.default_device.value

    def launch(first: int) -> PyTree:
        # Scoped settings do not reach other threads.
        with (
            jax.enable_x64(x64),
            jax.default_matmul_precision(precision),
            jax.default_device(device),
            standard_rules(),
        ):
            return jax.device_get(run_groups(first))

    starts = range(0, layout.replicas, layout.together * rounds)
    outputs = []
    announce(task)
    pool = ThreadPoolExecutor(threads)
    try:
        for output in pool.map(launch, starts):
            outputs.append(output)
            announce(task, len(outputs) / len(starts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)


def _launches(layout: Layout) -> tuple[int, int]:
    """How many threads launch groups, and how many groups each launch takes in turn."""
    if layout.devices > 1 or jax.default_backend() != "cpu":
        return 1, 1
    threads, groups = min(_MAX_THREADS, os.cpu_count() or 1), layout.replicas // layout.together
    even = (n for n in range(_MOST_ROUNDS, 1, -1) if groups % (n * threads) == 0)
    return threads, next(even, 1)


def _may_be_sharded(tree: PyTree) -> bool:
    """Whether the caller may shard the program over devices, which a trace may not show."""
    if jax.device_count() > 1 and is_traced(tree):
        return True
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return not all(mesh.empty for mesh in meshes)


def _on_device(leaf: PyTree) -> PyTree:
    """Move a large NumPy array to the device once, and not again in every launch."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > 1000 else leaf


def _vmapped(
    run: Callable[..., Tree], args: tuple[PyTree, ...], group: PyTree, together: int
) -> Tree:
    """`run(*args, one)` for each of a group's `together` replicas, all at once."""
    if together > 1:
        return jax.vmap(lambda one: run(*args, one))(group)
    # A batch axis of length one would still turn each `cond` into a `select`.
    output = run(*args, jax.tree.map(lambda leaf: leaf[0], group))
    return jax.tree.map(lambda leaf: leaf[None], output)


def _in_turn(run_group: Callable[[PyTree], Tree], each: PyTree, together: int) -> Tree:
    """`run_group` on one group of `together` replicas after another, with the outputs joined."""
    groups = jax.tree.map(
        lambda x: x.reshape(len(x) // together, together, *x.shape[1:]), packed(each)
    )
    output = lax.map(run_group, groups)
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * together, *x.shape[2:]), output)


@compiled_hot
def _run_group(
    run: Callable[..., Tree],
    args: tuple[PyTree, ...],
    each: PyTree,
    together: int,
    rounds: int,
    first: Int[ArrayLike, ""],
) -> Tree:
    """One launch from the host: `rounds` groups of replicas, from the replica `first` on."""
    launched = jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, first, together * rounds), each
    )
    return _groups(run, args, launched, together)


@compiled
def _finish(
    run: Callable[..., Tree], args: tuple[PyTree, ...], each: PyTree, together: int
) -> Tree:
    """The function `then` of `map_replicas`, on a launch's outputs, several of them at a time."""
    leaves = jax.tree.leaves(each)
    more = math.gcd(len(leaves[0]), _FINISHED_TOGETHER)
    is_small = sum(x.nbytes // len(x) for x in leaves) * more <= _FINISHED_BYTES
    return _groups(run, args, each, max(together, more) if is_small else together)


def _groups(
    run: Callable[..., Tree], args: tuple[PyTree, ...], each: PyTree, together: int
) -> Tree:
    if len(jax.tree.leaves(each)[0]) == together:
        return _vmapped(run, args, each, together)
    return _in_turn(lambda group: _vmapped(run, args, unpacked(group), together), each, together)


@eqx.filter_jit
def _traced_map(
    run: Callable[..., Tree], args: tuple[PyTree, ...], each: PyTree, together: int
) -> Tree:
    run_group = jax.checkpoint(lambda group: _vmapped(run, args, unpacked(group), together))
    return _in_turn(run_group, each, together)
