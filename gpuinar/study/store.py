"""A study on disk: ``study.json``, with its design, and a file for each finished chunk."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Self

from gpuinar.common import DataError, GpuinarWarning, OptionError, write_atomically
from gpuinar.model.options.genetic import RELEASED_OPERATORS, GASettings
from gpuinar.study.chunks import Chunk, Run
from gpuinar.study.design import (
    Design,
    Label,
    Method,
    Pinned,
    checked_design,
    from_plain,
    pin,
    pin_released,
    to_plain,
)

FORMAT = "gpuinar-study"
VERSION = 5


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=asdict).encode()).hexdigest()


def sealed(content: dict[str, Any]) -> dict[str, Any]:
    return content | {"checksum": digest(content)}


def check_seal(stored: dict[str, Any]) -> None:
    if stored.get("checksum") != digest({key: stored[key] for key in stored.keys() - {"checksum"}}):
        raise ValueError("it does not match its checksum")


@dataclass(frozen=True)
class Manifest:
    """The content of ``study.json``.

    Attributes:
        given: The design as the user gave it.
        pinned: Its methods, by name.
        keys: For each cell, in the order of their numbers, the digest of its definition that its chunks
            carry. A study that grows adds to the end.
        earlier_chunks: The digests of the chunks that format 1 wrote, which have no checksum of their own.
        version: The format that it was read in.
    """

    given: Design
    pinned: dict[str, Pinned] = field(default_factory=dict)
    keys: dict[Label, str] = field(default_factory=dict)
    earlier_chunks: dict[str, str] = field(default_factory=dict)
    version: int = VERSION

    @classmethod
    def read(cls, stored: dict[str, Any]) -> Self:
        if stored["version"] == 1:
            settings = stored["settings"] | {"method": list(map(_as_given, stored["settings"]["method"]))}
            given = checked_design(**from_plain(settings))
            keys = dict.fromkeys((cell.label for cell in given.cells()), digest(stored["settings"]))
            released = {method.name: pin_released(method) for method in given.methods}
            return cls(given, released, keys, version=1)
        check_seal(stored)
        given = checked_design(**from_plain(stored["settings"]))
        pinned = {method.name: pin(method, stored["resolved"][method.name]) for method in given.methods}
        keys = {(cell["scenario"], cell["n"], cell["method"]): cell["key"] for cell in stored["cells"]}
        return cls(given, pinned, keys, stored["earlier_chunks"], stored["version"])

    def text(self) -> str:
        content = {
            "format": FORMAT,
            "version": VERSION,
            "settings": to_plain(self.given),
            "resolved": {name: method.resolved for name, method in self.pinned.items()},
            "cells": [
                {"scenario": s, "n": n, "method": m, "key": key} for (s, n, m), key in self.keys.items()
            ],
            "earlier_chunks": self.earlier_chunks,
        }
        return json.dumps(sealed(content), indent=1, default=asdict)

    def design(self) -> Design:
        return replace(self.given, methods=tuple(method.method() for method in self.pinned.values()))

    def conflicts(self, asked: Design) -> list[str]:
        """Why ``asked`` is neither this study nor a larger one that holds it."""
        old, methods = self.given, {method.name: method for method in asked.methods}
        scenarios = {scenario.name: scenario for scenario in asked.scenarios}
        differences = [f"seed {old.seed}, not {asked.seed}"] * (old.seed != asked.seed)
        lists: dict[str, tuple[list[Any], list[Any]]] = {
            "scenarios": ([scenario.name for scenario in old.scenarios], list(scenarios)),
            "sizes": (list(old.sizes), list(asked.sizes)),
            "methods": (list(self.pinned), list(methods)),
        }
        differences += [f"{name} {had}, not {has}" for name, (had, has) in lists.items() if {*had} - {*has}]
        if changed := [s.name for s in old.scenarios if scenarios.get(s.name, s) != s]:
            differences.append(f"its scenarios are defined differently ({', '.join(changed)})")
        shared = [(m, methods[m.name]) for m in old.methods if m.name in methods]
        if changed := [new.name for _, new in shared if not self.pinned[new.name].accepts(new)]:
            differences.append(f"its methods are defined differently ({', '.join(changed)})")
        for method, new in shared:
            had = method.replicates or old.replicates
            has = new.replicates or asked.replicates
            differences += [f"replicates {had}, not {has}, for {method.name!r}"] * (has < had)
        return differences

    def grown_to(self, asked: Design) -> Self:
        """With the cells and replicates that ``asked`` adds. It must have no conflicts."""
        pinned = {}
        for new in asked.methods:
            old = self.pinned.get(new.name) or pin(new)
            method = Method(new.name, replicates=new.replicates, **old.given.options)
            pinned[new.name] = old._replace(given=method)
        keys = dict(self.keys)
        for cell in asked.cells():
            if cell.label not in keys:
                definition = [cell.scenario, cell.n, pinned[cell.method.name].resolved, asked.seed]
                keys[cell.label] = digest(definition)
        given = replace(asked, methods=tuple(method.given for method in pinned.values()))
        return replace(self, given=given, pinned=pinned, keys=keys)


def _as_given(method: dict[str, Any]) -> dict[str, Any]:
    """A method of format 1, which spelled out the GA's defaults of its day, without them."""
    if not method.get("ga"):
        return method
    defaults = vars(GASettings(**RELEASED_OPERATORS))
    return method | {"ga": {name: v for name, v in method["ga"].items() if v not in (None, defaults[name])}}


SETTINGS_FILE = "study.json"

Runs = dict[Label, dict[int, Run]]


class _DamageError(DataError):
    """A file is not as it was written."""


class Store:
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
                raise DataError(f"{path} has format {stored['version']}, from a newer gpuinar. Upgrade.")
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
        keys, label = self.manifest.keys, chunk.cell.label
        number = list(keys).index(label)
        stored = sealed({"study": keys[label], "cell": number, "runs": list(map(vars, runs))})
        path = self.directory / "chunks" / f"{number:04d}-{chunk.replicates.start:06d}.json"
        with _writing(self.directory):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, json.dumps(stored, allow_nan=False))

    def runs(self) -> Runs:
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
                    is_listed = self.manifest.earlier_chunks.get(path.name) == digest(stored)
                    is_earlier = "checksum" not in stored and (self.manifest.version == 1 or is_listed)
                    if not is_earlier:
                        check_seal(stored)
                    label, key = cells[stored["cell"]]
                    if stored["study"] != key:
                        raise DataError(
                            f"{path} was made with other settings than {SETTINGS_FILE} holds. Move it away."
                        )
                    runs[label] |= {r["replicate"]: _checked_run(r, sizes[label]) for r in stored["runs"]}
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
    if run.error is None and not all(isinstance(point, int) for point in run.change_points):
        raise ValueError("a change point is missing")
    if run.error is None and (run.estimates or run.mdl is not None):
        lengths = list(map(len, run.estimates))
        if lengths != list(map(len, run.standard_errors)) or len(lengths) != len(run.change_points) + 1:
            raise ValueError("segments do not match")
        numbers = [run.mdl, run.dispersion, run.annealing_wins, *chain(*run.estimates)]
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
