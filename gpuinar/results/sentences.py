"""The plain sentences that open a summary: when, how big, how sure, under what model."""

import math
from collections.abc import Sequence

import numpy as np

from gpuinar.common.wording import listing, plural, printable, shortened
from gpuinar.course.effects import phases
from gpuinar.inference.diagnostics import find_episode
from gpuinar.inference.evidence import runner_up
from gpuinar.inference.sizes import slopes
from gpuinar.model.terms import SeasonWaves
from gpuinar.results import wording
from gpuinar.results.record import Record, grade_of, model_of, terms_of
from gpuinar.results.tables import Change
from gpuinar.results.warnings import caveats, episode_in_words, excess, lacks_room
from gpuinar.results.wording import heading

_MOST_TOLD, _MOST_SPIKES = 5, 3
_FEW_EVENTS = 3  # in a segment, too few to show a slope, though it may share one
_SLIGHT = 1.25  # a ratio
_NEARLY_MONOTONE = 1.1  # the way that a level travels, over how far it gets
_NEXT_TO_NOTHING = 500  # a ratio, beyond which the lower level is too near 0 to give it meaning
# Evidence is roughly a log Bayes factor, so these are odds of about 7 and 150 to 1.
_MODERATE, _STRONG = 2, 5


def changes_in_words(result: Record) -> tuple[str, str]:
    """How many changes there are; and how many are firm, unless all are."""
    total, firm = len(result.change_points), len(result.firm_points)
    if not total:
        return "no room for a change" if lacks_room(result) else "no change", ""
    if _is_smooth(result):
        return "no firm change", ""
    doubt = (
        f"{firm:,} firm, {total - firm:,} could be drift"
        if firm
        else "none is firm"
        if total > 1
        else "not firm"
    )
    return plural(total, "change"), doubt if firm < total else ""


def _is_asked(result: Record) -> bool:
    """Whether the changes, their number or the paper's model were asked for, so that each is told in full."""
    return (
        result.options.n_changes is not None
        or result.options.method == "given"
        or not result.options.is_automatic
    )


def _is_smooth(result: Record) -> bool:
    if result.firm_points or not result.change_points or _is_asked(result) or not model_of(result).is_sloped:
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.diff(np.log(result.course))
    is_sloped = model_of(result).slopes != 0
    return bool(
        np.abs(moves).sum() < _NEARLY_MONOTONE * abs(moves.sum()) and 2 * is_sloped.sum() >= len(is_sloped)
    )


def headline(result: Record) -> str:
    verdict, doubt = changes_in_words(result)
    verdict = verdict.capitalize()
    text = f"{verdict} in {plural(result.n, 'observation')}"
    if result.n_missing:
        text += f" ({result.n_missing:,} more missing)"
    if closed := int(terms_of(result).closed.sum()):
        text += f" ({closed:,} more closed)"
    if result.index is not None:
        text += ", from {} to {}".format(*wording.labels(result, [0, len(result.counts) - 1]))
    if asides := findings(result):
        text += f", {'and' if verdict[0].isdecimal() else 'but'} {' and '.join(asides)}"
    text += "".join(f"; {doubt}" for doubt in [doubt, *caveats(result)] if doubt)
    name = shortened(result.name)
    return text if result.name is None else f"{'Series ' * name.isdecimal()}{name}: {text}"


def findings(result: Record) -> list[str]:
    """What there is beside changes. Where there is no change, any growth and any surge are named."""
    asides, runs = [], len(_runs(result)) if result.spikes else 0
    if _is_smooth(result):
        asides.append("smooth growth" if result.course[-1] > result.course[0] else "a smooth decline")
    if not result.change_points:
        if model_of(result).slopes[0]:
            asides.append(heading(result, 0))
        if episode := find_episode(model_of(result)):
            asides.append(episode_in_words(result, episode))
            runs -= sum(
                episode.first <= result.spikes[run[0]] <= episode.last for run in _runs(result) if len(run)
            )
    return [*asides, plural(runs, "spike")] if runs else asides


def told_changes(result: Record, in_full: bool) -> list[int]:
    """The numbers of the few changes with the most evidence, of those told in full or of the others."""
    is_full = np.array(grade_of(result).firm, bool) | _is_asked(result) if result.change_points else []
    ranked = np.argsort(np.negative(result.evidence()), kind="stable").tolist()
    return sorted([j for j in ranked if is_full[j] == in_full][:_MOST_TOLD])


def sentences(
    result: Record, changes: dict[int, Change], level: float, p_values: Sequence[float] | None
) -> list[str]:
    told, total = told_changes(result, True), len(result.change_points)
    in_full = total if _is_asked(result) else len(result.firm_points)
    paragraphs = [f"The {len(told)} with the most evidence:"] if len(told) < in_full else []
    paragraphs += [
        _change(result, j, changes[j], level, None if p_values is None else p_values[j]) for j in told
    ]
    if _is_smooth(result):
        paragraphs = [_curve(result, level)]
    elif in_full == total:
        paragraphs = [*_story(result, changes, level), *paragraphs, *_drift(result)]
    else:
        briefly = [_briefly(result, j, changes[j]) for j in told_changes(result, False)]
        paragraphs.append(f"Could be drift: {listing(briefly, total=total - in_full)}.")
        paragraphs += [*_story(result, changes, level), *_drift(result)]
    if result.options.method == "given" and told:
        paragraphs.append(
            "To test a date that was fixed beforehand, and count the events gained or lost, use impact."
        )
    return [*paragraphs, *_spikes(result), *_runner_up(result), f"Model: {printable(result.model)}."]


