import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

from benchmarks.individual import population
from skrand import (
    GLM,
    ArmKFold,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    ModelImputed,
    ZEstimator,
    make_effect_pipeline,
    simulate,
)
from tests.populations import experiment, least_coverage, results
from tests.trials import entries, fit_entry


def linear(theta, X):
    return theta[0] + X @ theta[1:]


@entries("estimate_systematic", where=lambda entry: not entry["options"]["control_covariates"])
def test_hettx(entry):
    adjustment = {"RI": None, "OLS": "auto"}[entry["options"]["method"]]
    fit, details = fit_entry(IndividualEffects(adjustment=adjustment), entry), entry["details"]
    assert fit.coef_names_[1:] == list(details["beta"])[1:]
    assert_allclose(fit.coef_, list(details["beta"].values()), 1e-8)
    # hettx pairs quantiles on a grid that gives the extremes extra weight.
    assert_allclose(fit.r2_bounds_, [details["R2"]["R2.lower"], details["R2"]["R2.upper"]], 0.25)


@pytest.mark.parametrize("balanced", [True, False])
def test_ternary_is_tians_modified_covariates(balanced):
    """Their score centres y at 1/2, which cancels where the arms' covariates sum alike."""
    X, y, z = experiment(400, outcome="binary")
    if balanced:
        X[z == 1] += X[z == 0].mean(axis=0) - X[z == 1].mean(axis=0)
    modified = np.column_stack([np.ones(400), X]) * (z - 0.5)[:, None]
    tian = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    adjustment = None if balanced else DummyRegressor(strategy="constant", constant=0.5)
    fit = IndividualEffects("ternary", adjustment=adjustment).fit(X, y, z)
    assert_allclose(fit.coef_, tian.fit(modified, y).coef_[0] / 2, 1e-7)


def test_the_default_ignores_a_constant_added_to_y():
    X, y, z = experiment()
    before, after = (IndividualEffects().fit(X, values, z) for values in (y, y + 1e4))
    assert_allclose(results(after), results(before), 1e-8)
    assert_allclose(after.r2_bounds_, before.r2_bounds_, 1e-8)


@pytest.mark.parametrize("design", [{}, {"strata": np.arange(120) % 4}], ids=["complete", "strata"])
def test_the_default_is_the_difference_of_two_regressions(design):
    X, y, z = experiment()
    fit, both = IndividualEffects().fit(X, y, z, **design), ModelImputed().fit(X, y, z, **design)
    assert_allclose(fit.predict_interval(X), both.predict_interval(X))
    assert_allclose(fit.predict(X).mean(), both.effect_)


@pytest.mark.parametrize("variance", ["neyman", "published"])
def test_the_papers_sandwich(variance):
    X, y, z = experiment()
    z[:30] = 0

    def psi(theta, X, y, z):
        pseudo = y * np.where(z, 1 / z.mean(), -1 / (1 - z.mean()))
        return np.column_stack([np.ones(len(y)), X]) * (pseudo - linear(theta, X))[:, None]

    fit = IndividualEffects(adjustment=None, variance=variance).fit(X, y, z)
    assert_allclose(
        fit.cov_, ZEstimator(psi, np.zeros(4), variance=variance).fit(X, y, z).cov_, 1e-7
    )
    statistic = fit.coef_[1:] @ np.linalg.solve(fit.cov_[1:, 1:], fit.coef_[1:])
    assert_allclose(fit.heterogeneity_test().p_value, stats.chi2.sf(statistic, 3))


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        ({"mean": linear}, {}),
        (
            {"family": (linear, lambda t, X: np.log(2 * np.cosh(linear(t, X)) + 3))},
            {"family": "ternary", "gamma": 3},
        ),
        ({"family": (linear, lambda t, X: np.logaddexp(0, linear(t, X)))}, {"family": "bernoulli"}),
    ],
)
def test_a_users_family_equals_the_built_in_one(own, built_in):
    X, outcomes, z = population("binary", 0.5)
    fits = [
        IndividualEffects(**options).fit(X, outcomes[range(len(z)), z], z)
        for options in (own, built_in)
    ]
    assert_allclose(fits[0].conf_int_, fits[1].conf_int_, atol=1e-6)
    assert_allclose(fits[0].predict(X), fits[1].predict(X), atol=1e-7)


