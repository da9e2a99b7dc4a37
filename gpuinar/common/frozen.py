"""The base of every immutable result."""

from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np


@cache
def _array_fields(cls: Any) -> tuple[str, ...]:
    return tuple(field.name for field in fields(cls) if "ndarray" in str(field.type))


class Frozen:
    """Makes a frozen dataclass's arrays read-only too, and keeps them so through pickling."""

    def __post_init__(self) -> None:
        values = self.__dict__
        for name in _array_fields(type(self)):  # type: ignore[arg-type]
            if name in values and isinstance(values[name], np.ndarray):
                values[name] = values[name].copy()
                values[name].flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()
