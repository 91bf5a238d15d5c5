"""Sampling weights, and outcomes that are missing."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

from skrand import (
    GLM,
    ArmKFold,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelAssistedCV,
    ModelBased,
    ModelImputed,
    ZEstimator,
    attrition_bounds,
    make_effect_pipeline,
)
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, least_coverage, results

X, y, z = experiment(300)
UNIT = np.arange(300)
WEIGHTS = 1.0 + UNIT % 4
ESTIMATORS = [
    DifferenceInMeans(),
    ModelAssisted(population="super"),
    ModelAssisted(GLM("poisson"), interaction=False, variance="jackknife", random_state=0),
    ModelImputed(GLM("poisson")),
    ModelBased(GLM("poisson"), scale="log"),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.filterwarnings("ignore:Rows with the same value")  # copies do share an arm
def test_whole_weights_give_the_estimate_of_repeated_rows_but_not_their_error(estimator):
    rows = np.repeat(UNIT, WEIGHTS.astype(int))
    fit, repeated = (
        clone(estimator).fit(X, y, z, sample_weight=WEIGHTS),
        clone(estimator).fit(X[rows], y[rows], z[rows]),
    )
    assert_allclose(fit.effect_, repeated.effect_, 1e-7)
    assert fit.std_error_ > 1.3 * repeated.std_error_
    assert "not counts" in str(fit.summary()) and "effective sample size is 25" in " ".join(
        fit.summary().notes
    )


@pytest.mark.parametrize(
    "design", [{}, {"strata": UNIT % 2}, {"clusters": UNIT // 8 * 2 + z}], ids=list
)
@pytest.mark.parametrize(
    "estimator",
    [*ESTIMATORS, ModelAssistedCV([GLM(), KNeighborsRegressor()], random_state=0)],
    ids=str,
)
def test_rescaling_and_rows_of_weight_zero_change_nothing(estimator, design):
    kept = UNIT >= 40
    fit = clone(estimator).fit(X, y, z, sample_weight=1e6 * WEIGHTS * kept, **design)
    rest = {name: codes[kept] for name, codes in design.items()}
    expected = clone(estimator).fit(X[kept], y[kept], z[kept], sample_weight=WEIGHTS[kept], **rest)
    assert_allclose([*results(fit), fit.df_], [*results(expected), expected.df_], 1e-7)


@pytest.mark.parametrize(
    "estimator",
    [
        ModelAssisted(KNeighborsRegressor(), random_state=0),
        make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()),
    ],
    ids=["unweighted learner", "pipeline"],
)
def test_the_weighted_effect_is_covered(estimator):
    rng, weights, effect = np.random.default_rng(0), np.exp(X[:, 0] / 2), 2 * X[:, 0]
    truth, hits = np.average(effect, weights=weights), []
    for arms in (rng.permutation(z) for _ in range(80)):
        low, high = estimator.fit(X, y + arms * effect, arms, sample_weight=weights).conf_int_
        hits.append(low < truth < high)
    assert np.mean(hits) > least_coverage(80) and high - low < truth - effect.mean()


def test_weights_are_routed_as_scikit_learn_routes_them():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(ModelAssisted(), {"interaction": [True]}, cv=ArmKFold(2))
        with pytest.raises(ValueError, match="not explicitly set as requested"):
            search.fit(X, y, z=z, sample_weight=WEIGHTS)
        search.estimator.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        search.fit(X, y, z=z, sample_weight=WEIGHTS)
    assert_allclose(
        search.best_estimator_.effect_, ModelAssisted().fit(X, y, z, sample_weight=WEIGHTS).effect_
    )


@pytest.mark.parametrize(
    ("estimator", "weights", "message"),
    [
        (ModelAssisted(), WEIGHTS - 2, "sample_weight must be at least 0"),
        (ModelAssisted(), np.where(UNIT, 1, np.nan), "sample_weight is missing"),
        (ModelAssisted(), 0 * WEIGHTS, "zero for every unit"),
        (ModelAssisted(), z, "Arm 0 is left with 0 units"),
        (ModelAssisted(variance="sharp"), WEIGHTS, "without weights"),
        (ZEstimator(print, [0]), WEIGHTS, "not supported by ZEstimator"),
    ],
)
def test_bad_weights(estimator, weights, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, y, z, sample_weight=weights)


GAPS = np.column_stack(
    [np.where(UNIT % 7 == 0, np.nan, y), np.where(UNIT % 5 == 0, np.nan, y**2), y]
)


@pytest.mark.parametrize("estimator", [DifferenceInMeans, ModelAssisted])
@pytest.mark.parametrize("missing", ["drop", "reweight"])
def test_each_outcome_loses_its_own_rows(estimator, missing):
    fit = estimator(missing=missing).fit(X, GAPS, z)
    for j, outcome in enumerate(GAPS.T):
        assert_allclose(fit.conf_int_[j], estimator(missing=missing).fit(X, outcome, z).conf_int_)
        if missing == "drop":
            seen = ~np.isnan(outcome)
            assert_allclose(
                fit.effect_[j], estimator().fit(X[seen], outcome[seen], z[seen]).effect_
            )
    assert_allclose(fit.conf_int_[2], estimator().fit(X, y, z).conf_int_)
    assert 0.7 < fit.result_.cov[0, 2] / fit.std_error_[0] / fit.std_error_[2] < 1
    assert f"{(z[::7] == 0).sum()} of 150 in arm 0" in " ".join(fit.summary().notes)


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ValidityWarning")
def test_reweighting_removes_the_bias_of_dropping_even_with_a_wrong_model():
    rng, (X, y, z) = np.random.default_rng(0), experiment(1000)
    y, covered = y + X[:, 0] ** 2 + X[:, 0], {"drop": [], "reweight": []}
    for arms in (rng.permutation(z) for _ in range(60)):
        seen = rng.random(1000) < expit(1 + arms * X[:, 0])
        for missing, hits in covered.items():
            hits.append(
                DifferenceInMeans(missing=missing).fit(X, np.where(seen, y, np.nan), arms).p_value_
                > 0.05
            )
    assert np.mean(covered["reweight"]) > least_coverage(60) > np.mean(covered["drop"])


def test_dropping_from_pairs_keeps_the_design():
    fit = DifferenceInMeans(missing="drop").fit(None, GAPS[:, 0], UNIT % 2, strata=UNIT // 2)
    assert_allclose(fit.arm_means_, [np.nanmean(GAPS[arm::2, 0]) for arm in (0, 1)])
    assert "matched pairs" in str(fit.summary())


def test_missing_outcomes_warn_or_refuse():
    with pytest.raises(ValueError, match='missing="drop" or missing="reweight"'):
        ModelAssisted().fit(X, GAPS[:, 0], z)
    with pytest.raises(ValueError, match="needs covariates"):
        DifferenceInMeans(missing="reweight").fit(None, GAPS[:, 0], z)
    with pytest.warns(ValidityWarning, match="clearly different shares"):
        ModelAssisted(missing="drop").fit(X, np.where(z * (UNIT % 3 == 0), np.nan, y), z)
    with pytest.warns(ValidityWarning, match="a few weights dominate"):
        ModelAssisted(missing="reweight").fit(X, np.where(X[:, 0] > 0.5, np.nan, y), z)


@pytest.mark.parametrize("method", ["trimming", "worst_case"])
@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_cover_when_the_worst_happens(method, sign):
    """The treatment loses the highest outcomes, and has no effect."""
    rng, outcome, hits = (
        np.random.default_rng(0),
        sign * (y > np.quantile(y, 0.6) if method == "worst_case" else y) * 1.0,
        [],
    )
    bounds = sorted([0, sign]) if method == "worst_case" else None
    for arms in (rng.permutation(z) for _ in range(400)):
        seen = np.where(arms & (y > np.quantile(y, 0.8)), np.nan, outcome)
        low, high = attrition_bounds(seen, arms, method=method, bounds=bounds).conf_int
        hits.append(low < 0 < high)
    assert least_coverage(400) < np.mean(hits) < 0.99


def test_bounds_without_gaps_are_the_difference_in_means():
    result, fit = attrition_bounds(y, z), DifferenceInMeans(variance="neyman").fit(None, y, z)
    assert_allclose(
        [result.lower, result.upper, *result.conf_int], [fit.effect_, fit.effect_, *fit.conf_int_]
    )
    with pytest.raises(ValueError, match="needs bounds="):
        attrition_bounds(y, z, method="worst_case")
    with pytest.raises(ValueError, match="outside bounds"):
        attrition_bounds(y, z, method="worst_case", bounds=(0, 1))
