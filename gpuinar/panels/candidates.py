"""One round of the search: from the stacked scans to the best shared changes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gpuinar.panels.scan import FEWEST_ROWS, LENGTHS, NEAR, Steps, Windows
from gpuinar.panels.sizes import Sizes, best_form, is_exchanged, step_sizes, window_sizes
from gpuinar.panels.weighing import Verdict, step_likelihood, weigh, window_likelihood
from gpuinar.panels.wobble import estimate_wobble
from gpuinar.panels.working import Claim, Panel

_PEAKS = 4  # of each screen
_NEGLIGIBLE = 12.0  # a fall in the evidence, beyond which no interval reaches


class Shared(NamedTuple):
    """A candidate. Its ``evidence`` is a log Bayes factor that has paid for its place."""

    claim: Claim
    evidence: float
    probability: np.ndarray
    sizes: Sizes
    pooled: Sizes
    profile: dict[int, float]  # by start, the fall in the log likelihood from its best


class Round:
    """The panel's evidence, given the shared changes so far."""

    def __init__(self, panel: Panel, claims: Sequence[Claim]) -> None:
        scans, weights, self._pieces = panel.scan(claims)
        self._steps, self._windows, self._length = scans.steps, scans.windows, panel.length
        self._own_chance, self._wobble = panel.own_chance, estimate_wobble(scans.residuals, weights)
        self._typical = weights.sum(axis=1) / np.maximum(np.count_nonzero(weights, axis=1), 1)
        self._score, self._information = best_form(self._steps)
        # A step has the information of so many rows; the wobble's mean over them passes for its size.
        rows = self._information.sum(axis=0) / (self._typical @ (self._information > 0) + 1e-300)
        self._step_wobble = self._wobble.of_mean(np.maximum(rows, 1))
        self._window_wobble = self._wobble.of_mean(LENGTHS)
        self._open_steps, self._open_windows = _open_places(claims, panel.length)

    def slope(self) -> Shared | None:
        """A shared slope, which is no change but would pass for one."""
        return self._step(0, self._weigh_step(0).evidence, {}) if self._open_steps[0] else None

    def best_step(self, near: int | None = None) -> Shared | None:
        """The best step of all, or the best that is reached from this place."""
        gain = self._score**2 / (2 * self._information + 1e-300)
        gain += np.where(is_exchanged(self._steps), np.minimum(self._steps.bonus, 0), 0)
        is_open = self._open_steps & (np.arange(self._length) > 0)
        if near is not None and is_open[near:].any():
            near += int(is_open[near:].argmax())  # An outbreak may since have taken the place.
        screens = _screens(self._score, self._information, gain, self._step_wobble) if near is None else ()
        places = {at for screen in screens for _, at in _peaks(np.where(is_open, screen, 0)[None])}
        places |= {near} if near else set()
        profile = {at: self._weigh_step(at).evidence for at in places if is_open[at]}
        if not profile or not np.isfinite(max(profile.values())):
            return None
        best = first = max(profile, key=profile.__getitem__)
        # The wobble moves all the members at once, so the date is less sure than their own noise allows.
        inflation = 1 + self._wobble.long_run * self._typical @ self._weigh_step(best).probability
        profile = {best: profile[best]}
        for direction in (-1, 1) if profile[best] > 0 else ():
            at, poor = first + direction, 0
            while 0 < at < self._length and poor <= 2 * NEAR:
                profile[at] = self._weigh_step(at).evidence if is_open[at] else -np.inf
                best = at if profile[at] > profile[best] else best
                poor = poor + 1 if profile[at] < max(profile[best] - _NEGLIGIBLE * inflation, 0) else 0
                at += direction
        evidence = float(logsumexp(list(profile.values())) - np.log(self._length))
        return self._step(best, evidence, {at: (profile[best] - v) / inflation for at, v in profile.items()})

    def best_windows(self, least: float) -> list[Shared]:
        """The windows with at least this evidence, the best first."""
        excess, expected, kappa, gain = self._windows
        spread = 1 + kappa * expected
        screens = _screens(excess / spread, expected / spread, gain, self._window_wobble[:, None])
        places = {at for screen in screens for at in _peaks(np.where(self._open_windows, screen, 0))}
        verdicts = {at: self._weigh_window(*at) for at in sorted(places)}
        found = [self._window(*at, each, least) for at, each in verdicts.items() if each.evidence >= least]
        return sorted(found, key=lambda each: -each.evidence)

    def _weigh_step(self, at: int) -> Verdict:
        steps = Steps(*(each[:, at] for each in self._steps))
        chance = self._own_chance(at - NEAR, at + NEAR)
        # A series' own piece is already the rival of an exchanged step.
        chance = np.where(is_exchanged(steps), 1e-12, chance)
        return weigh(step_likelihood(steps), self._step_wobble[at], chance)

    def _weigh_window(self, row: int, start: int) -> Verdict:
        windows = Windows(*(each[:, row, start] for each in self._windows))
        chance = self._own_chance(start, start + LENGTHS[row])
        verdict = weigh(window_likelihood(windows), self._window_wobble[row], chance)
        # Windows that overlap are nearly one, so there are about as many as places, times a few lengths.
        return verdict._replace(evidence=verdict.evidence - float(np.log(3 * self._length)))

    def _step(self, at: int, evidence: float, profile: dict[int, float]) -> Shared | None:
        if not np.isfinite(evidence):
            return None
        steps, verdict = Steps(*(each[:, at] for each in self._steps)), self._weigh_step(at)
        exchanged = is_exchanged(steps)
        members = {
            number: self._pieces[number][steps.piece[number]] if exchanged[number] else None
            for number in np.flatnonzero(verdict.named).tolist()
        }
        sizes = step_sizes(steps, verdict.probability, self._step_wobble[at])
        return Shared(Claim(at, None, members), evidence, verdict.probability, *sizes, profile)

    def _window(self, row: int, start: int, verdict: Verdict, least: float) -> Shared:
        """Any window that touches a huge outbreak has all the evidence there is, so the counts place it."""
        windows, starts = Windows(*(each[verdict.named] for each in self._windows)), np.arange(self._length)
        agrees = windows.excess * windows.excess[:, row, start, None, None] > 0
        overlaps = (starts < start + LENGTHS[row]) & (starts + LENGTHS[:, None] > start) & self._open_windows
        gains = np.where(overlaps, (windows.gain * agrees).sum(axis=0, dtype=float), -np.inf)
        evidence, best = verdict.evidence, np.unravel_index(gains.argmax(), gains.shape)
        if (moved := self._weigh_window(*map(int, best))).evidence >= least:
            (row, start), verdict = map(int, best), moved
        members = dict.fromkeys(np.flatnonzero(verdict.named).tolist())
        windows = Windows(*(each[:, row, start] for each in self._windows))
        sizes = window_sizes(windows, verdict.probability, self._window_wobble[row])
        falls = gains[row, start] - gains.max(axis=0)
        profile = {at: float(falls[at]) for at in np.flatnonzero(falls < _NEGLIGIBLE).tolist()}
        claim = Claim(start, start + int(LENGTHS[row]), members)
        return Shared(claim, evidence, verdict.probability, *sizes, profile)


