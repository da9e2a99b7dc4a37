"""Reasons to doubt a counterfactual."""

from collections.abc import Iterator

import numpy as np

from gpuinar.common.wording import plural
from gpuinar.interventions.parts import Findings
from gpuinar.report.wording import places

_SURPRISING = 0.01


def cautions(found: Findings) -> Iterator[str]:
    """Each says what was seen, and what to do."""
    fit, (start, _, stop) = found.history, found.window
    seen = np.flatnonzero(~np.isnan(fit.counts))
    recent = seen[-int(np.clip(min(stop - start, len(seen) // 5), 6, max(len(seen) // 10, 12)))]
    changes = [at for at in fit.change_points if at >= recent]
    spikes = [at for at in fit.spikes if at >= seen[-3]]
    lately = found.false_dates[-1] if found.false_dates else None
    if changes or spikes:
        (place,) = places(fit, [changes[-1] if changes else spikes[0]])
        yield (
            f"Something else changed just before the start, at {place}, and its effect cannot be told from "
            "the event's. If the event was anticipated, start there and give a transition."
        )
    elif lately is not None and lately.start >= recent - 1 and lately.p_value < _SURPRISING:
        yield (
            f"The counts had left their course just before the start: from {places(fit, [lately.start])[0]} "
            f"there were {lately.observed:,.0f}, against {lately.expected:,.0f} expected. Check the date."
        )
    failed = [each for each in found.false_dates if each.p_value < 0.05]
    if len(failed) >= 3 and failed[0].stop <= failed[-1].start:  # One upset cannot account for them all.
        yield (
            f"The same test finds an effect at {len(failed)} of {len(found.false_dates)} earlier dates, so "
            "this series shifts by itself and the intervals may be too narrow. Controls may help."
        )
    span = seen[-1] - seen[0] + 1
    if stop - start > 2 * span:
        yield (
            f"The window reaches {plural(stop - start, 'period')} ahead of a history of {span:,}, so its "
            "later counterfactual is little more than a guess. End it sooner with until=, or add history."
        )
    elif found._year and span < found._year < 12 * (stop - start):
        yield (
            "The history is under a year long, so a yearly season could pass for an effect. Add earlier "
            "counts, or controls that share the season."
        )
