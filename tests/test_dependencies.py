"""What skrand assumes about scikit-learn, joblib and the process that it runs in."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, TweedieRegressor
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import TargetEncoder
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_info, threadpool_limits

from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelImputed,
    make_effect_pipeline,
    randomization_test,
    simulate,
)
from skrand.exceptions import SeparationWarning, ValidityWarning
from tests.populations import experiment, results

X, y, z = experiment()
FRAME = pd.DataFrame({"shop": np.array(list("abcde"))[np.arange(120) % 5], "x": X[:, 0]})
ENCODER = make_column_transformer((TargetEncoder(), ["shop"]), remainder="passthrough")


@pytest.mark.parametrize(
    ("estimator", "covariates"),
    [
        (ModelAssisted(make_pipeline(ENCODER, Ridge()), random_state=0), FRAME),
        (make_effect_pipeline(ENCODER, ModelAssisted(random_state=0)), FRAME),
        (
            make_effect_pipeline(
                ImputedOutcomes(make_pipeline(ENCODER, Ridge()), random_state=0), ModelAssisted()
            ),
            FRAME,
        ),
        (
            ModelAssisted(
                GridSearchCV(Ridge(), {"alpha": [1, 5, 20]}, cv=ShuffleSplit(1)), random_state=0
            ),
            X,
        ),
    ],
)
def test_random_state_reaches_all_randomness(estimator, covariates):
    assert len({sklearn.clone(estimator).fit(covariates, y, z).effect_ for _ in range(3)}) == 1


def test_numpys_global_seed_governs_an_unseeded_fit():
    def effect(seed):
        np.random.seed(seed)  # noqa: NPY002
        return ModelAssisted(DecisionTreeRegressor()).fit(X, y, z).effect_

    assert effect(0) == effect(0) != effect(1)


def test_a_target_encoder_sees_the_outcomes_of_a_units_partners():
    with pytest.warns(ValidityWarning, match="TargetEncoder learns from the outcomes"):
        make_effect_pipeline(ENCODER, ModelAssisted()).fit(FRAME, y, z, strata=np.arange(120) % 2)


def test_least_squares_is_exact_whatever_the_columns_units():
    fits = [
        ModelAssisted(model).fit(X * [1e-6, 1, 1e9], y, z) for model in (LinearRegression(), None)
    ]
    assert_allclose(results(fits[0]), results(fits[1]), 1e-6)


@pytest.mark.parametrize(("C", "units"), [(1e8, 1), (1, 1e5)])
def test_a_penalty_too_weak_to_stop_separation(C, units):
    with pytest.warns(SeparationWarning):
        fit = ModelAssisted(LogisticRegression(C=C)).fit(X * units, X[:, 0] > 0, z)
    assert 0.05 < np.ptp(fit.conf_int_) < 0.5


@pytest.mark.parametrize("power", [1, 1.5])
def test_tweedie_with_an_arm_of_zeros(power):
    with pytest.warns(SeparationWarning):
        fit = ModelAssisted(TweedieRegressor(power=power)).fit(X, y * z, z)
    assert_allclose(fit.effect_, y[z == 1].mean(), 0.05)


def test_a_frozen_model_adjusts_by_its_own_predictions():
    model = Ridge().fit(*experiment(seed=1)[:2])
    fit = ModelAssisted(FrozenEstimator(model), cross_fit=2).fit(X, y, z)
    assert_allclose(fit.effect_, DifferenceInMeans().fit(None, y - model.predict(X), z).effect_)


@pytest.mark.filterwarnings("ignore:The model's mean residual")
def test_design_weights_reach_a_learner_whether_or_not_routing_is_on():
    strata, effects = np.arange(120) < np.flatnonzero(z)[20] + 30 * z, []
    for routing in (False, True):
        with sklearn.config_context(enable_metadata_routing=routing):
            estimator = ModelImputed(BaggingRegressor(n_estimators=2), random_state=0)
            effects.append(estimator.fit(X, y, z, strata=strata).effect_)
    assert effects[0] == effects[1]


def test_steps_on_threads_and_with_no_columns():
    wide, y, z = experiment(80, 10)

    def fit(n_jobs):
        unused = make_column_transformer((ImputedOutcomes(GLM()), []), remainder="passthrough")
        union = make_union(ImputedOutcomes(GLM()), ImputedOutcomes(Ridge(9)), n_jobs=n_jobs)
        return make_effect_pipeline(unused, union, ModelAssisted()).fit(wide, y, z)

    with joblib.parallel_config(backend="threading"):
        assert_allclose(results(fit(2)), results(fit(None)))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_joblibs_backends_change_neither_results_nor_warning_filters(backend):
    def run(n_jobs):
        options = {"n_draws": 40, "random_state": 0, "n_jobs": n_jobs}
        test = randomization_test(ModelImputed(), X, y, z, **options)
        return test.p_value, simulate(ModelAssisted(), X, y, z, **options)["rmse"][0]

    expected, before = run(None), (list(warnings.filters), warnings.showwarning)
    with joblib.parallel_config(backend=backend):
        assert run(2) == expected
    assert (warnings.filters, warnings.showwarning) == before


def test_fits_on_threads_leave_the_limit_on_blas_as_it_was():
    data = experiment(400_000, 4)
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        assert (
            len(set(pool.map(lambda _: round(ModelAssisted().fit(*data).effect_, 10), range(8))))
            == 1
        )
        assert threadpool_info() == before
