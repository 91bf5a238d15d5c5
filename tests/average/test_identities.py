"""The paper's identities, and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit
from sklearn.base import BaseEstimator, RegressorMixin

from skrand import (
    GLM,
    DifferenceInMeans,
    ModelAssisted,
    ModelBased,
    ModelImputed,
    NonlinearLeastSquares,
    ZEstimator,
)
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, results

CANONICAL = [("gaussian", "continuous"), ("binomial", "binary"), ("poisson", "count")]


class Fixed(RegressorMixin, BaseEstimator):
    """The curve k + exp(a + b'x) with given parameters; the sign of y tells it the arm."""

    def __init__(self, control=(), treated=()):
        self.control, self.treated = control, treated

    def fit(self, X, y):
        self.parameters_ = np.array(self.treated if y.min() > 500 else self.control)
        return self

    def predict(self, X):
        return self.parameters_[0] + np.exp(self.parameters_[1] + X @ self.parameters_[2:])


def fit_fixed(parameters, X, y, z):
    with pytest.warns(ValidityWarning, match="cross_fit=False"):
        return ModelAssisted(Fixed(*parameters), cross_fit=False, variance="neyman").fit(X, y, z)


@pytest.mark.parametrize(("family", "outcome"), CANONICAL)
@pytest.mark.parametrize("interaction", [True, False])
@pytest.mark.parametrize("population", ["finite", "super"])
def test_imputed_equals_assisted_for_canonical_glms(family, outcome, interaction, population):
    data, options = (
        experiment(outcome=outcome),
        {"interaction": interaction, "population": population},
    )
    imputed = ModelImputed(GLM(family), scale="log", **options).fit(*data)
    assisted = ModelAssisted(GLM(family), scale="log", **options).fit(*data)
    assert_allclose(results(imputed), results(assisted), 1e-6)


def test_imputed_differs_for_the_negative_binomial_by_its_mean_residuals():
    X, y, z = experiment(outcome="count")
    with pytest.warns(ValidityWarning, match="mean residual in arm .* ModelAssisted"):
        imputed = ModelImputed(GLM("negative_binomial")).fit(X, y, z)
    assisted = ModelAssisted(GLM("negative_binomial")).fit(X, y, z)
    residuals = [(y - imputed.predict_outcomes(X)[:, arm])[z == arm].mean() for arm in (0, 1)]
    assert abs(assisted.effect_ - imputed.effect_) > 1e-3
    assert_allclose(assisted.arm_means_ - imputed.arm_means_, residuals)


@pytest.mark.parametrize(
    ("family", "outcome", "scale"),
    [(*a, b) for a, b in zip(CANONICAL, ["difference", "logit", "log"])],
)
def test_model_based_is_the_treatment_coefficient(family, outcome, scale):
    X, y, z = experiment(outcome=outcome)
    fit = ModelBased(GLM(family), interaction=False, scale=scale).fit(X, y, z)
    assert_allclose(fit.effect_, GLM(family).fit(np.column_stack([X, z]), y).coef_[-1])
    assert ("conditional effect" in str(fit.summary())) == (scale != "difference")


def test_assisted_ignores_a_constant_added_to_the_predictions():
    X, y, z = experiment(outcome="count")
    parameters = np.array([[0, 1, 0.3, 0, -0.2], [1000, 1, 0.4, 0, -0.2]])
    moved = parameters + np.outer([7, -3], np.eye(5)[0])
    fits = [fit_fixed(values, X, y + 1000 * z, z) for values in (parameters, moved)]
    assert_allclose(results(fits[0]), results(fits[1]))


def test_no_parameter_beats_exact_least_squares():
    X, y, z = experiment(300, outcome="count")
    best = ModelAssisted(NonlinearLeastSquares(shrinkage=0), variance="neyman").fit(X, y, z)
    optimum = np.array([[m.intercept_ + 1000 * k, *m.coef_] for k, m in enumerate(best.models_)])
    assert_allclose(fit_fixed(optimum, X, y + 1000 * z, z).std_error_, best.std_error_)
    rng = np.random.default_rng(0)
    for size in np.repeat([1e-3, 1e-2, 1e-1], 15):
        other = optimum + size * rng.normal(size=optimum.shape)
        assert fit_fixed(other, X, y + 1000 * z, z).std_error_ > best.std_error_


def lift(treated, control):
    return treated / control - 1


@pytest.mark.parametrize(
    ("scale", "link", "slope", "back"),
    [
        ("difference", lambda m: m, np.ones_like, lambda x: x),
        ("log", np.log, np.reciprocal, lambda x: x),
        ("ratio", np.log, np.reciprocal, np.exp),
        ("lift", np.log, np.reciprocal, np.expm1),
        ("logit", logit, lambda m: 1 / (m - m * m), lambda x: x),
        ("odds_ratio", logit, lambda m: 1 / (m - m * m), np.exp),
    ],
)
def test_scales_follow_the_delta_method(scale, link, slope, back):
    _, y, z = experiment(outcome="binary")
    means, errors = np.array([[y[z == k].mean(), stats.sem(y[z == k])] for k in (0, 1)]).T
    effect, error = np.diff(link(means))[0], np.linalg.norm(slope(means) * errors)
    fit = DifferenceInMeans(scale=scale, variance="neyman", confidence_level=0.9).fit(None, y, z)
    assert_allclose(fit.effect_, back(effect))
    assert_allclose(fit.conf_int_, back(np.array(stats.norm.interval(0.9, effect, error))))
    assert_allclose(fit.p_value_, 2 * stats.norm.sf(abs(effect) / error))
    assert_allclose(fit.arm_means_cov_, np.diag(errors**2), atol=1e-18)
    assert fit.df_ == np.inf


@pytest.mark.parametrize("estimator", [ModelAssisted, ModelImputed, ModelBased])
def test_a_function_is_a_scale(estimator):
    data = experiment(outcome="count")
    own = estimator(GLM("poisson"), scale=lambda a, b: np.log(a / b)).fit(*data)
    assert_allclose(results(own), results(estimator(GLM("poisson"), scale="log").fit(*data)), 1e-7)


def test_a_function_is_tested_against_its_value_at_equal_means():
    data = experiment()
    ratio, lifted = (ModelAssisted(scale=f).fit(*data) for f in (lambda a, b: a / b, lift))
    assert_allclose(ratio.p_value_, lifted.p_value_, 1e-7)


def test_neyman_and_published_are_the_residual_variances():
    X, y, z = experiment(outcome="count")
    z[:40] = 0
    for variance in ("neyman", "published"):
        fit = ModelAssisted(GLM("poisson"), variance=variance).fit(X, y, z)
        errors = [stats.sem((y - fit.predict_outcomes(X)[:, k])[z == k]) for k in (0, 1)]
        assert_allclose(fit.std_error_, np.linalg.norm(errors))
    plain = DifferenceInMeans().fit(None, y, z)
    assert_allclose(fit.variance_reduction_, 1 - (fit.std_error_ / plain.std_error_) ** 2)


@pytest.mark.parametrize("variance", ["neyman", "published"])
def test_the_sandwich_is_the_z_estimators(variance):
    X, y, z = experiment(outcome="count")
    z[:40] = 0
    ones = np.column_stack([np.ones(len(y)), X])

    def means(theta):
        return np.exp(ones @ theta[:4]), np.exp(ones @ theta[4:])

    def psi(theta, X, y, z):
        return np.hstack([ones * ((z == k) * (y - m))[:, None] for k, m in enumerate(means(theta))])

    def effects(theta):
        control, treated = means(theta)
        return [
            np.log(treated.mean() / control.mean()),
            np.log(treated / control).mean(),
            *(treated - control)[:5],
        ]

    plain = ZEstimator(psi, np.zeros(8), effect=effects, variance=variance).fit(X, y, z)
    for j, estimator in enumerate((ModelImputed, ModelBased)):
        fit = estimator(GLM("poisson"), scale="log", variance=variance).fit(X, y, z)
        assert_allclose(fit.conf_int_, plain.conf_int_[j], 1e-6)
        assert_allclose(fit.predict_interval(X[:5]), plain.conf_int_[2:], 1e-6)
        assert_allclose(fit.predict(X[:5]), plain.effect_[2:], 1e-6)


@pytest.mark.parametrize(
    "model",
    [GLM("negative_binomial"), NonlinearLeastSquares(shrinkage=0), NonlinearLeastSquares()],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::skrand.exceptions.SkrandWarning")
def test_the_sandwich_is_the_sum_of_squared_refits(model):
    """A unit's influence is the change in the estimate when its weight changes."""
    X, y, z = experiment(160, 2, "count")
    fit = ModelImputed(model, variance="hc0").fit(X, y, z)

    def mean(weights):
        return model.fit(X[z == 1], y[z == 1], weights).predict(X).mean()

    slopes = np.array([(mean(1 + step) - mean(1 - step)) / 2e-3 for step in 1e-3 * np.eye(80)])
    # The ridge's weight and whitening are held fixed, which is right to first order only.
    tolerance = 0.02 if getattr(model, "shrinkage", 0) else 1e-4
    assert_allclose(fit.arm_means_cov_[1, 1], slopes @ slopes, tolerance)


def test_the_jackknife_of_small_arms_is_welch():
    _, y, z = experiment(30)
    welch, jackknife = (
        DifferenceInMeans(variance=v).fit(None, y, z) for v in ("auto", "jackknife")
    )
    assert_allclose(results(jackknife), results(welch))
    assert_allclose(welch.p_value_, stats.ttest_ind(y[z == 0], y[z == 1], equal_var=False).pvalue)


def test_sharp_is_the_bound_of_paired_quantiles():
    _, y, z = experiment(100)
    y = y * (1 + z)
    sharp, neyman = (DifferenceInMeans(variance=v).fit(None, y, z) for v in ("sharp", "neyman"))
    least = np.var(np.sort(y[z == 1]) - np.sort(y[z == 0]))
    assert_allclose(sharp.std_error_**2, neyman.std_error_**2 - least / 100)


def test_summary_says_what_was_estimated():
    X, y, z = experiment()
    fit = ModelAssisted(population="super").fit(X, y, np.where(z, "drug", "placebo"))
    table = fit.summary()
    assert list(table["arm"]) == ["placebo", "drug"] and list(table["units"]) == [60, 60]
    assert_allclose(table["mean"], fit.arm_means_)
    names = "effect", "std_error", "lower", "upper", "p_value", "variance_removed"
    assert_allclose([table[name][1] for name in names], [*results(fit), fit.variance_reduction_])
    for words in (
        "average effect",
        "complete randomization of 120 units",
        "super-population",
        "hc3",
    ):
        assert words in " ".join(table.notes)
