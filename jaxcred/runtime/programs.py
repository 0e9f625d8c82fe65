"""`compiled`, which is `jit` for the programs behind the verbs.

Under a caller's transformation it is `equinox.filter_jit`. Otherwise it owns the program: it finds
it in memory or in the cache on disk, or else traces it and has it compiled in the background.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled as Executable
from jax.stages import Lowered
from jaxtyping import Array

from jaxcred.runtime import internals
from jaxcred.runtime.cache import Cache, current_cache, name_of
from jaxcred.runtime.forks import refuse_if_forked
from jaxcred.runtime.skeleton import Skeleton, split
from jaxcred.runtime.tuning import CORES, Effort, Options, compiler_options

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

#: The most programs that are kept in memory. Those that were used longest ago go first.
MOST_IN_MEMORY = 64
#: A program holds up to thousands of memory maps, and XLA crashes at Linux's limit of 65,530.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 40_000


class _Program(NamedTuple):
    """The form of a program's output, and its machine code, which may still be compiling."""

    output: Skeleton
    executable: "Future[Executable]"


class _AlreadyCompiled(Exception):
    """Ends a rehearsal whose first program is in memory, and so most likely all the others."""


_programs: "OrderedDict[Hashable, _Program]" = OrderedDict()
_tracing = threading.RLock()
_compilers = ThreadPoolExecutor(min(CORES, 4), "jaxcred-compiler")
_compiling: "set[Future[None]]" = set()
#: In a rehearsal, the keys of the programs that it has met so far.
_rehearsed: ContextVar[list[Hashable] | None] = ContextVar("rehearsed", default=None)


class Compiled(Generic[Arguments, Output]):
    """A function of pytrees, compiled once for each set of shapes and of other leaves."""

    def __init__(self, function: Callable[Arguments, Output], effort: Effort) -> None:
        # On disk it goes by its name, which a transformed function shares with the original.
        assert not hasattr(function, "__wrapped__") and "<" not in function.__qualname__
        self.function, self.jitted, self.effort = function, eqx.filter_jit(function), effort

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        refuse_if_forked()
        if not _owns_programs():
            return self.jitted(*args, **kwargs)
        inputs, arrays = split((args, kwargs))
        key = self, inputs, jax.enable_x64.value, jax.default_matmul_precision.value
        if (met := _rehearsed.get()) is not None:
            if not met and key in _programs:
                raise _AlreadyCompiled
            met.append(key)
        program = self._program(key, inputs)
        if met is not None:
            return program.output.filled(program.output.shapes())
        try:
            executable = program.executable.result()
        except Exception:  # a file that will not load; an error in compiling comes again
            executable = self._program(key, inputs, afresh=True).executable.result()
        return program.output.filled(executable(*arrays))

    def _program(self, key: Hashable, inputs: Skeleton, afresh: bool = False) -> _Program:
        with _tracing:
            if afresh or (program := _programs.pop(key, None)) is None:
                _make_room()
                program = self._find(inputs, afresh)
            _programs[key] = program
        return program

    def _find(self, inputs: Skeleton, afresh: bool) -> _Program:
        """Start to load the program from disk, unless `afresh`; or else to compile it."""
        on_cpu = jax.devices()[0].platform == "cpu"
        options = compiler_options(self.effort) if on_cpu else None
        cache = current_cache() if internals.serialize_executable else None
        label, module = self.function.__qualname__, self.function.__module__
        name = cache and name_of(label, (module, inputs[:2], repr(inputs.types), options))
        if cache and name and not afresh and (entry := cache.read(name)):
            output = split(entry[0])[0]
            return _Program(output, _compilers.submit(_load, entry[1], inputs, output))
        outputs = []

        # Not through `jitted`, whose cache would keep the trace after the program has gone.
        def on_arrays(*arrays: Array) -> list[Array]:
            args, kwargs = inputs.filled(arrays)
            skeleton, output = split(self.function(*args, **kwargs))
            outputs.append(skeleton)
            return output

        # Under the file's name, JAX's own cache will rarely have it: see `_compile`.
        on_arrays.__name__ = name or label
        lowered = jax.jit(on_arrays).lower(*inputs.shapes())
        program = _Program(outputs[0], Future())
        _compiling.add(task := _compilers.submit(_compile, lowered, options, program, cache, name))
        task.add_done_callback(_compiling.discard)
        return program


