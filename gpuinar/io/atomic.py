"""Writes a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path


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
