import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from skrand import (
    GLM,
    ArmKFold,
    ImputedOutcomes,
    ModelAssisted,
    ModelImputed,
    make_effect_pipeline,
)
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, results

X, y, z = experiment(200, outcome="count")
STRATA = np.arange(200) % 3


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def steps():
    return ImputedOutcomes(GLM("poisson")), ModelAssisted(variance="neyman")


def test_columns_are_each_models_predictions_in_each_arm():
    models, frame = (
        [GLM(), GLM("poisson")],
        pd.DataFrame(X, columns=list("abc"), index=range(5, 205)),
    )
    imputer = ImputedOutcomes(models, passthrough=True).set_output(transform="pandas")
    columns = imputer.fit_transform(frame, y, np.where(z, "drug", "sham"))
    assert list(columns) == ["h0_drug", "h0_sham", "h1_drug", "h1_sham", "a", "b", "c"]
    assert columns.index.equals(frame.index)
    expected = [model.fit(X[z == k], y[z == k]).predict(X) for model in models for k in (1, 0)]
    assert_allclose(columns, np.column_stack([*expected, X]))
    assert_allclose(imputer.transform(frame), columns)


def test_fit_transform_is_out_of_fold():
    outcome = y + X[:, 0]  # no ties
    imputer = ImputedOutcomes(KNeighborsRegressor(1), random_state=0)
    assert (imputer.fit_transform(X, outcome, z)[range(200), z] != outcome).all()
    with pytest.warns(ValidityWarning, match="cross_fit=False"):
        leaked = imputer.set_params(cross_fit=False).fit_transform(X, outcome, z)
    assert_allclose(leaked[range(200), z], outcome)


def test_imputed_outcomes_are_never_worse_than_their_models():
    models = [GLM("poisson"), GLM("negative_binomial")]
    both = make_effect_pipeline(ImputedOutcomes(models), ModelAssisted(variance="neyman")).fit(
        X, y, z
    )
    for model in models:
        assert both.std_error_ <= ModelAssisted(model, variance="neyman").fit(X, y, z).std_error_


@pytest.mark.parametrize(
    "wrap",
    [
        lambda imputer: [imputer],
        lambda imputer: [StandardScaler(), "passthrough", imputer],
        lambda imputer: [make_union(imputer)],
        lambda imputer: [make_column_transformer((imputer, [0, 1, 2]))],
        lambda imputer: [make_union(make_pipeline(StandardScaler(), imputer))],
        lambda imputer: [make_effect_pipeline(StandardScaler(), imputer)],
    ],
    ids=["alone", "scaled", "union", "columns", "deep", "nested"],
)
def test_the_design_reaches_every_step(wrap):
    columns = ImputedOutcomes(GLM("poisson")).fit_transform(X, y, z, strata=STRATA)
    expected = ModelAssisted().fit(columns, y, z, strata=STRATA)
    plain = make_effect_pipeline(ImputedOutcomes(GLM("poisson")), ModelAssisted()).fit(
        X, y, z, strata=STRATA
    )
    pipeline = make_effect_pipeline(*wrap(ImputedOutcomes(GLM("poisson"))), ModelAssisted())
    pipeline.fit(X, y, z, strata=STRATA)
    assert not sklearn.get_config()["enable_metadata_routing"]
    assert_allclose(pipeline.effect_, expected.effect_)
    assert_allclose(pipeline.std_error_, plain.std_error_)
    assert pipeline.std_error_ > expected.std_error_  # it counts the first step's fit
    assert_allclose(pipeline.predict_outcomes(X), expected.predict_outcomes(columns))
    assert_allclose(pipeline.score(X, y, z), expected.score(columns, y, z))
    assert "3 strata" in str(pipeline.summary())


