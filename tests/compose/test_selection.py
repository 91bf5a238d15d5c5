import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

from skrand import GLM, ModelAssisted, ModelAssistedCV
from tests.populations import experiment, results


@pytest.mark.parametrize(
    ("outcome", "n", "expected"),
    [("binary", 200, "logistic"), ("count", 200, "poisson"), ("continuous", 800, "boosting")],
)
def test_default_candidates_suit_the_outcome(outcome, n, expected):
    X, y, z = experiment(n, outcome=outcome)
    frame = pd.DataFrame({"x": X[:, 0], "level": np.where(X[:, 2] > 0, "high", None)})
    fit = ModelAssistedCV(random_state=0).fit(frame, y - 5 * (outcome == "continuous"), z)
    assert set(fit.cv_results_["name"]) == {
        "no adjustment",
        "linear",
        "least squares",
        "shrunk",
        "splines",
        expected,
    }
    assert np.isfinite(fit.cv_results_["variance"]).all()
    assert fit.variance_reduction_ > 0


def test_the_choice_ignores_the_effect():
    X, y, z = experiment()
    estimator = ModelAssistedCV([DummyRegressor(), Ridge(alpha=30), GLM()], random_state=0)
    variances = [estimator.fit(X, y + effect * z, z).cv_results_["variance"] for effect in (50, 0)]
    assert_allclose(*variances)
    assert estimator.cv_results_["rank"][np.argmin(variances[1])] == 1
    assert_allclose(results(estimator), results(ModelAssisted(estimator.best_model_).fit(X, y, z)))


def test_a_candidate_that_fails_is_passed_over():
    fit = ModelAssistedCV({"bad": GLM("binomial"), "good": GLM()}).fit(*experiment())
    assert fit.best_model_.family == "gaussian"
    assert "between 0 and 1" in fit.cv_results_["problem"][0]
    assert "Failed or extrapolated: bad" in str(fit.summary())


def test_a_candidate_that_extrapolates_ranks_last():
    X, y, z = experiment(outcome="count")
    X[0, 0] = 1e3
    models = [GLM("poisson"), DummyRegressor()]
    fit = ModelAssistedCV(models, variance="neyman", random_state=0).fit(X, y, z)
    assert "far outside" in fit.cv_results_["problem"][0]
    assert isinstance(fit.best_model_, DummyRegressor)


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (ModelAssistedCV([GLM("binomial")]), ValueError, "Every candidate failed.*between 0 and 1"),
        (ModelAssistedCV([GLM(), Ridge]), TypeError, "class"),
        (ModelAssistedCV([]), ValueError, "empty"),
        (ModelAssistedCV(cv=50), ValueError, "Too few units"),
        (ModelAssistedCV(cv=1), ValueError, "at least 2"),
    ],
)
def test_errors(estimator, error, message):
    with pytest.raises(error, match=message):
        estimator.fit(*experiment())
