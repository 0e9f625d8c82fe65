import contextlib
import gc
import os

import equinox as eqx
import jax
import pytest
from checks import strict_modes
from hypothesis import settings

import jaxcred as jc
from jaxcred.runtime.programs import memory_maps
from jaxcred.runtime.tuning import Effort, expect_short_run, favour_compile_time

jax.config.update("jax_enable_x64", True)
# Most of the tests' time goes on tracing and compiling. Both are quicker with less effort from XLA,
# without a traceback on each operation, and with fewer rounds of the garbage collector.
favour_compile_time(Effort.LIGHT)
expect_short_run(only_once=True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_cpu_enable_async_dispatch", False)
gc.set_threshold(200_000, 50, 50)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """One cache of programs for all workers and subprocesses, kept from one run to the next.

    It goes by a program's arguments and the source, so patch only what runs on the host.
    """
    jc.use_cache(os.environ.setdefault("JAXCRED_CACHE", str(config.rootpath / ".jaxcred_cache")))
    # With a core to itself, a worker's XLA wakes no other thread for each kernel.
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])


#: The longest files start first, so that no worker is left with one at the end.
LONGEST = (
    "test_option_fit.py",
    "test_examples.py",
    "test_audit.py",
    "test_sli.py",
    "test_manual.py",
)


def pytest_collection_modifyitems(items):
    order = {name: at for at, name in enumerate(LONGEST)}
    items.sort(key=lambda item: order.get(item.path.name, len(order)))


@pytest.fixture(autouse=True)
def release_what_a_users_jit_holds():
    """jaxcred bounds its own programs, but JAX keeps those of the tests' `jit` and `grad`."""
    yield
    if memory_maps() > 30_000:
        jax.clear_caches()
        eqx.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def strict_checks(request):
    """The quick tests run with JAX's three checking modes on, as a careful user's program may."""
    is_exempt = any(map(request.node.get_closest_marker, ("slow", "inner")))
    with contextlib.nullcontext() if is_exempt else strict_modes():
        yield
