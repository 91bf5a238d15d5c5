"""The other estimands agree with R, and reduce to simpler ones where they should."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrand import (
    ComplierEffect,
    DifferenceInMeans,
    ModelAssisted,
    RatioOfMeans,
    SurvivalEffect,
    attrition_bounds,
)
from tests.trials import estimands, roles, rows_of


def numbers(entry, *names):
    return [entry[name] for name in names]


def covariates(entry):
    return rows_of(entry)[entry["covariates"]] if entry["covariates"] else None


@estimands("ratio_of_means")
@pytest.mark.parametrize("scale", ["difference", "log"])
def test_ratio_of_means(entry, scale):
    y, z, denominator = roles(entry, "outcome", "treatment", "denominator")
    fit = RatioOfMeans(variance="neyman", scale=scale, control=entry["control"])
    fit.fit(None, y, z, denominator=denominator)
    expected = entry["details"]["log_ratio"] if scale == "log" else entry
    assert_allclose(
        [fit.effect_, fit.std_error_, *fit.conf_int_, fit.p_value_],
        numbers(expected, "estimate", "std.error", "conf.low", "conf.high", "p.value"),
        1e-8,
    )
    assert_allclose(np.sqrt(fit.arm_means_cov_.diagonal()), entry["details"]["arm_se"], 1e-8)


@pytest.mark.filterwarnings("ignore:Compliance is weak")
@estimands("complier")
def test_compliers(entry):
    y, z, received = roles(entry, "outcome", "treatment", "received")
    options, details = entry["options"], entry["details"]
    wald = options["estimator"] == "iv_robust"
    variance = options["se_type"].lower() if wald else "neyman"
    fit = ComplierEffect(variance=variance, interval="wald" if wald else "anderson-rubin")
    fit.fit(covariates(entry), y, z, received=received)
    assert_allclose(
        [fit.effect_, fit.compliance_], [entry["estimate"], details["first_stage"]], 1e-9
    )
    if wald:
        assert_allclose(fit.std_error_, entry["std.error"], 1e-9)
    elif "shape" in details:
        limits = details["limits"] if details["shape"] == "interval" else [-np.inf, np.inf]
        assert_allclose([*fit.conf_int_, fit.p_value_], [*limits, entry["p.value"]], 1e-8)
        notes = " ".join(fit.summary().notes)
        assert ("unbounded" in notes) == (details["shape"] != "interval")
        if details["shape"] == "two_rays":
            assert "between {:.4g} and {:.4g}".format(*details["limits"]) in notes


@pytest.mark.filterwarnings("ignore:.*followed to the horizon")
@estimands("restricted_mean")
def test_restricted_mean(entry):
    data = rows_of(entry)
    data = data.assign(months=np.ceil(data["days"] / 30.4375))
    given = None, data[entry["outcome"]], data[entry["treatment"]]
    fit = SurvivalEffect(horizon=entry["horizon"], variance="hc0", control=entry["control"])
    fit.fit(*given, event=data[entry["event"]])
    assert_allclose([fit.effect_, fit.std_error_], numbers(entry, "estimate", "std.error"), 1e-9)
    fit.set_params(measure="probability").fit(*given, event=data[entry["event"]])
    assert_allclose(fit.arm_means_, entry["details"]["arm_survival"], 1e-9)


@pytest.mark.filterwarnings("ignore:Column 'female' differs")  # it does: 48% against 62%
@estimands("weighted", lambda entry: entry["options"]["estimator"] != "svyglm")
def test_weights(entry):
    y, z, weights, strata = roles(entry, "outcome", "treatment", "weights", "strata")
    if weights is None:
        weights = 1 / np.where(z, (share := z.groupby(strata).transform("mean")), 1 - share)
    estimator = ModelAssisted if entry["covariates"] else DifferenceInMeans
    fit = estimator(variance=entry["options"]["se_type"].lower())
    fit.fit(covariates(entry), y, z, sample_weight=weights)
    assert_allclose([fit.effect_, fit.std_error_], numbers(entry, "estimate", "std.error"), 1e-9)


@estimands("missing_bounds")
def test_bounds(entry):
    options, details = entry["options"], entry["details"]
    method = "trimming" if options["bounds"] == "lee" else "worst_case"
    result = attrition_bounds(
        *roles(entry, "outcome", "treatment"), method=method, bounds=options.get("range")
    )
    assert_allclose([result.lower, result.upper], numbers(details, "lower", "upper"), 1e-9)
    if method == "worst_case":
        assert_allclose(result.std_error, numbers(details, "lower_se", "upper_se"), 1e-9)
