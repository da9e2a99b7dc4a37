"""A series cut into pieces gets the answer of the series searched whole."""

from itertools import pairwise

import numpy as np
import pytest

import gpuinar
from gpuinar.model import CountSeries, Options
from gpuinar.segments import pieces
from gpuinar.segments.problem import Problem, criterion_for
from gpuinar.segments.recombination import margins

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
PLAIN = {"model": "plain", "dispersion": 1}


@pytest.fixture
def in_pieces(monkeypatch):
    """Fits in pieces of about a thousand rows, so that short series have several."""

    def fit(counts, verb=gpuinar.fit, **options):
        with monkeypatch.context() as patch:
            patch.setattr(margins, "PIECE", 1024)
            patch.setattr(margins, "OVERLAP", 128)
            patch.setattr(margins, "LEAST_BLOCK", 32)
            return verb(counts, **options)

    return fit


def steps(levels, places, n, seed=0):
    return np.random.default_rng(seed).poisson(np.repeat(levels, np.diff([0, *places, n]))).astype(float)


@pytest.mark.parametrize("n", [margins.PIECE + 1, 50_000, 1_000_003])
def test_pieces_cover_the_series_overlap_and_fit_one_size(n):
    counts = np.arange(n, dtype=float)
    cut = pieces.cut(Problem(CountSeries(counts), criterion_for(n, Options())))
    stops = [first + piece.series.n for first, piece in cut.items()]
    assert next(iter(cut)) == 0 and stops[-1] == n
    assert all(stop - first >= margins.OVERLAP for stop, first in zip(stops, list(cut)[1:], strict=False))
    for first, piece in cut.items():
        assert piece.criterion.n == piece.series.n <= margins.PIECE and piece.whole == n
        np.testing.assert_array_equal(piece.series.response, counts[first : first + piece.series.n])


@pytest.mark.parametrize("seed", range(6))
def test_random_steps_score_as_they_do_whole(in_pieces, seed):
    generator = np.random.default_rng(seed)
    places = np.sort(generator.choice(np.arange(50, 3950, 25), generator.integers(0, 12), replace=False))
    counts = steps(generator.uniform(1, 15, len(places) + 1), places, 4000, seed)
    joined = in_pieces(counts, **PLAIN)
    assert joined.mdl <= gpuinar.fit(counts, **PLAIN).mdl + 1e-3
    assert joined.mdl == pytest.approx(gpuinar.score(counts, joined.change_points, joined.orders).mdl)
    assert (np.diff(joined.search.history) <= 1e-9).all()


@pytest.mark.parametrize("start", [770, 800, 860, 890, 1500])
def test_a_short_burst_is_kept_wherever_the_pieces_meet(in_pieces, start):
    found = in_pieces(steps([4, 16, 4], [start, start + 30], 4000), **PLAIN)
    assert found.change_points == pytest.approx([start, start + 30], abs=2)


def test_a_change_too_faint_for_any_piece_is_found(in_pieces):
    counts = steps([10, 10.55], [7000], 15_000)
    assert gpuinar.fit(counts[6500:7500], **PLAIN).change_points == ()
    whole = gpuinar.fit(counts, **PLAIN)
    assert whole.change_points == pytest.approx([7000], abs=500)
    assert in_pieces(counts, **PLAIN).mdl <= whole.mdl + 1e-3


def test_a_faint_change_in_the_lags_alone_is_found(in_pieces):
    regimes = [gpuinar.study.Regime([0.3], 3.5), gpuinar.study.Regime([0.5], 2.5)]
    counts = gpuinar.simulate(gpuinar.study.Scenario(regimes), 15_000, seed=1).counts
    whole = gpuinar.fit(counts, **PLAIN)
    assert len(whole.change_points) == 1
    assert in_pieces(counts, **PLAIN).mdl <= whole.mdl + 1e-3


@pytest.mark.parametrize(
    "options",
    [{}, {"precision": "float32"}, {"min_span": 25}, {"max_order": 1}, {"feedback": True}, {"min_order": 0}],
)
def test_gaps_zeros_and_options_give_the_whole_search_s_changes(in_pieces, options):
    counts = steps([6, 0, 3, 9], [900, 2100, 3000], 4000)
    counts[np.random.default_rng(1).random(4000) < 0.05] = np.nan
    counts[3300:3500] = np.nan
    joined, whole = in_pieces(counts, **PLAIN, **options), gpuinar.fit(counts, **PLAIN, **options)
    assert joined.change_points == pytest.approx(whole.change_points, abs=2)
    assert joined.mdl <= whole.mdl + 0.01


def test_a_series_of_zeros_has_no_change(in_pieces):
    assert in_pieces(np.zeros(3000), **PLAIN).change_points == ()


def test_the_season_is_that_of_the_whole_series(in_pieces):
    season = np.exp(0.5 * np.sin(np.arange(4000) * 2 * np.pi / 24))
    counts = np.random.default_rng(0).poisson(season * np.repeat([5, 9, 4], [1300, 1500, 1200]))
    options = {"season": 24, "changes": "all"}
    joined, whole = in_pieces(counts, **options), gpuinar.fit(counts, **options)
    assert joined.change_points == whole.change_points == pytest.approx([1300, 2800], abs=5)
    np.testing.assert_allclose(joined.baseline, whole.baseline, rtol=1e-3)


def test_no_answer_depends_on_its_batch(in_pieces):
    batch = [steps([3, 6], [at], n, at) for at, n in ((700, 3000), (300, 600), (2500, 4000))]
    for counts, shared in zip(batch, in_pieces(batch, gpuinar.fit_many, **PLAIN), strict=True):
        alone = in_pieces(counts, **PLAIN)
        assert (shared.change_points, shared.mdl) == (alone.change_points, alone.mdl)


@pytest.mark.parametrize("options", [{"n_changes": 2}, {"min_span": 300}])
def test_what_cannot_be_shared_out_is_searched_whole(options):
    counts = steps([3, 6, 4], [5000, 12_000], 18_000)
    assert not pieces.applies(Problem(CountSeries(counts), criterion_for(18_000, Options(**options))))
    found = gpuinar.fit(counts, **PLAIN, **options)
    assert found.change_points == pytest.approx([5000, 12_000], abs=10)
    assert min(b - a for a, b in pairwise([0, *found.change_points, 18_000])) >= 300
