"""The summary of a fit: plain sentences on when, how big and how sure, and then its tables."""

import math
from collections.abc import Sequence

import numpy as np

from gpuinar.common import listing, plural, printable, shortened, whole_number
from gpuinar.course.effects import phases
from gpuinar.inference.diagnostics import find_episode
from gpuinar.inference.evidence import runner_up
from gpuinar.inference.sizes import slopes
from gpuinar.model import SeasonWaves
from gpuinar.results import wording
from gpuinar.results.layout import Content, Table, shown_rows, warnings_and_notes
from gpuinar.results.record import Record, Segment, grade_of, model_of, terms_of
from gpuinar.results.tables import Change, describe_changes
from gpuinar.results.warnings import caveats, episode_in_words, excess, lacks_room, notes_with_warnings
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
    none_firm = "none is firm" if total > 1 else "not firm"
    doubt = f"{firm:,} firm, {total - firm:,} could be drift" if firm else none_firm
    return plural(total, "change"), doubt if firm < total else ""


def _is_asked(result: Record) -> bool:
    """Whether the changes, their number or the paper's model were asked for, so that each is told in full."""
    options = result.options
    return options.n_changes is not None or options.method == "given" or not options.is_automatic


def _is_smooth(result: Record) -> bool:
    if result.firm_points or not result.change_points or _is_asked(result) or not model_of(result).is_sloped:
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.diff(np.log(result.course))
    is_sloped = model_of(result).slopes != 0
    is_monotone = np.abs(moves).sum() < _NEARLY_MONOTONE * abs(moves.sum())
    return bool(is_monotone and 2 * is_sloped.sum() >= len(is_sloped))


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
            firsts = [result.spikes[run[0]] for run in _runs(result) if len(run)]
            runs -= sum(episode.first <= first <= episode.last for first in firsts)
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
    for j in told:
        paragraphs.append(_change(result, j, changes[j], level, None if p_values is None else p_values[j]))
    if _is_smooth(result):
        paragraphs = [_curve(result, level)]
    elif in_full == total:
        paragraphs = [*_story(result, changes, level), *paragraphs, *_drift(result)]
    else:
        briefly = [_briefly(result, j, changes[j]) for j in told_changes(result, False)]
        paragraphs.append(f"Could be drift: {listing(briefly, total=total - in_full)}.")
        paragraphs += [*_story(result, changes, level), *_drift(result)]
    if result.options.method == "given" and told:
        paragraphs.append("To test a date fixed beforehand, and count the events gained or lost, use impact.")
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
    percent = size["percent"]
    moves = f"{percent:.2g}%" if percent < 99 else f"a factor of {1 + percent / 100:.1f}"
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
    ratio, low, high = map(wording.factor, (change.ratio, change.ratio_low, change.ratio_high))
    size = f"ratio {ratio}, from {low} to {high}"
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
    members = {what: [name for step, name in names if is_in[step]] for what, is_in in groups.items()}
    told = [f"{listing(who, 6)} {what}" for what, who in members.items() if who]
    is_unclear = change.ratio_low <= 1 <= change.ratio_high
    total = "did not clearly change" if is_unclear else _movement(change.ratio)
    how = f": {'; '.join(told)}" if told else ""
    return f"the {'weekly' if is_weekly else 'daily'} pattern changed{how}. The total {total} ({size})."


def _movement(ratio: float) -> str:
    """What a rate did."""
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
        where = "position " if result.index is None else ""
        where += wording.stretch(result, spikes[run[0]], spikes[run[-1]])
        wildest = run[surprise[run].argmax()]
        count, mean = counts[wildest], means[wildest]
        bound = ("up to " if count > mean else "down to ") * (len(run) > 1)
        total = f"; {excess(counts[run].sum(), means[run].sum())} in all" if len(run) > 1 else ""
        named.append(f"{where} ({bound}{count:,.0f}, for an expected {mean:,.{int(mean < 9.95)}f}{total})")
    return [f"{plural(len(runs), 'spike')}, left out of the fit: {listing(named, total=len(runs))}."]


_MOST_ESTIMATES = 16


def content(
    result: Record, max_rows: int | None, level: float = 0.95, p_values: Sequence[float] | None = None
) -> Content:
    limit = len(result.segments) if max_rows is None else whole_number("max_rows", max_rows, 2)
    shown, gap = shown_rows(len(result.change_points), limit, "change", "changes_frame()")
    wanted = {*shown, *told_changes(result, True), *told_changes(result, False)}
    changes = describe_changes(result, level, sorted(wanted))
    tables = [_changes(result, {j: changes[j] for j in shown}, level, p_values, gap)] if shown else []
    tables += [_segments(result, limit, fold=max_rows is not None), *_effects(result, level, limit)]
    told = sentences(result, changes, level, p_values)
    notes = warnings_and_notes(notes_with_warnings(result))
    return Content(headline(result), told, tables, _facts(result), *notes)


