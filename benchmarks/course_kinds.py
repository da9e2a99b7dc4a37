"""Series whose level grows, bends, ramps or jumps, drawn without gpuinar's simulator."""

from typing import Any, NamedTuple

import numpy as np

KINDS = (
    "flat",
    "growth",
    "growth and a step",
    "one bend",
    "two bends",
    "wave",
    "roll-out",
    "crash and recovery",
    "jump under strong lags",
    "growth with a season",
    "short, with a bend",
)


class Drawn(NamedTuple):
    """A series and the truth."""

    counts: np.ndarray
    change_points: tuple[int, ...]
    slopes: tuple[float, ...]
    bends: tuple[bool, ...]  # whether each change leaves the level unbroken
    period: int | None

    def is_right(self, found: Any) -> bool:
        """The right number of changes, each near its place: 1% of the length, or 5% for a bend."""
        reach = [max(len(self.counts) * (0.05 if is_bend else 0.01), 2) for is_bend in self.bends]
        if len(found) != len(reach):
            return False
        return bool(np.all(np.abs(np.subtract(found, self.change_points)) <= reach))


def _form(kind: str, n: int, rng: np.random.Generator) -> tuple[list[int], list[float], list[float]]:
    """The changes, the jump at each, and how far each segment's line moves, in logarithms."""
    sign, at = rng.choice([-1, 1]), int(n * rng.uniform(0.35, 0.65))

    def size(low: float, high: float) -> float:
        return float(np.log(rng.uniform(low, high)))

    if kind == "flat":
        return [], [], [0]
    if kind in ("growth", "growth with a season"):
        return [], [], [sign * size(1.6, 5)]
    if kind == "growth and a step":
        rise = size(2, 5)
        return [at], [-size(1.5, 2.5)], [rise * at / n, rise * (n - at) / n]
    if kind in ("one bend", "short, with a bend"):
        return [at], [0], [sign * size(1.8, 4), -sign * size(1.5, 4)]
    first, width = int(n * rng.uniform(0.2, 0.35)), int(n * rng.uniform(0.15, 0.25))
    if kind == "two bends":
        return [first, n - first], [0, 0], [sign * size(2, 3), -sign * size(2, 4), sign * size(2, 3)]
    if kind == "wave":
        height = size(3, 10)
        return [first, first + width, first + 2 * width], [0, 0, 0], [0, height, -height, 0]
    if kind == "roll-out":
        return [first, first + width], [0, 0], [0, -size(3, 10), 0]
    if kind == "crash and recovery":
        depth = size(3, 10)
        return [at], [-depth], [0, depth * rng.uniform(0.6, 1)]
    return [at], [sign * size(2, 3)], [0, 0]


def draw(kind: str, rng: np.random.Generator) -> Drawn:
    """One series of 200 to 500 points, or of 30 to 50 large counts."""
    is_short, is_lingering = kind.startswith("short"), kind == "jump under strong lags"
    n = int(rng.integers(30, 51) if is_short else rng.integers(200, 501))
    places, jumps, moves = _form(kind, n, rng)
    lengths = np.diff([0, *places, n])
    slopes = np.divide(moves, lengths)
    rises = np.append(0, slopes.repeat(lengths)[:-1])
    rises[places] += jumps
    logs, period = rises.cumsum(), 12 if "season" in kind else None
    if period:
        logs += 0.3 * np.cos(2 * np.pi * (np.arange(n) / period + rng.random()))
    level = np.exp(logs - logs.mean()) * (rng.uniform(300, 3000) if is_short else rng.uniform(40, 300))
    alpha = rng.uniform(0.75, 0.9) if is_lingering else rng.uniform(0, 0.4)
    size, counts, last = 400 if is_short or is_lingering else 100, np.empty(n), 1.0
    for t in range(n):
        counts[t] = rng.poisson(level[t] * (1 - alpha + alpha * last) * rng.gamma(size, 1 / size))
        last = counts[t] / level[t]
    return Drawn(counts, tuple(places), tuple(slopes), tuple(jump == 0 for jump in jumps), period)


def cases(kind: str, count: int, seed: int) -> list[Drawn]:
    """The first ``count`` series of a kind."""
    return [draw(kind, np.random.default_rng([seed, KINDS.index(kind), i])) for i in range(count)]