@pytest.mark.parametrize(("family", "values"), [("ternary", [-1, 0, 1]), ("bernoulli", [0, 1])])
def test_probabilities_average_to_the_prediction(family, values):
    X, outcomes, z = population("binary", 0.5)
    y = outcomes[range(len(z)), z]
    fit = IndividualEffects(family).fit(X, y, z)
    assert_allclose(fit.predict_proba(X) @ values, fit.predict(X), atol=1e-12)
    assert_allclose(fit.predict(X).mean(), ModelAssisted().fit(X, y, z).effect_)
    low, high = fit.predict_interval(10 * X).T
    assert ((values[0] <= low) & (low <= fit.predict(10 * X)) & (high <= 1)).all()
    assert not hasattr(IndividualEffects(), "predict_proba")


@pytest.mark.parametrize("share", [0.5, 0.2])
@pytest.mark.parametrize(
    ("estimator", "outcome"),
    [
        (IndividualEffects(), "continuous"),
        (IndividualEffects(adjustment=KNeighborsRegressor(algorithm="kd_tree")), "continuous"),
        (IndividualEffects("ternary", adjustment=None), "binary"),
        (IndividualEffects("bernoulli"), "binary"),
    ],
    ids=["normal", "cross-fitted", "ternary", "bernoulli"],
)
def test_coverage_with_a_wrong_model(estimator, outcome, share):
    table = simulate(estimator, *population(outcome, share), n_draws=120, random_state=0)
    assert (table["coverage"] >= least_coverage(120)).all()


@pytest.mark.filterwarnings("ignore:The columns of ImputedOutcomes")
def test_after_imputed_outcomes():
    X, y, z = experiment(400, outcome="count")
    pipeline = make_effect_pipeline(ImputedOutcomes(GLM("poisson")), IndividualEffects()).fit(
        X, y, z
    )
    expected = IndividualEffects().fit(pipeline[0].transform(X), y, z)
    assert_allclose(pipeline.predict(X), expected.predict(pipeline[0].transform(X)))
    assert pipeline.heterogeneity_test().df == 2


def test_a_search_finds_the_modifier():
    X, y, z = experiment(1000)
    pipeline = make_effect_pipeline(
        make_column_transformer(("passthrough", [0])), IndividualEffects()
    )
    grid = {"columntransformer__transformers": [[("keep", "passthrough", [j])] for j in range(3)]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, grid, cv=ArmKFold(random_state=0)).fit(
            X, y + 2 * z * X[:, 1], z=z
        )
    assert search.best_index_ == 1


X, y, z = experiment()


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"family": "ternary"}, (X, y, z), "needs a binary outcome"),
        ({"family": "bernoulli"}, (X, (y > 4) * (1 - z), z), "no root.*outside the bernoulli"),
        ({"family": "bernoulli", "adjustment": None}, (X[:, :0], y > 1e9, z), "no root"),
        ({}, (pd.DataFrame({"a": X[:, 0], "b": 5.0}), y, z), "collinear.*Leave out 'b'"),
        ({}, (X @ np.ones((3, 2)), y, z), "collinear"),
        ({"family": "poisson"}, (X, y, z), "family='poisson'"),
        ({"gamma": 1}, (X, y, z), "only to family"),
        ({"family": "ternary", "mean": linear}, (X, y, z), "only to family"),
        ({"theta0": [0]}, (X, y, z), "theta0= applies only"),
        ({"adjustment": "linear"}, (X, y, z), "adjustment='linear'"),
        ({"adjustment": None, "variance": "hc3"}, (X, y, z), "with this adjustment"),
    ],
)
def test_errors_say_what_to_do(options, data, message):
    with pytest.raises(ValueError, match=message):
        IndividualEffects(**options).fit(*data)