def _open_places(claims: Sequence[Claim], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a step may still be, and by length and start a window. A long one at an end is a step."""
    starts = np.arange(length)
    steps, stops = np.ones(length, bool), starts + LENGTHS[:, None]
    inner = (starts >= FEWEST_ROWS) & (stops <= length - FEWEST_ROWS)
    windows = (
        (stops <= length) & (inner | (LENGTHS[:, None] < FEWEST_ROWS)) & (4 * LENGTHS[:, None] <= length)
    )
    for start, stop, _ in claims:
        if stop is not None:
            steps[start] &= start == 0
            windows &= (stops < start - NEAR) | (starts > stop + NEAR)
        elif start:
            steps[max(start - FEWEST_ROWS + 1, 1) : start + FEWEST_ROWS] = False
        else:
            steps[0] = False
    return steps, windows


def _screens(
    score: np.ndarray, information: np.ndarray, gain: np.ndarray, wobble: np.ndarray
) -> Iterator[np.ndarray]:
    """Cheap sums over the first axis that peak at a change in all the series, in many and in a few."""
    bound, total = 4 * np.sqrt(information), information.sum(axis=0)
    summed = np.clip(score, -bound, bound).sum(axis=0)
    yield summed**2 / (total + wobble * total**2 + 1e-30)
    shift = (summed / (total + 1 / wobble)).astype(score.dtype)
    centred = (score - information * shift) ** 2 / (2 * information + 1e-30)
    factors = np.exp(np.clip(np.minimum(gain, centred), 0, 10) - 1)
    for share in (0.3, min(2 / len(score), 0.1)):
        sums = np.log1p(share * (factors - 1)).sum(axis=0)
        yield sums - sums.min()


def _peaks(screen: np.ndarray) -> Iterator[tuple[int, int]]:
    """The rows and columns of a few high values that lie apart."""
    screen = screen.copy()
    for _ in range(_PEAKS):
        row, column = map(int, np.unravel_index(screen.argmax(), screen.shape))
        if screen[row, column] <= 0:
            return
        yield row, column
        screen[:, max(column - FEWEST_ROWS, 0) : column + FEWEST_ROWS + 1] = 0
