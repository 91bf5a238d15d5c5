"""Outcomes that are missing: what was lost, and pseudo-outcomes that stand in for it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skrand.analysis.estimand import Columns, Estimand, Options
from skrand.analysis.means import assisted_means
from skrand.data.experiment import Experiment
from skrand.design.influence import Overfit
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.limits import compare_arms
from skrand.inference.scales import DIFFERENCE
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.diagnostics import tamed
from skrand.models.outcomes import OutcomeModels, Predictions
from skrand.models.plans import ArmMeansOnly, ModelPlan, Plan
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
    means = assisted_means(Columns(experiment), ArmMeansOnly().fit(experiment), Options())
    setting = means.options.setting(experiment.design, "", (), means.method)
    found = compare_arms(means.arms(), DIFFERENCE, setting)
    return found.joint_test().p_value if found.error.all() else float(found.p_value.min())


def missing_findings(experiment: Experiment, seen: Experiment, method: str) -> Iterator[Finding]:
    design = experiment.design
    counts = design.sizes - seen.design.sizes
    lost = ", ".join(
        f"{count:,.0f} of {size:,} in arm {arm!r}"
        for count, size, arm in zip(counts, design.sizes, experiment.arms)
    )
    yield Finding(f"Missing outcomes: {lost}. {_ASSUMED[method]}.")
    if attrition_p_value(replace(experiment, overfit=None).with_outcome(_lost)) < 0.001:
        shares = ", ".join(f"{share:.1%}" for share in counts / design.sizes)
        yield Finding(
            f"The arms lose clearly different shares of their outcomes ({shares}), so the "
            "treatment changed who is observed. attrition_bounds gives what holds without an "
            "assumption on why outcomes are missing.",
            ValidityWarning,
        )


def _lost(y: Array) -> Array:
    return np.isnan(y) * 1.0


def reweighted(
    estimand: Estimand[Any], plan: Plan, options: Options, experiment: Experiment
) -> tuple[Columns, Adjustments]:
    """Give every row the pseudo-outcomes h + observed (column - h) / p, for each column.

    p is a logistic model of being observed. The columns are made, and h is fitted, on the observed
    rows with weights 1 / p. A mean is consistent if either model is right.
    """
    if experiment.held('missing="reweight"').X is None:
        raise ValueError(
            'missing="reweight" needs covariates, but X is None. Pass X, or use "drop".'
        )
    observed, seen = ~np.isnan(experiment.y), experiment.observed()
    seen.screen_table()  # refuses a covariate that is the outcome where that is observed
    response = ModelPlan(GLM("binomial")).fit(experiment.derived(observed * 1.0)).parts[0]
    chances = response.predictions()[np.arange(len(observed)), experiment.design.arm]
    weights = observed / np.maximum(chances, 1e-12)
    notes = [x for x in response.findings if x.category in (None, ValidityWarning)]
    notes += _weight_findings(experiment, weights, chances)

    # Who is observed may depend on the covariates, so these rows need not be balanced.
    seen = replace(seen, design=seen.design.reweighted(weights[observed]), screened=True)
    columns = estimand.columns(seen)
    fits = (plan if plan.predicts else ModelPlan(variance=options.variance)).fit(columns.experiment)
    parts = []
    for fit in fits.by_column():
        filled = _filled(fit, experiment, weights)
        filled = filled if plan.predicts else plan.fit(filled.experiment).parts[0]
        findings = *notes, *(finding for finding in fit.findings if finding.category)
        parts.append(replace(filled, findings=findings, reweighted=True))
    everyone = parts[0].experiment
    if len(parts) > 1:
        everyone = experiment.derived(np.array([part.experiment.y for part in parts]))
    return columns._replace(experiment=everyone), replace(fits, parts=parts, rows=everyone.rows())


def _filled(fit: Adjustment, experiment: Experiment, weights: Array) -> Adjustment:
    """Extend the fit to one column of the observed rows to all the rows."""
    assert fit.predictor is not None
    index, own = np.flatnonzero(weights), (np.arange(len(weights)), experiment.design.arm)
    predictions = fit.predictor.predict(experiment.X)
    predictions[index] = fit.predictions()
    # No residual checks an unobserved unit's prediction.
    predictions = tamed(predictions, Span.of(fit.experiment.y))
    y, shift = predictions[own], np.zeros(len(weights))
    y[index] += weights[index] * (fit.experiment.y - y[index])
    if isinstance(fit.outcomes, OutcomeModels):
        shift[index] = fit.overfit().shift * weights[index]
    overfit = Overfit(0 * shift, shift)
    filled = replace(experiment.derived(y), overfit=overfit.joined(experiment.overfit or overfit))
    return Adjustment(filled, Predictions(predictions), filled.rows(), fit.predictor)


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
