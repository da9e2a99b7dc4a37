"""Adds shared changes while they pay, then tests and dates each step again, given all the others."""

from typing import NamedTuple

from gpuinar.common.progress import Progress
from gpuinar.panels.candidates import Round, Shared
from gpuinar.panels.scan import LENGTHS
from gpuinar.panels.working import Panel

LEAST_EVIDENCE = 2.0
MOST_ROUNDS = 40


class PanelFindings(NamedTuple):
    """The shared changes in order of time, a shared slope if any, and whether the search ran its course."""

    changes: list[Shared]
    slope: Shared | None
    is_complete: bool


def search(panel: Panel, progress: Progress) -> PanelFindings:
    """The shared changes of a panel."""
    found: list[Shared] = []
    for _ in range(MOST_ROUNDS):
        new = _best(Round(panel, [each.claim for each in found]))
        found += new
        progress.advance(1)
        if not new:
            break
    # The last was found given all the others.
    for old in [each for each in found[:-1] if each.claim.stop is None]:
        found = [each for each in found if each is not old]
        again = Round(panel, [each.claim for each in found])
        step = again.best_step(old.claim.start) if old.claim.start else again.slope()
        if step is not None and step.evidence >= LEAST_EVIDENCE:
            found.append(step)
        progress.advance(1)
    slope = next((each for each in found if each.claim[:2] == (0, None)), None)
    changes = sorted((each for each in found if each is not slope), key=lambda each: each.claim.start)
    return PanelFindings(changes, slope, not new)


def _best(turn: Round) -> list[Shared]:
    """One step or slope, which alters all the evidence; or the windows that beat it and lie well apart."""
    lasting = [each for each in (turn.best_step(), turn.slope()) if each and each.evidence >= LEAST_EVIDENCE]
    lasting.sort(key=lambda each: -each.evidence)
    windows: list[Shared] = []
    for window in turn.best_windows(LEAST_EVIDENCE):
        is_apart = all(abs(window.claim.start - each.claim.start) > 2 * LENGTHS[-1] for each in windows)
        if is_apart and (not lasting or window.evidence > lasting[0].evidence):
            windows.append(window)
    return windows or lasting[:1]
