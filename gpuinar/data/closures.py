"""The closed times of each week or day, and the dates at which its pattern changes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpuinar.model import Options, Pattern, Terms, tuning

_MOST_PHASES = 48
_MOST_CHANGES = 4
_ROWS_A_PATTERN = 6


def _whole(period: float | None) -> int:
    return round(period) if period and period == round(period) else 0


def _cycles(counts: np.ndarray, clock: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares ``(cycles, period)`` of each whole cycle that has counts enough, and the cycles' numbers."""
    table = np.full((clock[-1] // period + 1) * period, np.nan)
    table[clock] = counts
    table = table.reshape(-1, period)
    # Where much is absent, absence is part of the pattern.
    if np.isnan(table[~np.isnan(table).all(axis=1)]).mean() > 0.15:
        table[1:-1] = np.nan_to_num(table[1:-1])
    (numbers,) = (table.sum(axis=1) >= 2 * period).nonzero()
    return table[numbers] / table[numbers].sum(axis=1, keepdims=True), numbers


def _best_split(shares: np.ndarray) -> tuple[int, float]:
    """The cycle from which the shares differ most, and the log-likelihood that is gained."""
    count, phases = shares.shape
    before = np.arange(tuning.FEWEST_PATTERN_CYCLES, count - tuning.FEWEST_PATTERN_CYCLES + 1)
    centred = shares - shares.mean(axis=0)
    between = centred.cumsum(axis=0)[before - 1] ** 2 * (count / (before * (count - before)))[:, None]
    total = np.sum(centred**2, axis=0) + count * (0.01 / phases) ** 2
    gains = -count / 2 * (1 - 1 / phases) * np.log1p(-between / total).sum(axis=1)
    return int(before[gains.argmax()]), float(gains.max())


def _is_large(shares: np.ndarray, split: int) -> bool:
    least = 0.05 / shares.shape[1]

    def ratios(reach: int) -> np.ndarray:
        sides = shares[max(split - reach, 0) : split], shares[split : split + reach]
        return np.diff(np.log(np.array([np.median(side, axis=0) for side in sides]) + least), axis=0)[0]

    lasting, sudden = ratios(len(shares)), ratios(tuning.SUDDEN_CYCLES)
    is_sudden = sudden * np.sign(lasting) > np.log(tuning.SUDDEN_SHIFT)
    return bool(np.any(is_sudden & (np.abs(lasting) > np.log(tuning.LASTING_SHIFT))))


def _splits(shares: np.ndarray, first: int, stop: int) -> list[tuple[int, float]]:
    if stop - first < 2 * tuning.FEWEST_PATTERN_CYCLES:
        return []
    split, gain = _best_split(shares[first:stop])
    evidence = gain - (shares.shape[1] + 1) * np.log(len(shares) * shares.shape[1]) / 2 - np.log(len(shares))
    if evidence <= 0 or not _is_large(shares[first:stop], split):
        return []
    at = first + split
    return [*_splits(shares, first, at), (at, evidence), *_splits(shares, at, stop)]


def _dated(
    counts: np.ndarray, clock: np.ndarray, cycle: int, patterns: list[np.ndarray]
) -> tuple[int, int, int]:
    """The position near this cycle's start at which one pattern gives way to another, and its interval."""
    period = len(patterns[0])
    (near,) = (np.abs(clock - cycle * period + 0.5) < 3 * period).nonzero()
    nearby = np.nan_to_num(counts[near])
    seen = ~np.isnan(counts[near]) | (np.isnan(counts[near]).mean() > 0.15)
    shares = [(pattern[clock[near] % period] + 0.01 / period) * seen + 1e-12 for pattern in patterns]
    places, losses = np.arange(period, len(near) - period + 1), []
    for place in places:
        sides = (nearby[:place], shares[0][:place]), (nearby[place:], shares[1][place:])
        means = np.concatenate([share * max(part.sum(), 0.5) / share.sum() for part, share in sides])
        losses.append(np.sum(nearby * np.log(np.maximum(nearby, 1) / means) - nearby + means))
    rises = (np.array(losses) - min(losses)) / max(2 * min(losses) / seen.sum(), 1)
    plausible = near[places[rises <= 3.7]]
    # Steps that are alike under both patterns tie, so the date is the first that shows the new one.
    return int(near[places[rises <= 2][-1]]), int(plausible[0]), int(plausible[-1])


def _changes(counts: np.ndarray, clock: np.ndarray, period: int) -> list[Pattern]:
    shares, numbers = _cycles(counts, clock, period)
    splits = sorted(sorted(_splits(shares, 0, len(shares)), key=lambda split: -split[1])[:_MOST_CHANGES])
    bounds = [0, *(at for at, _ in splits), len(shares)]
    typical = [np.median(shares[a:b], axis=0) for a, b in pairwise(bounds)] if splits else []
    changes = []
    for j, (split, evidence) in enumerate(splits):
        start, low, high = _dated(counts, clock, numbers[split], typical[j : j + 2])
        changes.append(Pattern(start, low=low, high=high, evidence=float(evidence)))
    return changes


def p_value(
    counts: np.ndarray, terms: Terms, start: int, replicates: int, generator: np.random.Generator
) -> float:
    """How often the cycles around a change of pattern, if shuffled, show one as strong."""
    starts = [pattern.start for pattern in terms.patterns] + [terms.length]
    positions = np.arange(starts[starts.index(start) - 1], starts[starts.index(start) + 1])
    counts = np.where(terms.closed_at(positions), 0, counts[positions])
    shares, _ = _cycles(counts, terms.clock_at(positions).astype(int), terms.compared)
    if len(shares) < 2 * tuning.FEWEST_PATTERN_CYCLES:
        return 1.0
    gain = _best_split(shares)[1]
    as_strong = sum(_best_split(generator.permutation(shares))[1] >= gain for _ in range(replicates))
    return (1 + as_strong) / (1 + replicates)


def _closed(counts: np.ndarray, clock: np.ndarray, period: int) -> tuple[int, ...]:
    """The phases that are nearly always zero or absent, while the others plainly are not."""
    (seen,) = (counts >= 0).nonzero()
    if not len(seen) or seen[-1] - seen[0] < 3 * period:
        return ()
    counts = counts[seen[0] : seen[-1] + 1]
    phases = clock[seen[0] : seen[-1] + 1] % period
    times = np.bincount(phases, minlength=period)
    busy = np.bincount(phases, counts > 0, period)
    is_closed = busy <= tuning.RARELY_OPEN * times
    if not is_closed.any() or is_closed.all():
        return ()
    if (
        np.mean(counts[~is_closed[phases]] > 0) < 0.9
    ):  # Where zeros are common anyway, one count shows that it is open.
        is_closed = busy == 0
    totals = np.minimum(np.bincount(phases, np.nan_to_num(counts), period), 2 * busy)
    is_sure = np.quantile(totals[~is_closed], 0.1) >= tuning.CLOSED_PHASE_TOTAL
    return tuple(is_closed.nonzero()[0].tolist()) if is_sure else ()


def with_patterns(
    counts: np.ndarray, terms: Terms, periods: dict[str, float] | None, options: Options, searches: bool
) -> Terms:
    week, day = (_whole((periods or {}).get(name)) for name in ("week", "day"))
    given = [_whole(season.period) for season in terms.seasons if _whole(season.period)]
    undated = 0 if periods is not None else max(given, default=7)
    cycle = week if week and len(counts) > 3 * week else day or undated
    if not (options.is_automatic and cycle):
        return terms
    clock = terms.clock_at(np.arange(len(counts))).astype(int)
    compared = day or week
    patterns = [Pattern(0)]
    if searches and 1 < compared <= _MOST_PHASES:
        patterns += _changes(counts, clock, compared)
    while True:
        parts = list(map(slice, starts := [pattern.start for pattern in patterns], [*starts[1:], None]))
        if not np.any(counts > 0) or np.all(counts > 0):
            closed: list[tuple[int, ...]] = [()] * len(parts)
        else:
            closed = [_closed(counts[part], clock[part], cycle) for part in parts]
        rows = [
            np.sum((counts[part] >= 0) & ~np.isin(clock[part] % cycle, steps))
            for part, steps in zip(parts, closed, strict=True)
        ]
        if len(parts) == 1 or min(rows) >= max(_ROWS_A_PATTERN, options.min_span or 0):
            break
        del patterns[max(int(np.argmin(rows)), 1)]
    if len(patterns) == 1 and (not closed[0] or rows[0] < 2 * options.least_rows):
        return terms
    with_closures = tuple(each._replace(closed=steps) for each, steps in zip(patterns, closed, strict=True))
    return replace(terms, cycle=cycle, compared=compared, patterns=with_closures)
