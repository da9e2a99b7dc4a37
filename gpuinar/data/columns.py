"""A user's exposure, covariates and seasons: checked, and aligned with the counts."""

import numbers
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from gpuinar.common import DataError, OptionError, listing, pd, plural, quote
from gpuinar.data.calendars.time_index import time_index
from gpuinar.model import Options, SeasonWaves, Source, Terms, tuning

MOST_COLUMNS = 64


def is_pandas(value: Any, kind: str) -> bool:
    """Whether ``value`` is of that pandas class. Whoever holds one has imported pandas; others need not."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def aligned(values: Any, what: str, labels: Sequence[Any], length: int) -> Any:
    """A pandas object's rows in the order of the first index of ``labels`` that it holds whole."""
    if not labels or not (is_pandas(values, "Series") or is_pandas(values, "DataFrame")):
        return values
    index, wanted = values.index, labels[0]
    is_numbered = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(length))
    if index.equals(wanted) or (is_numbered and wanted.dtype.kind not in "iu"):
        return values
    if index.has_duplicates:
        raise DataError(
            f"The index of {what} repeats {quote(index[index.duplicated()][0])}, so it cannot be aligned "
            "with the counts. Keep one row for each label."
        )
    rows = index.get_indexer(wanted)
    if (rows < 0).any() and (times := time_index(index)) is not None and not times.has_duplicates:
        rows = max([rows, *map(times.get_indexer, labels)], key=lambda places: np.sum(places >= 0))
    if (rows < 0).any():
        raise DataError(
            f"The index of {what} does not match the counts': it lacks {quote(wanted[np.argmax(rows < 0)])} "
            f"({np.sum(rows < 0):,} of {length:,} labels). Give it the same index, with NaN where it is "
            "unknown, or pass an array to match by position."
        )
    return values.iloc[rows]


def _vector(values: Any, what: str, length: int) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(object), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise DataError(f"{_capital(what)} must be one column of values, one for each count.")
    if len(array) != length:
        raise DataError(
            f"{_capital(what)} has {len(array):,} values, and {length:,} are needed: position "
            f"{min(len(array), length):,} is the first without a partner. Give one for each count."
        )
    # NumPy turns every item of a mixed list into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def _numbers(array: np.ndarray, what: str) -> np.ndarray:
    if array.dtype.kind not in "iufb":
        for position, value in enumerate(array):
            if not _is_missing(value) and not _is_numeric(value):
                raise DataError(
                    f"{_capital(what)} at position {position} is {quote(value)}, not a number. "
                    "Pass numbers, with NaN where one is unknown."
                )
        array = np.array([np.nan if _is_missing(value) else float(value) for value in array])
    array = array.astype(np.float64)
    for position in np.flatnonzero(np.abs(array) > 1e100)[:1]:
        raise DataError(
            f"{_capital(what)} at position {position} is {array[position]:g}, which is too large to use. "
            "Use NaN where a value is unknown."
        )
    return array


def exposure_column(exposure: Any, labels: Sequence[Any], length: int) -> np.ndarray:
    """Shape ``(length,)``: none negative, and NaN where it is unknown. One number serves every count."""
    if isinstance(exposure, str):
        raise OptionError(
            f"exposure={exposure!r} names a column, but the counts are not in a DataFrame. Pass the values."
        )
    exposure = aligned(exposure, "the exposure", labels, length)
    if _is_numeric(exposure) and not isinstance(exposure, bool):
        exposure = np.full(length, float(exposure))
    values = _numbers(_vector(exposure, "the exposure", length), "the exposure")
    for position in np.flatnonzero(values < 0)[:1]:
        raise DataError(
            f"The exposure at position {position}, {values[position]:g}, is negative. "
            "Correct it, or use NaN to mark it unknown."
        )
    return values


