"""Checks that the parts of scenarios and studies share."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from typing import Any, TypeVar

import numpy as np

from gpuinar.common.checks import is_number
from gpuinar.common.errors import OptionError

_Part = TypeVar("_Part")


def as_tuple(name: str, value: Any) -> tuple[Any, ...]:
    """The items of a list, or a single number or name as the only item."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str | numbers.Real):
        return (value,)
    if not isinstance(value, Iterable) or isinstance(value, dict | set):
        raise OptionError(f"{name} must be a list, not {value!r}.")
    return tuple(value)


def number(name: str, value: Any, lowest: float, highest: float) -> float:
    """``value`` as a float within the bounds."""
    if not is_number(value, lowest, highest):
        raise OptionError(f"{name} must be a number from {lowest:g} to {highest:g}, not {value!r}.")
    return float(value)


def number_list(name: str, values: Any, lowest: float, highest: float) -> tuple[float, ...]:
    """Floats within the bounds, from a list or any array. The error names the first offender."""
    items = as_tuple(name, np.asarray(values) if hasattr(values, "__array__") else values)
    return tuple(
        number(f"{name}[{place}]", int(item) if isinstance(item, bool) else item, lowest, highest)
        for place, item in enumerate(items)
    )


def check_keys(what: str, given: Mapping[str, Any], allowed: type | tuple[str, ...]) -> None:
    """Refuse any key that is not among ``allowed``, or not a field of that dataclass."""
    names = allowed if isinstance(allowed, tuple) else tuple(field.name for field in fields(allowed))
    for key in given:
        if key not in names:
            raise OptionError(f"{what} has no setting {key!r}. Choose from {', '.join(names)}.")


def require(table: Mapping[str, Any], *keys: str) -> None:
    """Refuse a table that lacks one of the keys."""
    for key in keys:
        if key not in table:
            raise OptionError(f"{key} is missing. Add it.")


def as_parts(name: str, value: Any, kind: type[_Part]) -> tuple[_Part, ...]:
    """Values of the dataclass ``kind``, from one or several, each given as itself or as a table."""
    parts = []
    for part in [value] if isinstance(value, kind | Mapping) else as_tuple(name, value):
        if isinstance(part, Mapping):
            check_keys(name, part, kind)
            require(part, *(field.name for field in fields(kind) if field.default is MISSING))  # type: ignore[arg-type]
            part = kind(**part)
        if not isinstance(part, kind):
            raise OptionError(f"{name} takes gpuinar.study.{kind.__name__} values or tables, not {part!r}.")
        parts.append(part)
    return tuple(parts)
