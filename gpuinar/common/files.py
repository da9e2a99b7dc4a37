"""Reads a file of bounded size, and writes one whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

from gpuinar.common.errors import DataError

MAX_BYTES = 256 * 2**20


def read_path(path: str | os.PathLike[str], limit: int | None = None) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, limit)
            return read_bounded(file, limit)
    except FileNotFoundError:
        remedy = "Download it first." if "://" in os.fspath(path) else "Check the name and the folder."
        raise DataError(f"There is no such file. {remedy}") from None
    except OSError as error:
        raise DataError(f"It cannot be read: {error.strerror}.") from None


def check_size(size: int, limit: int | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise DataError(
            f"It is larger than the limit of {limit // 2**20} MB (uncompressed). "
            "Keep only the columns you need, or load it with pandas and pass the counts to gpuinar.fit."
        )


def read_bounded(file: IO[Any], limit: int | None = None) -> Any:
    try:
        content = file.read((limit or MAX_BYTES) + 1)
    except UnicodeError as error:
        raise DataError(f"It was opened with the wrong encoding ({error}). Pass its path instead.") from None
    check_size(len(content), limit)
    return content


def write_atomically(path: str | os.PathLike[str], data: bytes | str) -> None:
    """Replace ``path`` by ``data`` (text as UTF-8), so that a crash leaves the old file or the new one.

    A link is followed and an existing file keeps its permissions. A failure raises ``OSError``.
    """
    content = data.encode("utf-8") if isinstance(data, str) else data
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        # Renaming over a pipe or a device would destroy it; a directory raises the usual error here.
        target.write_bytes(content)
        return
    try:
        _replace(target.resolve(), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
