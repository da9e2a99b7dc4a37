"""Numbers, labels and slopes as a report prints them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuinar.common import pd, shortened
from gpuinar.data.calendars.labels import briefly, format_labels
from gpuinar.data.calendars.spans import steps_in_units
from gpuinar.inference.sizes import slopes
from gpuinar.results.record import Record, grade_of, model_of, terms_of


class OfOneSeries(Protocol):
    @property
    def counts(self) -> np.ndarray: ...
    @property
    def index(self) -> Any: ...


def amount(value: float) -> str:
    """A level or an intercept, which may be anything from 0.001 to a trillion."""
    return f"{value:,.0f}" if abs(value) >= 999.95 else f"{round(value, 7):.4g}"


def count_in_words(value: float) -> str:
    """A number of events, which need not be whole."""
    return f"{value:,.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def p_in_words(value: float, least: float = 1e-4) -> str:
    """Such as "= 0.03" or "< 0.0001"."""
    return f"< {least:g}" if value < least else f"= {value:.2g}"


def labels(result: OfOneSeries, positions: Sequence[int]) -> list[str]:
    """The dates at these positions; without an index, the positions."""
    if result.index is None:
        return [str(position) for position in positions]
    return [briefly(label) for label in format_labels(result.index, positions)]


def label_kind(result: OfOneSeries) -> str:
    if result.index is None:
        return "Position"
    if isinstance(result.index, pd.DatetimeIndex | pd.PeriodIndex):
        return "Date"
    name = shortened("label" if result.index.name in (None, "") else result.index.name)
    return name[0].upper() + name[1:]


def extents(result: Record, segments: Sequence[int]) -> list[str]:
    """``first to last`` for each of these segments, both inclusive."""
    ends = [end for j in segments for end in (result.segments[j].start, result.segments[j].stop - 1)]
    texts = labels(result, ends)
    return [f"{first} to {last}" for first, last in zip(texts[::2], texts[1::2], strict=True)]


def places(result: OfOneSeries, positions: Sequence[int]) -> list[str]:
    return [f"{'position ' * (result.index is None)}{label}" for label in labels(result, positions)]


def stretch(result: OfOneSeries, first: int, last: int) -> str:
    return " to ".join(labels(result, sorted({first, last})))


def factor(ratio: float) -> str:
    """A ratio, with enough digits to tell it from 1."""
    if math.isinf(ratio):
        return "infinity"
    if ratio >= 9.995:
        return f"{ratio:,.0f}"
    return f"{ratio:.2g}" if ratio < 0.1 else f"{ratio:.{3 if abs(ratio - 1) < 0.02 else 2}f}"


def usual_effect(result: Record) -> float:
    """The covariates' factor at their means. Reports give rates there, since 0 may be far from any value."""
    terms = terms_of(result)
    if terms.covariates is None:
        return 1.0
    exponent = terms.covariates.mean(axis=0) @ terms.coefficients[: terms.trend_column]
    return float(np.exp(exponent - terms.shift))


def rate_unit(result: Record) -> int:
    """What to give rates out of: 1, or with an exposure whatever makes them readable."""
    if terms_of(result).exposure is None:
        return 1
    typical = max(segment.rate for segment in result.segments) * usual_effect(result)
    return next((unit for unit in (1, 1000, 100_000) if typical * unit >= (0.1 if unit == 1 else 1)), 10**6)


def rate_name(result: Record) -> str:
    """Such as "Rate per 100,000"."""
    return "Rate" if (unit := rate_unit(result)) == 1 else f"Rate per {unit:,}"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


# A sentence gives a slope for the longest unit that its segment covers, and in which it does not double.
_STEEPEST = np.log(2)


class Trend(NamedTuple):
    percent_change: float
    low: float
    high: float
    per: str
    slope: float


def units(result: Record) -> dict[str, float]:
    """The steps in each unit of time, longest first."""
    if result.index is None:
        return {"step": 1.0}
    return steps_in_units(result.index) or {"step": 1.0}


