"""pandas and SciPy's special functions, imported when first used. A fit of a bare array needs neither."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # doctest and pickle look for these in every global.
            raise AttributeError(attribute)
        value = getattr(import_module(self._name), attribute)
        setattr(self, attribute, value)
        return value


if TYPE_CHECKING:
    import pandas as pd
    from scipy import special
else:
    pd = _LazyModule("pandas")
    special = _LazyModule("scipy.special")

__all__ = ["pd", "special"]
