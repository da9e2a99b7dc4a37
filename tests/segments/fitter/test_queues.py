import jax
import numpy as np
import pytest
from reference import inar, lag_matrix, scipy_fit

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.model.series import CountSeries
from gpuinar.model.table import compact, expand
from gpuinar.segments.fitter.pqml import fit_queue
from gpuinar.segments.fitter.sums import Queue


def fit_together(series, queues, leniency):
    def one(own, queue, leniency):
        return fit_queue(expand(own, "float64", 5).tiles, queue, lanes=32, page=2, leniency=leniency)

    return jax.vmap(one)(series, queues, leniency)


def test_series_that_share_a_queue_each_get_their_own_fits():
    rng = np.random.default_rng(0)
    # The middle series is a million times the others, and the last has nothing to fit.
    batch = [inar(rng, (300, [0.3, 0.2], gamma)) for gamma in (0.5, 2e6, 3, 3)]
    sizes, start = np.array([100, 3, 70, 0]), rng.integers(0, 100, (4, 100))
    segments = np.stack(
        [start, start + rng.integers(30, 200, (4, 100)), rng.integers(0, 5, (4, 100))], axis=2
    )
    level = np.array(
        [[counts[a:b].mean() for a, b, _ in own] for counts, own in zip(batch, segments, strict=True)]
    )
    series = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(compact([CountSeries(c * 1.0)], 320)[0] for c in batch)
    )
    queues = Queue(segments, level[:, :, None] * (np.arange(5) == 0), level, sizes)
    output = launch(fit_together, series, queues, np.array([1.0, 1, 0.1, 1]), devices=select_devices(None))
    for counts, own, rows, size in zip(batch, segments, output, sizes, strict=True):
        assert rows[:size, 1].all() and not rows[size:].any()
        for (start, stop, order), row in list(zip(own[:size], rows, strict=False))[::-7]:
            response, design = (part[start:stop] for part in lag_matrix(counts, order))
            means = design @ row[2 : 3 + order]
            saturated = np.sum(response * np.log(np.maximum(response, 1)) - response)
            assert row[0] == pytest.approx(np.sum(means - response * np.log(means)) + saturated, abs=1e-4)
            assert row[0] <= scipy_fit(response, design)[0] + saturated + 1e-4
