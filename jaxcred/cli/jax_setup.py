"""How the command sets up JAX. The library itself changes no setting."""

import contextlib
import os
import sys
import warnings

from jaxcred.errors import InputError

_MAX_CPU_DEVICES = 256
#: Seconds to wait for all processes to start, and for a sign of life from each after that.
_JOIN_SECONDS, _HEARTBEAT_SECONDS = 120, 20


def start_jax() -> None:
    """Switch on float64, and the cache that JAXCRED_CACHE and JAXCRED_CACHE_MIB describe."""
    import jax

    from jaxcred.runtime.cache import use_cache

    jax.config.update("jax_enable_x64", True)
    size = os.environ.get("JAXCRED_CACHE_MIB")
    try:
        use_cache(max_mib=float(size)) if size else use_cache()
    except ValueError:
        raise InputError(f"is '{size}'. Give a size in MiB.", key="JAXCRED_CACHE_MIB") from None


def _cache_for_several_devices() -> None:
    """Programs on several devices are JAX's to compile, so its own cache must keep them."""
    import jax

    from jaxcred.runtime.cache import current_cache

    if (cache := current_cache()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(cache.folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # An entry that cannot be read or written is compiled afresh, which is all that matters.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def arrange_devices(
    devices: int | None, coordinator: str | None, processes: int | None, process_id: int | None
) -> int | None:
    """Join any other processes, and split a CPU into enough devices. Returns how many to use."""
    import jax

    cluster = (coordinator, processes, process_id)
    if any(flag is not None for flag in cluster):
        if coordinator is None or processes is None or process_id is None:
            raise InputError("Give --coordinator, --processes and --process-id together.")
        host, _, port = coordinator.rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 2**16):
            raise InputError(f"is '{coordinator}'. Give HOST:PORT.", key="--coordinator")
        if not 0 <= process_id < processes:
            raise InputError(f"is {process_id}. Give 0 to {processes - 1}.", key="--process-id")
        if devices is not None and devices % processes:
            raise InputError(f"is {devices}. Give a multiple of --processes.", key="devices")
    each = (devices or 1) // (processes or 1)
    if 1 < each <= _MAX_CPU_DEVICES and jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):  # too late in a running JAX; the layout says so
            jax.config.update("jax_num_cpu_devices", each)
    if coordinator is not None or jax.device_count() > 1:
        _cache_for_several_devices()
    if coordinator is None:
        return devices
    # The collectives' library prints to standard output, which must hold only our result.
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
    os.dup2(2, 1)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=coordinator,
        initialization_timeout=_JOIN_SECONDS,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=_JOIN_SECONDS,
    )
    if devices not in (None, jax.device_count()):
        raise InputError(
            f"is {devices}, but the processes have {jax.device_count()}. Use them all.",
            key="devices",
        )
    return jax.device_count()
