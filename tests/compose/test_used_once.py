"""An outcome is used once; model="auto"; repeated splits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_union
from sklearn.preprocessing import StandardScaler, TargetEncoder
from sklearn.tree import DecisionTreeRegressor

import skrand
from skrand import GLM, ImputedOutcomes, IndividualEffects, ModelAssisted, make_effect_pipeline
from skrand.exceptions import ValidityWarning
from skrand.models.reuse import Trained
from skrand.numerics import progress

TREE = DecisionTreeRegressor(min_samples_leaf=3, random_state=0)


def trial(n=480):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, 2)), np.arange(n) % 2
    return X, 2 * np.abs(X[:, 0]) + X[:, 1] + z + rng.normal(size=n) / 2, z


def warns(trained, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trained.warn_if_reused(X)
    return bool(caught)


def streamed(estimator, strata=None, **columns):
    with sklearn.config_context(working_memory=0.001):
        return estimator.fit(pl.LazyFrame(columns), "y", "z", strata=strata)


@pytest.fixture
def quick_boosting(monkeypatch):
    model = HistGradientBoostingRegressor(max_iter=4, learning_rate=0.5, max_leaf_nodes=6)
    monkeypatch.setattr("skrand.models.plans.boosting", lambda design: model)


def test_training_rows_are_known_in_any_order_and_container():
    X = trial(5000)[0]
    trained = Trained.of(X)
    same = X[::-1], X[:3500], np.vstack([X + 1, X]), pl.DataFrame(X), sparse.csr_matrix(X)
    assert all(warns(trained, rows) for rows in same)
    assert not any(warns(trained, rows) for rows in (X[:1000], X + 1))
    assert len(pickle.dumps(trained)) < X.nbytes / 8
    table = pd.DataFrame({"city": ["a", None, "b", "c"] * 25, "x": [np.nan, *range(99)]})
    assert warns(Trained.of(table), pl.from_pandas(table)[10:])


@pytest.mark.parametrize("width", [1, 4, 7, 10, 14])
def test_new_rows_of_discrete_covariates_pass(width):
    rng = np.random.default_rng(0)
    trained = Trained.of(X := rng.geometric(0.7, size=(400, width)))
    assert warns(trained, X)
    for size in [250, 400, 4000] * 20:
        assert not warns(trained, rng.geometric(0.7, size=(size, width)))


def test_only_the_users_own_call_warns():
    X, y, z = trial(100)
    steps = make_union(ImputedOutcomes(TREE), StandardScaler())
    for fit in ModelAssisted(TREE), make_effect_pipeline(steps, ModelAssisted()):
        fit.fit(X, y, z).score(X, y, z)
        fit.predict(X + 0.1)
        with pytest.warns(ValidityWarning, match="targeting_effects"):
            fit.predict_outcomes(X)
    ModelAssisted(cross_fit=2).fit(X, y, z).predict(X)


@pytest.mark.parametrize("step", [ImputedOutcomes(TREE), TargetEncoder(target_type="continuous")])
def test_held_out_columns_may_adjust_but_not_modify(step):
    X, y, z = trial(200)
    X = np.sign(X)
    make_effect_pipeline(step, ModelAssisted(random_state=0)).fit(X, y, z)
    with pytest.warns(ValidityWarning, match="seem to vary"):
        make_effect_pipeline(make_union(step), IndividualEffects()).fit(X, y, z)


def test_a_stream_holds_out_rare_rows_and_warns_of_their_reuse():
    rng = np.random.default_rng(0)
    x, z = np.append(rng.normal(size=60), np.zeros(1940)), np.arange(2000) % 2
    y = rng.normal(size=2000) * np.where(x, 30, 1)
    fit = streamed(ModelAssisted(DecisionTreeRegressor(), random_state=0), x=x, y=y, z=z)
    assert fit.variance_reduction_ < 0.2  # it is noise, which a tree would fit exactly
    with pytest.warns(ValidityWarning, match="fitted to"):
        fit.predict(pl.DataFrame({"x": x}))


def test_a_stream_keeps_pairs_in_one_fold():
    X, y, z = trial(200)
    pair, tree = np.arange(200) // 2, DecisionTreeRegressor()
    fit = streamed(ModelAssisted(tree, random_state=0), "pair", x=X[:, 0], y=y, z=z, pair=pair)
    for models in zip(*fit.models_):
        seen = [np.isclose(m.predict(X[z == k, :1]), y[z == k]) for k, m in enumerate(models)]
        assert (seen[0] == seen[1]).all()


def test_auto_is_no_wider_than_its_parts(quick_boosting):
    X, y, z = trial()
    fit = ModelAssisted("auto", random_state=0).fit(X, y, z)
    assert fit.std_error_ < 0.7 * ModelAssisted(GLM(shrinkage="auto")).fit(X, y, z).std_error_
    by_fold = [[model.predict(X + 0.1) for model in folds] for folds in fit.models_]
    assert_allclose(np.mean(by_fold, axis=1).T, fit.predict_outcomes(X + 0.1))
    other = ModelAssisted("auto", cross_fit=False, random_state=0).fit(X, 1e6 * y + 5, z)
    assert_allclose(other.conf_int_, 1e6 * fit.conf_int_, rtol=1e-4)
    with pytest.warns(ValidityWarning, match="fitted to"):
        pickle.loads(pickle.dumps(fit)).predict(X)


def test_auto_is_the_glm_alone_with_few_units():
    X, y, z = trial(100)
    fit = ModelAssisted("auto").fit(X, y > 2, z)
    alone = ModelAssisted(GLM("binomial", shrinkage="auto")).fit(X, y > 2, z)
    assert_allclose(fit.conf_int_, alone.conf_int_)
    assert "GLM alone" in " ".join(str(fit.summary()).split())


def test_auto_takes_a_column_that_is_constant_in_an_arm(quick_boosting):
    X, y, z = trial()
    estimator = skrand.ComplierEffect("auto", cross_fit=2, n_repeats=2, random_state=0)
    fit = estimator.fit(X, y, z, received=z)
    whole = ModelAssisted("auto", cross_fit=2, n_repeats=2, random_state=0).fit(X, y, z)
    assert_allclose(fit.effect_, whole.effect_)


def test_repeats_average_the_splits():
    X, y, z = trial(200)
    rng = np.random.default_rng(0)  # each fit draws the next split from it
    single = [ModelAssisted(GLM(), cross_fit=2, random_state=rng).fit(X, y, z) for _ in range(3)]
    fit = ModelAssisted(GLM(), cross_fit=2, n_repeats=3, random_state=0).fit(X, y, z)
    assert_allclose(fit.effect_, np.mean([each.effect_ for each in single]))
    assert_allclose(fit.std_error_, np.mean([each.std_error_ for each in single]), rtol=0.03)
    assert [len(folds) for folds in fit.models_] == [6, 6]
    fit = streamed(ModelAssisted(TREE, n_repeats=2), x=X[:, 0], y=y, z=z)
    assert len(fit.models_[0]) == 10


def test_repeats_say_when_nothing_is_split():
    X, y, z = trial(50)
    fit = ModelAssisted(n_repeats=3).fit(X, y, z)
    assert fit.effect_ == ModelAssisted().fit(X, y, z).effect_
    assert "n_repeats" in str(fit.summary())
    for count in 0, 2.5, True:
        with pytest.raises(ValueError, match="n_repeats"):
            ModelAssisted(n_repeats=count).fit(X, y, z)


def test_long_cross_fits_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "watched", lambda: True)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    ModelAssisted(TREE, n_repeats=2).fit(*trial(50))
    shown = capsys.readouterr().err
    assert "fold" in shown and "split" in shown