def _named_columns(covariates: Any, labels: Sequence[Any], length: int) -> list[tuple[str | None, Any]]:
    covariates = aligned(covariates, "the covariates", labels, length)
    if is_pandas(covariates, "DataFrame") or isinstance(covariates, Mapping):
        return [
            (str(name), aligned(column, f"covariate {quote(name)}", labels, length))
            for name, column in covariates.items()
        ]
    if is_pandas(covariates, "Series"):
        return [(None if covariates.name is None else str(covariates.name), covariates)]
    is_list = isinstance(covariates, list | tuple)
    are_names = is_list and 0 < len(covariates) != length and all(isinstance(v, str) for v in covariates)
    if isinstance(covariates, str) or are_names:
        raise OptionError(
            "covariates names columns, but the counts are not in a DataFrame. Pass a DataFrame or an array, "
            f"with one row for each of the {length:,} counts."
        )
    array = np.asarray(covariates, dtype=object if is_list else None)
    if np.ma.isMaskedArray(covariates):
        array = np.ma.filled(covariates.astype(object), np.nan)
    if array.ndim not in (1, 2):
        raise DataError("The covariates must be a DataFrame or an array, with one row for each count.")
    return [(None, column) for column in (array.T if array.ndim == 2 else [array])]


def _categories(column: Any, array: np.ndarray, what: str) -> tuple[str, ...] | None:
    """The categories that occur, or ``None`` for numbers. The first is the reference."""
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    if declared is None and array.dtype.kind in "iufb":
        return None
    known = [(position, value) for position, value in enumerate(array) if not _is_missing(value)]
    if declared is not None:
        present = {_category(value) for _, value in known}
        return tuple(name for name in map(_category, declared) if name in present)
    if known and all(isinstance(value, str) for _, value in known):
        return tuple(sorted({value for _, value in known}))
    if array.dtype.kind in "Mm":
        raise DataError(f"{_capital(what)} holds times. For a slope in time, use trend=True.")
    return None


def _category(value: Any) -> str:
    # A missing value turns a column of whole numbers into floats.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _indicators(array: np.ndarray, source: Source, what: str) -> np.ndarray:
    number = {name: j for j, name in enumerate(source.categories or ())}
    codes = np.array([-1 if _is_missing(value) else number.get(_category(value), -2) for value in array])
    for position in np.flatnonzero(codes == -2)[:1]:
        raise DataError(
            f"{_capital(what)} at position {position} is {quote(array[position])}, which the fit never saw. "
            f"Use one of {listing([quote(name) for name in number])}."
        )
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(1, len(number))[None])


def covariate_columns(
    covariates: Any, labels: Sequence[Any], length: int, fitted: tuple[Source, ...] | None = None
) -> tuple[np.ndarray, tuple[Source, ...]]:
    """Shape ``(length, columns)``, NaN where unknown, and their sources: those ``fitted``, if given."""
    named = _named_columns(covariates, labels, length)
    if fitted is not None:
        named = _matched(named, fitted)
    sources, parts = list[Source](), [np.empty((length, 0))]
    for j, (name, column) in enumerate(named):
        name = f"x{j + 1}" if name is None else name
        what = f"covariate {quote(name)}"
        if any(name == source.name for source in sources):
            raise DataError(f"Several covariates are named {quote(name)}. Rename all but one.")
        array = _vector(column, what, length)
        sources.append(Source(name, _categories(column, array, what)) if fitted is None else fitted[j])
        if sum(len(source.labels) for source in sources) > MOST_COLUMNS:
            kinds = sources[-1].categories
            cause = f" It has {len(kinds):,} categories; if they are numbers, convert them." if kinds else ""
            raise DataError(
                f"With {what}, the covariates make more than {MOST_COLUMNS} columns.{cause} Use fewer."
            )
        is_number = sources[-1].categories is None
        parts.append(_numbers(array, what)[:, None] if is_number else _indicators(array, sources[-1], what))
    return np.hstack(parts), tuple(sources)


