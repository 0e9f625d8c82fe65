"""`compiled`, which is `jit` for the programs behind the verbs.

Under a caller's transformation it is `equinox.filter_jit`. Otherwise it owns the program: it finds
it in memory or in the cache on disk, or else traces it and has it compiled in the background.
"""

import contextlib
import functools
import os
import threading
from collections import OrderedDict, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import Context, ContextVar
from importlib.metadata import version
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

from jaxcred.runtime.cache import Cache, current_cache, name_of

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_CORES = os.cpu_count() or 1
#: Each holds hundreds of memory maps, and XLA crashes at the system's limit on those.
_MOST_IN_MEMORY = 160
#: How hard XLA tries on a CPU. The first compiles in a quarter of the time of the last, and runs
#: three times as long. The second takes half of that time, and runs up to a half longer.
_LIGHT, _USUAL, _HOT = range(3)
_QUICKLY = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(2 * _CORES, 32),
}
_OPTIONS: tuple[dict[str, Any], ...] = (
    _QUICKLY | {"xla_backend_optimization_level": 0},
    _QUICKLY | {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512},
    {"xla_cpu_prefer_vector_width": 512},
)
#: XLA would share each kernel out among the cores. Replicas keep them busy anyway, and waking just
#: one other core takes longer than most kernels do.
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
#: The effort that each of those kinds of program gets in this process.
_efforts = [_LIGHT, _USUAL, _HOT]


class _Skeleton(NamedTuple):
    """A pytree without its arrays' values."""

    structure: Any
    others: tuple[Any, ...]  # each leaf that is no array, or None for one that is
    types: tuple[tuple[Any, Any, bool], ...]  # each array's shape, dtype and weakness

    def filled(self, arrays: Any) -> Any:
        each = iter(arrays)
        return self.structure.unflatten([next(each) if x is None else x for x in self.others])

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*x[:2], weak_type=x[2]) for x in self.types]


def _split(tree: Any) -> tuple[_Skeleton, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
    others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
    types = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays)
    return _Skeleton(structure, others, types), arrays


class _Program(NamedTuple):
    output: _Skeleton
    executable: "Future[Any]"


class _Ready(Exception):
    """Ends a rehearsal that has nothing to gain."""


_programs: "OrderedDict[Any, _Program]" = OrderedDict()
_tracing = threading.RLock()
_compilers = ThreadPoolExecutor(min(_CORES, 4), "jaxcred-compiler")
_errands: "deque[Callable[[], Any]]" = deque()
_compiling: "set[Future[None]]" = set()
#: In a rehearsal, the programs that it has met so far.
_rehearsed: ContextVar[list[Any] | None] = ContextVar("rehearsed", default=None)
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


class Compiled(Generic[Arguments, Output]):
    """A function of pytrees, compiled once for each set of shapes and of other leaves."""

    def __init__(self, function: Callable[Arguments, Output], kind: int) -> None:
        # On disk it goes by its name, which a transformed function shares with the original.
        assert not hasattr(function, "__wrapped__") and "<" not in function.__qualname__
        self.traced, self.kind = eqx.filter_jit(function), kind
        self.name, self.module = function.__qualname__, function.__module__

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        if not _owns_programs():
            return self.traced(*args, **kwargs)
        inputs, arrays = _split((args, kwargs))
        key = self, inputs, jax.enable_x64.value, jax.default_matmul_precision.value
        if (met := _rehearsed.get()) is not None:
            if not met and key in _programs:
                raise _Ready
            met.append(key)
        program = self._program(key, inputs)
        if met is not None:
            return program.output.filled(program.output.shapes())
        if self.kind != _LIGHT:
            _run_errands(until=program.executable)
        try:
            executable = program.executable.result()
        except Exception:  # a file that will not load; an error in compiling comes again
            executable = self._program(key, inputs, afresh=True).executable.result()
        return program.output.filled(executable(*arrays))

    def _program(self, key: Any, inputs: _Skeleton, afresh: bool = False) -> _Program:
        with _tracing:
            if afresh or (program := _programs.pop(key, None)) is None:
                program = self._find(inputs, afresh)
            _programs[key] = program
            if len(_programs) > _MOST_IN_MEMORY:
                _programs.popitem(last=False)
        return program

    def _find(self, inputs: _Skeleton, afresh: bool) -> _Program:
        cache, types = current_cache(), repr(inputs.types)
        name = cache and name_of(self.name, (self.module, inputs[:2], types, _efforts[self.kind]))
        if cache and name and not afresh and (entry := cache.read(name)):
            output = _split(entry[0])[0]
            return _Program(output, _compilers.submit(_load, entry[1], inputs, output))
        outputs = []

        def flat(*arrays: Any) -> list[Any]:
            args, kwargs = inputs.filled(arrays)
            skeleton, output = _split(self.traced(*args, **kwargs))
            outputs.append(skeleton)
            return output

        # Under the file's name, JAX's own cache will rarely have it: see `_compile`.
        flat.__name__ = name or self.name
        lowered = jax.jit(flat).lower(*inputs.shapes())
        options, program = _options(self.kind), _Program(outputs[0], Future())
        _compiling.add(task := _compilers.submit(_compile, lowered, options, program, cache, name))
        task.add_done_callback(_compiling.discard)
        return program


