"""How often fit_together finds a shared change, beside fitting the sum and skchange's detectors."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import start, table
from scipy.signal import lfilter

import gpuinar
from gpuinar.questions.together.answer import shared_changes

LENGTH, TOLERANCE = 260, 8
WEEKS = pd.period_range("2018-01-01", periods=LENGTH, freq="W")


class Kind(NamedTuple):
    """A kind of panel. Its first ``members`` series change by ``ratio``, for good or for ``span`` weeks."""

    members: int = 0
    ratio: float = 1.0
    span: int = LENGTH
    series: int = 40
    wobble: float = 0.03
    memory: float = 0.0  # the wobble's autocorrelation
    kappa: float = 0.0
    drift: float = 0.0  # of the log level, in all series from start to end
    private: int = 0  # so many of the last series have a step of 30% at a date of their own


KINDS = {
    "10% fall in 16 of 40": Kind(16, 0.9),
    "The same, overdispersed": Kind(16, 0.9, kappa=0.02),
    "The same, kappa 0.04 and a lingering wobble": Kind(16, 0.9, kappa=0.04, memory=0.5),
    "The same, and 10 private steps": Kind(16, 0.9, private=10),
    "4% fall in all 40": Kind(40, 0.96),
    "50% rise in 3 of 40": Kind(3, 1.5),
    "40% outbreak of 3 weeks in 16 of 40": Kind(16, 1.4, 3),
    "No change": Kind(),
    "No change; wobble of 8%": Kind(wobble=0.08),
    "No change; wobble with autocorrelation 0.8": Kind(memory=0.8),
    "No change; overdispersed": Kind(kappa=0.05),
    "No change; a drift of 10%": Kind(drift=0.1),
    "No shared change; 20 private steps": Kind(private=20),
}
MAIN = ("10% fall in 16 of 40", "The same, kappa 0.04 and a lingering wobble", "No change")


def draw(kind: Kind, seed: int) -> tuple[pd.DataFrame, int]:
    """A panel with means of 5 to 60 and yearly seasons, and the place of its change."""
    random, weeks = np.random.default_rng(seed), np.arange(LENGTH)
    column = (kind.series, 1)
    season = random.uniform(0.1, 0.4, column) * np.cos(
        2 * np.pi * weeks / 52.18 + random.normal(0, 0.5, column)
    )
    wobble = lfilter([np.sqrt(1 - kind.memory**2)], [1, -kind.memory], random.normal(size=2 * LENGTH))[
        LENGTH:
    ]
    means = random.uniform(5, 60, column) * np.exp(
        season + kind.wobble * wobble + kind.drift * weeks / LENGTH
    )
    place = int(random.integers(65, 196))
    means[: kind.members, place : place + kind.span] *= kind.ratio
    for row in means[kind.series - kind.private :]:
        row[random.integers(20, 240) :] *= random.choice([0.7, 1.3])
    if kind.kappa:
        means *= random.gamma(1 / kind.kappa, kind.kappa, means.shape)
    return pd.DataFrame(random.poisson(means).T, WEEKS), place


def adjusted(panel: pd.DataFrame) -> np.ndarray:
    """For skchange: square roots, less a yearly wave, in units of their noise."""
    angle = 2 * np.pi * np.arange(LENGTH) / 52.18
    waves, roots = np.column_stack([np.ones(LENGTH), np.cos(angle), np.sin(angle)]), np.sqrt(panel + 0.375)
    rest = roots.to_numpy() - waves @ np.linalg.lstsq(waves, roots)[0]
    return rest / np.diff(rest, axis=0).std(axis=0) * np.sqrt(2)


def rivals() -> dict[str, Callable[[pd.DataFrame], Any]]:
    """Each gives the places of a panel's changes."""
    from skchange.detectors import PELT, SeededBinarySegmentation
    from skchange.interval_scorers import ESACScore

    def places(detector: Any, panel: pd.DataFrame) -> Any:
        return detector.fit_predict(adjusted(panel))

    return {
        "Fit of the sum": lambda panel: gpuinar.fit(panel.sum(axis=1)).change_points,
        "skchange PELT": partial(places, PELT()),
        "skchange ESAC": partial(places, SeededBinarySegmentation(ESACScore())),
    }


def accuracy(name: str, panels: int, others: dict[str, Callable[[pd.DataFrame], Any]]) -> list[str]:
    """The share of panels in which the change is found or, with none, in which one is reported."""
    kind, hits, named, right, extra, dated, sized = KINDS[name], [], 0, 0, 0, [], []
    for seed in range(panels):
        panel, place = draw(kind, seed)
        together = gpuinar.fit_together(panel)
        found = [together.change_points, *(other(panel) for other in others.values())]
        reach = TOLERANCE if kind.members else LENGTH
        hits.append([any(abs(at - place) <= reach for at in each) for each in found])
        rows = together.changes_frame()
        rows = rows[(rows["position"] - place).abs() <= TOLERANCE]
        named, right = named + len(rows), right + (rows["name"] < kind.members).sum()
        extra += len(together.change_points) > 1
        for row in rows.head(1).itertuples():
            dated.append(row.low <= place <= row.high)
            sized.append(row.pooled_ratio_low <= kind.ratio <= row.pooled_ratio_high)
    shares = [f"{share:.0%}" for share in np.mean(hits, axis=0)]
    if not kind.members or not named:
        return [name, *shares, *[""] * 5]
    more = (
        right / named,
        right / (kind.members * len(dated)),
        extra / panels,
        np.mean(dated),
        np.mean(sized),
    )
    return [name, *shares, *(f"{share:.0%}" for share in more)]


def cost(series: int) -> list[str]:
    """CPU seconds of the two stages of fit_together, with kernels compiled."""
    panel = draw(Kind(series * 2 // 5, 0.9, series=series), 0)[0]
    gpuinar.fit_together(panel.iloc[:, :: max(series // 40, 1)])
    began = time.process_time()
    results = gpuinar.fit_many(panel)
    own = time.process_time() - began
    shared_changes(results)
    both = time.process_time() - began
    return [f"{series:,}", f"{own:.1f}", f"{both - own:.1f}", f"{both / own:.2f}"]


if __name__ == "__main__":
    args = start(__doc__, ("accuracy", "cost"), main_panels=100, panels=20, series=1000)
    if "accuracy" in args.only:
        others = rivals()
        more = ["Named rightly", "Members named", "A second change", "Date covered", "Size covered"]
        rows = (accuracy(name, args.main_panels if name in MAIN else args.panels, others) for name in KINDS)
        table(["Panel", "fit_together", *others, *more], rows)
    if "cost" in args.only:
        header = ["Series", "fit_many, s", "Shared changes, s", "Both over fit_many"]
        table(header, map(cost, (args.series // 4, args.series)))
