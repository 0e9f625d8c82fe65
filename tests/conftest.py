import os

import jax
import pytest
from hypothesis import settings

from jaxcred.cli.runtime import favour_compile_time

jax.config.update("jax_enable_x64", True)
favour_compile_time()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for all workers and subprocesses, away from the user's own."""
    folder = os.environ.setdefault(
        "JAXCRED_CACHE", str(tmp_path_factory.getbasetemp().parent / f"cache-{os.getppid()}")
    )
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
