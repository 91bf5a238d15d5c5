import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skrand import (
    GLM,
    ComplierEffect,
    DifferenceInMeans,
    ModelAssisted,
    ModelAssistedCV,
    ModelImputed,
    RatioOfMeans,
    SurvivalEffect,
    simulate,
)
from tests.populations import experiment, least_coverage, results

OUTCOMES = {
    "gaussian": "continuous",
    "binomial": "binary",
    "poisson": "count",
    "negative_binomial": "count",
}
every_family = pytest.mark.parametrize("family", OUTCOMES)
SHRUNK = GLM(shrinkage="auto")


def test_it_is_the_ridge_of_greatest_marginal_likelihood():
    X, y, _ = experiment(40, 10)
    contrasts = np.linalg.svd(np.ones((40, 1)))[0][:, 1:]
    Z, u = contrasts.T @ X / X.std(axis=0), contrasts.T @ y

    def cost(log_variance):
        covariance = np.eye(39) + np.exp(log_variance) * Z @ Z.T
        return 39 * np.log(u @ np.linalg.solve(covariance, u)) + np.linalg.slogdet(covariance)[1]

    ridge = np.exp(-optimize.minimize_scalar(cost, bounds=(-10, 5)).x)
    expected = np.linalg.solve(Z.T @ Z + ridge * np.eye(10), Z.T @ u) / X.std(axis=0)
    assert_allclose(
        GLM(shrinkage="auto").fit(X, y).coef_, expected, atol=0.07 * np.abs(expected).max()
    )


@every_family
def test_with_many_units_it_is_the_plain_fit(family):
    data = experiment(20_000, outcome=OUTCOMES[family])
    shrunk, plain = (ModelAssisted(GLM(family, shrinkage=s)).fit(*data) for s in ("auto", 0))
    assert_allclose(shrunk.conf_int_, plain.conf_int_, atol=0.03 * plain.std_error_)
    assert_allclose(shrunk.models_[1].coef_, plain.models_[1].coef_, atol=0.03)


@every_family
@pytest.mark.parametrize("interaction", [True, False])
def test_more_columns_than_units_in_any_units_and_with_any_control(family, interaction):
    X, y, z = experiment(40, 50, OUTCOMES[family])
    estimator = ModelAssisted(GLM(family, shrinkage="auto"), interaction=interaction)
    before, predicted = results(estimator.fit(X, y, z)), estimator.predict(X)
    assert estimator.variance_reduction_ > -0.15 and "cross-fitted" not in str(estimator.summary())
    assert_allclose(predicted.mean(), before[0], atol=1e-5)
    changed = np.column_stack([(X + 9) * np.logspace(-6, 6, 50), np.full(40, 3.3)])[:, ::-1]
    assert_allclose(results(estimator.fit(changed, y, z)), before, 1e-5)
    assert_allclose(
        -estimator.set_params(control=1).fit(X, y, z).conf_int_[::-1], before[2:4], 1e-5
    )


@pytest.mark.parametrize(
    "design", [{}, {"strata": np.arange(60) // 2}, {"clusters": np.arange(60) % 30}], ids=list
)
def test_it_covers_and_costs_no_precision(design):
    X, y, _ = experiment(60, 12)
    estimators = [ModelAssisted(SHRUNK), DifferenceInMeans(), ModelAssisted(variance="hc3")]
    table = simulate(estimators, X, y, np.arange(60) % 2, n_draws=150, random_state=0, **design)
    assert table["coverage"][0] > least_coverage(150)
    assert table["width"][0] < min(1.05 * table["width"][1], table["width"][2])


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("kind", ["no events in an arm", "no events", "separation"])
def test_degenerate_outcomes(family, kind):
    X, y, z = experiment(outcome="binary")
    y = {"no events in an arm": y * z, "no events": 0 * y, "separation": X[:, 0] > 0}[kind]
    assert 0.02 < np.ptp(ModelAssisted(GLM(family, shrinkage="auto")).fit(X, y, z).conf_int_) < 0.5


def test_every_estimand_takes_it():
    X, y, z = experiment(400)
    for estimator, column in (
        (RatioOfMeans(), {"denominator": np.exp(X[:, 1] / 3)}),
        (ComplierEffect(), {"received": z * (y % 0.1 < 0.07)}),
        (SurvivalEffect(horizon=6), {"event": y % 0.1 < 0.07}),
        (ModelImputed(), {"sample_weight": 1 + (X[:, 0] > 0)}),
    ):
        plain = estimator.fit(X, y, z, **column).conf_int_
        assert_allclose(
            estimator.set_params(model=SHRUNK).fit(X, y, z, **column).conf_int_,
            plain,
            atol=0.05 * np.ptp(plain),
        )


def test_it_is_recommended_where_adjustment_cost_precision():
    X, y, z = experiment(60, 15)
    noise = np.random.default_rng(1).normal(size=X.shape)
    assert 'GLM(shrinkage="auto")' in " ".join(ModelAssisted().fit(noise, y, z).summary().notes)
    assert "cost precision" not in str(ModelAssisted().fit(X[:, :1], y, z).summary())
    assert "shrunk" in ModelAssistedCV(random_state=0).fit(X[:, :2], y, z).cv_results_["name"]
    with pytest.raises(ValueError, match="shrinkage=2"):
        GLM(shrinkage=2).fit(X, y)
