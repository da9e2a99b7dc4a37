import numpy as np
import pytest
from ingarch import Model, code_length, ingarch
from scipy.special import xlogy

import gpuinar


@pytest.fixture(scope="module")
def counts():
    counts = ingarch(np.random.default_rng(1), (250, 0.4, [0.3], 0.65), (100, 40, [0.3], 0))
    counts[[20, 21, 180]] = np.nan
    return counts


@pytest.fixture(scope="module")
def result(counts):
    return gpuinar.fit(counts, feedback=True, dispersion=1, max_order=4)


def test_the_mdl_follows_from_the_reported_parameters(counts, result):
    model, (first, second) = Model(counts), result.segments
    assert abs(first.stop - 250) <= 3 and abs(first.beta - 0.65) < 3 * first.beta_se and second.beta == 0
    mdl = 0
    for segment, rows in ((first, slice(first.n)), (second, slice(first.n, None))):
        means = model.means(segment.gamma, segment.alpha, segment.beta)[rows]
        mdl += code_length(347, segment.n, segment.order, segment.beta)
        mdl -= np.sum(xlogy(counts[model.rows[rows]], means) - means)
    assert result.mdl == pytest.approx(mdl, abs=1e-6)
    scored = gpuinar.score(counts, result.change_points, result.orders, feedback=True)
    assert scored.mdl == pytest.approx(mdl, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The level wanders")
def test_evidence_is_measured_against_the_best_form(counts, result):
    merged = gpuinar.fit(counts, feedback=True, dispersion=1, max_order=4, n_changes=0)
    assert merged.segments[0].beta > 0
    assert result.evidence() == pytest.approx([merged.mdl - result.mdl], abs=1e-3)


def test_the_field_model_keeps_feedback_beside_an_exposure():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 3, 600)
    rate, drawn = 10.0, []
    for size in exposure:
        drawn.append(rng.poisson(size * rate))
        rate = 0.5 + 0.25 * drawn[-1] / size + 0.7 * rate
    (segment,) = gpuinar.fit(drawn, exposure=exposure, feedback=True).segments
    assert abs(segment.beta - 0.7) < 3 * segment.beta_se < 0.25
