"""One series as ``impact`` asks about it: its counts, its window, its controls, and its history to fit."""

from typing import Any, NamedTuple

import numpy as np

from gpuinar.api.inputs import Given, Labelled, prepare
from gpuinar.common.errors import DataError, GpuinarError
from gpuinar.field.calendar import with_calendar
from gpuinar.field.given import given_terms
from gpuinar.interventions.controls import Controls, controls_of
from gpuinar.interventions.window import Window, window_of
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.search.problem import criterion_for


class Question(NamedTuple):
    """A checked question."""

    counts: np.ndarray
    window: Window
    controls: Controls
    history: Labelled  # on the whole calendar, with every count from the event on missing

    @property
    def year(self) -> float | None:
        """The periods in a year, if the calendar has one."""
        return (self.history.case.periods or {}).get("year")


def question_of(
    given: Given, controls: Any, start: Any, until: Any, transition: Any, options: Options
) -> Question:
    """Check all that a user gave for one series."""
    # Closed times and holidays are read from the history alone, further down.
    data = prepare(given, Options(model="plain", missing=options.missing))
    counts, terms = data.counts, data.case.terms
    window = window_of(counts, data.index, start, until, transition)
    before = np.where(np.arange(len(counts)) < window.start, counts, np.nan)
    try:
        _, terms, _, doubts = given_terms(before, terms.exposure, terms.covariates, terms.sources, options)
        fitted, terms, closures, more = with_calendar(
            before, terms, data.index, data.case.periods, options, True
        )
        criterion_for(int(np.sum(~np.isnan(fitted))), options)
    except GpuinarError as error:
        raise DataError(f"Only the counts before the start are fitted. {error}") from None
    if (terms.closed | np.isnan(counts))[window.first : window.stop].all():
        raise DataError("The window holds only times that the history shows as closed. Make it longer.")
    others = controls_of(controls, given.counts, counts, window)
    history = data._replace(
        case=data.case._replace(series=CountSeries(fitted), terms=terms),
        counts=before,
        notes=(*data.notes, *closures, *others.notes),
        warnings=(*dict.fromkeys([*doubts, *more]), *others.warnings),
    )
    return Question(counts, window, others, history)
