"""What ``impact`` is asked: each series with its window, its terms and its controls."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common.errors import DataError, GpuinarError, OptionError, matching, whole_number
from gpuinar.common.lazy import pd
from gpuinar.common.wording import names, plural, quote
from gpuinar.data.calendar_terms import with_calendar
from gpuinar.data.calendars.frames import join_terms, split_frame, split_terms, to_pandas
from gpuinar.data.calendars.labels import place
from gpuinar.data.calendars.time_index import regular_series, time_index
from gpuinar.data.columns import aligned, given_terms, is_pandas
from gpuinar.data.positions import excluded, last_position_of, position_of
from gpuinar.inference.drift.layout import Blocks, Column, History, Window
from gpuinar.model import CountSeries, Options, scaled_columns
from gpuinar.questions.inputs import Given, Labelled, column_names, each_given, prepare
from gpuinar.results.answers import Failure
from gpuinar.segments.problem import criterion_for

FEWEST_BEFORE = 10
_FARTHEST = 50  # times the history


def window_of(counts: np.ndarray, index: Any, start: Any, until: Any, transition: Any) -> Window:
    length = len(counts)
    begun = position_of("start", start, index, length)
    if transition is None or isinstance(transition, Real):
        first = begun + whole_number("transition", 0 if transition is None else transition, 0)
    elif (first := position_of("transition", transition, index, length)) < begun:
        raise OptionError(
            f"transition={quote(transition)} is before the start, {place(index, begun)}. "
            "Give the first date after the roll-out, or its number of periods."
        )
    last = length - 1 if until is None else last_position_of("until", until, index, length)
    if last < begun:
        raise OptionError(
            f"until={quote(until)} is before the start, {place(index, begun)}. Give the last date to count."
        )
    if last < first:
        raise OptionError(
            f"The transition leaves nothing to count: only {plural(last + 1 - begun, 'period')} run from "
            f"{place(index, begun)} to {place(index, last)}. Shorten it, or give more follow-up."
        )
    _check_history(counts[:begun], place(index, begun))
    seen = np.flatnonzero(~np.isnan(counts[first : last + 1]))
    if not seen.size:
        raise DataError(
            f"Every count from {place(index, first)} to {place(index, last)} is missing, so there is "
            "nothing to compare. If these are zeros, pass missing='zero'."
        )
    if first + seen[-1] - begun >= _FARTHEST * (before := np.sum(~np.isnan(counts[:begun]))):
        raise DataError(
            f"There is too little history: {plural(int(before), 'observation')} cannot foretell "
            f"{first + seen[-1] + 1 - begun:,}. End the window sooner with until=, or add earlier counts."
        )
    return Window(begun, first, first + int(seen[-1]) + 1)


def _check_history(counts: np.ndarray, start: str) -> None:
    before = int(np.sum(~np.isnan(counts)))
    if before < FEWEST_BEFORE:
        raise DataError(
            f"There is too little history: {plural(before, 'observation')} before {start}, and a "
            f"counterfactual needs at least {FEWEST_BEFORE}. Add earlier counts, or check the start."
        )
    if not np.nansum(counts):
        raise DataError(
            f"Every count before {start} is zero, so there is no rate to compare with. "
            "Add earlier counts, or check the start."
        )


# The share of the history, and of the follow-up, that a control may lack.
_MOST_MISSING = 0.2
_MOST_CONTROLS = 48
_NEIGHBOURS, _WILD = 13, 5  # a spike is so many times as far from their median as three values in four are
_SELDOM_ZERO = 10  # a control's lower quartile
# The name of the control that is the sum of the others.
TOTAL = "(all together)"


class Controls(NamedTuple):
    names: tuple[str, ...]
    values: np.ndarray  # (positions, controls), with gaps filled
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _named(controls: Any, length: int) -> list[tuple[str, Any]]:
    controls = to_pandas(controls)
    if is_pandas(controls, "DataFrame") or isinstance(controls, Mapping):
        return [(str(name), column) for name, column in controls.items()]
    is_list = isinstance(controls, list | tuple)
    if isinstance(controls, str) or (is_list and any(isinstance(item, str) for item in controls)):
        raise OptionError("controls names columns, but the counts are not in a DataFrame. Pass their values.")
    if is_list and len(controls) != length and all(map(np.ndim, controls)):
        columns = list(controls)
    elif np.ndim(controls) in (1, 2):
        columns = [controls] if np.ndim(controls) == 1 else list(np.asanyarray(controls).T)
        if np.ndim(controls) == 2 and len(controls) != length == len(columns):
            columns = list(controls)
    else:
        raise DataError("controls must be a DataFrame, a dict of series, or an array with a column for each.")
    given_names = [getattr(column, "name", None) for column in columns]
    labels = [f"control {j}" if name is None else str(name) for j, name in enumerate(given_names, 1)]
    return list(zip(labels, columns, strict=True))


def _numbers(name: str, column: Any, labels: list[Any], length: int) -> np.ndarray:
    what = f"control {quote(name)}"
    column = aligned(to_pandas(column), what, labels, length)
    if np.ndim(column) != 1 or len(column) != length:
        raise DataError(f"The {what} has {np.size(column):,} values. Give one for each of {length:,} counts.")
    column = pd.Series(column)
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    is_wrong = (np.isnan(values) & column.notna().to_numpy()) | np.isinf(values) | (values < 0)
    if is_wrong.any() or column.dtype.kind in "Mm":
        at = int(is_wrong.argmax())
        raise DataError(
            f"The {what} at position {at} is {quote(column.iloc[at])}. A control holds counts or rates, "
            "with NaN where one is unknown. Pass anything else among the covariates."
        )
    return values


def _on_calendar(controls: Any, given: Any) -> dict[str, np.ndarray]:
    """Each control, in the order and with the gaps that the counts have once they are on their calendar."""
    counts = split_terms(to_pandas(given))[0]
    labels, rows = [], np.arange(len(counts), dtype=float)
    if isinstance(counts, pd.Series):
        labels = [index for index in (counts.index, time_index(counts.index)) if index is not None]
        rows = regular_series(pd.Series(rows, counts.index))[0].to_numpy()
    places, columns = np.where(np.isnan(rows), -1, rows).astype(np.int64), {}
    for name, column in _named(controls, len(counts)):
        if name in columns:
            raise DataError(f"Several controls are named {quote(name)}. Rename all but one.")
        columns[name] = np.append(_numbers(name, column, labels, len(counts)), np.nan)[places]
    return columns


def _is_faulty(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Where a control has a spike or an outage that the counts do not share."""
    relative = np.column_stack([values / np.nanmean(values), counts / np.nanmean(counts)])
    logs = pd.DataFrame(np.log(relative + 0.01))
    own, shared = (logs - logs.rolling(_NEIGHBOURS, center=True, min_periods=1).median()).to_numpy().T
    is_spike = np.abs(own) > max(_WILD * np.nanquantile(np.abs(own), 0.75), np.log(2))
    is_outage = (values == 0) & (counts > 0) & (np.nanquantile(values[counts > 0], 0.25) >= _SELDOM_ZERO)
    return is_outage | (is_spike & (shared * own < own**2 / 3) & (np.nanmedian(values) > 0))


