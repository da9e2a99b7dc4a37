"""The exceptions and the warning that gpuinar raises, and the checks of single arguments that raise them."""

import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any


class GpuinarError(ValueError):
    """Base of every error that a user can mend. The message names the cause and the remedy."""


class DataError(GpuinarError):
    """The counts, or the file that holds them, cannot be used as they are."""


class OptionError(GpuinarError):
    """An option is impossible, alone or for this series."""


class GpuinarWarning(UserWarning):
    """The call succeeded, but its answer may mislead."""


def whole_number(name: str, value: Any, lowest: int, highest: float = math.inf) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not lowest <= int(value) <= highest:
        allowed = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise OptionError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def is_number(value: Any, lowest: float, highest: float) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and lowest <= float(value) <= highest


def number(name: str, value: Any, lowest: float, highest: float, allowed: str = "") -> float:
    if not is_number(value, lowest, highest):
        allowed = allowed or f"a number from {lowest:g} to {highest:g}"
        raise OptionError(f"{name} must be {allowed}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def matching(patterns: Iterable[str], known: Iterable[Hashable]) -> tuple[list[Hashable], list[str]]:
    """The names that are picked, and the patterns that pick none. ``*`` stands for any text."""
    known, picked, unknown = list(known), [], []
    for pattern in patterns:
        matches = [name for name in known if str(name) == pattern]
        matches = matches or [name for name in known if "*" in pattern and fnmatchcase(str(name), pattern)]
        picked += matches
        if not matches:
            unknown.append(pattern)
    return list(dict.fromkeys(picked)), unknown
