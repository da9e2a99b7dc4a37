"""An impact in words and tables."""

import math
from collections.abc import Callable

from gpuinar.common.wording import plural
from gpuinar.interventions.parts import Findings, TestedRatio
from gpuinar.report.content import Content, Table
from gpuinar.report.warnings import WARNING
from gpuinar.report.wording import factor, percent, places, printable, shortened

_MOST_CONTROLS = 8
_WORTH_NAMING = 0.2


def _events(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 9.95 else f"{value:.1f}".removesuffix(".0")


def _share(value: float) -> str:
    if math.isinf(value):
        return "no limit"
    return f"{100 * value:,.0f}%" if abs(value) >= 0.0995 else f"{100 * value:.1f}%"


def _p(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else f"{value:.2g}"


def _between(low: float, high: float, show: Callable[[float], str], down: str, up: str) -> str:
    """An interval about 0. Its ends need a direction only where they differ in it."""
    if low < 0 < high:
        return f"{down.format(show(-low))} to {up.format(show(high))}"
    return " to ".join(map(show, sorted([abs(low), abs(high)])))


def change_in_words(tested: Findings | TestedRatio) -> str:
    """Such as "a fall of 14% (3.0% to 24%)"."""
    ends = _between(tested.low - 1, tested.high - 1, _share, "a fall of {}", "a rise of {}")
    return f"a {'fall' if tested.ratio < 1 else 'rise'} of {_share(abs(tested.ratio - 1))} ({ends})"


def _sentences(found: Findings) -> list[str]:
    start, first, stop = found.window
    begun, ended = places(found.history, [first, stop - 1])
    ends = _between(found.difference_low, found.difference_high, _events, "{} fewer", "{} more")
    p_value = f"p {_p(found.p_value)}" if found.p_value < 1e-4 else f"p = {_p(found.p_value)}"
    verdict = "beyond" if found.p_value < 1 - found.level else "within"
    sentences = [
        f"{f'At {begun}' if stop - first == 1 else f'From {begun} to {ended}'} there were "
        f"{_events(abs(found.difference))} {'fewer' if found.difference < 0 else 'more'} than expected "
        f"({ends}), {change_in_words(found)}.",
        f"That is {verdict} what the series might have done by itself ({p_value}, for a date fixed "
        "beforehand).",
    ]
    if first > start:
        sentences.append(f"The roll-out, {plural(first - start, 'period')}, is left out.")
    if found.controls and found.controls[0].chance < _WORTH_NAMING:
        sentences.append("No control clearly follows the counts, so they have little weight.")
    return sentences


def _effects(found: Findings) -> Table:
    rows: dict[str, Findings | TestedRatio] = {"Total over the window": found, "Step": found.step}
    if (slope := found.slope_change) is not None:
        # A day's change of slope is too small to read.
        is_yearly = found._year is not None and found._year <= found.window.stop - found.window.first
        periods = (found._year or 1) if is_yearly else 1
        scaled = [math.exp(min(math.log(max(value, 1e-300)) * periods, 700)) for value in slope[:3]]
        rows[f"Change of slope, a {'year' if is_yearly else 'period'}"] = TestedRatio._make(
            [*scaled, slope[3]]
        )
    columns = {
        "Effect": list(rows),
        "Ratio": [factor(row.ratio) for row in rows.values()],
        f"{percent(found.level)} interval": [f"{factor(r.low)} to {factor(r.high)}" for r in rows.values()],
        "p": [_p(row.p_value) for row in rows.values()],
    }
    return Table(columns, "Each is a factor on the rate, against the course without the event.")


def _controls(found: Findings) -> list[Table]:
    shown = [each for each in found.controls[:_MOST_CONTROLS] if each.chance >= _WORTH_NAMING]
    columns = {
        "Control": [shortened(each.name) for each in shown],
        "Chance that it matters": [f"{each.chance:.2f}" for each in shown],
        "Elasticity": [f"{each.elasticity:.2f}" for each in shown],
    }
    footnote = "When a control rises by 1%, the counterfactual rises by its elasticity, in percent."
    return [Table(columns, footnote)] if shown else []


def content(found: Findings, respell: Callable[[str], str] = str) -> Content:
    """The summary. ``respell`` gets all text that may name options."""
    fit, failed = found.history, sum(each.p_value < 0.05 for each in found.false_dates)
    name = "" if found.name is None else f"{shortened(found.name)}: "
    expected, low, high = map(_events, (found.expected, found.expected_low, found.expected_high))
    facts = {
        "Observed": f"{found.observed:,.0f}",
        "Expected": f"{expected} ({low} to {high})",
        "History": f"{plural(fit.n, 'observation')}, with {plural(len(fit.change_points), 'change')} and "
        f"{plural(len(fit.spikes), 'spike')}",
        "Its model": printable(fit.model),
    }
    if found.false_dates:
        facts["False dates"] = f"{failed} of {len(found.false_dates)} in the history show an effect at 5%"
    notes = [respell(printable(note)) for note in found.notes]
    return Content(
        f"{name}{'the' if name else 'The'} impact of an event at {places(fit, [found.window.start])[0]}",
        _sentences(found),
        [note for note in notes if note.startswith(WARNING)],
        [_effects(found), *_controls(found)],
        facts,
        [note for note in notes if not note.startswith(WARNING)],
    )
