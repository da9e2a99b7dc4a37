"""What a series' calendar adds to the terms that were given: its clock, its patterns and its special days."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.common.wording import plural
from gpuinar.field.dated import clock_shifts, with_days
from gpuinar.field.patterns import with_patterns
from gpuinar.model.terms import Terms
from gpuinar.options import Options

# Zeros may have been left out if this share of the periods is absent, and the counts are this small.
_OFTEN, _SMALL = 0.05, 3


def with_calendar(
    counts: np.ndarray,
    terms: Terms,
    index: Any,
    periods: dict[str, float] | None,
    options: Options,
    searches: bool,
) -> tuple[np.ndarray, Terms, list[str], list[str]]:
    """The counts without closed times, the terms, notes and warnings."""
    if options.is_automatic and (shifts := clock_shifts(index, periods)) is not None:
        terms = replace(terms, shifts=shifts)
    searches &= (
        options.has_course
        and options.season == "auto"
        and options.trend != "bends"
        and options.n_changes is None
    )
    terms = with_patterns(counts, terms, periods, options, searches)
    terms, warnings = with_days(np.where(terms.closed, np.nan, counts), terms, index, periods, options)
    notes = []
    if terms.closed.any():
        notes.append(
            f"Took {plural(int(terms.closed.sum()), 'period')} as closed, and gave rates for the open ones."
        )
        if exceptions := int(np.sum(counts[terms.closed] > 0)):
            notes.append(
                f"Left out {plural(exceptions, 'count')} above zero at times that are otherwise closed."
            )
        counts = np.where(terms.closed, np.nan, counts)
    return counts, terms, notes, warnings + _omitted_zeros(counts[~terms.closed])


def _omitted_zeros(counts: np.ndarray) -> list[str]:
    (seen,) = (counts >= 0).nonzero()
    absent = seen[-1] - seen[0] + 1 - len(seen)
    if (
        absent < max(_OFTEN * len(counts), 5)
        or counts[seen].min() == 0
        or np.quantile(counts[seen], 0.25) > _SMALL
    ):
        return []
    return [
        f"Zeros may have been left out. The counts are small and none is 0, yet {absent:,} periods are "
        "absent or blank, and were skipped. If nothing happened in them, use missing='zero'."
    ]
