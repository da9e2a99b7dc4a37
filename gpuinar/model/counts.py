"""What may be passed as counts."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from gpuinar.common import DataError
from gpuinar.model.criterion import MIN_SPANS

MAX_LENGTH = 10_000_000
# Above this, float64 no longer separates neighbouring segmentations by their MDL.
MAX_COUNT = 10**12


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iufb":
        return values.astype(np.float64)
    for position, value in enumerate(values):
        is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, np.timedelta64)
        if not is_number and value is not None and type(value).__name__ != "NAType":
            shown = value.item() if isinstance(value, np.str_ | np.bytes_) else value
            raise DataError(
                f"The value at position {position} is {shown!r}, not a number. "
                "Pass numbers, with NaN or None for a missing count; read files with gpuinar.read_counts."
            )
    floats = [min(v, 1e308) if isinstance(v, numbers.Real | Decimal) else np.nan for v in values]
    return np.array(floats, float)


def _as_vector(counts: Any) -> np.ndarray:
    if np.ma.isMaskedArray(counts):
        counts = np.ma.filled(counts.astype(object), np.nan)
    try:
        values = np.asarray(counts)
    except ValueError:
        raise DataError("The counts are nested sequences. Pass one series, or use fit_many.") from None
    if values.ndim == 0:
        raise DataError(
            f"The counts must be a list, an array or a pandas Series, not {type(counts).__name__}. "
            "To read a file, use gpuinar.read_counts."
        )
    if values.ndim > 1:
        raise DataError(
            f"The counts must be one-dimensional, but have shape {values.shape}. "
            "Pass one column, or use fit_many for several series."
        )
    if values.size > MAX_LENGTH:
        raise DataError(
            f"The series has {values.size:,} values; the limit is {MAX_LENGTH:,}. "
            "Sum it over longer periods, or fit it in parts."
        )
    # NumPy turns every item of a mixed list into text, which would hide the first offender.
    return np.asarray(counts, dtype=object) if values.dtype.kind in "USc" else values


def _fault(value: float) -> str:
    if np.isinf(value):
        return "is infinite. Use NaN for a count that is missing"
    if value < 0:
        return "is negative. Counts start at zero: correct it, or use NaN to mark it missing"
    if value > MAX_COUNT:
        return f"is above the limit of {MAX_COUNT:.0e}. Count in larger units"
    return "is not a whole number. Pass the counts, not rates or averages"


def validate_counts(counts: Any) -> np.ndarray:
    values = _as_numbers(_as_vector(counts))
    if values.size == 0:
        raise DataError(f"The series is empty. Pass at least {MIN_SPANS[0]} counts.")
    for position in ((values < 0) | (values > MAX_COUNT) | (values > np.floor(values))).nonzero()[0][:1]:
        value = values[position]
        raise DataError(f"The value at position {position}, {value:.15g}, {_fault(value)}.")
    values.flags.writeable = False
    return values


def share_of_trials(counts: np.ndarray, exposure: np.ndarray) -> float:
    """The counts' share of a whole exposure, if it is large and they never exceed it. Otherwise 0."""
    is_seen = counts >= 0
    share = counts[is_seen].sum() / exposure[is_seen].sum()
    is_bounded = np.all((counts <= exposure)[is_seen] & (exposure[is_seen] % 1 == 0))
    return float(share) if is_bounded and share >= 0.25 else 0.0
