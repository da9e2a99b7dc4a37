"""The private directory in which compiled kernels outlast a process.

Nothing here imports JAX, so that the command can report a mistake without waiting for it.
"""

import hashlib
import os
import stat
import sys
import textwrap
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gpuinar.common import GpuinarWarning, OptionError, write_atomically

_DEFAULT_MEGABYTES = 500
_DIGEST_BYTES = hashlib.sha256().digest_size
# Our entries and their drafts. Nothing else in the directory is ever removed.
_HEX = "[0-9a-f]"
_PATTERNS = (f"{_HEX * 64}.kernel", f".{_HEX * 50}.*.tmp")
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_BEGUN = time.time()
_reported: set[tuple[Path, str]] = set()


class Cache(NamedTuple):
    """Entries by key. No failure of the disk is an error: the caller compiles instead."""

    directory: Path
    limit: int  # bytes

    def read(self, key: str) -> bytes | None:
        """The entry, or ``None`` if it is absent. A damaged one is removed."""
        path = self._path(key)
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            self.report_failure("loaded", error)
            return None
        digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != _digest(key, packed):
            self.report_failure("loaded", "its file was damaged, and has been removed")
            self.remove(key)
            return None
        with suppress(OSError):
            path.touch()
        return zlib.decompress(packed)

    def write(self, key: str, entry: bytes) -> None:
        packed = zlib.compress(entry, 1)
        if _DIGEST_BYTES + len(packed) > self.limit:
            return self._warn_of_limit()
        try:
            write_atomically(self._path(key), _digest(key, packed) + packed)
        except OSError as error:
            remedy = "Mend that, or set GPUINAR_CACHE_DIR to another directory"
            self._warn(str(error.strerror).lower(), remedy)

    def trim(self) -> None:
        """Drop the least recently used entries beyond the limit. Warn if even those in use have no room."""
        total, was_in_use = 0, False
        for path, size in self.entries():
            total += size
            if total > self.limit:
                with suppress(OSError):
                    was_in_use |= path.stat().st_mtime > _BEGUN
                    path.unlink()
        if was_in_use:
            self._warn_of_limit()

    def report_failure(self, action: str, cause: Exception | str) -> None:
        """Warn that a kernel could not be "stored" or "loaded". Later failures of that kind are not told."""
        if (self.directory, action) not in _reported:
            _reported.add((self.directory, action))
            reason = textwrap.shorten(str(cause), 300).rstrip(".") or type(cause).__name__
            _warn_once(
                f"A compiled kernel could not be {action} in the cache in {self.directory}, so it is "
                f"compiled afresh: {reason}. Answers are not affected. If this recurs, empty that directory"
            )

    def _warn_of_limit(self) -> None:
        if self.limit:
            self._warn(f"it is full at {self.limit / 1e6:g} MB", "Raise GPUINAR_CACHE_MB")

    def _warn(self, problem: str, remedy: str) -> None:
        _warn_once(
            f"The compilation cache in {self.directory} cannot keep every kernel, so later runs will start "
            f"slowly: {problem}. {remedy}"
        )

    def remove(self, key: str) -> None:
        with suppress(OSError):
            self._path(key).unlink()

    def entries(self) -> list[tuple[Path, int]]:
        """The files and their sizes, the most recently used first."""
        files = []
        for pattern in _PATTERNS:
            for path in self.directory.glob(pattern):
                with suppress(OSError):  # Another process may be clearing too.
                    status = path.stat()
                    files.append((status.st_mtime_ns, path, status.st_size))
        return [(path, size) for _, path, size in sorted(files, reverse=True)]

    def description(self) -> str:
        used = sum(size for _, size in self.entries())
        return f"{self.directory}, {used / 1e6:.1f} of {self.limit / 1e6:.0f} MB"

    def _path(self, key: str) -> Path:
        return self.directory / f"{key}.kernel"


