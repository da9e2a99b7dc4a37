"""A user's function as a method of a study: how it is named, found, recognised and called."""

import hashlib
import inspect
import pkgutil
import re
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from gpuinar.common import OptionError, pd, whole_number
from gpuinar.results.answers import Failure
from gpuinar.results.result import Result
from gpuinar.study.simulation.scenarios import Scenario

_FREQUENCIES = {4: "QS", 12: "MS", 24: "h", 52: "W-MON", 168: "h"}  # by a season's period; otherwise daily


def reference_to(function: Any) -> str:
    """Its module and name, which are all that a stored study keeps of it, beside its fingerprint."""
    if isinstance(function, str) and re.fullmatch(r"[\w.]+:[\w.<>]+", function):
        return function
    if not callable(function):
        raise OptionError(f"function must be callable, or 'package.module:function', not {function!r}.")
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


def imported(reference: str) -> Any:
    try:
        return pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise OptionError(f"Cannot import {reference} ({error}). Put its folder on PYTHONPATH.") from None


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of its code, its defaults, and the constants and helpers of its own module that it uses."""
    module = getattr(getattr(function, "func", function), "__module__", None)
    return hashlib.sha256("\n".join(_definition(function, module, set())).encode()).hexdigest()


def _definition(value: Any, module: str | None, seen: set[Any]) -> Iterator[str]:
    parts: Any = ()
    if isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, FunctionType) and value.__module__ == module and value not in seen:
        seen.add(value)
        used = inspect.getclosurevars(value)
        named = {**used.globals, **used.nonlocals, **(value.__kwdefaults__ or {})}
        parts = value.__code__, value.__defaults__, *sorted(named.items())
    elif isinstance(value, partial):
        parts = value.func, value.args, *sorted(value.keywords.items())
    elif isinstance(value, tuple | frozenset):
        parts = value if isinstance(value, tuple) else sorted(map(repr, value))
    elif not isinstance(value, list | dict | set | ModuleType):  # These hold state, or name a place on disk.
        yield re.sub(r" at 0x\w+", "", repr(value))
    for part in parts:
        yield from _definition(part, module, seen)


def dates_for(scenario: Scenario, n: int) -> Any:
    """A calendar that suits the scenario's shortest season."""
    period = min((season.period for season in scenario.seasons), default=7)
    return pd.date_range("2001-01-01", periods=n, freq=_FREQUENCIES.get(round(period), "D"), unit="s")


def detect(function: Any, counts: np.ndarray, offered: dict[str, Any], options: dict[str, Any]) -> list[Any]:
    """For each row, a ``Result``, change points or a ``Failure``. It gets what it names of ``offered``."""
    own = {name: value for name, value in options.items() if name not in ("function", "fingerprint", "batch")}
    own |= {name: offered[name]() for name in inspect.signature(function).parameters if name in offered}
    outcomes: list[Any] = []
    for part in [counts] if options["batch"] else counts[:, None]:
        try:
            answers = list(function(part, **own)) if options["batch"] else [function(part[0], **own)]
            if len(answers) != len(part):
                raise OptionError(f"It gave {len(answers)} answers for {len(part)} series.")
            outcomes += [_checked(answer, counts.shape[1]) for answer in answers]
        except Exception as error:  # Whatever a user's code raises must not end the study.
            outcomes += [Failure(None, f"{type(error).__name__}: {error}")] * len(part)
    return outcomes


def _checked(answer: Any, n: int) -> Any:
    """Many libraries list the series' ends among its changes."""
    if isinstance(answer, Result | Failure):
        return answer
    points = {whole_number("A change point", int(at) if at % 1 == 0 else at, 0, n) for at in answer}
    return sorted(points - {0, n})