def _matched(named: list[tuple[str | None, Any]], fitted: tuple[Source, ...]) -> list[tuple[str | None, Any]]:
    """The columns that a fit used, by name if they have names, and otherwise in order."""
    by_name = dict(named)
    needed = listing([quote(source.name) for source in fitted], 12)
    if None in by_name:
        if len(named) != len(fitted):
            raise DataError(f"The covariates have {len(named)} columns. Give one for each of {needed}.")
        by_name = {source.name: column for source, (_, column) in zip(fitted, named, strict=True)}
    for source in fitted:
        if source.name not in by_name:
            raise DataError(f"The covariates lack {quote(source.name)}. Give each of {needed}.")
    return [(source.name, by_name[source.name]) for source in fitted]


# A ramp has 0.75 of its variance in its best step.
_STEP_SHARE = 0.85
_SHORTEST_SIDE = 10
_COLLINEAR = 1e-6
_WIDEST_EXPOSURE = 1e15


def check_zero_exposure(counts: np.ndarray, exposure: np.ndarray) -> None:
    """Nothing can be counted where nothing is at risk."""
    for position in np.flatnonzero((exposure == 0) & (counts > 0))[:1]:
        raise DataError(
            f"The exposure at position {position} is zero, beside a count of {counts[position]:.0f}. "
            "Correct it, or use NaN to mark it unknown."
        )


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A row with an unknown term is not fitted, but it still needs a baseline to be drawn and stored."""
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def given_terms(
    counts: np.ndarray,
    exposure: np.ndarray | None,
    covariates: np.ndarray | None,
    sources: tuple[Source, ...],
    options: Options,
) -> tuple[np.ndarray, Terms, list[str], list[str]]:
    """The counts that have all their terms, the terms with no coefficients yet, notes, and warnings."""
    notes = []
    lacking = {}
    if exposure is not None:
        lacking = {"exposure is missing": np.isnan(exposure), "exposure is zero": exposure == 0}
    if covariates is not None:
        lacking["covariates are missing"] = np.isnan(covariates).any(axis=1)
    for cause, rows in lacking.items():
        if len(lost := np.flatnonzero(rows & ~np.isnan(counts))):
            counts = np.where(rows, np.nan, counts)
            where = listing(lost[:3].tolist(), total=len(lost))
            notes.append(f"Took {plural(len(lost), 'observation')} as missing, where the {cause}: {where}.")
            if np.isnan(counts).all():
                raise DataError(f"The {cause} at every observation, from position {lost[0]} on. Check it.")
    if exposure is not None:
        exposure = _filled(exposure, exposure > 0)
        if exposure.max() > _WIDEST_EXPOSURE * exposure.min():
            raise DataError(
                f"The exposure at position {exposure.argmin()} is {exposure.min():g}, and at position "
                f"{exposure.argmax()} over {_WIDEST_EXPOSURE:.0e} times that. Correct one, or use NaN."
            )
    if covariates is not None and covariates.shape[1]:
        covariates = np.column_stack([_filled(column, ~np.isnan(column)) for column in covariates.T])
    periods = options.season if isinstance(options.season, tuple) else ()
    terms = Terms(
        length=len(counts),
        exposure=exposure,
        covariates=covariates if sources else None,
        sources=sources,
        trend=options.trend is True,
        seasons=tuple(SeasonWaves(period, (1,)) for period in periods),
    )
    if not (sources or terms.trend or periods):
        return counts, terms, notes, []
    observed = np.flatnonzero(~np.isnan(counts))
    _check_periods(periods, int(observed[-1] - observed[0]) + 1)
    _check_columns(terms, observed)
    return counts, terms, notes, _step_warnings(terms, observed)


def _check_periods(periods: Sequence[float], length: int) -> None:
    for period in periods:
        if length <= tuning.FEWEST_CYCLES * period:
            raise OptionError(
                f"season={period:g} is too long for this series: it needs more than "
                f"{tuning.FEWEST_CYCLES * period:,.0f} steps ({tuning.FEWEST_CYCLES:g} cycles) "
                f"to be told from a change, and there are {length:,}. Leave it out, or pass a longer series."
            )


def _check_columns(terms: Terms, observed: np.ndarray) -> None:
    for source in terms.sources:
        if not source.labels:
            raise _constant(f"Covariate {quote(source.name)}")
    covariates = None if terms.covariates is None else terms.covariates[observed]
    names = [f"covariate {quote(label)}" for source in terms.sources for label in source.labels]
    given = len(names)
    names += ["the trend"] * terms.trend
    names += [f"the season of {season.period:g}" for season in terms.seasons for _ in season.waves()]
    if len(names) + 3 > len(observed) // 2:
        raise DataError(
            f"The shared terms have {len(names)} coefficients, too many for {len(observed)} observations. "
            "Use fewer, or pass a longer series."
        )
    # With the covariates last, it is one of them that is blamed for repeating a season or the trend.
    columns = np.roll(terms.columns(observed, covariates), -given, axis=1)
    names = names[given:] + names[:given]
    sizes = np.abs(columns).max(axis=0)
    columns -= columns.mean(axis=0)[None]
    spreads = np.sqrt(np.mean(columns**2, axis=0))
    for j in np.flatnonzero(spreads <= 1e-12 * np.maximum(sizes, 1e-100))[:1]:
        raise _constant(names[j][0].upper() + names[j][1:])
    triangle: Any = np.linalg.qr(columns / (spreads * np.sqrt(len(observed)))[None], mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = dict.fromkeys(names[k] for k in np.flatnonzero(np.abs(weights) > 1e-4))
        raise DataError(
            f"{names[j][0].upper()}{names[j][1:]} is collinear with {listing(list(others))}, so their "
            "effects cannot be told apart. Leave one out."
        )


def _constant(name: str) -> DataError:
    return DataError(f"{name} is constant over the observations, so it has no effect to find. Leave it out.")


def _step_warnings(terms: Terms, observed: np.ndarray) -> list[str]:
    n = len(observed)
    if terms.covariates is None or n < 2 * _SHORTEST_SIDE:
        return []
    before, texts = np.arange(_SHORTEST_SIDE, n - _SHORTEST_SIDE + 1), []
    labels = [label for source in terms.sources for label in source.labels]
    for label, column in zip(labels, terms.covariates.T, strict=True):
        centred = column[observed] - column[observed].mean()
        shares = np.cumsum(centred)[before - 1] ** 2 * n / (before * (n - before)) / np.sum(centred**2)
        if shares.max() > _STEP_SHARE:
            at = observed[before[shares.argmax()]]
            texts.append(
                f"Covariate {quote(label)} is nearly a step, at position {at}. "
                "It can hide a change there, which would then count as its effect. Fit without it to see."
            )
    return texts


def future_terms(
    terms: Terms, horizon: int, exposure: Any, covariates: Any, labels: Sequence[Any]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    for name, value in {"exposure": exposure, "covariates": covariates}.items():
        fitted = getattr(terms, name)
        if value is None and fitted is not None:
            raise OptionError(
                f"The fit has {name}, so a forecast needs the future {name} too. "
                f"Pass {name}= for the {plural(horizon, 'step')} ahead."
            )
        if value is not None and fitted is None:
            raise OptionError(f"The fit has no {name}, so a forecast cannot use any. Leave out {name}=.")
    if exposure is not None:
        exposure = exposure_column(exposure, labels, horizon)
        for step in np.flatnonzero(~(exposure > 0))[:1]:
            raise DataError(f"The future exposure at position {step} is missing or zero. Make it positive.")
    if covariates is not None:
        covariates, _ = covariate_columns(covariates, labels, horizon, terms.sources)
        for step in np.flatnonzero(np.isnan(covariates).any(axis=1))[:1]:
            raise DataError(f"A future covariate is missing at position {step}. Give every one a value.")
    return exposure, covariates
