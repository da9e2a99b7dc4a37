import pickle

import numpy as np
import pytest

import gpuinar

ruptures = pytest.importorskip("ruptures")
GinarCost = pytest.importorskip("gpuinar.integrations.ruptures").GinarCost

COAL = gpuinar.example("coal").to_numpy()


def mdl(cost, ends):
    return cost.sum_of_costs(ends) + len(ends) * np.log(len(cost.signal)) + np.log(max(len(ends) - 1, 1))


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")  # Poor orders are scored on purpose.
def test_costs_add_up_to_the_mdl_at_the_best_orders():
    cost = GinarCost(dispersion=1.7, min_order=0).fit(COAL[:, None])
    orders = [cost.order(0, 30), cost.order(30, 80), cost.order(80, 112)]
    assert mdl(cost, [30, 80, 112]) == pytest.approx(
        gpuinar.score(COAL, [30, 80], orders, dispersion=1.7).mdl
    )
    whole = [gpuinar.score(COAL, [], [order], dispersion=1.7).mdl for order in range(21)]
    assert (mdl(cost, [112]), cost.order(0, 112)) == (pytest.approx(min(whole)), np.argmin(whole))


def test_dynamic_programming_in_ruptures_agrees_with_the_exact_search():
    cost = GinarCost(max_order=3)
    ends = ruptures.Dynp(custom_cost=cost, jump=1).fit(COAL).predict(n_bkps=2)
    exact = gpuinar.fit(COAL, method="exact", n_changes=2, max_order=3, dispersion=1)
    assert mdl(cost, ends) == pytest.approx(exact.mdl, abs=1e-5)


@pytest.mark.parametrize("search", ["Pelt", "Binseg", "BottomUp", "Window"])
def test_every_search_finds_a_clear_change(search):
    counts = np.random.default_rng(0).poisson(np.repeat([2, 12], 100))
    options = {"width": 40} if search == "Window" else {}
    algorithm = getattr(ruptures, search)(custom_cost=GinarCost(max_order=1), **options)
    assert algorithm.fit(counts).predict(pen=np.log(200)) == [100, 200]


def test_a_new_signal_is_not_served_from_memory():
    cost = GinarCost(max_order=1)
    first = cost.fit(COAL).error(0, 50)
    assert cost.fit(COAL[::-1]).error(0, 50) == GinarCost(max_order=1).fit(COAL[::-1]).error(0, 50) != first


def test_a_fitted_cost_pickles_and_goes_on():
    cost = GinarCost(max_order=3).fit(COAL)
    known = cost.error(0, 50)
    copy = pickle.loads(pickle.dumps(cost))
    assert (copy.error(0, 50), copy.error(20, 90)) == (known, cost.error(20, 90))


def test_bad_input_is_refused():
    with pytest.raises(ruptures.exceptions.NotEnoughPoints):
        GinarCost(min_span=20).fit(COAL).error(0, 19)
    with pytest.raises(gpuinar.OptionError, match="within 0 to 112"):
        GinarCost().fit(COAL).error(0, 113)
    with pytest.raises(gpuinar.OptionError, match="needs a numeric dispersion"):
        GinarCost(dispersion="auto")
    with pytest.raises(gpuinar.GpuinarError, match="Call fit"):
        GinarCost().error(0, 20)
    for signal, cause in [(COAL / 2, "whole"), (np.c_[COAL, COAL], "one-dim"), ([*COAL, np.nan], "missing")]:
        with pytest.raises(gpuinar.DataError, match=cause):
            GinarCost().fit(signal)
