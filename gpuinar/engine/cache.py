"""JAX's cache of compiled code, which spares every run but the first its compilation."""

import os
import stat
import sys
import warnings
from pathlib import Path

from gpuinar.errors import GpuinarWarning


def configure_cache(*, enabled: bool = True) -> Path | None:
    """Turn the cache on in a private directory, or off. What the user set for JAX is left as it is.

    Returns the directory, if it is ours and in use.
    """
    directory = None
    if not enabled or os.environ.get("GPUINAR_NO_CACHE", "").lower() not in ("", "0", "false", "no"):
        _set("jax_enable_compilation_cache", False)
        return None
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        directory = _private_directory()
        if directory is None:
            return None
        _set("jax_compilation_cache_dir", str(directory))
    # By default JAX keeps only slow compilations, and a fit is made of many quick ones.
    for name, value in (
        ("jax_persistent_cache_min_compile_time_secs", 0),
        ("jax_persistent_cache_min_entry_size_bytes", -1),
    ):
        if name.upper() not in os.environ:
            _set(name, value)
    return directory


def _set(name: str, value: object) -> None:
    # JAX reads the environment when imported, so a mistake in a file is reported without waiting for it.
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def _private_directory() -> Path | None:
    from platformdirs import user_cache_path

    chosen = os.environ.get("GPUINAR_CACHE_DIR")
    directory = Path(os.path.expanduser(chosen)) if chosen else user_cache_path("gpuinar", appauthor=False)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        directory = directory.resolve()
        problem = _exposure(directory) if os.access(directory, os.W_OK) else "it is read-only"
    except OSError as error:
        problem = str(error.strerror).lower()
    if problem is None:
        return directory
    warnings.warn(
        f"Not using the compilation cache in {directory}: {problem}. "
        "Set GPUINAR_CACHE_DIR to a directory of your own with mode 0700, or pass --no-cache.",
        GpuinarWarning,
        stacklevel=2,
    )
    return None


def _exposure(directory: Path) -> str | None:
    """Whoever can write to the cache can run code in this process."""
    if not hasattr(os, "getuid"):
        return None  # Windows has no such modes, and keeps a user's profile private.
    status = directory.stat()
    if status.st_uid != os.getuid():
        return "it belongs to another user"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "others can write to it"
    for parent in directory.parents:
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return f"others can replace it, because they can write to {parent}"
    return None
