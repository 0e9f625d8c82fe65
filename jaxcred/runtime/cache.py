"""Compiled programs on disk, so that a later process neither traces nor compiles them.

A file's name is a digest of all that its program depends on. A file that is missing, damaged or
cannot be written is passed over, so the cache can cost time but cannot change a number.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import types
import warnings
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import platformdirs

from jaxcred.errors import InputError, JaxcredWarning

#: Code from anywhere else may change without notice, so a program that holds any is not kept.
_KNOWN_CODE = {"jaxcred", "jax", "jaxlib", "equinox", "numpy", "builtins", "datetime"}
#: Our own files, those of JAX's compilation cache, and what an interrupted write leaves.
_ENTRY = re.compile(r".+-[0-9a-f]{64}(\.program(\..+)?|-cache)")
_CHECKSUM_BYTES = 32


class Cache(NamedTuple):
    folder: Path
    max_bytes: int

    def read(self, name: str) -> Any:
        """What was written under this name, or None."""
        path = self.folder / name
        try:
            with path.open("rb") as file:
                # Another folder may have taken this one's place since `use_cache` looked at it.
                if _why_unsafe(os.fstat(file.fileno())):
                    return None
                content = file.read()
            checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum != _checksum(name, body):
                return None
            entry = pickle.loads(zlib.decompress(body))
        except Exception:
            return None
        with contextlib.suppress(OSError):
            path.touch()  # what was used last is dropped last
        return entry

    def write(self, name: str, entry: object) -> None:
        """Another process sees either the whole file or none of it."""
        body = zlib.compress(pickle.dumps(entry), 1)
        with tempfile.NamedTemporaryFile(dir=self.folder, prefix=f"{name}.", delete=False) as file:
            file.write(_checksum(name, body) + body)
        Path(file.name).replace(self.folder / name)
        self.trim()

    def trim(self) -> None:
        """Drop the oldest entries until the rest fit. Other files in the folder are left alone."""
        entries = []
        for entry in os.scandir(self.folder):
            with contextlib.suppress(OSError):  # another process has just dropped it
                if _ENTRY.fullmatch(entry.name):
                    entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > self.max_bytes:
                Path(path).unlink(missing_ok=True)


def _checksum(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()


_cache: Cache | None = None


def current_cache() -> Cache | None:
    return _cache


def use_cache(folder: str | os.PathLike[str] | None = None, *, max_mib: float = 1024) -> None:
    """Keep compiled programs on disk, so that later processes start at once, as the command does.

    The files hold code. So a folder that is not yours, or that others can write to, gets a warning
    and is not used. What runs under your own `jit`, or holds a function of your own, is not kept:
    JAX's compilation cache serves that.

    Args:
        folder: Where to keep them, or "off". By default it is `JAXCRED_CACHE` if that is set, and
            otherwise the user's cache folder.
        max_mib: The size above which the programs that were used longest ago are dropped.
    """
    global _cache
    if not (isinstance(max_mib, int | float) and 0 < max_mib < 2**40):
        raise InputError(f"is {max_mib!r}. Give a positive size in MiB.", key="max_mib")
    folder = folder or os.environ.get("JAXCRED_CACHE") or platformdirs.user_cache_dir("jaxcred")
    _cache = None
    if folder == "off":
        return
    cache = Cache(Path(folder).absolute(), int(max_mib * 2**20))
    _environment()  # before anyone can edit the source that is running
    try:
        cache.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        fault = _why_unsafe(cache.folder.stat())
    except OSError:  # a folder that cannot be made costs only time
        return
    if fault:
        warnings.warn(
            f"The cache {cache.folder} is not used, since {fault} and its files run as code. Make "
            "it yours alone (chmod 700), or name another folder in JAXCRED_CACHE.",
            JaxcredWarning,
            stacklevel=2,
        )
        return
    _cache = cache
    with contextlib.suppress(OSError):
        cache.trim()


def _why_unsafe(status: os.stat_result) -> str | None:
    """Why someone else could have written this file or folder. Windows has no such bits to read."""
    if sys.platform == "win32":
        return None
    if status.st_uid != os.geteuid():
        return "it belongs to another user"
    return "others can write to it" if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def name_of(label: str, description: object) -> str | None:
    """The name of a program's file, or None if its description holds a user's own code."""
    settings = {name: x for name, x in jax.config.values.items() if not _is_incidental(name)}
    device = jax.devices()[0]
    machine = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    content = io.BytesIO()
    pickler = _KnownCodePickler(content)
    pickler.fast = True  # equal values then give equal bytes, whether or not they are one object
    try:
        pickler.dump((description, repr(sorted(settings.items())), machine, _environment()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return f"{label}-{hashlib.sha256(content.getvalue()).hexdigest()}.program"


def _is_incidental(setting: str) -> bool:
    return "cache" in setting or "log" in setting.split("_")


class _KnownCodePickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        module = (value if is_code else type(value)).__module__
        if module.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(module)
        return NotImplemented


@functools.cache
def _environment() -> str:
    """A digest of jaxcred's source, of the libraries' versions and of the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = map(version, ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy"))
    digest.update(repr((*versions, sys.version, _processor())).encode())
    return digest.hexdigest()


def _processor() -> tuple[str, str, int | None]:
    """Machine code uses whatever instructions and cores the processor that compiled it has."""
    features = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((x for x in lines if x.startswith(("flags", "Features"))), features)
    return platform.machine(), features, os.cpu_count()
