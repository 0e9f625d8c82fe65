import os

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# The tests are nearly all compilation, and these cut that by a third. XLA aborts on a flag that it
# does not know, so they are set only for the version that they were tried on.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"
    )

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
