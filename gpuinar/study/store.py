"""A study on disk: its settings, and a file for each finished chunk, each written whole or not at all."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from gpuinar.common.errors import DataError, GpuinarWarning, OptionError
from gpuinar.common.files import write_atomically
from gpuinar.study.chunks import Chunk, Run
from gpuinar.study.design import Design, Label
from gpuinar.study.manifest import FORMAT, VERSION, Manifest, check_seal, digest, sealed

SETTINGS_FILE = "study.json"

Runs = dict[Label, dict[int, Run]]


class _DamageError(DataError):
    """A file is not as it was written."""


class Store:
    """An existing study directory."""

    def __init__(self, directory: str | PathLike[str]) -> None:
        self.directory = Path(directory).expanduser()
        path = self.directory / SETTINGS_FILE
        if not path.is_file():
            raise DataError(
                f"{directory} holds no study, so there is nothing to resume or open: it has no "
                f"{SETTINGS_FILE}. Check the path."
            )
        with _reading(path, "Restore it from a copy, or start again in another directory."):
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT or not stored["version"] >= 1:
                raise ValueError("another format")
            if stored["version"] > VERSION:
                raise DataError(
                    f"{path} has format version {stored['version']}, from a newer gpuinar. Upgrade."
                )
            self.manifest = Manifest.read(stored)

    @classmethod
    def resume(cls, directory: str | PathLike[str], design: Design) -> tuple["Store", Runs]:
        """The directory's study, begun or grown to have this design, and its runs, less any damaged ones."""
        folder = Path(directory).expanduser()
        if not (folder / SETTINGS_FILE).exists():
            _create(folder, Manifest(design).grown_to(design))
        store = cls(folder)
        if conflicts := store.manifest.conflicts(design):
            raise OptionError(
                f"{directory} holds a study with other settings: {'; '.join(conflicts)}. It can gain "
                "replicates, methods, sizes and scenarios, but must keep those it has. For another study, "
                "choose another directory."
            )
        runs, digests = store._read_chunks(set_aside=True)
        grown = store.manifest.grown_to(design)
        is_unfinished = sum(map(len, runs.values())) < design.fits
        if grown.version < VERSION and (is_unfinished or grown != store.manifest):
            grown = replace(grown, version=VERSION, earlier_chunks=digests)
        if grown != store.manifest:
            with _writing(folder):
                write_atomically(folder / SETTINGS_FILE, grown.text())
            store.manifest = grown
        return store, runs

    def save(self, chunk: Chunk, runs: list[Run]) -> None:
        """Keep a finished chunk."""
        keys, label = self.manifest.keys, chunk.cell.label
        number = list(keys).index(label)
        stored = sealed({"study": keys[label], "cell": number, "runs": list(map(vars, runs))})
        path = self.directory / "chunks" / f"{number:04d}-{chunk.replicates.start:06d}.json"
        with _writing(self.directory):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, json.dumps(stored, allow_nan=False))

    def runs(self) -> Runs:
        """Everything finished so far, by cell and replicate."""
        return self._read_chunks(set_aside=False)[0]

    def _read_chunks(self, *, set_aside: bool) -> tuple[Runs, dict[str, str]]:
        """The runs, and the digest of each sound chunk that has no checksum."""
        sizes = {cell.label: cell.replicates for cell in self.manifest.given.cells()}
        cells = dict(enumerate(self.manifest.keys.items()))
        runs: Runs = {label: {} for label in sizes}
        digests = {}
        for path in sorted((self.directory / "chunks").glob("[0-9]*.json")):
            try:
                with _reading(path, "Run the study again, which fits that chunk afresh."):
                    stored = json.loads(path.read_bytes())
                    is_earlier = "checksum" not in stored and self._is_earlier(path.name, stored)
                    if not is_earlier:
                        check_seal(stored)
                    label, key = cells[stored["cell"]]
                    if stored["study"] != key:
                        raise DataError(
                            f"{path} was made with other settings than {SETTINGS_FILE} holds. Move it away."
                        )
                    runs[label] |= {
                        run["replicate"]: _checked_run(run, sizes[label]) for run in stored["runs"]
                    }
                    if is_earlier:
                        digests[path.name] = digest(stored)
            except _DamageError:
                if not set_aside:
                    raise
                with _writing(self.directory):
                    kept = path.replace(path.with_suffix(".damaged"))
                message = f"{path} is damaged, and will be fitted again. It is kept as {kept.name}."
                warnings.warn(message, GpuinarWarning, stacklevel=5)
        return runs, digests

    def _is_earlier(self, name: str, stored: dict[str, Any]) -> bool:
        return self.manifest.version == 1 or self.manifest.earlier_chunks.get(name) == digest(stored)


def _create(folder: Path, manifest: Manifest) -> None:
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # A hidden file may be the draft of a write that was killed.
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise OptionError(f"{folder} holds other files and no study. Choose a new or empty directory.")
        write_atomically(folder / SETTINGS_FILE, manifest.text())


def _checked_run(stored: dict[str, Any], replicates: int) -> Run:
    run = Run(**stored)
    if run.replicate not in range(replicates):
        raise ValueError("no such replicate")
    if run.error is None:
        lengths = list(map(len, run.estimates))
        if lengths != list(map(len, run.standard_errors)) or len(lengths) != len(run.change_points) + 1:
            raise ValueError("segments do not match")
        numbers = [run.mdl, run.dispersion, run.annealing_wins, *run.change_points, *chain(*run.estimates)]
        if not all(isinstance(number, int | float) for number in numbers):
            raise ValueError("a number is missing")
    return run


@contextmanager
def _reading(path: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise _DamageError(f"{path} is damaged or not part of a study ({error}). {remedy}") from None


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OptionError(
            f"Cannot save the study in {folder}: {error.strerror}. Mend that and run it again."
        ) from None
