"""What learners and users' functions are given."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import BaggingRegressor, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from skrand import (
    GLM,
    ComplierEffect,
    ModelAssisted,
    NonlinearLeastSquares,
    RatioOfMeans,
    make_effect_pipeline,
)
from skrand.data.covariates import Encoder
from skrand.exceptions import LeverageWarning, ValidityWarning
from tests.populations import experiment

N = 240
RNG = np.random.default_rng(0)
Z = RNG.permutation(np.arange(N) % 2)
TABLE = pd.DataFrame(
    {
        "shop": pd.Categorical(RNG.choice([10, 20, 30], N)),
        "age": np.where(np.arange(N) % 10, RNG.normal(size=N), np.nan),
        "city": RNG.choice(list("abc"), N),
        "spend": RNG.normal(size=N),
    },
    index=RNG.permutation(N),
)
Y = 3 * TABLE["spend"].to_numpy() + Z + RNG.normal(size=N)
BOOSTING = HistGradientBoostingRegressor(max_iter=3)


def fitted(model, X=TABLE, **design):
    return ModelAssisted(model, cross_fit=2, random_state=0).fit(X, Y, Z, **design)


class Positional(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.line_ = np.polyfit(X[:, -1], y, 1)
        return self

    def predict(self, X):
        return np.polyval(self.line_, X[:, -1])


@pytest.mark.filterwarnings("ignore:These are the rows")
def test_boosting_keeps_categories_and_gaps_and_the_summary_says_what_is_encoded():
    fit = fitted(BOOSTING)
    model, notes = fit.models_[0][0], " ".join(fit.summary().notes)
    assert list(model.feature_names_in_) == ["shop", "age", "city=a", "city=b", "city=c", "spend"]
    assert model.is_categorical_.tolist() == [True] + [False] * 5
    assert (
        "'city' became" in notes and "'shop' became" not in notes and "the mean plus" not in notes
    )
    recoded = TABLE.assign(shop=TABLE["shop"].cat.reorder_categories([30, 10, 20]))
    assert_allclose(fit.predict(recoded), fit.predict(TABLE))


def test_a_column_may_be_empty_in_a_fold():
    X = TABLE.assign(rare=np.where(np.arange(N) < 2, np.arange(N), np.nan))
    assert fitted(BOOSTING, X).effect_ == pytest.approx(fitted(BOOSTING).effect_)


def test_polars_gives_what_pandas_gives():
    X = TABLE.assign(shop=TABLE["shop"].cat.rename_categories(str))
    assert fitted(BOOSTING, pl.from_pandas(X)).effect_ == pytest.approx(fitted(BOOSTING, X).effect_)


@pytest.mark.parametrize("model", [Lasso(0.01), KNeighborsRegressor(), Positional()])
def test_a_learner_that_takes_only_numbers_gets_the_encoding(model):
    assert fitted(model).effect_ == pytest.approx(fitted(model, Encoder.fit(TABLE)[1]).effect_)


@pytest.mark.parametrize("model", [GLM(), Ridge(), BOOSTING])
@pytest.mark.filterwarnings("ignore:These are the rows")
def test_fitted_models_take_the_table(model):
    fit = pickle.loads(pickle.dumps(fitted(model)))
    folds = fit.models_[1]
    assert type(folds[0]) is type(model)
    expected = fit.predict_outcomes(TABLE)[:, 1]
    assert_allclose(np.mean([each.predict(TABLE) for each in folds], axis=0), expected)
    line = Y[:, None]
    assert_allclose(folds[0].fit(line, Y).predict(line), model.fit(line, Y).predict(line))


def test_fitted_models_still_take_encoded_rows():
    X = TABLE[["spend"]].assign(sex=np.where(TABLE["city"] == "a", "f", "m"))
    model = ModelAssisted().fit(X, Y, Z).models_[0]
    assert_allclose(model.predict(Encoder.fit(X)[1]), model.predict(X))


@pytest.mark.parametrize(
    "model",
    [
        GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=2),
        GridSearchCV(Pipeline([("last", Lasso())]), {"last": [Ridge()]}, cv=2),
        TransformedTargetRegressor(Ridge()),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_weights_reach_a_wrapped_learner(model):
    X, weight = TABLE[["spend"]], np.random.default_rng(1).uniform(1, 9, N)
    expected = fitted(Ridge(), X, sample_weight=weight).effect_
    assert fitted(model, X, sample_weight=weight).effect_ == pytest.approx(expected)


def test_an_ensemble_of_learners_without_weights_still_fits():
    model = BaggingRegressor(KNeighborsRegressor(), 2)
    assert np.isfinite(fitted(model, sample_weight=np.linspace(1, 2, N)).effect_)


def test_seed_reaches_the_candidates_of_a_random_search():
    grids = [{"last": [make_pipeline(ExtraTreeRegressor())]}]
    search = RandomizedSearchCV(Pipeline([("last", Ridge())]), grids, n_iter=1, cv=2)
    assert fitted(search, TABLE[["spend"]]).effect_ == fitted(search, TABLE[["spend"]]).effect_


def test_sparse_columns_beyond_the_dense_limit():
    X = sparse.hstack([TABLE[["spend"]].to_numpy(), sparse.csr_matrix((N, 6000))])
    narrow = fitted(Lasso(0.1), TABLE[["spend"]]).effect_
    assert fitted(Lasso(0.1), X).effect_ == pytest.approx(narrow)


@pytest.mark.filterwarnings("ignore:These are the rows")
def test_steps_leave_the_callers_rows():
    X = TABLE[["spend"]].to_numpy() + 5
    before = X.copy()
    fitted(make_pipeline(StandardScaler(copy=False), DecisionTreeRegressor()), X).predict(X)
    assert (before == X).all()


@pytest.mark.parametrize("step", [(OneHotEncoder(), ["city"]), (CountVectorizer(), "note")])
def test_a_classifier_pipeline_leaves_the_second_column_a_model(step):
    X = TABLE[["city", "spend"]]
    X = X.assign(note=[f"order w{k}" for k in range(N)]) if step[1] == "note" else X
    model = GridSearchCV(
        make_pipeline(make_column_transformer(step), LogisticRegression()), {}, cv=2
    )
    bought, orders = 1.0 * (Y > 0), 1 + np.arange(N) % 3
    ratio = RatioOfMeans(model, cross_fit=2, random_state=0).fit(X, bought, Z, denominator=orders)
    complier = ComplierEffect(model, cross_fit=2, random_state=0)
    complier.fit(X, bought, Z, received=Z * (orders > 1))
    assert np.isfinite([ratio.effect_, complier.effect_]).all()


def test_a_mean_function_is_warned_only_of_what_it_reads():
    def fit(read, X):
        model = NonlinearLeastSquares(lambda theta, X: theta[0] * read(X), theta0=[0.0])
        return ModelAssisted(model).fit(X, Y, Z).effect_

    expected = fit(lambda X: X[:, 0], TABLE[["spend", "age"]])
    assert fit(lambda X: X["spend"], TABLE) == pytest.approx(expected)
    for read in (lambda X: X[:, 1], lambda X: np.asarray(X)[:, 1] > 0.5):
        with pytest.warns(ValidityWarning, match="0: age, 1: age missing, 2: spend"):
            fit(read, TABLE[["age", "spend"]])


def test_a_code_is_found_in_the_users_column_behind_a_step():
    X = TABLE[["spend"]].copy()
    X.iloc[0] = 999
    with pytest.warns(LeverageWarning, match=r"'spend' has values .*\(1 in all"):
        ModelAssisted(make_pipeline(StandardScaler(), LinearRegression())).fit(X, Y, Z)
    spline = make_pipeline(SplineTransformer(n_knots=4), LinearRegression())
    assert "codes" not in str(ModelAssisted(spline).fit(TABLE[["spend"]], Y, Z).summary())


def test_a_step_of_an_effect_pipeline_leaves_the_data_alone():
    X, y, z = experiment(60)
    before = X.copy()
    make_effect_pipeline(StandardScaler(copy=False), ModelAssisted()).fit(X, y, z).predict(X)
    assert (before == X).all()


def test_the_joined_models_refuse_columns_in_another_order():
    X, y, z = experiment(400)
    table = pd.DataFrame(X).add_prefix("x")
    model = ModelAssisted("auto", cross_fit=2, random_state=0).fit(table, y, z).models_[0][0]
    with pytest.raises(ValueError, match="columns of fit, in order"):
        model.predict(table.iloc[:, ::-1])
