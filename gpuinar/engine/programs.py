"""Traced kernels on disk.

JAX's cache spares a later process the compiling of a kernel but not its tracing, which then takes most of a
short run. JAX is imported on use, so that the command can choose the directory without waiting for it.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from gpuinar._version import __version__

_Kind = TypeVar("_Kind", bound=type)
_DIGEST_BYTES = hashlib.sha256().digest_size
_directory: Path | None = None


@contextmanager
def kept_in(directory: Path | None) -> Iterator[None]:
    """Read and write traced kernels in ``directory``, which must be as private as JAX's own cache."""
    global _directory
    before, _directory = _directory, directory
    try:
        yield
    finally:
        _directory = before


def kernel_output(kind: _Kind) -> _Kind:
    """Mark a NamedTuple that a kernel returns, so that the kernel can be stored."""
    from jax import export

    export.register_namedtuple_serialization(kind, serialized_name=f"{kind.__module__}.{kind.__name__}")
    return kind


def remembered(function: Callable[..., Any], kernel: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """``function``, for use under ``jax.jit``, traced once for all processes. ``kernel`` identifies it."""
    import jax

    def call(*arguments: Any) -> Any:
        if _directory is None:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        identity = (_name(kernel), platform, structure, shapes, jax.__version__, jax.config.values, _source())
        path = _directory / f"{hashlib.sha256(repr(identity).encode()).hexdigest()}-program"
        program = _read(path)
        if program is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            # Left alone, JAX exports for its default backend, which on a GPU host is not the CPU.
            platforms = ["cpu"] if platform == "cpu" else None
            program = jax.export.export(flat, platforms=platforms)(*shapes).serialize()
            with suppress(OSError):  # JAX's cache shares the directory, and warns if it cannot be written.
                path.write_bytes(hashlib.sha256(program).digest() + program)
        return jax.export.deserialize(program).call(*leaves)

    return call


def _read(path: Path) -> bytearray | None:
    """``None`` for a file that is absent, damaged or still being written."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return bytearray(program) if hashlib.sha256(program).digest() == digest else None


def _name(kernel: Callable[..., Any]) -> tuple[Any, ...]:
    function = getattr(kernel, "func", kernel)
    return function.__module__, function.__qualname__, getattr(kernel, "keywords", None)


@cache
def _source() -> str:
    """A digest of the package, so that an edited or upgraded one never runs an old program."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
