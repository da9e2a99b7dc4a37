"""The kernel's means against their formula, and its derivatives against differences of that formula."""

from functools import partial

import numpy as np
import pytest

from gpuinar.course.kernel.lines import means_of, responses
from gpuinar.course.kernel.state import CourseData, CourseRules, CourseState, Observed, Pieces
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch

SIZE, LENGTH, SLOTS, ORDER = 512, 300, 8, 6
# Changes just before and at the start of a CPU's stretch, and a gap that is longer than any lag.
STARTS, GAP = np.array([0, 60, 125, 200, 256]), np.r_[90:93, 230:258]
PIECE = STARTS.searchsorted(np.arange(LENGTH), "right") - 1


def kernel(data, rules, state, *, wide):
    series, pieces = Observed.of(data, rules, wide), Pieces.at(state.codes > 0, SLOTS, wide)
    means = means_of(series, state, series.baseline(state.coefficients), pieces)
    return means.values, responses(series, state, means, pieces)


def formula(counts, baseline, logs, alpha, own_lags):
    level = baseline * np.exp(logs)
    carrier = baseline if own_lags else level
    past = list(np.full(ORDER, (counts / carrier)[:10].mean()))
    for count, own in zip(counts, carrier, strict=True):
        past.append(past[-1] if count < 0 else count / own)
    lags = np.array([past[t : t + ORDER][::-1] for t in range(LENGTH)])
    return level * (1 if own_lags else 1 - alpha[0].sum()) + carrier * np.sum(alpha[PIECE] * lags, axis=1)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("own_lags", [False, True])
def test_means_and_their_derivatives(wide, own_lags):
    rng = np.random.default_rng(0)
    counts = np.where(np.arange(SIZE) < LENGTH, rng.poisson(9.0, SIZE), -1.0)
    counts[GAP] = -1
    columns, coefficients = rng.normal(size=(4, SIZE)).astype("f4"), np.array([0.1, 0, -0.2, 0])
    alpha = rng.random((SLOTS if own_lags else 1, ORDER)).repeat(1 if own_lags else SLOTS, axis=0) / 8
    logs = np.pad(rng.normal(2, 0.5, len(STARTS))[PIECE], (0, SIZE - LENGTH))
    state = CourseState(*[np.zeros(SIZE)] * len(CourseState._fields))._replace(
        codes=np.isin(np.arange(SIZE), STARTS) * 1,
        logs=logs,
        alpha=np.pad(alpha, ((0, 0), (0, 20 - ORDER))),
        orders=np.full(SLOTS, ORDER, np.int32),
        coefficients=coefficients,
        spikes=np.zeros(SIZE, bool),
    )
    rules = CourseRules(*[0] * len(CourseRules._fields))._replace(own_lags=own_lags)
    data = CourseData(counts, np.zeros(SIZE), columns, np.zeros(SIZE))
    means, found = launch(partial(kernel, wide=wide), data, rules, state, devices=select_devices(None))

    def expected(move):
        baseline = np.exp(coefficients @ columns)[:LENGTH]
        return formula(counts[:LENGTH], baseline, logs[:LENGTH] + move, alpha, own_lags)

    def derivative(way):
        return (expected(1e-7 * way) - expected(-1e-7 * way)) / 2e-7

    np.testing.assert_allclose(means[:LENGTH], expected(0), rtol=1e-12)
    np.testing.assert_allclose(found.course[:LENGTH], derivative(logs[:LENGTH]), atol=1e-5)
    for piece, start in enumerate(STARTS[1:], 1):
        own, before, age = piece == PIECE, piece > PIECE, np.arange(LENGTH) - start
        for line, way in zip(found.lines, (own, own * age, before, before * age), strict=True):
            np.testing.assert_allclose(line[:LENGTH][own], derivative(way)[own], atol=1e-4)