def _changes(
    result: Record, changes: dict[int, Change], level: float, p_values: Sequence[float] | None, gap: str
) -> Table:
    rows = list(changes.values())
    columns = {"Change at": [str(row.position) for row in rows]}
    if result.index is not None:
        # The space keeps an index named "evidence" from taking the place of that column.
        columns[f"{wording.label_kind(result)} "] = wording.labels(result, [row.position for row in rows])
    stretches = [wording.stretch(result, row.low, row.high) for row in rows]
    columns[f"{wording.percent(level)} interval"] = stretches
    kind = "Rate" if _has_rates(result) else "Level"
    sides = np.array([result.course[row.position - 1 : row.position + 1] for row in rows])
    if not model_of(result).is_sloped:
        sides = np.array([(result.segments[j].rate, result.segments[j + 1].rate) for j in changes])
    if set(model_of(result).kinds) != {"step"}:
        columns["Kind"] = [row.kind for row in rows]
    rates = wording.rate_unit(result) * wording.usual_effect(result) * sides.T
    columns[f"{kind} before"], columns[f"{kind} after"] = (list(map(wording.amount, side)) for side in rates)
    columns["Ratio"] = [wording.factor(row.ratio) for row in rows]
    columns["Evidence"] = [f"{row.evidence:,.2f}" for row in rows]
    if not all(row.firm for row in rows):
        columns["Firm"] = ["yes" if row.firm else "no" for row in rows]
    if p_values is not None:
        columns["p"] = [f"{p_values[j]:.2g}" for j in changes]
    footnote = "A change is at the first position of the new segment, counting from 0. "
    if _has_rates(result):
        unit = f" per {wording.rate_unit(result):,}" if wording.rate_unit(result) > 1 else ""
        footnote += f"A rate is a mean count{unit} that allows for the model's terms and leaves out spikes. "
        footnote += "Covariates are at their means. " if terms_of(result).sources else ""
    if model_of(result).is_sloped:
        footnote += "Before and after are the two positions beside the change. "
    return Table(columns, footnote + "Evidence is the MDL lost by removing the change.", gap)


def _has_rates(result: Record) -> bool:
    return not terms_of(result).is_flat or bool(result.spikes)


def _segments(result: Record, limit: int, *, fold: bool) -> Table:
    shown, gap = shown_rows(len(result.segments), limit, "segment", "to_frame()")
    segments = [result.segments[j] for j in shown]
    columns = {
        "Segment": wording.extents(result, shown),
        "n": [f"{segment.n:,}" for segment in segments],
        "Level": [wording.amount(segment.level) for segment in segments],
    }
    if _has_rates(result):
        unit = wording.rate_unit(result) * wording.usual_effect(result)
        columns[wording.rate_name(result)] = [wording.amount(unit * segment.rate) for segment in segments]
    if model_of(result).is_sloped:
        signed = ((model_of(result).slopes[j], j) for j in shown)
        columns["Trend"] = [
            f"{'+' if s > 0 else '-'}{wording.pace(result, j, [s])}" if s else "flat" for s, j in signed
        ]
    columns["Order"] = [str(segment.order) for segment in segments]
    estimates = [_estimates(segment) for segment in segments]
    if result.level_only and segments[0].order:
        estimates[1:] = [[phrases[0], "the same alpha"] for phrases in estimates[1:]]
    flagged = any(segment.on_bound for segment in segments)
    footnote = "* On a bound, where the standard error is only a rough guide." * flagged
    is_folded = fold and sum(map(len, estimates)) > _MOST_ESTIMATES
    return Table(columns, footnote, gap, estimates, "For the coefficients, see to_frame()." * is_folded)


def _estimates(segment: Segment) -> list[str]:
    values = {"gamma": (wording.amount(segment.gamma), wording.amount(segment.gamma_se))}
    for lag, (alpha, error) in enumerate(zip(segment.alpha, segment.alpha_se, strict=True), 1):
        values[f"alpha{lag}"] = f"{alpha:.4f}", f"{error:.4f}"
    if segment.beta:
        values["beta"] = f"{segment.beta:.4f}", f"{segment.beta_se:.4f}"
    phrases = [
        f"{name} {value}{'*' * (name in segment.on_bound)} ({error})"
        for name, (value, error) in values.items()
    ]
    return phrases + ["sum of alpha 1*"] * ("alpha_sum" in segment.on_bound)


def _effects(result: Record, level: float, limit: int) -> list[Table]:
    """The covariates and the trend. A season has too many numbers to be worth a table."""
    count = terms_of(result).trend_column + terms_of(result).trend
    if not count:
        return []
    shown, gap = shown_rows(count, max(limit, 40), "term", "effects()")
    effects = result.effects(level).iloc[shown]
    ends = list(map("{:.5g} to {:.5g}".format, effects["low"], effects["high"]))
    columns = {"Term": [shortened(term) for term in effects.index]}
    columns["Ratio"] = [f"{ratio:.5g}" for ratio in effects["rate_ratio"]]
    columns[f"{wording.percent(level)} interval"] = ends
    return [Table(columns, "The factor by which one unit more of a term multiplies the rate.", gap)]


def _facts(result: Record) -> dict[str, str]:
    options = result.options
    origin = "estimated" if options.dispersion == "auto" else "fixed"
    facts = {"MDL": f"{result.mdl:.4f}", "Dispersion": f"{wording.amount(result.dispersion)} ({origin})"}
    if result.kappa:
        facts["Kappa"] = f"{result.kappa:.4g}; the variance is dispersion * mean * (1 + kappa * mean)"
    if result.penalty is not None:
        facts["Penalty"] = f"{wording.amount(result.penalty)} a segment; penQLIK does not minimise the MDL"
    if options.method == "given":
        return facts | {"Search": "none; the segmentation was given"}
    search = options.method
    search += "" if options.n_changes is None else f", for {plural(options.n_changes, 'change')}"
    if result.proven_optimal:
        is_whole = not (_has_rates(result) or result.kappa or result.level_only)
        search += "; proven optimal" + ("" if is_whole else ", given what the segments share")
    elif model_of(result).course is not None and options.method != "hybrid":
        search += " for the paper's segments; this answer is the course's, which is not proven optimal"
    elif options.method == "exact":
        search += f"; {result.search.stop_reason}"
    return facts | {"Search": printable(search)}