def _curve(result: Record, level: float) -> str:
    rows, last = slopes(model_of(result), level), len(result.change_points)
    start, end = model_of(result).level[model_of(result).series.positions[[0, -1]]]
    return (
        f"{'Grew' if result.course[-1] > result.course[0] else 'Declined'} smoothly from about "
        f"{wording.count_in_words(start)} to {wording.count_in_words(end)}, by "
        f"{wording.pace(result, None, rows[-1][:1])} on average: from {heading(result, 0)} to "
        f"{heading(result, last)}."
    )


def _drift(result: Record) -> list[str]:
    if not result.options.is_automatic or (size := wording.drift(result)) is None:
        return []
    moves = (
        f"{size['percent']:.2g}%" if size["percent"] < 99 else f"a factor of {1 + size['percent'] / 100:.1f}"
    )
    subject = "Apart from the firm changes, the level" if result.firm_points else "The level"
    return [f"{subject} drifts, typically by {moves} in {size['per']}."]


def _has_jump(result: Record, change: Change) -> bool:
    """Whether a jump may be stated. Beside a slope, the two counts around it must agree with it."""
    if change.ratio_low <= 1 <= change.ratio_high:
        return False
    if not (change.slope_before or change.slope_after) or result.options.method == "given":
        return True
    (seen,) = ((result.counts >= 0) & (result.baseline > 0)).nonzero()
    pair = seen[seen.searchsorted(change.position) + np.array([-1, 0])]
    return bool(np.diff(result.counts[pair] / result.baseline[pair])[0] * np.sign(change.ratio - 1) >= 0)


def _turn(result: Record, number: int) -> str:
    return f"{heading(result, number)} gave way to {heading(result, number + 1)}"


def _briefly(result: Record, number: int, change: Change) -> str:
    (when,) = wording.places(result, [change.position])
    if _has_jump(result, change):
        return f"at {when} the rate {_movement(change.ratio)}"
    return f"at {when} {_turn(result, number) if 'bend' in change.kind else 'the level moved unclearly'}"


def _story(result: Record, changes: dict[int, Change], level: float) -> list[str]:
    if not model_of(result).slopes.any() or len(result.change_points) > _MOST_TOLD:
        return []
    parts, ends = [], wording.places(result, result.change_points)
    events = model_of(result).totals(model_of(result).series.response)
    for j, row in enumerate(slopes(model_of(result), level)[:-1]):
        if j and _has_jump(result, changes[j - 1]):
            parts.append(f"{_movement(changes[j - 1].ratio)} at once")
        if events[j] < _FEW_EVENTS:
            parts.append(f"stayed {'near' if events[j] else 'at'} zero")
        elif not row[0]:
            parts.append("held steady")
        elif j and "bend" not in changes[j - 1].kind:
            parts.append(f"{'grew' if row[0] > 0 else 'declined'} as before")
        else:
            parts.append(f"{'grew' if row[0] > 0 else 'declined'} {wording.pace(result, j, row)}")
        parts[-1] += f" until {ends[j]}" if j < len(ends) else ""
    text = ", then ".join(parts)
    return [f"{text[0].upper()}{text[1:]}."]


def _change(result: Record, number: int, change: Change, level: float, p_value: float | None) -> str:
    (when,) = wording.places(result, [change.position])
    around = wording.stretch(result, change.low, change.high) + " only" * (change.low == change.high)
    text = f"At {when} ({wording.percent(level)} interval: {around}), "
    size = "ratio {}, from {} to {}".format(
        *map(wording.factor, (change.ratio, change.ratio_low, change.ratio_high))
    )
    has_jump, is_unclear = _has_jump(result, change), False
    if change.kind == "pattern":
        text += _pattern(result, change, size)
    elif has_jump:
        is_bounded = 1 / _NEXT_TO_NOTHING < change.ratio < _NEXT_TO_NOTHING
        text += f"the rate {_movement(change.ratio)}" + (f" ({size})" if is_bounded else "")
        text += f", and {_turn(result, number)}." if "bend" in change.kind else "."
    elif "bend" in change.kind:
        text += f"{_turn(result, number)}."
    elif result.level_only:
        text += f"the level moved, but with no clear jump ({size})."
        is_unclear = True
    else:
        text += f"the dependence on earlier counts changed, with no clear step in the rate ({size})."
    figures = f"{change.evidence:,.1f}" + ("" if p_value is None else f"; p = {p_value:.2g}")
    if result.options.method == "given" and change.evidence < _MODERATE:
        unfound = "would not report it" if change.evidence < 0 else "would barely report it"
        return f"{text} A search, which must pay for the date, {unfound} ({figures})."
    if change.evidence < 0:
        return f"{text} The evidence is against this change ({figures})."
    is_strong = change.evidence >= _STRONG and not is_unclear
    strength = "strong" if is_strong else "moderate" if change.evidence >= _MODERATE else "weak"
    return f"{text} The evidence is {strength} ({figures}){'' if change.firm else ', but it could be drift'}."


