import numpy as np
import pytest

from gpuinar.course.batches import padded_size
from gpuinar.course.kernel.state import Pieces, running_sum
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch

SIZE, SLOTS, FIRST = 512, 128, 256


def everything(starts, rows, *, wide):
    pieces = Pieces.at(starts, SLOTS, wide)
    later = rows[:, FIRST:]
    products = pieces.with_products(pieces.no_products(4, len(rows), wide), FIRST, later[:4], later, wide)
    return pieces, pieces.sums(*rows[:2], wide=wide), products[:SLOTS], running_sum(rows, wide)


def on_a_cpu(starts, rows):
    return everything(starts, rows, wide=False)


def on_an_accelerator(starts, rows):
    return everything(starts, rows, wide=True)


@pytest.mark.parametrize("kernel", [on_a_cpu, on_an_accelerator])
@pytest.mark.parametrize("count", [1, 2, 7, SLOTS])
def test_pieces_and_their_sums_are_numpys(kernel, count):
    rng = np.random.default_rng(count)
    bounds = np.sort([0, *rng.choice(np.arange(1, SIZE), count - 1, replace=False), SIZE])
    rows, of = rng.normal(size=(13, SIZE)), np.repeat(np.arange(count), np.diff(bounds))
    pieces, sums, products, running = launch(
        kernel, np.isin(np.arange(SIZE), bounds), rows, devices=select_devices(None)
    )
    np.testing.assert_array_equal(pieces.of, of)
    np.testing.assert_array_equal(pieces.ages, np.arange(SIZE) - bounds[of])
    np.testing.assert_array_equal(pieces.bounds, np.pad(bounds, (0, SLOTS - count), "edge"))
    np.testing.assert_allclose(sums, [np.bincount(of, row, SLOTS) for row in rows[:2]], atol=1e-11)
    np.testing.assert_allclose(running, rows.cumsum(axis=1), atol=1e-11)
    inside = (of == np.arange(SLOTS)[:, None]) & (np.arange(SIZE) >= FIRST)
    np.testing.assert_allclose(products, np.einsum("st,it,jt->sij", inside, rows[:4], rows), atol=1e-11)


def summed_on_an_accelerator(values):
    return running_sum(values, wide=True)


def test_millions_are_padded_by_less_than_a_million_and_still_summed():
    sizes = [padded_size(n) for n in (16_385, 1_000_000, 2**20 + 1, 2_200_000, 10_000_000)]
    assert sizes == [2**15, 2**20, 2**21, 3 * 2**20, 10 * 2**20]
    running = launch(summed_on_an_accelerator, np.ones(sizes[3]), devices=select_devices(None))
    np.testing.assert_array_equal(running, np.arange(1, sizes[3] + 1))
