"""Calibration where it is hardest: short segments, lone lags and forced changes.

Ljung-Box and the coefficients are judged on the true segmentation, given to `score`.
"""

from collections.abc import Iterator

import harness
import numpy as np

import gpuinar
from gpuinar.inference.estimates import coefficients
from gpuinar.inference.evidence import p_values
from gpuinar.study import Regime, Scenario, Season


def simulated(regime: Regime, n: int, replicates: int, seed: int, **terms: object) -> np.ndarray:
    return gpuinar.simulate(Scenario(regimes=[regime], **terms), n, replicates=replicates, seed=seed).counts


def in_pieces(counts: np.ndarray, length: int, order: int) -> gpuinar.Result:
    return gpuinar.score(counts, range(length, len(counts), length), [order] * (len(counts) // length))


def ljung_box(replicates: int, seed: int) -> Iterator[tuple[object, ...]]:
    for name, alpha, length, segments in (
        ("60 segments of 50, alpha 0", [0.0], 50, 60),
        ("60 segments of 50, alpha 0.5", [0.5], 50, 60),
        ("60 segments of 25, alpha 0.3", [0.3], 25, 60),
        ("A lone lag 12, n = 600", [0.0] * 11 + [0.6], 600, 1),
    ):
        series = simulated(Regime(alpha, 2), length * segments, 3 * replicates, seed)
        found = [in_pieces(counts, length, len(alpha)).diagnostics().ljung_box_p for counts in series]
        yield name, len(found), f"{np.mean(np.less(found, 0.05)):.1%}"


def short_segments(replicates: int, seed: int) -> Iterator[tuple[object, ...]]:
    for alpha in (0.2, 0.5, 0.8):
        for length in (20, 40):
            result = in_pieces(simulated(Regime([alpha], 2), 10 * replicates * length, 1, seed)[0], length, 1)
            paper = [abs(s.alpha[0] - alpha) <= 1.96 * s.alpha_se[0] for s in result.segments]
            found = coefficients(result._model, 0.95)
            shares = [
                np.mean([c.low <= truth <= c.high for c in found if c.name == name])
                for name, truth in (("alpha1", alpha), ("gamma", 2))
            ]
            yield alpha, length, *(f"{share:.1%}" for share in (np.mean(paper), *shares))


def forced_changes(replicates: int, seed: int) -> Iterator[tuple[object, ...]]:
    seasonal = {"seasons": [Season(12, ratio=3)], "kappa": 0.05}
    for name, regime, terms, options in (
        ("alpha 0.5", Regime([0.5], 2), {}, {}),
        ('alpha 0.5, `model="plain"`', Regime([0.5], 2), {}, {"model": "plain"}),
        ("Seasonal and noisy", Regime([0.2], 20), seasonal, {}),
    ):
        results = gpuinar.fit_many(simulated(regime, 200, replicates, seed, **terms), n_changes=1, **options)
        found = np.ravel([p_values(result._model, 19) for result in results])
        yield name, len(found), *(f"{np.mean(found <= limit):.0%}" for limit in (0.05, 0.1, 0.25, 0.5, 0.75))


SECTIONS = {
    "ljung-box": (ljung_box, ("Model", "Series", "Rejects at 5%")),
    "coefficients": (short_segments, ("alpha", "Segment length", "alpha, uncorrected", "alpha", "gamma")),
    "p-values": (forced_changes, ("Model, n = 200", "Series", "p ≤ 0.05", "0.1", "0.25", "0.5", "0.75")),
}

if __name__ == "__main__":
    args = harness.start(__doc__, tuple(SECTIONS), replicates=200, seed=1)
    for section in args.only:
        rows, header = SECTIONS[section]
        harness.table(header, rows(args.replicates, args.seed))
