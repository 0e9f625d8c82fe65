"""How hard XLA works on each program on a CPU, for each version of it that has been measured.

Nearly all of a first run is compilation, so most programs get less than XLA's full effort.
`python -m experiments.start_up` and the benchmarks of `loss` show what a change here does.
"""

import enum
import os
from importlib.metadata import version

Options = dict[str, bool | int | str]

CORES = os.cpu_count() or 1


class Effort(enum.IntEnum):
    """The balance between the time to compile a program and the time to run it."""

    LIGHT = 0  # for small arrays: it compiles soonest, and runs about three times as long
    USUAL = 1  # it compiles in half the time of the last, and runs up to a half longer
    HOT = 2  # for an inner loop


_LEVEL = "xla_backend_optimization_level"
#: With these two, 50,000 particles each take about a fifth less time.
_WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
#: XLA would share each kernel out among the cores. Replicas keep them busy anyway, and waking just
#: one other core takes longer than most kernels do.
_ONE_CORE: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
#: Up to 0.10, XLA has an older generator of kernels, which is about three times as quick.
_OLD_GENERATOR: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(2 * CORES, 32),
}
#: By the minor version of jaxlib, the options of each `Effort`.
_OPTIONS: dict[str, tuple[Options, Options, Options]] = {
    "0.10": (_OLD_GENERATOR | {_LEVEL: 0}, _OLD_GENERATOR | _WIDE | {_LEVEL: 1}, _WIDE),
    "0.12": ({_LEVEL: 0}, _WIDE | {_LEVEL: 1}, _WIDE),
}
_VERSION = ".".join(version("jaxlib").split(".")[:2])
_TUNED = _OPTIONS.get(_VERSION)

#: The effort that a program gets in this process, by the effort that it asks for.
_granted = list(Effort)


def expect_short_run(*, only_once: bool = False) -> None:
    """Compile sooner and run slower: in the inner loops, and if `only_once` in every program."""
    _granted[Effort.HOT] = Effort.USUAL
    # Without the older generator, no program outside an inner loop repays the usual effort.
    if only_once or _VERSION != "0.10":
        _granted[Effort.USUAL] = Effort.LIGHT


def compiler_options(asked: Effort) -> Options | None:
    """XLA's options on a CPU. None, for its defaults, on a version that was not measured."""
    if _TUNED is None:
        return None
    is_shared = asked == Effort.USUAL and CORES > 2
    return _TUNED[_granted[asked]] | ({} if is_shared else _ONE_CORE)


def favour_compile_time(effort: Effort = Effort.USUAL) -> None:
    """For tests and studies: give this effort to all that JAX compiles, a user's `jit` included.

    Call it before JAX computes anything. It sets `XLA_FLAGS`, unless that is set.
    """
    if _TUNED is not None:
        options = {name: x for name, x in _TUNED[effort].items() if name not in _WIDE}
        flags = (f"--{name}={str(value).lower()}" for name, value in options.items())
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
