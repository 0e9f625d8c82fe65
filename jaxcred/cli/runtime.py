"""How the command sets up JAX. The library itself changes no setting."""

import os
import warnings
from pathlib import Path

import platformdirs


def start_jax() -> None:
    """Switch on float64, and the compilation cache unless JAXCRED_CACHE is "off"."""
    import jax

    jax.config.update("jax_enable_x64", True)
    folder = os.environ.get("JAXCRED_CACHE") or platformdirs.user_cache_dir("jaxcred")
    if folder == "off":
        jax.config.update("jax_enable_compilation_cache", False)
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An entry that cannot be read or written is compiled afresh, which is all that matters.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
