"""The base of every immutable result."""

from dataclasses import fields
from typing import Any

import numpy as np


class Frozen:
    """Makes a frozen dataclass's arrays read-only too, and keeps them so through pickling."""

    def __post_init__(self) -> None:
        values = self.__dict__
        for name in self.__dataclass_fields__:  # type: ignore[attr-defined]
            if isinstance(values.get(name), np.ndarray):
                values[name] = values[name].copy()
                values[name].flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()