def test_a_pipeline_can_end_in_a_pipeline():
    flat = make_effect_pipeline(StandardScaler(), ImputedOutcomes(GLM()), ModelImputed()).fit(
        X, y, z
    )
    inner = make_effect_pipeline(ImputedOutcomes(GLM()), ModelImputed())
    nested = make_effect_pipeline(StandardScaler(), inner).fit(X, y, z)
    assert_allclose(results(nested), results(flat))
    assert_allclose(nested.predict_interval(X), flat.predict_interval(X))


def test_steps_that_see_the_outcome_warn():
    with pytest.warns(ValidityWarning, match="SelectKBest learns from the outcomes"):
        make_effect_pipeline(SelectKBest(f_regression, k=1), ModelAssisted()).fit(X, y, z)
    wide = experiment(80, 10)
    with pytest.warns(ValidityWarning, match="make_effect_pipeline"):
        ImputedOutcomes(GLM()).fit(*wide)
    pipeline = make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()).fit(*wide)
    assert_allclose(pipeline.effect_, ModelAssisted().fit(*wide).effect_)


def test_the_pipeline_checks_its_raw_input():
    pipeline = make_effect_pipeline(StandardScaler(), ModelAssisted())
    with pytest.raises(ValueError, match="'x3' of X is the outcome"):
        pipeline.fit(np.column_stack([X, y]), y, z)
    with pytest.raises(ValueError, match="indexes of X and y differ"):
        pipeline.fit(pd.DataFrame(X), pd.Series(y)[::-1], z)


def test_an_ordinary_pipeline_with_routing(routing):
    expected, pipeline = make_effect_pipeline(*steps()).fit(X, y, z), make_pipeline(*steps())
    assert_allclose(results(pipeline.fit(X, y, z=z)[-1]), results(expected))
    assert_allclose(pipeline.score(X, y, z=z), expected.score(X, y, z))


def test_an_ordinary_pipeline_without_routing():
    pipeline = make_pipeline(*steps()).fit(X, y, imputedoutcomes__z=z, modelassisted__z=z)
    assert_allclose(results(pipeline[-1]), results(make_effect_pipeline(*steps()).fit(X, y, z)))
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        pipeline.score(X, y)


@pytest.mark.parametrize("make", [make_pipeline, make_effect_pipeline])
@pytest.mark.parametrize(
    "search", [GridSearchCV, lambda *a, **k: RandomizedSearchCV(*a, n_iter=2, **k)]
)
def test_searches(routing, make, search):
    estimator, cv = make(StandardScaler(), ModelAssisted(Ridge())), ArmKFold(3, random_state=0)
    if make is make_pipeline and sklearn.__version__.startswith(("1.6.", "1.7.0", "1.7.1")):
        pytest.skip("this scikit-learn's default scorer routes nothing through a Pipeline")
    found = search(estimator, {"modelassisted__model__alpha": [1e9, 1]}, cv=cv, error_score="raise")
    found.fit(X, y, z=z, strata=STRATA)
    assert found.best_params_ == {"modelassisted__model__alpha": 1}
    scores = cross_validate(estimator, X, y, cv=cv, params={"z": z, "strata": STRATA})["test_score"]
    assert_allclose(found.best_score_, scores.mean())
    assert "3 strata" in str(found.best_estimator_[-1].summary())


@pytest.mark.parametrize("design", ["complete", "pairs", "clusters"])
def test_the_splitter_keeps_arms_in_folds_and_groups_whole(design):
    z = np.repeat([0, 1], 30) if design == "pairs" else np.repeat([0, 1, 2], [40, 12, 12])
    groups = np.arange(60) % 30 if design == "pairs" else np.arange(64) // 2
    options = {"complete": {}, "pairs": {"strata": groups}, "clusters": {"clusters": groups}}[
        design
    ]
    splits = list(ArmKFold(3, random_state=0).split(None, z=z, **options))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(z)))
    for train, test in splits:
        assert set(z[test]) == set(z)
        assert design == "complete" or not set(groups[train]) & set(groups[test])
