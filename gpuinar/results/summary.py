"""The summary of a fit: its sentences, and its tables of changes, segments and effects."""

from collections.abc import Sequence

import numpy as np

from gpuinar.common.errors import whole_number
from gpuinar.common.wording import plural, printable, shortened
from gpuinar.results import wording
from gpuinar.results.layout import Content, Table, warnings_and_notes
from gpuinar.results.record import Record, Segment, model_of, terms_of
from gpuinar.results.sentences import headline, sentences, told_changes
from gpuinar.results.tables import Change, describe_changes
from gpuinar.results.warnings import notes_with_warnings

_MOST_ESTIMATES = 16


def content(
    result: Record, max_rows: int | None, level: float = 0.95, p_values: Sequence[float] | None = None
) -> Content:
    limit = len(result.segments) if max_rows is None else whole_number("max_rows", max_rows, 2)
    shown, gap = _shown(len(result.change_points), limit, "change", "changes_frame()")
    changes = describe_changes(
        result, level, sorted({*shown, *told_changes(result, True), *told_changes(result, False)})
    )
    tables = [_changes(result, {j: changes[j] for j in shown}, level, p_values, gap)] if shown else []
    tables += [_segments(result, limit, fold=max_rows is not None), *_effects(result, level, limit)]
    told = sentences(result, changes, level, p_values)
    notes = warnings_and_notes(notes_with_warnings(result))
    return Content(headline(result), told, tables, _facts(result), *notes)


def _shown(count: int, limit: int, noun: str, frame: str) -> tuple[list[int], str]:
    if count <= limit:
        return list(range(count)), ""
    gap = f"... {plural(count - limit, 'more ' + noun)}: see {frame} ..."
    return [*range(limit // 2), *range(count - limit + limit // 2, count)], gap


def _changes(
    result: Record, changes: dict[int, Change], level: float, p_values: Sequence[float] | None, gap: str
) -> Table:
    rows = list(changes.values())
    columns = {"Change at": [str(row.position) for row in rows]}
    if result.index is not None:
        # The space keeps an index named "evidence" from taking the place of that column.
        columns[f"{wording.label_kind(result)} "] = wording.labels(result, [row.position for row in rows])
    columns[f"{wording.percent(level)} interval"] = [
        wording.stretch(result, row.low, row.high) for row in rows
    ]
    kind = "Rate" if _has_rates(result) else "Level"
    sides = np.array([result.course[row.position - 1 : row.position + 1] for row in rows])
    if not model_of(result).is_sloped:
        sides = np.array([(result.segments[j].rate, result.segments[j + 1].rate) for j in changes])
    if set(model_of(result).kinds) != {"step"}:
        columns["Kind"] = [row.kind for row in rows]
    columns[f"{kind} before"], columns[f"{kind} after"] = (
        list(map(wording.amount, s))
        for s in wording.rate_unit(result) * wording.usual_effect(result) * sides.T
    )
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
    shown, gap = _shown(len(result.segments), limit, "segment", "to_frame()")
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
    shown, gap = _shown(count, max(limit, 40), "term", "effects()")
    effects = result.effects(level).iloc[shown]
    columns = {
        "Term": [shortened(term) for term in effects.index],
        "Ratio": [f"{ratio:.5g}" for ratio in effects["rate_ratio"]],
        f"{wording.percent(level)} interval": list(
            map("{:.5g} to {:.5g}".format, effects["low"], effects["high"])
        ),
    }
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
    search = options.method + (
        "" if options.n_changes is None else f", for {plural(options.n_changes, 'change')}"
    )
    if result.proven_optimal:
        is_whole = not (_has_rates(result) or result.kappa or result.level_only)
        search += "; proven optimal" + ("" if is_whole else ", given what the segments share")
    elif model_of(result).course is not None and options.method != "hybrid":
        search += " for the paper's segments; this answer is the course's, which is not proven optimal"
    elif options.method == "exact":
        search += f"; {result.search.stop_reason}"
    return facts | {"Search": printable(search)}