def controls_of(controls: Any, given: Any, counts: np.ndarray, window: Window) -> Controls:
    if controls is None:
        return Controls((), np.empty((window.stop, 0)))
    positions, is_counted = np.arange(window.stop), ~np.isnan(counts[: window.stop])
    parts = [is_counted & (positions < window.start), is_counted & (positions >= window.first)]
    kept, filled, gappy, constant, faulty = {}, list[str](), [], [], list[str]()
    for name, whole in _on_calendar(controls, given).items():
        values = whole[: window.stop]
        is_known = ~np.isnan(values)
        if np.array_equal(values[is_counted], counts[: window.stop][is_counted]):
            raise DataError(f"The control {quote(name)} is the series itself. Leave it out of the controls.")
        if any(np.mean(~is_known[part]) > _MOST_MISSING for part in parts):
            gappy.append(name)
        elif not np.ptp(values[parts[0] & is_known]):
            constant.append(name)
        else:
            is_sound = is_known & ~_is_faulty(values, counts[: window.stop])
            kept[name] = np.interp(positions, positions[is_sound], values[is_sound])
            if not is_sound[is_counted].all():
                (filled if is_sound.sum() == is_known.sum() else faulty).append(name)
    notes, warnings = [], []
    if filled:
        notes.append(f"Filled the gaps in these controls from their neighbours: {names(filled)}.")
    if faulty:
        notes.append(f"Took the spikes and outages of these controls as missing: {names(faulty)}.")
    if constant:
        notes.append(f"Left out the controls that never vary before the start: {names(constant)}.")
    if gappy:
        warnings.append(
            f"Left out the controls that lack over a fifth of the history or of the window: {names(gappy)}."
        )
    values = np.reshape(list(kept.values()), (len(kept), window.stop)).T
    return Controls(tuple(kept), values, tuple(notes), tuple(warnings))