def _pattern(result: Record, change: Change, size: str) -> str:
    terms = terms_of(result)
    steps, first = np.arange(terms.compared), change.position
    before, after = (
        result.baseline[at + (steps - terms.clock_at(np.array([at])).astype(int)) % len(steps)]
        for at in (first - len(steps), first)
    )
    is_weekly = terms.compared == terms.cycle and len(steps) <= 7
    is_open = (before > 0) & (after > 0)
    ratios = np.divide(after, before, out=np.ones(len(steps)), where=is_open)
    ratios /= np.median(ratios[is_open]) if is_open.any() else 1
    groups = {"closed": (after == 0) & (before > 0), "opened": (before == 0) & (after > 0)}
    for moved in (is_open & (ratios < 1 / _SLIGHT), is_open & (ratios > _SLIGHT)):
        if moved.any():
            groups[f"{_movement(float(np.median(ratios[moved])))} against the rest"] = moved
    names = phases(SeasonWaves(float(len(steps)), (), "week" if is_weekly else "day"), result.index)
    told = [
        f"{listing([name for step, name in names if is_in[step]], 6)} {what}"
        for what, is_in in groups.items()
        if is_in.any()
    ]
    total = (
        "did not clearly change" if change.ratio_low <= 1 <= change.ratio_high else _movement(change.ratio)
    )
    how = f": {'; '.join(told)}" if told else ""
    return f"the {'weekly' if is_weekly else 'daily'} pattern changed{how}. The total {total} ({size})."


def _movement(ratio: float) -> str:
    """What a rate did.

    >>> [_movement(ratio) for ratio in (0.81, 0.005, 1.004, 2.345, 0)]
    ['fell by 19%', 'fell 200-fold', 'rose by 0.4%', 'rose 2.3-fold', 'fell to zero']
    """
    if ratio == 0 or math.isinf(ratio):
        return "rose from zero" if ratio else "fell to zero"
    if not 1 / _NEXT_TO_NOTHING < ratio < _NEXT_TO_NOTHING:
        return "rose from next to nothing" if ratio > 1 else "fell to next to nothing"
    verb, times = ("rose", ratio) if ratio >= 1 else ("fell", 1 / ratio)
    if ratio >= 2 or ratio < 0.01:
        return f"{verb} {times:,.{int(times < 9.95)}f}-fold"
    return f"{verb} by {abs(ratio - 1):.{int(abs(ratio - 1) < 0.02)}%}"


def _runner_up(result: Record) -> list[str]:
    closest = runner_up(model_of(result))
    if closest is None:
        return []
    (when,) = wording.places(result, [closest.position])
    what = "the slope changed" if closest.ratio == 1 else f"the rate {_movement(closest.ratio)}"
    text = f"The closest runner-up is a change at {when}, where {what}."
    if closest.evidence > 0:
        return [f"{text} Its evidence is {closest.evidence:,.1f}, so the counts favour it."]
    verdict = "a close call" if closest.evidence > -_MODERATE else "which chance explains well"
    return [f"{text} Its evidence is {closest.evidence:,.1f}, {verdict}; a change is reported above 0."]


def _runs(result: Record) -> list[np.ndarray]:
    return np.split(np.arange(len(result.spikes)), np.flatnonzero(np.diff(result.spikes) > 1) + 1)


def _spikes(result: Record) -> list[str]:
    """The runs that stand out most, each with its wildest count. That may be a dip."""
    if not result.spikes:
        return []
    spikes, means = np.array(result.spikes), model_of(result).series.spike_means
    counts = result.counts[spikes]
    surprise = np.abs(counts - means) / np.sqrt(model_of(result).series.variance(means))
    runs, named = _runs(result), []
    for run in sorted(sorted(runs, key=lambda run: -surprise[run].max())[:_MOST_SPIKES], key=min):
        where = "position " * (result.index is None) + wording.stretch(
            result, spikes[run[0]], spikes[run[-1]]
        )
        wildest = run[surprise[run].argmax()]
        count, mean = counts[wildest], means[wildest]
        bound = ("up to " if count > mean else "down to ") * (len(run) > 1)
        total = f"; {excess(counts[run].sum(), means[run].sum())} in all" if len(run) > 1 else ""
        named.append(f"{where} ({bound}{count:,.0f}, for an expected {mean:,.{int(mean < 9.95)}f}{total})")
    return [f"{plural(len(runs), 'spike')}, left out of the fit: {listing(named, total=len(runs))}."]
