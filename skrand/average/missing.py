"""Outcomes that are missing: what was lost, and pseudo-outcomes that stand in for it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skrand.average.comparison import compare_arms
from skrand.average.estimation import Inference, assisted_means
from skrand.data.experiment import Experiment
from skrand.design.influence import Overfit
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.effects import Setting
from skrand.inference.scales import DIFFERENCE
from skrand.models.adapters import Model
from skrand.models.adjustment import Adjustment, Adjustments, Plan, fit_adjustment, no_adjustment
from skrand.models.diagnostics import tamed
from skrand.models.outcomes import OutcomeModels, Predictions
from skrand.models.regressors import GLM
from skrand.numerics import Array
from skrand.numerics.sums import Span

_ASSUMED = {
    "drop": "Those units were dropped, which assumes that being missing is unrelated to the "
    "outcome",
    "reweight": "The rest were reweighted, which assumes that outcomes are missing at random given "
    "the covariates and the arm",
}


def attrition_p_value(experiment: Experiment) -> float:
    """Test, under the design, that a column of flags has the same mean in every arm."""
    how = Inference("auto", "finite", None, None)
    design = experiment.design
    means = assisted_means(experiment, Adjustments.of(no_adjustment(experiment)), how)
    setting = Setting("", (), "", "finite", means.method, 0.95, design.n_units, 0)
    effects = compare_arms(means.of_outcome(0), DIFFERENCE, setting)
    return effects.joint_test().p_value if effects.error.all() else float(effects.p_value.min())


def missing_findings(experiment: Experiment, observed: Array, method: str) -> Iterator[Finding]:
    design = experiment.design
    counts = np.bincount(design.arm, ~observed)
    lost = ", ".join(
        f"{count:,.0f} of {size:,} in arm {arm!r}"
        for count, size, arm in zip(counts, design.sizes, experiment.arms)
    )
    yield Finding(f"Missing outcomes: {lost}. {_ASSUMED[method]}.")
    if attrition_p_value(replace(experiment, y=1.0 - observed, overfit=None)) < 0.001:
        shares = ", ".join(f"{share:.1%}" for share in counts / design.sizes)
        yield Finding(
            f"The arms lose clearly different shares of their outcomes ({shares}), so the "
            "treatment changed who is observed. attrition_bounds gives what holds without an "
            "assumption on why outcomes are missing.",
            ValidityWarning,
        )


def reweighted(model: Model, experiment: Experiment, observed: Array, plan: Plan) -> Adjustment:
    """Return predictions h, with the pseudo-outcomes h + observed (y - h) / p.

    p is a logistic model of being observed, and h is fitted with weights 1 / p. The estimate is
    consistent if either is right.
    """
    if experiment.X is None:
        raise ValueError(
            'missing="reweight" needs covariates, but X is None. Pass X, or use "drop".'
        )
    design, index = experiment.design, np.flatnonzero(observed)
    own = np.arange(design.n_units), design.arm
    seen = experiment.subset(index)
    seen.screen_table()  # refuses a covariate that is the outcome where that is observed
    response = fit_adjustment(GLM("binomial"), experiment.derived(observed * 1.0), Plan())
    chances = response.predictions()[own]
    weights = observed / np.maximum(chances, 1e-12)

    # Who is observed may depend on the covariates, so these rows need not be balanced.
    seen = replace(seen, design=seen.design.reweighted(weights[index]), screened=True)
    fit = fit_adjustment(model, seen, plan)
    assert fit.predictor is not None
    predictions = fit.predictor.predict(experiment.X)
    shift = np.zeros(design.n_units)
    predictions[index] = fit.predictions()
    predictions = tamed(predictions, Span.of(seen.y))  # no residual checks an unobserved unit's
    if isinstance(fit.outcomes, OutcomeModels):
        shift[index] = fit.overfit().shift * weights[index]
    y = predictions[own] + weights * np.nan_to_num(experiment.y - predictions[own])

    overfit = Overfit(0 * shift, shift)
    filled = replace(experiment.derived(y), overfit=overfit.joined(experiment.overfit or overfit))
    notes = [
        finding for finding in response.findings if finding.category in (None, ValidityWarning)
    ]
    warnings = [finding for finding in fit.findings if finding.category]
    findings = (*notes, *warnings, *_weight_findings(experiment, weights, chances))
    return Adjustment(
        filled,
        Predictions(predictions),
        filled.rows(),
        fit.predictor,
        findings=findings,
        reweighted=True,
    )


def _weight_findings(experiment: Experiment, weights: Array, chances: Array) -> Iterator[Finding]:
    for label, index in zip(experiment.arms, experiment.design.members()):
        own = weights[index]
        effective = own.sum() ** 2 / own.dot(own)
        hopeless = np.mean(chances[index] < 0.05)
        if effective < np.count_nonzero(own) / 2 or hopeless > 0.03:
            yield Finding(
                f"In arm {label!r} a few weights dominate: {hopeless:.0%} of its units have "
                f"under a 5% chance of being observed, and the {np.count_nonzero(own):,} that were "
                f"are worth {effective:,.0f}. The estimate leans on the outcome model; "
                "attrition_bounds does not.",
                ValidityWarning,
            )