def control_logs(values: np.ndarray, before: int) -> np.ndarray:
    """The log of each control and, if there are several, of their total. A zero is half the least value."""
    if values.shape[1] > 1:
        values = np.column_stack([values, values.sum(axis=1)])
    least = np.where(values[:before] > 0, values[:before], np.inf).min(axis=0)
    is_whole = (values[:before] % 1 == 0).all(axis=0)
    return np.log(values + np.where(is_whole, 1, least) / 2)


def control_columns(
    controls: Controls, history: History, blocks: Blocks, response: np.ndarray, is_fitted: np.ndarray
) -> list[Column]:
    """The controls' logs, less what the seasons and other terms explain. Their total comes last.

    Of very many, those are kept whose movements best match those of ``response``, which is by block.
    """
    count = len(controls.names)
    if not count:
        return []
    positions = blocks.positions
    logs = control_logs(controls.values, blocks.edges[blocks.before])[positions]
    terms, _ = scaled_columns(history.terms.columns_at(positions), is_fitted)
    known = np.column_stack([terms, np.ones(len(positions)), np.linspace(-1, 1, len(positions))])
    logs -= terms @ np.linalg.lstsq(known[is_fitted], logs[is_fitted], rcond=1e-6)[0][:-2]
    logs -= logs[is_fitted].mean(axis=0)
    kept = np.arange(logs.shape[1])
    if count > _MOST_CONTROLS:
        rows = blocks.sums(1.0 * is_fitted) > 0
        moves = np.diff(blocks.means(logs[:, :count], 1.0 * is_fitted)[rows], axis=0)
        match = np.abs(np.diff(response[rows]) @ moves) / np.maximum(np.linalg.norm(moves, axis=0), 1e-300)
        kept = np.append(np.sort(np.argsort(-match)[:_MOST_CONTROLS]), count)
    return [Column("control", logs[:, j], 0.5, 1.0 if j == count else 1 / count, int(j)) for j in kept]


class Subject(NamedTuple):
    given: Given
    controls: Any

    @property
    def name(self) -> Hashable:
        return self.given.name


class Question(NamedTuple):
    counts: np.ndarray
    window: Window
    controls: Controls
    history: Labelled  # on the whole calendar, with every count from the event on missing
    later: tuple[Window, Controls] | None  # as long again after the window, if the counts go on

    @property
    def name(self) -> Hashable:
        return self.history.name

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def year(self) -> float | None:
        return (self.history.case.periods or {}).get("year")


def question_of(
    subject: Subject, start: Any, until: Any, transition: Any, spans: Any, options: Options
) -> Question:
    given, controls = subject
    if isinstance(start, Mapping):
        if given.name not in start:
            raise OptionError(f"start has no entry for {quote(given.name)}. Give one for each series.")
        start = start[given.name]
    # Closed times and holidays are read from the history alone, further down.
    data = prepare(given, Options(model="plain", missing=options.missing))
    terms = data.case.terms
    counts = np.where(excluded(spans, data.index, len(data.counts)), np.nan, data.counts)
    window = window_of(counts, data.index, start, until, transition)
    before = np.where(np.arange(len(counts)) < window.start, counts, np.nan)
    try:
        _, terms, _, cautions = given_terms(before, terms.exposure, terms.covariates, terms.sources, options)
        periods = data.case.periods
        fitted, terms, closures, more = with_calendar(before, terms, data.index, periods, options, True)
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
        warnings=(*dict.fromkeys([*cautions, *more]), *others.warnings),
    )
    (after,) = (~terms.closed & (counts >= 0))[window.stop : 2 * window.stop - window.first + 2].nonzero()
    if not after.size:
        return Question(counts, window, others, history, None)
    later = Window(window.start, window.stop, window.stop + int(after[-1]) + 1)
    later_controls = controls_of(controls, given.counts, counts, later)
    return Question(counts, window, others, history, (later, later_controls))


