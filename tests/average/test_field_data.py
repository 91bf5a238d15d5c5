"""The promise on data as they come from the field: the truth is what re-drawn assignments give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelImputed,
    NonlinearLeastSquares,
    make_effect_pipeline,
    simulate,
)
from skrand.design.assignments import every_assignment
from skrand.design.design import Design
from skrand.exceptions import LeverageWarning, ValidityWarning
from tests.populations import experiment, least_coverage, results

N = 300
THIRD = np.arange(N) % 3 == 0


def table(kind):
    """Return covariates with a fault, and outcomes that no treatment changes."""
    rng = np.random.default_rng(0)
    x, gap, few = rng.normal(size=N), rng.random(N) < 0.3, np.arange(N) < 3
    y = 10 + x + rng.normal(size=N)
    if kind == "rare label":
        label = np.where(gap & ~few, None, rng.choice(["F", "M"], N))
        return pd.DataFrame({"x": x, "sex": np.append("X", label[1:])}), y + gap
    if kind == "large customers":
        return pd.DataFrame({"x": x, "large": few}), y + 20 * few
    return pd.DataFrame({"x": np.where(few, 999, x)}), y


@pytest.mark.parametrize("kind", ["rare label", "large customers", "code"])
@pytest.mark.parametrize(
    ("estimator", "design"),
    [
        (ModelAssisted(), {}),
        (ModelAssisted(), {"strata": np.arange(N) // 3}),
        (ModelAssisted(), {"clusters": np.arange(N) % 150}),
        (ModelImputed(GLM("poisson")), {}),
        (ModelAssisted(NonlinearLeastSquares(), scale="log"), {}),
        (make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()), {}),
    ],
    ids=lambda value: str(list(value) if isinstance(value, dict) else value)[:30],
)
def test_what_few_units_have_leaves_the_interval_valid(kind, estimator, design):
    found = simulate(estimator, *table(kind), THIRD, **design, n_draws=100, random_state=0)
    assert found["coverage"][0] >= least_coverage(100) and not found["failed"][0]


@pytest.mark.parametrize(
    "model", [None, LinearRegression(), make_pipeline(StandardScaler(), Ridge(1e-6))], ids=str
)
@pytest.mark.parametrize("in_control", [0, 1])
def test_a_direction_that_an_arm_cannot_estimate_is_left_out(model, in_control):
    X, y, z = experiment()
    flag = np.isin(np.arange(120), [*np.flatnonzero(z)[:4], *np.flatnonzero(1 - z)[:in_control]])
    mixed = np.column_stack([X, flag]) @ np.random.default_rng(0).normal(size=(4, 4))
    basis = np.column_stack([np.ones(120), flag])
    rest = X - basis @ np.linalg.lstsq(basis, X, rcond=None)[0]
    with pytest.warns(LeverageWarning, match="no arm was adjusted"):
        fit = ModelAssisted(model).fit(mixed, y, z)
    assert_allclose(results(fit), results(ModelAssisted().fit(rest, y, z)), 1e-4)
    assert_allclose(fit.predict(mixed).mean(), fit.effect_, 1e-4)


def test_isolated_values_stay_if_they_predict_the_outcome():
    X, y, z = experiment(400)
    X[:3, 0] = 30
    y = y + 5 * X[:, 0]
    assert_allclose(
        ModelAssisted().fit(X, y, z).effect_, ModelAssisted(variance="hc3").fit(X, y, z).effect_
    )


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")
def test_a_cross_fitted_learner_cannot_run_away_on_a_code():
    X, y = table("code")
    X.loc[1:2, "x"] = 0
    fit = ModelAssisted(LassoCV(cv=2), random_state=0).fit(X, y, THIRD)
    assert abs(fit.effect_) < 3 * fit.std_error_ < 1


def test_unequal_clusters_in_pairs_are_unbiased():
    sizes = np.tile([12, 2], 8)
    cluster = np.repeat(np.arange(16), sizes)
    y, effect = np.random.default_rng(0).normal(size=len(cluster)), 2.0 * (sizes[cluster] == 12)
    design = Design.of(cluster % 2, 2, cluster // 2, cluster)
    fits = [
        DifferenceInMeans().fit(None, y + z * effect, z, strata=cluster // 2, clusters=cluster)
        for z in map(design.by_row, every_assignment(design.draws, design.draw_stratum))
    ]
    assert_allclose(np.mean([fit.effect_ for fit in fits]), effect.mean(), 0.05)
    assert np.mean([fit.conf_int_[0] < effect.mean() < fit.conf_int_[1] for fit in fits]) > 0.93


def revenue(n=1000):
    rng = np.random.default_rng(0)
    return (rng.random(n) < 0.15) * rng.lognormal(3, 1, n), np.arange(n) % 10 == 0


@pytest.mark.parametrize("design", [{}, {"strata": np.arange(1000) // 10}], ids=list)
def test_skew_with_a_small_holdout(design):
    estimators = [DifferenceInMeans(), DifferenceInMeans(variance="hc2")]
    found = simulate(estimators, None, *revenue(), **design, n_draws=600, random_state=0)
    assert found["coverage"][0] >= least_coverage(600) > found["coverage"][1]


@pytest.mark.parametrize("scale", ["difference", "lift"])
@pytest.mark.parametrize("control", [False, True])
def test_the_p_value_agrees_with_the_skewed_interval(scale, control):
    y, z = revenue()
    y = np.where(z, y / 3, y)
    fit, textbook = (
        DifferenceInMeans(scale=scale, control=control, variance=v).fit(None, y, z)
        for v in ("auto", "hc2")
    )
    assert (fit.effect_, fit.std_error_) == (textbook.effect_, textbook.std_error_)
    assert fit.p_value_ > textbook.p_value_
    edge = fit.set_params(confidence_level=1 - fit.p_value_).fit(None, y, z).conf_int_
    assert np.abs(edge).min() < 1e-9


def counts(events, sizes):
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes)])
    return y * 1.0, np.repeat(range(len(sizes)), sizes)


@pytest.mark.filterwarnings("ignore:The standard error is zero")
@pytest.mark.parametrize("variance", ["auto", "neyman", "hc2"])
@pytest.mark.parametrize("n", [2, 3, 5, 30, 1000])
def test_outcomes_that_never_vary(n, variance):
    estimator = DifferenceInMeans(variance=variance)
    wilson = stats.binomtest(0, n).proportion_ci(method="wilson").high
    for events in (0, n):
        fit = estimator.fit(None, *counts([events, events], [n, n]))
        assert fit.p_value_ == 1 and fit.conf_int_[1] >= wilson
    fit = estimator.fit(None, *counts([0, n], [n, n]))
    assert fit.p_value_ >= 0.999 * stats.fisher_exact([[0, n], [n, 0]]).pvalue
    assert (fit.p_value_ < 0.05) == (fit.conf_int_[0] > 0)
    assert variance != "auto" or -1 <= fit.conf_int_[0] < fit.conf_int_[1] <= 1


def test_a_constant_that_is_no_rate_bounds_nothing():
    with pytest.warns(ValidityWarning, match="standard error is zero"):
        fit = DifferenceInMeans().fit(None, [7] * 6, [0, 1] * 3)
    assert fit.p_value_ == 1 and np.isinf(fit.conf_int_).all()


@pytest.mark.parametrize("n_pairs", [2, 4, 5, 12])
def test_equal_differences_in_pairs(n_pairs):
    pair, z = np.divmod(np.arange(2 * n_pairs), 2)
    with pytest.warns(ValidityWarning, match="standard error is zero"):
        fit = DifferenceInMeans().fit(None, 0.1 * pair + 7.3 * z, z, strata=pair)
    assert fit.p_value_ >= 0.999 * 2 / 2**n_pairs and np.ptp(fit.conf_int_) > 1


def test_as_many_cluster_level_parameters_as_clusters():
    rng, cluster = np.random.default_rng(0), np.arange(120) // 20
    X, y, z = rng.normal(size=(6, 4))[cluster], rng.normal(size=120), cluster % 2
    with pytest.warns(LeverageWarning, match="one cluster or none"):
        fit = ModelAssisted().fit(X[:, :2], y, z, clusters=cluster)
    assert_allclose(results(fit), results(DifferenceInMeans().fit(None, y, z, clusters=cluster)))
    with pytest.raises(ValueError, match="fits 3 of the clusters exactly"):
        ModelAssisted(interaction=False).fit(X, y, z, clusters=cluster)


@pytest.mark.parametrize("scale", [lambda a, b: 1 / (a - b), lambda a, b: np.log(np.abs(a - b))])
def test_a_scale_that_is_infinite_at_no_effect_is_refused(scale):
    with pytest.raises(ValueError, match="not finite when the means are equal"):
        DifferenceInMeans(scale=scale).fit(None, *counts([10, 14], [50, 50]))


@pytest.mark.parametrize("scale", ["ratio", "lift", lambda a, b: a / b - 1])
def test_a_ratio_to_a_mean_that_may_be_zero_is_refused(scale):
    _, y, z = experiment()
    with pytest.raises(ValueError, match=r"mean of arm 0 is 0\.01, give or take"):
        DifferenceInMeans(scale=scale).fit(None, y - y[z == 0].mean() + 0.01 + z, z)


def test_a_log_scale_error_names_the_arm_at_fault():
    with pytest.raises(ValueError, match="arm 1 has mean -2"):
        DifferenceInMeans(scale="log").fit(None, [1, 3, -1, -3], [0, 0, 1, 1])


def test_a_few_units_that_carry_the_variance_are_reported():
    _, y, z = experiment()
    assert "carry" not in str(DifferenceInMeans().fit(None, y, z).summary())
    y[0] = 30
    assert "3 units carry" in str(DifferenceInMeans().fit(None, y, z).summary())
    y[0] = 1000
    with pytest.warns(ValidityWarning, match="3 units carry 9.% of the variance"):
        DifferenceInMeans().fit(None, y, z)


@pytest.mark.parametrize("scale", ["difference", "ratio", "log"])
def test_rare_rates_keep_two_digits(scale):
    fit = DifferenceInMeans(scale=scale).fit(None, *counts([7, 13], [100_000, 100_000]))
    assert "0.000070" in str(fit.summary()) and "0.00013" in str(fit.summary())
