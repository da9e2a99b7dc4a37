"""What ``study.json`` says: the design, its pinned methods, and which chunk files belong to which cell."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from gpuinar.options.genetic import RELEASED_OPERATORS, GASettings
from gpuinar.study.design import Design, Label, checked_design
from gpuinar.study.methods import Method
from gpuinar.study.pinning import Pinned, pin, pin_released
from gpuinar.study.settings import from_plain, to_plain

FORMAT = "gpuinar-study"
VERSION = 3


def digest(value: Any) -> str:
    """The SHA-256 of a JSON value, however its file is laid out."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=asdict).encode()).hexdigest()


def sealed(content: dict[str, Any]) -> dict[str, Any]:
    """The content with its checksum."""
    return content | {"checksum": digest(content)}


def check_seal(stored: dict[str, Any]) -> None:
    """Raise a ``ValueError`` unless the content is as it was written."""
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
        """From the JSON of any version up to ours."""
        if stored["version"] == 1:
            settings = stored["settings"] | {"method": list(map(_as_given, stored["settings"]["method"]))}
            given = checked_design(**from_plain(settings))
            keys = dict.fromkeys((cell.label for cell in given.cells()), digest(stored["settings"]))
            return cls(
                given, {method.name: pin_released(method) for method in given.methods}, keys, version=1
            )
        check_seal(stored)
        given = checked_design(**from_plain(stored["settings"]))
        pinned = {method.name: pin(method, stored["resolved"][method.name]) for method in given.methods}
        keys = {(cell["scenario"], cell["n"], cell["method"]): cell["key"] for cell in stored["cells"]}
        return cls(given, pinned, keys, stored["earlier_chunks"], stored["version"])

    def text(self) -> str:
        """As JSON of the current version."""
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
        """The design to fit."""
        return replace(self.given, methods=tuple(method.method() for method in self.pinned.values()))

    def conflicts(self, asked: Design) -> list[str]:
        """Why ``asked`` is neither this study nor a larger one that holds it."""
        old, methods = self.given, {method.name: method for method in asked.methods}
        scenarios = {scenario.name: scenario for scenario in asked.scenarios}
        found = [f"seed {old.seed}, not {asked.seed}"] * (old.seed != asked.seed)
        lists: dict[str, tuple[list[Any], list[Any]]] = {
            "scenarios": ([scenario.name for scenario in old.scenarios], list(scenarios)),
            "sizes": (list(old.sizes), list(asked.sizes)),
            "methods": (list(self.pinned), list(methods)),
        }
        found += [f"{name} {had}, not {has}" for name, (had, has) in lists.items() if set(had) - set(has)]
        if changed := [s.name for s in old.scenarios if scenarios.get(s.name, s) != s]:
            found.append(f"its scenarios are defined differently ({', '.join(changed)})")
        shared = [(m, methods[m.name]) for m in old.methods if m.name in methods]
        if changed := [new.name for _, new in shared if not self.pinned[new.name].accepts(new)]:
            found.append(f"its methods are defined differently ({', '.join(changed)})")
        for method, new in shared:
            had, has = method.replicates or old.replicates, new.replicates or asked.replicates
            found += [f"replicates {had}, not {has}, for {method.name!r}"] * (has < had)
        return found

    def grown_to(self, asked: Design) -> Self:
        """With the cells and replicates that ``asked`` adds. It must have no conflicts."""
        pinned = {}
        for new in asked.methods:
            old = self.pinned.get(new.name) or pin(new)
            pinned[new.name] = old._replace(
                given=Method(new.name, replicates=new.replicates, **old.given.options)
            )
        keys = dict(self.keys)
        for cell in asked.cells():
            if cell.label not in keys:
                keys[cell.label] = digest(
                    [cell.scenario, cell.n, pinned[cell.method.name].resolved, asked.seed]
                )
        given = replace(asked, methods=tuple(method.given for method in pinned.values()))
        return replace(self, given=given, pinned=pinned, keys=keys)


def _as_given(method: dict[str, Any]) -> dict[str, Any]:
    """A method of format 1, which spelled out the GA's defaults of its day, without them."""
    if not method.get("ga"):
        return method
    defaults = vars(GASettings(**RELEASED_OPERATORS))
    return method | {"ga": {name: v for name, v in method["ga"].items() if v not in (None, defaults[name])}}