def _digest(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def current_cache() -> Cache | None:
    if switched_off():
        return None
    limit = _limit()
    if theirs := _jax_directory():
        # The user has said where compiled code belongs. If ours cannot go there, JAX's own cache still works.
        directory = None if "://" in theirs else _private(Path(theirs) / "gpuinar")[0]
    elif (wanted := _our_directory()) is None:
        _warn_once(
            "Not using the compilation cache: platformdirs, which finds its place, is not installed. "
            "Install that, or set GPUINAR_CACHE_DIR to a directory of your own"
        )
        return None
    else:
        directory, problem = _private(wanted)
        if directory is None:
            _warn_once(
                f"Not using the compilation cache in {wanted}: {problem}. Set GPUINAR_CACHE_DIR to a "
                "directory of your own with mode 0700, inside folders that only you can write to"
            )
    return None if directory is None else Cache(directory, limit)


def switched_off() -> bool:
    if os.environ.get("GPUINAR_NO_CACHE", "").lower() not in ("", "0", "false", "no"):
        return True
    return "jax" in sys.modules and not sys.modules["jax"].config.jax_enable_compilation_cache


@contextmanager
def command_cache(*, enabled: bool) -> Iterator[None]:
    """For the command, whose off switch also reaches its workers and a JAX cache that the user has set up."""
    if enabled and not switched_off():
        yield
        return
    variables = {"GPUINAR_NO_CACHE": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


def _jax_directory() -> str | None:
    if "jax" in sys.modules:
        return str(sys.modules["jax"].config.jax_compilation_cache_dir or "")
    return os.environ.get("JAX_COMPILATION_CACHE_DIR")


def _our_directory() -> Path | None:
    if chosen := os.environ.get("GPUINAR_CACHE_DIR"):
        return Path(os.path.expanduser(chosen))
    try:
        from platformdirs import user_cache_path
    except ImportError:  # A checkout may be run without being installed.
        return None
    return user_cache_path("gpuinar", appauthor=False)


def _limit() -> int:
    text = os.environ.get("GPUINAR_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().isdecimal():
        raise OptionError(f"GPUINAR_CACHE_MB must be a whole number of megabytes, such as 500, not {text!r}.")
    return int(text) * 10**6


@cache
def _warn_once(message: str) -> None:
    advice = "or turn the cache off with GPUINAR_NO_CACHE=1 or --no-cache"
    warnings.warn(f"{message}, {advice}.", GpuinarWarning, stacklevel=2)


def _private(directory: Path) -> tuple[Path | None, str | None]:
    """The directory, made if need be, or else why it cannot be used."""
    try:
        directory = Path(os.path.realpath(directory))
        for folder in (*reversed(directory.parents), directory):
            if not folder.is_dir():
                folder.mkdir(mode=0o700, exist_ok=True)
        problem = _exposure(directory)
        if not problem and not os.access(directory, os.W_OK) and not os.listdir(directory):
            problem = "it is empty and read-only"
    except OSError as error:
        problem = str(error.strerror).lower()
    return (None, problem) if problem else (directory, None)


def _exposure(directory: Path) -> str | None:
    """Whoever can write to the cache, or to a folder above it, can run code in this process."""
    if not hasattr(os, "getuid"):
        return None  # Windows has no such modes, and keeps a user's profile private.
    # In a container, the system's own folders may show under another number than root's.
    trusted = (os.getuid(), 0, os.stat("/").st_uid)
    status = directory.stat()
    if status.st_uid not in trusted:
        return "it belongs to another user"
    if status.st_mode & _OTHERS_WRITE:
        return "others can write to it"
    for parent in directory.parents:
        status = parent.stat()
        if status.st_uid not in trusted:
            return f"others can replace it, because {parent} belongs to another user"
        if status.st_mode & _OTHERS_WRITE and not status.st_mode & stat.S_ISVTX:
            return f"others can replace it, because they can write to {parent}"
    return None
