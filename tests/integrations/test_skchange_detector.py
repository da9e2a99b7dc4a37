import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.study import Covariate, Exposure, Regime, Scenario

detectors = pytest.importorskip("skchange.detectors")
GinarDetector = pytest.importorskip("gpuinar.integrations.skchange").GinarDetector

COAL = gpuinar.example("coal").to_frame()


def test_it_gives_what_fit_gives_with_the_same_options():
    detector = GinarDetector(n_changes=2, max_order=1, dispersion=1, method="exact").fit(COAL)
    expected = gpuinar.fit(COAL.iloc[:, 0], n_changes=2, max_order=1, dispersion=1, method="exact")
    assert detectors.is_change_detector(detector)
    assert tuple(detector.predict(COAL)) == expected.change_points
    assert detector.predict_all(COAL)["result"] is detector.result_
    assert detector.result_.mdl == expected.mdl
    assert (detector.n_samples_in_, detector.n_features_in_) == (112, 1)


def test_its_parameters_are_the_options_of_fit():
    options = inspect.signature(gpuinar.fit).parameters
    defaults = {
        name: option.default for name, option in options.items() if name not in ("counts", "progress")
    }
    assert GinarDetector().get_params() == defaults


def test_other_counts_are_searched_afresh():
    rng = np.random.default_rng(0)
    flat, stepped = rng.poisson(4, (100, 1)), rng.poisson(np.repeat([2, 20], [70, 50]))[:, None].astype(float)
    stepped[5] = np.nan
    detector = GinarDetector(model="plain", max_order=1, method="exact").fit(flat)
    assert (detector.predict(flat).shape, detector.predict(flat).dtype) == ((0,), np.intp)
    assert detector.predict(stepped).tolist() == [70]
    assert detector.result_.change_points == ()


def test_it_works_with_scikit_learn_and_skchange_metrics():
    from skchange.metrics import hausdorff_metric
    from sklearn.base import clone
    from sklearn.exceptions import NotFittedError
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    detector = GinarDetector(model="plain", method="exact").set_params(max_order=1)
    found = make_pipeline(FunctionTransformer(np.abs), detector).fit(-COAL).predict(-COAL)
    assert hausdorff_metric(np.array([41]), found) == 2
    assert pickle.loads(pickle.dumps(detector)).predict(COAL).tolist() == [39]
    with pytest.raises(NotFittedError):
        clone(detector).predict(COAL)


def test_exposure_and_covariates_are_columns_or_values():
    terms = {"exposure": Exposure(1, 8), "covariates": Covariate("wet", 3, share=0.3)}
    truth = gpuinar.simulate(Scenario([Regime([0.2], 5), Regime([0.2], 15)], **terms), 300, replicates=2)
    wet = truth.covariates["wet"]
    X = pd.DataFrame({"people": truth.exposure, "cases": truth.counts[0], "wet": wet})
    expected = gpuinar.fit(truth.counts[0], exposure=truth.exposure, covariates=truth.covariates)
    assert expected.change_points == pytest.approx((150,), abs=2)
    X.index = pd.date_range("2020-01-01", periods=300)
    named = GinarDetector(exposure="people", covariates=["wet"])
    for detector, table in [
        (GinarDetector(exposure=0, covariates=[2]), X.to_numpy()),
        (GinarDetector(exposure=X["people"], covariates=X[["wet"]]), X[["cases"]]),
        (named, X.assign(wet=np.where(wet, "yes", "no"))),
        (named, X),
    ]:
        assert detector.fit(table).result_.mdl == pytest.approx(expected.mdl)
        assert detector.predict_all(table)["result"] is detector.result_
    assert named.predict_all(X.assign(people=X["people"] ** 2))["result"].mdl != expected.mdl


def test_bad_input_is_refused():
    with pytest.raises(gpuinar.OptionError, match="no column 'people'"):
        GinarDetector(exposure="people").fit(COAL)
    with pytest.raises(gpuinar.DataError, match="2 columns"):
        GinarDetector().fit(np.ones((50, 2)))
    with pytest.raises(gpuinar.DataError, match="not a whole number"):
        GinarDetector().fit(COAL / 2)
    with pytest.raises(gpuinar.OptionError, match="method"):
        GinarDetector(method="pelt").fit(COAL)