def _patterns(controls: Any) -> list[str]:
    """The controls, if they are given by name."""
    if isinstance(controls, str):
        return [controls]
    is_list = isinstance(controls, list | tuple) or is_pandas(controls, "Index")
    return list(controls) if is_list and all(isinstance(item, str) for item in controls) else []


def _is_one(counts: Any) -> bool:
    if is_pandas(counts, "DataFrame"):
        return split_terms(counts)[0] is not counts
    if isinstance(counts, list | tuple):
        return not (counts and np.ndim(counts[0]))
    return not isinstance(counts, Mapping | Iterator) and np.ndim(counts) != 2


def _alone(given: Given, controls: Any, columns: Mapping[str, Any]) -> Subject:
    """Of a frame from ``read_counts``, some covariates may be meant as controls."""
    if named := [option for option, value in columns.items() if value is not None]:
        raise OptionError(f"{named[0]}= picks from a DataFrame of series, but the counts are one series.")
    if not (patterns := _patterns(controls)):
        return Subject(given, controls)
    counts, exposure, covariates = split_terms(given.counts)
    picked, unknown = matching(patterns, [] if covariates is None else covariates.columns)
    if unknown or covariates is None:
        raise OptionError(
            f"controls={quote(unknown[0])} names a column, but the counts came without it. "
            "Pass a DataFrame that holds both, or the controls' values."
        )
    rest = covariates.drop(columns=picked)
    joined = join_terms(counts, exposure, rest if rest.shape[1] else None)
    return Subject(given._replace(counts=joined), covariates[picked])


def _named_columns(
    frame: Any, patterns: list[str], terms: Mapping[str, Any], columns: Mapping[str, Any]
) -> tuple[dict[Hashable, dict[Hashable, Any]], list[str]]:
    """The columns that are controls, each split as the counts are, and the patterns that match none."""

    def flat(values: Iterable[Any]) -> list[Any]:
        return [name for value in values for name in (value if isinstance(value, list) else [value])]

    named = flat(column_names(frame, **terms).values())
    taken = [*named, *flat(columns.values())]
    if twice := [name for name in patterns if name in taken]:
        raise OptionError(f"The column {quote(twice[0])} is named twice; it can have one role only.")
    picked, unknown = matching(patterns, [name for name in frame.columns if name not in taken])
    rest, group = frame.drop(columns=named, errors="ignore"), columns["group"]
    parts = {name: split_frame(rest, group=group, column=name, time=columns["time"]) for name in picked}
    by_series: Any = {
        name: {None: pairs[0][1]} if group is None else dict(pairs) for name, pairs in parts.items()
    }
    return by_series, unknown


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
    is_frame = is_pandas(counts, "DataFrame")
    by_name = bool(unknown := _patterns(controls))
    beside: dict[Hashable, dict[Hashable, Any]] = {}
    if is_frame and by_name:
        beside, unknown = _named_columns(counts, unknown, terms, columns)
        counts = counts.drop(columns=list(beside))
    series = list(each_given(counts, **terms, **columns))
    picked, unknown = matching(unknown, [each.name for each in series])
    if unknown:
        known = names([*beside, *(each.name for each in series)])
        raise OptionError(f"controls={quote(unknown[0])} is neither a column nor a series. Try {known}.")
    untouched = [each for each in series if each.name in picked and isinstance(each, Given)]
    others = {each.name: split_terms(to_pandas(each.counts))[0] for each in untouched}
    series = [each for each in series if each.name not in picked]
    if not series:
        raise DataError("There is no series to ask about, apart from any controls. Pass its counts too.")

    def controls_for(name: Hashable) -> Any:
        if by_name:
            key = None if columns["group"] is None else name
            return {column: parts[key] for column, parts in beside.items()} | others
        entries = controls.values() if isinstance(controls, Mapping) else ()
        if any(is_pandas(entry, "DataFrame") for entry in entries):
            if strays := controls.keys() - {each.name for each in series}:
                raise OptionError(
                    f"controls has an entry for {names(list(strays))}, but no such series. Mend the name."
                )
            return controls.get(name)
        return controls

    is_many = not is_frame or columns["group"] is not None or isinstance(columns["column"], list)
    subjects = [s if isinstance(s, Failure) else Subject(s, controls_for(s.name)) for s in series]
    return subjects, is_many or len(series) > 1
