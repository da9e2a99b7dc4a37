"""From what a user passes to ``impact`` to its series, each with its own terms and controls."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuinar.api.collection import each_given
from gpuinar.api.inputs import Given, column_names
from gpuinar.calendars.foreign import to_pandas
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.patterns import matching
from gpuinar.common.wording import names, quote
from gpuinar.field.columns import is_pandas
from gpuinar.result import Failure


class Subject(NamedTuple):
    """One series that the event may have touched."""

    given: Given
    controls: Any


def _patterns(controls: Any) -> list[str]:
    """The controls, if they are given by name."""
    if isinstance(controls, str):
        return [controls]
    is_list = isinstance(controls, list | tuple) or is_pandas(controls, "Index")
    return list(controls) if is_list and all(isinstance(item, str) for item in controls) else []


def _is_one(counts: Any) -> bool:
    if is_pandas(counts, "DataFrame"):
        from gpuinar.calendars.terms import split_terms

        return split_terms(counts)[0] is not counts
    if isinstance(counts, list | tuple):
        return not (counts and np.ndim(counts[0]))
    return not isinstance(counts, Mapping | Iterator) and np.ndim(counts) != 2


def _counts_of(given: Given) -> Any:
    from gpuinar.calendars.terms import split_terms

    return split_terms(to_pandas(given.counts))[0]


def _alone(given: Given, controls: Any, columns: Mapping[str, Any]) -> Subject:
    """Of a frame from ``read_counts``, some covariates may be meant as controls."""
    from gpuinar.calendars.terms import join_terms, split_terms

    if named := [option for option, value in columns.items() if value is not None]:
        raise OptionError(f"{named[0]}= picks from a DataFrame of series, but the counts are one series.")
    if not (patterns := _patterns(controls)):
        return Subject(given, controls)
    counts, exposure, covariates = split_terms(given.counts)
    found, unknown = matching(patterns, [] if covariates is None else covariates.columns)
    if unknown or covariates is None:
        raise OptionError(
            f"controls={quote(unknown[0])} names a column, but the counts came without it. "
            "Pass a DataFrame that holds both, or the controls' values."
        )
    rest = covariates.drop(columns=found)
    joined = join_terms(counts, exposure, rest if rest.shape[1] else None)
    return Subject(given._replace(counts=joined), covariates[found])


def _named_columns(
    frame: Any, patterns: list[str], terms: Mapping[str, Any], columns: Mapping[str, Any]
) -> tuple[dict[Hashable, dict[Hashable, Any]], list[str]]:
    """The columns that are controls, each split as the counts are, and the patterns that match none."""
    from gpuinar.calendars.frames import split_frame

    def flat(values: Iterable[Any]) -> list[Any]:
        return [name for value in values for name in (value if isinstance(value, list) else [value])]

    named = flat(column_names(frame, **terms).values())
    taken = [*named, *flat(columns.values())]
    if twice := [name for name in patterns if name in taken]:
        raise OptionError(f"The column {quote(twice[0])} is named twice; it can have one role only.")
    found, unknown = matching(patterns, [name for name in frame.columns if name not in taken])
    rest, group = frame.drop(columns=named, errors="ignore"), columns["group"]
    parts = {name: split_frame(rest, group=group, column=name, time=columns["time"]) for name in found}
    return {name: {None: own[0][1]} if group is None else dict(own) for name, own in parts.items()}, unknown


def subjects_of(
    counts: Any, controls: Any, terms: Mapping[str, Any], columns: Mapping[str, Any]
) -> tuple[list[Subject | Failure], bool]:
    """Each series, and whether the answer is a collection.

    ``terms`` holds the exposure and the covariates, and ``columns`` the group, the column and the time.
    A control that is given by name is a column of the frame, or else another of the series.
    """
    counts = to_pandas(counts)
    if _is_one(counts):
        return [_alone(Given(None, counts, **terms), controls, columns)], False
    is_frame, by_name = is_pandas(counts, "DataFrame"), bool(unknown := _patterns(controls))
    beside: dict[Hashable, dict[Hashable, Any]] = {}
    if is_frame and by_name:
        beside, unknown = _named_columns(counts, unknown, terms, columns)
        counts = counts.drop(columns=list(beside))
    series = list(each_given(counts, **terms, **columns))
    found, unknown = matching(unknown, [each.name for each in series])
    if unknown:
        known = names([*beside, *(each.name for each in series)])
        raise OptionError(
            f"controls={quote(unknown[0])} is neither a column nor a series. There are {known}."
        )
    others = {
        each.name: _counts_of(each) for each in series if each.name in found and isinstance(each, Given)
    }
    series = [each for each in series if each.name not in found]
    if not series:
        raise DataError("There is no series to ask about, apart from any controls. Pass its counts too.")

    def controls_for(name: Hashable) -> Any:
        if by_name:
            key = None if columns["group"] is None else name
            return {column: parts[key] for column, parts in beside.items()} | others
        if isinstance(controls, Mapping) and any(is_pandas(own, "DataFrame") for own in controls.values()):
            return controls.get(name)
        return controls

    is_many = not is_frame or columns["group"] is not None or isinstance(columns["column"], list)
    subjects = [
        each if isinstance(each, Failure) else Subject(each, controls_for(each.name)) for each in series
    ]
    return subjects, is_many or len(series) > 1