def compiled(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """For a program that takes longer to compile than it will ever spend running.

    It must depend on nothing but its arguments, and must not warn: a later process may run it
    without tracing it.
    """
    return Compiled(function, _USUAL)


def compiled_hot(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """Like `compiled`, for an inner loop, on which XLA should take its time."""
    return Compiled(function, _HOT)


def compiled_light(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """Like `compiled`, for a program that only ever handles small arrays."""
    return Compiled(function, _LIGHT)


def expect_short_run(*, only_once: bool = False) -> None:
    """Compile sooner and run slower: in the inner loops, or if `only_once` in every program."""
    _efforts[:] = _LIGHT, _LIGHT if only_once else _efforts[_USUAL], _USUAL


def side_by_side(work: Callable[[], Output]) -> Output:
    """`work()`, with the programs that it calls compiled or loaded all at once.

    It is first rehearsed. Each program then gives only the shapes of its output, so `work` must not
    read a value.
    """
    if _owns_programs() and not is_rehearsal():
        token = _rehearsed.set([])
        try:
            with contextlib.suppress(_Ready):
                work()
        finally:
            _rehearsed.reset(token)
    return work()


def meanwhile(errand: Callable[[], Output]) -> Callable[[], Output]:
    """Do `errand` while waiting for a program. What is returned gives its output, in any case."""
    once = functools.cache(errand)
    _errands.append(once)
    return once


def _run_errands(until: "Future[Any]") -> None:
    while _errands and not until.done():
        with contextlib.suppress(Exception):  # which comes again to whoever wants the output
            Context().run(_errands.popleft())


def is_rehearsal() -> bool:
    return _rehearsed.get() is not None


def forget_programs() -> None:
    """Release the programs that are held in memory, once those that are new are on disk."""
    wait(_compiling.copy())
    with _tracing:
        _programs.clear()


def _owns_programs() -> bool:
    """JAX's own `jit` serves transformations, debugging, and the choice among several devices."""
    config: Any = jax.config
    return (
        get_opaque_trace_state() == _UNTRACED
        and jax.device_count() == 1
        and jax.default_device.value is None
        and jax.sharding.get_abstract_mesh().empty
        and not (config.jax_disable_jit or config.jax_debug_nans)
    )


def _options(kind: int) -> dict[str, Any] | None:
    """XLA refuses an option that it does not know, so they serve only where they were tried."""
    if jax.devices()[0].platform != "cpu" or not version("jaxlib").startswith("0.10."):
        return None
    return _OPTIONS[_efforts[kind]] | ({} if kind == _USUAL and _CORES > 2 else _ONE_CORE)


def _compile(
    lowered: Any, options: Any, program: _Program, cache: Cache | None, name: str | None
) -> None:
    _thread.was_cached, code = False, None
    try:
        executable = lowered.compile(options)
    except BaseException as error:
        program.executable.set_exception(error)
        return
    # XLA cannot write out a sort once it has run. And what JAX has read from its own cache would
    # be written without its machine code.
    if name and not _thread.was_cached:
        with contextlib.suppress(Exception):
            code = serialize_executable.serialize(executable)[0]
    program.executable.set_result(executable)
    if cache and name and code:
        with contextlib.suppress(Exception):  # a full or read-only disk costs only time
            cache.write(name, (program.output.filled(program.output.shapes()), code))


def _note_cache_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.was_cached = True


_thread = threading.local()
jax.monitoring.register_event_listener(_note_cache_hit)


def _load(code: bytes, inputs: _Skeleton, output: _Skeleton) -> Any:
    if b"lapack_" in code:
        _link_lapack()
    arguments = jax.tree.structure(((0,) * len(inputs.types), {}))
    return serialize_executable.deserialize_and_load(
        code, arguments, jax.tree.structure([0] * len(output.types))
    )


@functools.cache
def _link_lapack() -> None:
    """JAX finds the LAPACK routines when it first lowers a call to one. Without them it crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
