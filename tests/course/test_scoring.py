import numpy as np
import pandas as pd
import pytest
from reference import inar

import gpuinar
from gpuinar.study import Regime, Scenario

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")


def test_scoring_a_fit_gives_its_model_back(clinic, terms, fitted):
    for orders in (fitted.orders, None):
        scored = gpuinar.score(clinic["visits"], fitted.change_labels, orders, **terms, dispersion="auto")
        assert (scored.orders, scored.spikes, scored.level_only) == (fitted.orders, fitted.spikes, True)
        assert scored.mdl == pytest.approx(fitted.mdl, rel=1e-4)


def test_each_segment_takes_its_best_order():
    counts = inar(np.random.default_rng(1), (150, [0.5], 1), (150, [0.1, 0.1, 0.6], 2))
    chosen = gpuinar.score(counts, [150])
    mdls = {(p, q): gpuinar.score(counts, [150], [p, q]).mdl for p in range(1, 5) for q in range(1, 5)}
    assert chosen.orders == min(mdls, key=mdls.get) == (1, 3)
    assert chosen.mdl == pytest.approx(mdls[1, 3])


def test_dates_years_and_positions_name_one_change():
    coal = gpuinar.example("coal")
    assert gpuinar.score(coal, [1890]).change_points == gpuinar.score(coal, [39]).change_points == (39,)
    months = pd.Series(coal.to_numpy(), pd.period_range("2000-01", periods=len(coal), freq="M"))
    for label in ("2003-04", pd.Period("2003-04"), pd.Timestamp("2003-04-01")):
        assert gpuinar.score(months, [label], [1, 1]).change_points == (39,)
    with pytest.raises(gpuinar.OptionError, match="2050"):
        gpuinar.score(months, ["2050-01"])


def test_shared_lags_have_one_order():
    with pytest.raises(gpuinar.OptionError, match="one order"):
        gpuinar.score(gpuinar.example("coal"), [39], [1, 2], changes="level")


def test_orders_are_chosen_together_with_feedback():
    truth = gpuinar.simulate(Scenario([Regime([0.25], 0.2, beta=0.7), Regime([0.5], 10)]), 1000, seed=1)
    result = gpuinar.score(truth.counts, [500], feedback=True)
    assert result.orders == (1, 1) and result.segments[0].beta == pytest.approx(0.7, abs=0.15)
