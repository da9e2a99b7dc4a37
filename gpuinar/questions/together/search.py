"""Adds shared changes while they pay, then tests and dates each again.

Each series takes part with one chance, and the sizes of those that do scatter about one size. The factor
is a mean over chances from two series to all, and over sizes, so it serves a faint change in many and a
strong one in a few. A series that does not take part follows the shared wobble, or has an event of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaincinv, logsumexp, ndtri

from gpuinar.common import Progress
from gpuinar.questions.together import working
from gpuinar.questions.together.working import FEWEST_ROWS, LENGTHS, NEAR, Claim, Panel, Steps, Windows


class LogSizes(NamedTuple):
    """Ratios whose logarithms are normal. A step to nothing or from nothing is bounded on one side only."""

    log_ratio: np.ndarray
    variance: np.ndarray
    is_total: Any = False

    def bounds(self, level: float) -> np.ndarray:
        """The ratios, and the ends of their intervals: shape (3, ...)."""
        reach = ndtri((1 + level) / 2) * np.sqrt(self.variance)
        low, high = self.log_ratio - reach, self.log_ratio + reach
        ratio = np.where(self.is_total, np.copysign(np.inf, self.log_ratio), self.log_ratio)
        with np.errstate(over="ignore"):
            return np.exp([ratio, np.minimum(low, ratio), np.maximum(np.minimum(high, 700), ratio)])


class CountSizes(NamedTuple):
    """Ratios ``count * scale`` of Poisson counts, which may be few or none."""

    counts: np.ndarray
    scale: np.ndarray

    def bounds(self, level: float) -> np.ndarray:
        """The ratios, and the ends of their intervals: shape (3, ...)."""
        low = np.where(self.counts > 0, gammaincinv(np.maximum(self.counts, 1e-9), (1 - level) / 2), 0)
        return self.scale * np.array([self.counts, low, gammaincinv(self.counts + 1, (1 + level) / 2)])


Sizes = LogSizes | CountSizes


def is_exchanged(steps: Steps) -> np.ndarray:
    """Where a step does best in the place of one of the series' own pieces."""
    exchanged = steps.exchanged_score**2 / (2 * steps.exchanged_information + 1e-300) + steps.bonus
    return exchanged > steps.score**2 / (2 * steps.information + 1e-300)


