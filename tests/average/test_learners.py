"""Any scikit-learn model as the adjustment."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skrand import (
    GLM,
    ImputedOutcomes,
    ModelAssisted,
    ModelAssistedCV,
    ModelBased,
    ModelImputed,
    make_effect_pipeline,
    simulate,
)
from skrand.design.design import Design
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, least_coverage, results

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
STRONG_RIDGE = {"alpha": 5} if hasattr(linear_model.LogisticRegression(), "alpha") else {"C": 0.2}
three = pytest.mark.parametrize("estimator", [ModelAssisted, ModelImputed, ModelBased])


class Line(RegressorMixin, BaseEstimator):
    """Least squares that skrand cannot recognise."""

    def fit(self, X, y):
        self.theta_ = np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y, rcond=None)[0]
        return self

    def predict(self, X):
        return self.theta_[0] + X @ self.theta_[1:]


class LineWithEquations(Line):
    def mean_function(self, theta, X):
        return theta[0] + X @ theta[1:]


@three
@pytest.mark.parametrize(
    ("model", "family", "outcome"),
    [
        (linear_model.LinearRegression(), "gaussian", "continuous"),
        (linear_model.Ridge(alpha=1e-9), "gaussian", "continuous"),
        (
            make_pipeline(StandardScaler(), linear_model.LinearRegression()),
            "gaussian",
            "continuous",
        ),
        (LineWithEquations(), "gaussian", "continuous"),
        (linear_model.LogisticRegression(C=np.inf, **EXACT), "binomial", "binary"),
        (linear_model.PoissonRegressor(alpha=0, **EXACT), "poisson", "count"),
        (linear_model.TweedieRegressor(power=1, alpha=0, **EXACT), "poisson", "count"),
    ],
    ids=str,
)
def test_adapters_equal_the_same_glm(estimator, model, family, outcome):
    data = experiment(outcome=outcome)
    assert_allclose(
        results(estimator(model).fit(*data)), results(estimator(GLM(family)).fit(*data)), 1e-5
    )


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ValidityWarning")
@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (linear_model.Ridge(alpha=30), "continuous"),
        (linear_model.LinearRegression(fit_intercept=False), "continuous"),
        (linear_model.LogisticRegression(C=0.1, **EXACT), "binary"),
        (linear_model.LogisticRegression(**EXACT), "binary"),
        (linear_model.LogisticRegression(**STRONG_RIDGE, **EXACT), "binary"),
        (linear_model.LogisticRegression(solver="liblinear", tol=1e-12), "binary"),
        (linear_model.PoissonRegressor(alpha=2, **EXACT), "count"),
        (linear_model.GammaRegressor(alpha=0.5, **EXACT), "continuous"),
        (linear_model.TweedieRegressor(power=1.5, alpha=0.5, **EXACT), "count"),
    ],
    ids=str,
)
def test_adapters_give_each_units_true_influence(model, outcome):
    X, y, z = experiment(60, outcome=outcome)
    X = X + 1

    def mean(weights):
        refit = clone(model).fit(X[z == 1], y[z == 1], sample_weight=weights)
        return (refit.predict_proba(X)[:, 1] if outcome == "binary" else refit.predict(X)).mean()

    # Steps that keep the total weight give the influence centred in the arm, as Neyman's is.
    slopes = [(mean(1 + step) - mean(1 - step)) / 2e-3 for step in 1e-3 * (np.eye(30) - 1 / 30)]
    fit = ModelImputed(model, variance="neyman").fit(X, y, z)
    assert_allclose(fit.arm_means_cov_[1, 1], 30 * np.var(slopes, ddof=1), 1e-4)


def test_other_models_take_the_jackknife():
    X, y, z = experiment(40)
    fit = ModelImputed(Line()).fit(X, y, z)
    own = np.flatnonzero(z == 1)
    refits = [
        Line().fit(X[rest], y[rest]).predict(X).mean()
        for rest in (np.setdiff1d(own, i) for i in own)
    ]
    assert_allclose(fit.arm_means_cov_[1, 1], 19 * np.var(refits))
    assert "jackknife" in str(fit.summary())
    with pytest.raises(ValueError, match="needs the sandwich"):
        fit.predict_interval(X)


@pytest.mark.parametrize("population", ["finite", "super"])
def test_the_grouped_jackknife_estimates_the_sandwich(population):
    X, y, z = experiment(600)
    options = {"scale": "log", "population": population}
    errors = [
        ModelBased(Line(), random_state=k, **options).fit(X, y, z).std_error_ for k in range(20)
    ]
    assert_allclose(
        np.mean(np.square(errors)), ModelBased(**options).fit(X, y, z).std_error_ ** 2, 0.15
    )


def test_a_classifier_contributes_probabilities():
    data = experiment(outcome="binary")
    models = DecisionTreeClassifier(max_depth=1), DecisionTreeRegressor(max_depth=1)
    assert_allclose(*(results(ModelAssisted(model, random_state=0).fit(*data)) for model in models))


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")
def test_cross_fitting_is_exactly_unbiased(monkeypatch):
    rng = np.random.default_rng(0)
    X, outcomes = rng.normal(size=(8, 1)), rng.normal(size=(8, 2)) + np.array([0, 1])
    estimator, effects = ModelAssisted(DecisionTreeRegressor(), cross_fit=2, random_state=0), []
    # Every way to fill the four cells of fold and arm; unit 0's fold is only a name.
    for cells in set(itertools.permutations([0, 0, 1, 1, 2, 2, 3, 3])):
        folds, z = np.divmod(cells, 2)
        if folds[0] == 0:
            monkeypatch.setattr(Design, "folds", lambda *_, folds=folds: folds)
            effects.append(estimator.fit(X, outcomes[range(8), z], z).effect_)
    assert len(effects) == 1260
    assert_allclose(np.mean(effects), np.diff(outcomes).mean(), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("estimator", "p"),
    [
        (ModelAssisted(ExtraTreesRegressor(3), cross_fit=2), 3),
        (ModelAssisted(KNeighborsRegressor(1), cross_fit=2), 3),
        (
            ModelAssisted(
                HistGradientBoostingRegressor(max_iter=3, learning_rate=0.5), cross_fit=2
            ),
            3,
        ),
        (ModelAssisted(linear_model.Lasso(0.15), cross_fit=2), 450),
        (
            make_effect_pipeline(
                ImputedOutcomes(DecisionTreeRegressor(), cross_fit=2), ModelAssisted()
            ),
            3,
        ),
        (ModelAssistedCV([GLM(), KNeighborsRegressor()], cv=2), 3),
    ],
    ids=["extra trees", "neighbour", "boosting", "lasso", "imputed tree", "CV"],
)
def test_flexible_learners_cover(estimator, p):
    X, y, z = experiment(400, p)
    table = simulate(estimator, X, y + np.sin(3 * X[:, 0]), z, n_draws=150, random_state=0)
    assert table["coverage"][0] >= least_coverage(150) and not table["failed"][0]


@pytest.mark.parametrize(
    ("model", "crossed"),
    [
        (linear_model.Ridge(), False),
        (make_pipeline(PolynomialFeatures(), linear_model.Ridge()), False),
        (make_pipeline(SelectKBest(f_regression, k=1), linear_model.Ridge()), True),
        (linear_model.RidgeCV(), True),
        (linear_model.Lasso(), True),
    ],
)
def test_auto_cross_fits_all_but_parametric_models(model, crossed):
    fit = ModelAssisted(model).fit(*experiment())
    assert ("cross-fitted on 5 folds" in " ".join(fit.summary().notes)) == crossed
    assert isinstance(fit.models_[0], list) == crossed


@pytest.mark.skipif(
    not hasattr(linear_model.PoissonRegressor(), "l1_ratio"), reason="needs scikit-learn 1.10"
)
def test_a_lasso_glm_is_cross_fitted():
    model = linear_model.PoissonRegressor(alpha=0.1, l1_ratio=1)
    assert len(ModelAssisted(model).fit(*experiment(outcome="count")).models_[0]) == 5


def test_random_state_seeds_the_learner_whatever_n_jobs():
    data, model = experiment(), make_pipeline(StandardScaler(), ExtraTreesRegressor(3))
    settings = (0, None), (0, 2), (1, None)
    fits = [ModelAssisted(model, random_state=s, n_jobs=j).fit(*data).effect_ for s, j in settings]
    assert fits[0] == fits[1] != fits[2]
    assert model[-1].random_state is None


def test_turning_cross_fitting_off_warns():
    with pytest.warns(ValidityWarning, match="cross_fit=False"):
        ModelAssisted(KNeighborsRegressor(), cross_fit=False).fit(*experiment())


@three
@pytest.mark.parametrize("interaction", [True, False])
@pytest.mark.parametrize(
    "last", [linear_model.Ridge(), DecisionTreeRegressor(max_depth=2)], ids=str
)
@pytest.mark.filterwarnings("ignore:The model's mean residual")  # a pooled ridge shrinks the arms
@pytest.mark.filterwarnings("ignore:These are the rows")
def test_a_pipeline_receives_x_untouched(estimator, interaction, last):
    X, y, z = experiment()
    frame = pd.DataFrame(
        {
            "note": [f"id{j} {'high' if x > 0 else 'low'}" for j, x in enumerate(X[:, 0])],
            "gap": np.nan,
        }
    )
    words = make_column_transformer(
        (CountVectorizer(vocabulary=["high"]), "note"), sparse_threshold=0
    )
    options = {"interaction": interaction, "random_state": 0}
    fit = estimator(make_pipeline(words, last), **options).fit(frame, y, z)
    assert_allclose(results(fit), results(estimator(last, **options).fit(X[:, :1] > 0, y, z)))
    assert fit.predict_outcomes(frame).shape == (120, 2)


def test_a_pipeline_receives_a_sparse_matrix():
    X, y, z = experiment()
    model = make_pipeline(
        FunctionTransformer(lambda X: X.toarray()), linear_model.LinearRegression()
    )
    assert_allclose(
        results(ModelAssisted(model).fit(sparse.csr_matrix(X), y, z)),
        results(ModelAssisted().fit(X, y, z)),
    )


class Broken(Line):
    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (ModelAssisted(cross_fit=40), ValueError, "Too few units for 40 folds.*has 60"),
        (ModelAssisted(Broken()), ValueError, "arm 0 predicts NaN"),
        (ModelImputed(Broken()), ValueError, "arm 0 predicts NaN"),
        (ModelAssisted(linear_model.Ridge), TypeError, r"instance: Ridge\(\)"),
        (ModelAssisted("poisson"), TypeError, "must be a regressor"),
        (ModelAssisted(LinearSVC()), TypeError, "without predict_proba"),
    ],
)
def test_bad_models(estimator, error, message):
    with pytest.raises(error, match=message):
        estimator.fit(*experiment())


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_predict_needs_the_columns_of_fit(kind):
    X, y, z = experiment()
    frame = kind(dict(zip("abc", X.T)))
    with pytest.raises(ValueError, match="feature names should match"):
        ModelAssisted().fit(frame, y, z).predict(frame[list("cba")])
    with pytest.raises(ValueError, match="2 features"):
        ModelAssisted().fit(X, y, z).predict(X[:, :2])


def test_score_is_the_share_of_residual_variance_removed():
    fit, (X, y, z) = ModelAssisted().fit(*experiment()), experiment(seed=1)
    residuals = y - fit.predict_outcomes(X)[range(120), z]
    before, after = (sum(v[z == k].var(ddof=1) for k in (0, 1)) for v in (y, residuals))
    assert_allclose(fit.score(X, y, z), 1 - after / before)
    assert_allclose(fit.score(X, y + 100 * z, z), fit.score(X, y, z))