def _percents(logs: np.ndarray) -> list[float]:
    with np.errstate(over="ignore"):
        return (100 * np.expm1(logs)).tolist()


def trends(result: Record, level: float) -> list[Trend]:
    per, steps = next(iter(units(result).items()))
    rows = slopes(model_of(result), level)
    return [Trend._make([*_percents(row * steps), per, float(row[0])]) for row in rows]


def pace(result: Record, segment: int | None, values: Sequence[float] | np.ndarray) -> str:
    """Such as "2.1% a year (1.8 to 2.4)", from a slope and any ends of its interval. A fall is not signed."""
    spanned = result.segments if segment is None else [result.segments[segment]]
    length = spanned[-1].stop - spanned[0].start
    known = units(result)
    suits = (unit for unit, steps in known.items() if steps <= length and abs(values[0]) * steps < _STEEPEST)
    per = next(suits, list(known)[-1])
    first, *ends = (np.sign(values[0]) * each for each in _percents(np.multiply(values, known[per])))
    digits = int(np.clip(1 - np.floor(np.log10(max(first, 1e-9))), 0, 8))
    text = f"{first:,.{digits}f}% {'an' if per == 'hour' else 'a'} {per}"
    return text + (" ({:,.{d}f} to {:,.{d}f})".format(*sorted(ends), d=digits) if ends else "")


def heading(result: Record, segment: int) -> str:
    """Such as "growth of 2.1% a year"."""
    slope = model_of(result).slopes[segment]
    direction = "growth" if slope > 0 else "a decline"
    return f"{direction} of {pace(result, segment, [slope])}" if slope else "a steady level"


def drift(result: Record) -> dict[str, Any] | None:
    """The level's typical percent move in a unit of time, if in all it drifts by more than its noise."""
    grade, length, typical = grade_of(result), len(result.counts), max(np.nanmean(result.counts), 1e-9)
    if grade.drift_over(length) ** 2 < max(result.dispersion * (1 / typical + result.kappa), 0.02**2):
        return None
    spans = [(f"{'an' if unit == 'hour' else 'a'} {unit}", steps) for unit, steps in units(result).items()]
    tenth = max(length // 10, 2)
    per, steps = next((each for each in spans if 1 < each[1] <= length / 5), (f"{tenth:,} periods", tenth))
    return {"percent": 100 * math.expm1(min(grade.drift_over(steps), 20)), "per": per, "steps": steps}


def _share(value: float) -> str:
    if math.isinf(value):
        return "no limit"
    return f"{100 * value:,.0f}%" if abs(value) >= 0.0995 else f"{100 * value:.1f}%"


def _between(low: float, high: float, show: Callable[[float], str], down: str, up: str) -> str:
    """An interval about 0. Its ends need a direction only where they differ in it."""
    if low < 0 < high:
        return f"{down.format(show(-low))} to {up.format(show(high))}"
    return " to ".join(map(show, sorted([abs(low), abs(high)])))


def change_in_words(tested: Any) -> str:
    """Such as "a fall of 14% (3.0% to 24%)"."""
    if math.isinf(tested.high) and tested.low > 1:
        return "a rise from next to nothing"
    ends = _between(tested.low - 1, tested.high - 1, _share, "a fall of {}", "a rise of {}")
    return f"a {'fall' if tested.ratio < 1 else 'rise'} of {_share(abs(tested.ratio - 1))} ({ends})"


def difference_in_words(answer: Any) -> str:
    """Such as "120 fewer than expected (30 to 210), a fall of 14% (3.0% to 24%)"."""
    ends = _between(answer.difference_low, answer.difference_high, count_in_words, "{} fewer", "{} more")
    size = f"{count_in_words(abs(answer.difference))} {'fewer' if answer.difference < 0 else 'more'}"
    return f"{size} than expected ({ends}), {change_in_words(answer)}"
