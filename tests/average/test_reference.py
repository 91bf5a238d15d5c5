"""Agreement with R, at the tolerances that come with the reference values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrand import (
    GLM,
    DifferenceInMeans,
    ModelAssisted,
    ModelBased,
    ModelImputed,
    NonlinearLeastSquares,
)
from tests.trials import contrast_of, entries, estimands, fit_entry, roles, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")

FAMILIES = {"quasipoisson": "poisson", "negbin": "negative_binomial"}
SCALES = {"difference": "difference", "log_risk_ratio": "log", "log_odds_ratio": "logit"}
VARIANCES = {"CR0": "hc0", "stata": "hc1", "CR2": "hc2"}


def glm_of(entry):
    family = entry["options"]["family"]
    return GLM(FAMILIES.get(family, family))


@entries("difference_in_means", where=lambda entry: not (entry["block"] and entry["cluster"]))
def test_difference_in_means(entry):
    fit = fit_entry(DifferenceInMeans(variance="hc2"), entry)
    assert_allclose([fit.effect_, fit.std_error_], [entry["estimate"], entry["std.error"]], 1e-10)
    if entry["details"]["design"] == "Blocked":
        assert 0 < fit.df_ <= entry["df"]  # Satterthwaite's, where estimatr counts rows
    else:
        assert_allclose(
            fit.conf_int_, [entry["conf.low"], entry["conf.high"]], 1e-10, 1e-10 * fit.std_error_
        )
        assert_allclose([fit.df_, fit.p_value_], [entry["df"], entry["p.value"]], 1e-9)


@estimands("blocked_clusters")
def test_clusters_in_strata_get_hajeks_estimate(entry):
    # estimatr's difference_in_means averages each stratum's own ratio, which is biased.
    data = rows_of(entry)
    fit = DifferenceInMeans().fit(
        None,
        *roles(entry, "outcome", "treatment"),
        strata=data[entry["strata"]],
        clusters=data[entry["cluster"]],
    )
    assert_allclose(fit.arm_means_, entry["details"]["arm_means"], 1e-10)


@entries("lm_lin", "lm_robust", where=lambda entry: entry["options"]["se_type"] != "classical")
@pytest.mark.parametrize("estimator", [ModelAssisted, ModelImputed])
def test_linear_adjustment(entry, estimator):
    se_type = entry["options"]["se_type"]
    variance, interaction = VARIANCES.get(se_type, se_type.lower()), entry["method"] == "lm_lin"
    fit = fit_entry(estimator(interaction=interaction, variance=variance), entry)
    result = contrast_of(fit, entry)
    assert_allclose(
        [result.effect, result.std_error], [entry["estimate"], entry["std.error"]], 1e-9
    )
    if se_type == "CR2" and interaction:
        assert_allclose(result.df, entry["df"], 1e-9)


@entries("glm")
def test_glm_standardised_means(entry):
    fit = fit_entry(ModelImputed(glm_of(entry), interaction=entry["options"]["interaction"]), entry)
    assert_allclose(fit.arm_means_, list(entry["details"]["standardised_means"].values()), 1e-8)


@entries("glm", where=lambda entry: not entry["options"]["interaction"])
def test_model_based_is_the_treatment_coefficient_with_its_sandwich(entry):
    model = glm_of(entry)
    scale = "logit" if model.family == "binomial" else "log"
    fit = fit_entry(ModelBased(model, interaction=False, scale=scale, variance="hc0"), entry)
    name = entry["treatment"] + (str(entry["treated"]) if len(entry["levels"]) > 2 else "")
    result, details = contrast_of(fit, entry), entry["details"]
    assert_allclose(result.effect, details["coefficients"][name], 1e-8)
    assert_allclose(result.std_error, details["coefficient_se_hc0"][name], 1e-5)


@entries("glm_nb_per_arm")
def test_negative_binomial(entry):
    fit = fit_entry(ModelAssisted(GLM("negative_binomial")), entry)
    arms, means = entry["details"]["arms"].values(), entry["details"]["standardised_means"].values()
    for model, arm, mean, assisted in zip(fit.models_, arms, means, fit.arm_means_):
        coefficients = np.append(model.intercept_, model.coef_)
        assert_allclose(coefficients, list(arm["coefficients"].values()), 1e-5)
        assert_allclose(1 / model.dispersion_, arm["theta"], 1e-5)
        assert_allclose(assisted, mean + arm["mean_residual"], 1e-5)


@entries("nls_per_arm")
def test_exact_least_squares(entry):
    model = NonlinearLeastSquares(shrinkage=0, fit_intercept=entry["options"]["model"][0] == "a")
    fit, data = fit_entry(ModelAssisted(model), entry), rows_of(entry)
    arms, means = entry["details"]["arms"].values(), entry["details"]["standardised_means"].values()
    for k, (arm, mean) in enumerate(zip(arms, means)):
        own, fitted = data[data[entry["treatment"]] == fit.arms_[k]], fit.models_[k]
        residuals = own[entry["outcome"]] - fitted.predict(own[entry["covariates"]].to_numpy())
        assert_allclose((residuals**2).sum(), arm["rss"], 1e-9)
        assert_allclose(fit.arm_means_[k], mean + arm["mean_residual"], 1e-5)
        expected = list(arm["coefficients"].values())[-len(fitted.coef_) :]
        assert_allclose(fitted.coef_, expected, 1e-5)


def fit_robin(entry, **options):
    interaction, scale = entry["options"]["interaction"], SCALES[entry["contrast"]]
    estimator = ModelAssisted(glm_of(entry), interaction=interaction, scale=scale, **options)
    return contrast_of(fit_entry(estimator, entry), entry)


def has_own_dispersions(entry):
    """RobinCar2 gives all arms one dispersion, even with interaction."""
    return entry["options"]["family"] == "negbin" and entry["options"]["interaction"]


@entries("robin_glm", where=lambda entry: not entry["block"] and not has_own_dispersions(entry))
def test_robincar_estimates(entry):
    tolerance = 1e-5 if entry["options"]["family"] == "negbin" else 1e-8
    assert_allclose(fit_robin(entry).effect, entry["estimate"], tolerance)


def is_residual_form_on_actg(entry):
    return entry["id"].startswith("actg175") and not entry["options"]["decompose"]


@entries("robin_glm", where=is_residual_form_on_actg)
def test_super_population_errors_are_near_robincars(entry):
    # Like with like: both rest on residual variances, without a small-sample correction.
    result = fit_robin(entry, population="super", variance="neyman")
    assert_allclose(result.std_error, entry["std.error"], 0.02)