def compiled(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """For a program that takes longer to compile than it will ever spend running.

    It must depend on nothing but its arguments, and must not warn: a later process may run it
    without tracing it.
    """
    return Compiled(function, Effort.USUAL)


def compiled_hot(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """Like `compiled`, for an inner loop, on which XLA should take its time."""
    return Compiled(function, Effort.HOT)


def compiled_light(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """Like `compiled`, for a program that only ever handles small arrays."""
    return Compiled(function, Effort.LIGHT)


def side_by_side(work: Callable[[], Output]) -> Output:
    """`work()`, with the programs that it calls compiled or loaded all at once.

    It is first rehearsed. Each program then gives only the shapes of its output, so `work` must not
    read a value.
    """
    if _owns_programs() and not is_rehearsal():
        token = _rehearsed.set([])
        try:
            with contextlib.suppress(_AlreadyCompiled):
                work()
        finally:
            _rehearsed.reset(token)
    return work()


def is_rehearsal() -> bool:
    """Whether `side_by_side` is running its work on shapes alone."""
    return _rehearsed.get() is not None


def forget_programs() -> None:
    """Release the programs that are held in memory, once those that are new are on disk."""
    wait(_compiling.copy())
    with _tracing:
        _programs.clear()


def memory_maps() -> int:
    """How many this process holds, or 0 on a system that does not list them."""
    return _MAPS.read_bytes().count(b"\n") if _MAPS.exists() else 0


def _make_room() -> None:
    """Before a new program: drop the oldest, down to the limit, or half if maps are running out."""
    kept = len(_programs) // 2 if memory_maps() > _MOST_MAPS else MOST_IN_MEMORY - 1
    while len(_programs) > kept:
        _programs.popitem(last=False)


@functools.cache
def _untraced() -> object:
    """JAX's state outside every transformation."""
    with internals.eval_context():
        return internals.trace_state()


def _owns_programs() -> bool:
    """JAX's own `jit` serves transformations, debugging, and the choice among several devices."""
    config: Any = jax.config
    return (
        None not in (internals.trace_state, internals.eval_context)
        and internals.trace_state() == _untraced()
        and jax.device_count() == 1
        and jax.default_device.value is None
        and jax.sharding.get_abstract_mesh().empty
        and not (config.jax_disable_jit or config.jax_debug_nans)
    )


def _compile(
    lowered: Lowered,
    options: Options | None,
    program: _Program,
    cache: Cache | None,
    name: str | None,
) -> None:
    """In a thread of its own: hand the program its executable, and then write that to disk."""
    _thread.was_cached, code = False, None
    try:
        executable = lowered.compile(options)  # type: ignore[arg-type, unused-ignore]
    except BaseException as error:
        program.executable.set_exception(error)
        return
    # XLA cannot write out a sort once it has run. And what JAX has read from its own cache would
    # be written without its machine code.
    if name and not _thread.was_cached:
        with contextlib.suppress(Exception):
            code = internals.serialize_executable.serialize(executable)[0]
    program.executable.set_result(executable)
    if cache and name and code:
        with contextlib.suppress(Exception):  # a full or read-only disk costs only time
            cache.write(name, (program.output.filled(program.output.shapes()), code))


def _note_cache_hit(event: str, **_: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.was_cached = True


_thread = threading.local()
jax.monitoring.register_event_listener(_note_cache_hit)


def _load(code: bytes, inputs: Skeleton, output: Skeleton) -> Executable:
    if b"lapack_" in code:
        _link_lapack()
    arguments = jax.tree.structure(((0,) * len(inputs.types), {}))
    return internals.serialize_executable.deserialize_and_load(
        code, arguments, jax.tree.structure([0] * len(output.types))
    )


@functools.cache
def _link_lapack() -> None:
    """JAX finds the LAPACK routines when it first lowers a call to one. Without them it crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
