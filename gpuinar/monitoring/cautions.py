"""What a reader of the alarms should be warned of."""

import numpy as np

from gpuinar.api.inputs import Labelled
from gpuinar.model.terms import FEWEST_CYCLES
from gpuinar.monitoring.history import History
from gpuinar.monitoring.periods import place
from gpuinar.monitoring.rows import JudgedRows
from gpuinar.report.wording import amount
from gpuinar.result import Result

# A last count looks incomplete if it is under this share of its mean, and chance would give one this rarely.
_SHORT, _UNLIKELY = 0.85, 0.002


def incomplete(data: Labelled, rows: JudgedRows, first: int) -> str:
    """A warning if the last count is far below what was expected, and the one before was not. Or no text."""
    (seen,) = (data.counts >= 0).nonzero()
    last = seen[-1] - first
    if last < 0 or not rows.log_low[last] < np.log(_UNLIKELY):
        return ""
    count, expected = data.counts[seen[-1]], rows.expected[last]
    # A count that has been as low for a while is a fall. Late reports thin out toward the end.
    earlier = np.flatnonzero(rows.expected[:last] > 0)[-3:]
    shares = data.counts[earlier + first] / rows.expected[earlier]
    if count >= _SHORT * expected or (len(shares) and np.median(shares) < (1 + count / expected) / 2):
        return ""
    return (
        f"The last period, {place(data.index, seen[-1])}, looks incomplete: it has {count:,.0f} where "
        f"{amount(expected)} were expected. If reports are still coming in, judge it again later."
    )


def cautions(history: History, fit: Result) -> list[str]:
    """Of the baseline that judged the latest period. They matter if there is an alarm."""
    year = (history.fitted.case.periods or {}).get("year")
    is_sought = fit.options.is_automatic and fit.options.season == "auto"
    if year is None or not is_sought or len(fit.counts) > FEWEST_CYCLES * year or year > 1000:
        return []
    return [
        "The history is too short to show a yearly season, so a strong one may raise alarms. "
        "If the series has none, give season= the periods that it does have, or season=None."
    ]
