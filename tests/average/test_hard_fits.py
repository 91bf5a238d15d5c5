"""Fits that break a plain implementation, and input that must be refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.tree import DecisionTreeRegressor

from skrand import (
    GLM,
    DifferenceInMeans,
    ModelAssisted,
    ModelBased,
    ModelImputed,
    NonlinearLeastSquares,
    simulate,
)
from skrand.datasets import load_epilepsy, load_nsw
from skrand.exceptions import (
    ExtrapolationWarning,
    LeverageWarning,
    SeparationWarning,
    ValidityWarning,
)
from tests.populations import experiment, results
from tests.trials import trial

EVENT_MODELS = [
    GLM("binomial"),
    GLM("poisson"),
    NonlinearLeastSquares("logistic"),
    LogisticRegression(C=np.inf),
    PoissonRegressor(alpha=0),
]
three = pytest.mark.parametrize("estimator", [ModelAssisted, ModelImputed, ModelBased])


@pytest.mark.parametrize(("load", "limit"), [(load_nsw, 1.10), (load_epilepsy, 0.65)])
def test_least_squares_is_safe_on_real_outcomes(load, limit):
    estimators = [DifferenceInMeans(), ModelAssisted(NonlinearLeastSquares("exp"))]
    table = simulate(estimators, *load(return_X_y_z=True), n_draws=500, random_state=0)
    assert table["rmse"][1] <= limit * table["rmse"][0]
    assert not table["failed"].any()
    assert "RuntimeWarning" not in set(table.draws["problem"])


def test_least_squares_is_sound_where_the_exact_fit_has_no_solution():
    data = trial("actg175")
    X, y, z = data[["age", "wtkg", "karnof", "cd40", "cd80"]], data["cd420"], data["treat"]
    fit, linear = ModelAssisted(NonlinearLeastSquares()).fit(X, y, z), ModelAssisted().fit(X, y, z)
    assert abs(fit.effect_ - linear.effect_) < 0.5 * linear.std_error_
    assert_allclose(fit.std_error_, linear.std_error_, 0.1)


@three
@pytest.mark.parametrize("model", EVENT_MODELS, ids=repr)
@pytest.mark.parametrize("empty", [[0], [0, 1]])
def test_no_events(estimator, model, empty):
    X, y, z = experiment(outcome="binary")
    y[np.isin(z, empty)] = 0
    with pytest.warns(SeparationWarning, match="arm"):
        fit = estimator(model).fit(X, y, z)
    assert 0.02 < np.ptp(fit.conf_int_) < 0.6
    assert abs(fit.effect_ - y[z == 1].mean()) < 0.1


@three
@pytest.mark.parametrize("model", [GLM("binomial"), LogisticRegression(C=np.inf)], ids=repr)
@pytest.mark.parametrize("interaction", [True, False])
@pytest.mark.filterwarnings("ignore:The model's mean residual")  # a pooled ridge shrinks the arms
def test_separation(estimator, model, interaction):
    X, _, z = experiment()
    with pytest.warns(SeparationWarning):
        fit = estimator(model, interaction=interaction).fit(X, X[:, 0] > 0, z)
    assert 0.05 < np.ptp(fit.conf_int_) < 0.5
    assert "stabilised" in str(fit.summary())


def test_a_level_without_events_separates_a_poisson_model():
    X, y, z = experiment(outcome="count")
    X[:, 1] = np.arange(len(y)) < 20
    with pytest.warns(SeparationWarning):
        fit = ModelAssisted(GLM("poisson")).fit(X, y * (1 - X[:, 1]), z)
    assert 0.5 < np.ptp(fit.conf_int_) < 10


def test_an_arm_without_events_has_a_variance_in_the_outcomes_units():
    _, y, z = experiment(outcome="binary")
    plain, floored = (DifferenceInMeans(variance=v).fit(None, y * z, z) for v in ("hc2", "auto"))
    rate = 0.5 / 61
    assert_allclose(floored.std_error_**2, plain.std_error_**2 + rate * (1 - rate) / 60)
    amounts = y * z * np.arange(120)
    small, large = (DifferenceInMeans().fit(None, amounts / unit, z) for unit in (1e6, 1))
    assert_allclose(small.conf_int_, large.conf_int_ / 1e6)


def test_leverage_one_in_a_pooled_model():
    X, y, z = experiment()
    rare = np.column_stack([X, np.arange(120) == 0])
    with pytest.warns(LeverageWarning, match="fits 1 of the units exactly"):
        fit = ModelAssisted(interaction=False).fit(rare, y, z)
    assert_allclose(fit.effect_, ModelAssisted(interaction=False).fit(X[1:], y[1:], z[1:]).effect_)


def test_extrapolation():
    X, y, z = experiment(outcome="count")
    X[np.argmax(z), 0] = 1e4
    with pytest.warns(ExtrapolationWarning, match="arm 0"):
        fit = ModelAssisted(GLM("poisson"), variance="hc3").fit(X, y, z)
    assert np.isfinite(results(fit)).all()


@pytest.mark.parametrize("slope", [0, 1 / 3])
def test_an_exact_fit_is_no_evidence(slope):
    X, _, z = experiment()
    with pytest.warns(ValidityWarning, match="standard error is zero"):
        fit = ModelAssisted().fit(X, 0.1 + slope * X[:, 0], z)
    assert (fit.effect_, fit.p_value_) == (0, 1)


X, y, z = experiment(24)
BINARY = (y > 5) * 1.0


@pytest.mark.parametrize(
    ("estimator", "data", "message"),
    [
        (ModelAssisted(), (X, y, 0 * z), "only one arm"),
        (
            ModelAssisted(),
            (np.hstack([X**k for k in (1, 2, 3, 4)]), y, z),
            "12 units.*13 parameters",
        ),
        (
            ModelAssisted(scale="log"),
            (X, BINARY * z, z),
            r"arm 0 has mean 0 \(no events in 12 units\)",
        ),
        (DifferenceInMeans(scale="odds_ratio"), (X, np.maximum(BINARY, z), z), "arm 1 has mean 1"),
        (DifferenceInMeans(scale="ratio"), (X, -y, z), "above 0"),
        (ModelBased(scale="log"), (X, np.exp(3 * X[:, 0]), z), "every prediction above 0"),
        (ModelAssisted(GLM("binomial")), (X, y, z), "between 0 and 1"),
        (ModelAssisted(GLM("poisson")), (X, y - 5, z), "at least 0"),
        (ModelAssisted(), (X, y[1:], z), "X has 24, y has 23, z has 24"),
        (ModelAssisted(), (X, np.append(y[1:], np.inf), z), "y has 1 infinite"),
        (ModelAssisted(), (X * [1, np.inf, 1], y, z), "'x1' has 24 infinite"),
        (ModelAssisted(), (X, y), "z is missing"),
        (ModelAssisted(), (None, y, z), "X is None"),
        (ModelAssisted(scale="risk"), (X, y, z), "scale='risk'"),
        (ModelAssisted(variance="HC3"), (X, y, z), "variance='HC3'"),
        (ModelAssisted(population="all"), (X, y, z), "population='all'"),
        (ModelAssisted(interaction="no"), (X, y, z), "interaction='no'"),
        (ModelAssisted(cross_fit=1), (X, y, z), "cross_fit must"),
        (ModelAssisted(confidence_level=95), (X, y, z), "between 0 and 1"),
        (ModelAssisted(cross_fit=2, variance="hc3"), (X, y, z), "with cross-fitting"),
        (ModelImputed(DecisionTreeRegressor(), variance="neyman"), (X, y, z), "without estimating"),
        (ModelImputed(variance="sharp"), (X, y, z), "only for unadjusted and model-assisted"),
        (
            ModelAssisted(variance="sharp", population="super"),
            (X, y, z),
            "only for unadjusted and model-assisted",
        ),
    ],
)
def test_errors_give_the_cause(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*data)


def test_a_failed_fit_leaves_no_earlier_result():
    fit = ModelAssisted().fit(X, y, z)
    with pytest.raises(ValueError, match="only one arm"):
        fit.fit(X, y, 0 * z)
    assert not hasattr(fit, "effect_")
    with pytest.raises(NotFittedError):
        fit.summary()
