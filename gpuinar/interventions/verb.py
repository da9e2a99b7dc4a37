"""The verb ``impact``."""

from collections.abc import Hashable, Sequence
from typing import Any

from gpuinar.api.verbs import warn_caller
from gpuinar.common.errors import GpuinarError
from gpuinar.common.progress import Progress, progress_bar
from gpuinar.interventions.answers import answer
from gpuinar.interventions.collection import Subject, subjects_of
from gpuinar.interventions.question import Question, question_of
from gpuinar.interventions.results import Impact
from gpuinar.options import Options, options_of, takes_options
from gpuinar.options.questions import checked_level
from gpuinar.result import Failure

_CHUNK = 256


@takes_options()
def impact(
    counts: Any,
    start: Any,
    *,
    until: Any = None,
    transition: Any = None,
    controls: Any = None,
    level: float = 0.95,
    exposure: Any = None,
    covariates: Any = None,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Compare the counts after an event with those that its history, and any controls, lead one to expect.

    It returns an ``Impact``. For several series it returns a list, with a ``Failure`` for any that fails.

    Args:
        counts: One series, as for ``fit``; or several, as for ``fit_many``.
        start: The date or the position of the first period that the event could touch.
        until: The last date or position to count. By default, the end of the series.
        transition: A roll-out to leave out: its number of periods, or the first date after it.
        controls: Series that the event did not touch: a DataFrame, a dict, or an array with a column for
            each. Or names of the frame's columns or of its other series, in which ``*`` stands for any text.
        level: That of every interval.
        exposure, covariates, group, column, time, progress: As for ``fit_many``.
        {options}

    >>> import gpuinar
    >>> law = gpuinar.impact(gpuinar.example("seatbelts"), "1983-02")
    >>> law.difference < 0, law.high < 1, len(law.counterfactual)
    (True, True, 23)
    """
    checked, level = options_of(impact, options), checked_level(level)
    terms = {"exposure": exposure, "covariates": covariates}
    subjects, is_many = subjects_of(counts, controls, terms, {"group": group, "column": column, "time": time})
    dates = {"start": start, "until": until, "transition": transition}
    found = impacts(subjects, dates, level, checked, progress=progress, is_many=is_many)
    warn_caller(found)
    return found if is_many else found[0]


def impacts(
    subjects: Sequence[Subject | Failure],
    dates: dict[str, Any],
    level: float,
    options: Options,
    *,
    progress: bool | None,
    is_many: bool,
) -> list[Impact | Failure]:
    """An answer for each subject. Among many, one that is refused gets a ``Failure``."""

    def asked(subject: Subject) -> Question | Failure:
        try:
            return question_of(*subject, **dates, options=options)
        except GpuinarError as error:
            if not is_many:
                raise
            return Failure(subject.given.name, str(error))

    found: list[Impact | Failure] = []
    with progress_bar(progress, "Series", len(subjects)) if is_many else progress_bar(progress) as bar:
        for first in range(0, len(subjects), _CHUNK):
            chunk = [asked(s) if isinstance(s, Subject) else s for s in subjects[first : first + _CHUNK]]
            questions = [each for each in chunk if isinstance(each, Question)]
            answers = iter(answer(questions, level, options, Progress() if is_many else bar))
            found += [next(answers) if isinstance(each, Question) else each for each in chunk]
            if is_many:
                bar.advance(len(chunk))
    return found