def best_form(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """The score and the information of each step, added or exchanged."""
    exchanged = is_exchanged(steps)
    score = np.where(exchanged, steps.exchanged_score, steps.score)
    return score, np.where(exchanged, steps.exchanged_information, steps.information)


def step_sizes(steps: Steps, probability: np.ndarray, wobble: float) -> tuple[LogSizes, LogSizes]:
    """Each series' size, and their mean under random effects.

    Every series counts in the mean by its probability. Those that are named would overstate a faint change.
    """
    score, information = best_form(steps)
    each = LogSizes(score / (information + 1e-300), 1 / (information + 1e-300))
    weights = probability * information
    misfit = weights @ (each.log_ratio - weights @ each.log_ratio / weights.sum()) ** 2
    scale = weights.sum() - weights @ weights / weights.sum() + 1e-300
    spread = max(misfit - probability.sum() + 1, 0) / scale
    weights = probability / (each.variance + spread)
    return each, LogSizes(weights @ each.log_ratio / weights.sum(), 1 / weights.sum() + wobble)


def window_sizes(windows: Windows, probability: np.ndarray, wobble: float) -> tuple[CountSizes, CountSizes]:
    excess, expected, kappa = (each.astype(float) for each in windows[:3])
    observed = np.maximum(expected + excess, 0)
    total = probability @ observed
    shared = (probability * kappa) @ observed**2 / (total**2 + 1e-300) + wobble

    def sizes(observed: np.ndarray, expected: np.ndarray, kappa: np.ndarray) -> CountSizes:
        return CountSizes(observed / (1 + kappa * observed), (1 + kappa * observed) / (expected + 1e-300))

    return sizes(observed, expected, kappa), sizes(total, probability @ expected, shared)


_SIZES = 0.01 * 1.25 ** np.arange(33)  # of the log ratio, up to 13
_GRID = np.concatenate([-_SIZES, _SIZES])
_GENERIC = np.tile(np.minimum(_SIZES / 0.2, 1), 2) / (2 * np.minimum(_SIZES / 0.2, 1).sum())


def _priors() -> np.ndarray:
    """Shape (grid, priors): near each of some falls and rises; any fall; any rise; and last, any size."""
    centres = np.outer([-1, 1], 0.02 * 1.8 ** np.arange(11)).ravel()
    ratio = _GRID[:, None] / centres
    near = (ratio > 0) * np.exp(-0.5 * (np.log(np.abs(ratio)) / 0.3) ** 2)
    far = (ratio > 0) * _GENERIC[:, None]
    near, far = near / near.sum(axis=0), far / far.sum(axis=0)
    return np.column_stack([0.9 * near + 0.1 * far, far[:, [0, -1]], _GENERIC])


_PRIORS = _priors()


class Likelihood(NamedTuple):
    at: Callable[[float], np.ndarray]  # of one log ratio
    cells: np.ndarray  # (series, grid), about each log ratio of the grid
    covered: np.ndarray  # whether the series says anything
    sign: np.ndarray  # of its own estimate; 0 if that rests on less than an event


class Verdict(NamedTuple):
    """``evidence`` has not yet paid for the candidate's place."""

    evidence: float
    probability: np.ndarray  # that each series takes part
    named: np.ndarray  # where that is likelier than not, and the series' own counts agree


def step_likelihood(steps: Steps) -> Likelihood:
    def at(size: np.ndarray, width: np.ndarray) -> np.ndarray:
        def normal(score: np.ndarray, information: np.ndarray) -> np.ndarray:
            score, information = score[:, None], information[:, None]
            spread = 1 + information * width**2
            value = (score**2 * width**2 + 2 * score * size - information * size**2) / spread
            return (value - np.log(spread)) / 2

        exchanged = normal(steps.exchanged_score, steps.exchanged_information) + steps.bonus[:, None]
        return np.maximum(normal(steps.score, steps.information), exchanged)

    covered = steps.information + steps.exchanged_information > 0
    cells = at(_GRID, 0.12 * _GRID)
    sign = np.sign(best_form(steps)[0])
    return Likelihood(lambda size: at(np.array([size]), np.zeros(1))[:, 0], cells, covered, sign)


def window_likelihood(windows: Windows) -> Likelihood:
    """For one window, with an entry a series: the negative binomial's."""
    excess, expected, kappa = (each.astype(float)[:, None] for each in windows[:3])

    def at(size: np.ndarray) -> np.ndarray:
        spread = np.log1p(kappa * expected * np.expm1(size) / (1 + kappa * expected))
        return (expected + excess) * size - (expected + excess + 1 / kappa) * spread

    sign = np.sign(windows.excess) * ((windows.excess > 0) | (windows.expected >= 1))
    return Likelihood(lambda size: at(np.array([size]))[:, 0], at(_GRID), windows.expected > 0, sign)


def weigh(likelihood: Likelihood, wobble: float, own_chance: np.ndarray) -> Verdict:
    """``wobble`` is the shared noise's variance here; ``own_chance`` is that of a series' own event."""
    covered, probability = likelihood.covered, np.zeros(len(likelihood.covered))
    if covered.sum() < 2:
        return Verdict(-np.inf, probability, probability > 0)
    cells, chance = likelihood.cells[covered], np.minimum(own_chance[covered], 0.5)
    top = cells.max(axis=1, keepdims=True)
    inside = top + np.log(np.exp(cells - top) @ _PRIORS + 1e-300)

    def outside(shift: float) -> np.ndarray:
        return np.logaddexp(np.log1p(-chance) + likelihood.at(shift)[covered], np.log(chance) + inside[:, -1])

    def cost(shift: float) -> float:
        return shift**2 / (2 * wobble)

    reach = 12 * np.sqrt(wobble)
    null = minimize_scalar(
        lambda shift: cost(shift) - outside(shift).sum(),
        bounds=(-reach, reach),
        method="bounded",
        options={"xatol": reach / 2000},
    )
    shifts = null.x * np.array([0, 0.3, 0.65, 1])
    rests = np.array([outside(shift) for shift in shifts])
    offsets = rests.sum(axis=1) - [cost(shift) for shift in shifts]
    factors = np.exp(np.clip(inside[None] - rests[:, :, None], -200, 200))  # (shifts, series, priors)
    shares = np.array([1, 0.7, *(0.45 / 2 ** np.arange(max(np.log2(0.45 * len(cells)), 0)))])
    table = np.array([np.log(1 - share + share * factors).sum(axis=1) for share in shares])
    table += (offsets - max(offsets.max(), -null.fun))[None, :, None]
    share, shift, prior = np.unravel_index(table.argmax(), table.shape)
    # An event of a series' own is no evidence for the date, but once the date is known it takes part.
    factor = np.exp(np.clip(inside[:, prior] - likelihood.at(shifts[shift])[covered], -200, 200))
    probability[covered] = shares[share] * factor / (1 - shares[share] + shares[share] * factor)
    named = probability > 0.5
    named[covered] &= factor > 1
    named &= np.isin(likelihood.sign, np.sign(_GRID[_PRIORS[:, prior] > 0]))
    evidence = logsumexp(table.max(axis=1)) - np.log(len(shares) * _PRIORS.shape[1])
    return Verdict(float(evidence) if named.sum() > 1 else -np.inf, probability, named)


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
    def __init__(self, panel: Panel, claims: Sequence[Claim]) -> None:
        scans, weights, self._pieces = panel.scan(claims)
        self._steps = scans.steps
        self._windows = scans.windows
        self._length = panel.length
        self._panel = panel
        self._wobble = working.estimate_wobble(scans.residuals, weights)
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
        windows = [self._window(*at, each, least) for at, each in verdicts.items() if each.evidence >= least]
        return sorted(windows, key=lambda each: -each.evidence)

    def _weigh_step(self, at: int) -> Verdict:
        steps = Steps(*(each[:, at] for each in self._steps))
        chance = self._panel.own_chance(at - NEAR, at + NEAR)
        # A series' own piece is already the rival of an exchanged step.
        chance = np.where(is_exchanged(steps), 1e-12, chance)
        return weigh(step_likelihood(steps), self._step_wobble[at], chance)

    def _weigh_window(self, row: int, start: int) -> Verdict:
        windows = Windows(*(each[:, row, start] for each in self._windows))
        chance = self._panel.own_chance(start, start + LENGTHS[row])
        verdict = weigh(window_likelihood(windows), self._window_wobble[row], chance)
        # Windows that overlap are nearly one, so there are about as many as places, times a few lengths.
        return verdict._replace(evidence=verdict.evidence - float(np.log(3 * self._length)))

    def _step(self, at: int, evidence: float, profile: dict[int, float]) -> Shared | None:
        if not np.isfinite(evidence):
            return None
        steps = Steps(*(each[:, at] for each in self._steps))
        verdict = self._weigh_step(at)
        exchanged = is_exchanged(steps)
        members = {
            number: self._pieces[number][steps.piece[number]] if exchanged[number] else None
            for number in np.flatnonzero(verdict.named).tolist()
        }
        each, pooled = step_sizes(steps, verdict.probability, self._step_wobble[at])
        is_total = self._panel.is_empty(at - NEAR - 1) != self._panel.is_empty(at + NEAR)
        is_one_way = np.ptp(np.sign(each.log_ratio[verdict.named])) == 0
        pooled = pooled._replace(is_total=is_one_way & is_total[verdict.named].all())
        sizes = each._replace(is_total=is_total), pooled
        return Shared(Claim(at, None, members), evidence, verdict.probability, *sizes, profile)

    def _window(self, row: int, start: int, verdict: Verdict, least: float) -> Shared:
        """Any window that touches a huge outbreak has all the evidence there is, so the counts place it."""
        windows = Windows(*(each[verdict.named] for each in self._windows))
        starts = np.arange(self._length)
        agrees = windows.excess * windows.excess[:, row, start, None, None] > 0
        overlaps = (starts < start + LENGTHS[row]) & (starts + LENGTHS[:, None] > start) & self._open_windows
        gains = np.where(overlaps, (windows.gain * agrees).sum(axis=0, dtype=float), -np.inf)
        evidence, best = verdict.evidence, np.unravel_index(gains.argmax(), gains.shape)
        if (moved := self._weigh_window(*map(int, best))).evidence >= least:
            row, start = map(int, best)
            verdict = moved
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
    windows = (stops <= length) & (4 * LENGTHS[:, None] <= length)
    windows &= inner | (LENGTHS[:, None] < FEWEST_ROWS)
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


LEAST_EVIDENCE = 2.0
MOST_ROUNDS = 40


class PanelFindings(NamedTuple):
    changes: list[Shared]
    slope: Shared | None
    is_complete: bool


def search(panel: Panel, progress: Progress) -> PanelFindings:
    accepted: list[Shared] = []
    for _ in range(MOST_ROUNDS):
        new = _best(Round(panel, [each.claim for each in accepted]))
        accepted += new
        progress.advance(1)
        if not new:
            break
    # The last was found given all the others.
    for old in [each for each in accepted[:-1] if each.claim.stop is None]:
        accepted = [each for each in accepted if each is not old]
        again = Round(panel, [each.claim for each in accepted])
        step = again.best_step(old.claim.start) if old.claim.start else again.slope()
        if step is not None and step.evidence >= LEAST_EVIDENCE:
            accepted.append(step)
        progress.advance(1)
    slope = next((each for each in accepted if each.claim[:2] == (0, None)), None)
    changes = sorted((each for each in accepted if each is not slope), key=lambda each: each.claim.start)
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
