"""A study on disk: its settings, and a file for each finished chunk, each written whole or not at all."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from gpuinar.errors import DataError, OptionError
from gpuinar.files import write_atomically
from gpuinar.study.chunks import Chunk, Run
from gpuinar.study.design import Cell, Design, checked_design
from gpuinar.study.settings import from_plain, to_plain

FORMAT = "gpuinar-study"
VERSION = 1
SETTINGS_FILE = "study.json"

Runs = dict[Cell, dict[int, Run]]


class Store:
    """An existing study directory."""

    def __init__(self, directory: str | PathLike[str]) -> None:
        self.directory = Path(directory).expanduser()
        path = self.directory / SETTINGS_FILE
        if not path.is_file():
            raise DataError(f"{directory} holds no study: it has no {SETTINGS_FILE}. Check the path.")
        with _reading(path, "Restore it from a copy, or start again in another directory."):
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT or not stored["version"] >= 1:
                raise ValueError("another format")
            if stored["version"] > VERSION:
                raise DataError(
                    f"{path} has format version {stored['version']}, from a newer gpuinar. Upgrade."
                )
            self.design = checked_design(**from_plain(stored["settings"]))
        # Ties each chunk to these settings, against files copied between studies or settings edited by hand.
        self._fingerprint = hashlib.sha256(
            json.dumps(stored["settings"], sort_keys=True).encode()
        ).hexdigest()
        self._numbers = {cell: number for number, cell in enumerate(self.design.cells())}

    @classmethod
    def for_design(cls, directory: str | PathLike[str], design: Design) -> "Store":
        """The directory's study, which must have this design; or a new one if the directory is empty."""
        folder = Path(directory).expanduser()
        if not (folder / SETTINGS_FILE).exists():
            _create(folder, design)
        store = cls(folder)
        if store.design != design:
            raise OptionError(
                f"{directory} holds a study with other settings: {_differences(store.design, design)}. "
                "Resume it with its own settings, or choose another directory."
            )
        return store

    def save(self, chunk: Chunk, runs: list[Run]) -> None:
        """Keep a finished chunk."""
        number = self._numbers[chunk.cell]
        stored = {"study": self._fingerprint, "cell": number, "runs": [asdict(run) for run in runs]}
        path = self.directory / "chunks" / f"{number:04d}-{chunk.replicates.start:06d}.json"
        with _writing(self.directory):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, json.dumps(stored, allow_nan=False))

    def runs(self) -> Runs:
        """Everything finished so far, by cell and replicate."""
        cells = dict(enumerate(self.design.cells()))
        runs: Runs = {cell: {} for cell in cells.values()}
        for path in sorted((self.directory / "chunks").glob("[0-9]*.json")):
            with _reading(path, "Delete it and run the study again, which repeats that chunk."):
                stored = json.loads(path.read_bytes())
                if stored["study"] != self._fingerprint:
                    raise DataError(
                        f"{path} was made with other settings than {SETTINGS_FILE} holds. Move it away."
                    )
                cell = cells[stored["cell"]]
                runs[cell].update({run["replicate"]: _checked_run(run, cell) for run in stored["runs"]})
        return runs


def _create(folder: Path, design: Design) -> None:
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # A hidden file may be the draft of a write that was killed.
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise OptionError(f"{folder} holds other files and no study. Choose a new or empty directory.")
        stored = {"format": FORMAT, "version": VERSION, "settings": to_plain(design)}
        write_atomically(folder / SETTINGS_FILE, json.dumps(stored, indent=1))


def _checked_run(stored: dict[str, Any], cell: Cell) -> Run:
    run = Run(**stored)
    if run.replicate not in range(cell.replicates):
        raise ValueError("no such replicate")
    if run.error is None:
        lengths = list(map(len, run.estimates))
        if lengths != list(map(len, run.standard_errors)) or len(lengths) != len(run.change_points) + 1:
            raise ValueError("segments do not match")
        numbers = [run.mdl, run.dispersion, run.annealing_wins, *run.change_points, *chain(*run.estimates)]
        if not all(isinstance(number, int | float) for number in numbers):
            raise ValueError("a number is missing")
    return run


def _differences(stored: Design, asked: Design) -> str:
    def brief(value: Any) -> Any:
        return [getattr(item, "name", item) for item in value] if isinstance(value, tuple) else value

    return "; ".join(
        f"its {name} are defined differently"
        if brief(old) == brief(new)
        else f"{name} {brief(old)}, not {brief(new)}"
        for (name, old), new in zip(vars(stored).items(), vars(asked).values(), strict=True)
        if old != new
    )


@contextmanager
def _reading(path: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged or not part of a study ({error}). {remedy}") from None


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OptionError(
            f"Cannot save the study in {folder}: {error.strerror}. Mend that and run it again."
        ) from None
