import contextlib
import gc
import os
from pathlib import Path

import equinox as eqx
import jax
import pytest
from checks import strict_modes
from hypothesis import settings

from jaxcred.runtime.programs import forget_programs
from jaxcred.runtime.tuning import Effort, expect_short_run, favour_compile_time

jax.config.update("jax_enable_x64", True)
favour_compile_time(Effort.LIGHT)
expect_short_run(only_once=True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """One compilation cache for all workers and subprocesses, kept from one run to the next.

    It is JAX's own. jaxcred's would not see what a test patches, and has tests of its own.
    """
    os.environ["JAXCRED_CACHE"] = "off"
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


#: The longest files start first, so that no worker is left with one at the end.
LONGEST = ("test_option_fit.py", "test_examples.py", "test_sli.py", "test_manual.py")


def pytest_collection_modifyitems(items):
    order = {name: at for at, name in enumerate(LONGEST)}
    items.sort(key=lambda item: order.get(item.path.name, len(order)))


#: Each compiled program holds hundreds of memory maps. Past Linux's limit of 65,530, XLA crashes.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 35_000


@pytest.fixture(autouse=True)
def release_compiled_programs():
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        forget_programs()
        jax.clear_caches()
        eqx.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def strict_checks(request):
    """The quick tests run with JAX's three checking modes on, as a careful user's program may."""
    is_exempt = any(map(request.node.get_closest_marker, ("slow", "inner")))
    with contextlib.nullcontext() if is_exempt else strict_modes():
        yield
