"""Outcomes that are missing: what was lost, and pseudo-outcomes that stand in for it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logit

from skrand.analysis.estimand import Columns, Estimand, Events, Options
from skrand.analysis.means import assisted_means
from skrand.analysis.tilt import untilted_among
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.design.losses import loss_classes, pooled_cells
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.joint import joint_test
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
    "drop": "Those units were dropped, which assumes that, within an arm and a stratum, being "
    "missing is unrelated to the outcome",
    "reweight": "The rest were reweighted, which assumes that outcomes are missing at random given "
    "the covariates, the arm and the stratum",
}


def attrition_p_value(experiment: Experiment) -> float:
    """Test, under the design, that a column of flags has the same mean in every arm."""
    means = assisted_means(Columns(experiment), ArmMeansOnly().fit(experiment), Options())
    setting = means.options.setting(experiment.design, "", (), means.method)
    found = compare_arms(means.arms(), DIFFERENCE, setting)
    return joint_test(found).p_value if found.error.all() else float(found.p_value.min())


def missing_findings(experiment: Experiment, seen: Experiment, method: str) -> Iterator[Finding]:
    design = experiment.design
    counts = design.sizes - seen.design.sizes
    lost = ", ".join(
        f"{count:,.0f} of {size:,} in arm {arm!r}"
        for count, size, arm in zip(counts, design.sizes, experiment.arms)
    )
    yield Finding(f"Missing outcomes: {lost}. {_ASSUMED[method]}.")
    yield from loss_findings(experiment, seen)


def loss_findings(experiment: Experiment, seen: Experiment) -> Iterator[Finding]:
    """Report what the pattern of loss says against the analysis."""
    design = experiment.design
    counts = design.sizes - seen.design.sizes
    if design.stratified and seen.design.origins is not None:
        kept = np.zeros(design.counts.shape)
        kept[seen.design.origins] = seen.design.counts
        emptied = (kept == 0) & ((counts / design.sizes) ** design.draws < 1e-4 / kept.size)
        for arm in np.flatnonzero(emptied.any(axis=0)).tolist():
            yield Finding(
                f"Arm {experiment.arms[arm]!r} has no outcome at all in {emptied[:, arm].sum():,} "
                "of the strata, which chance does not explain, so others had to stand in. Fit "
                "without those strata, or use attrition_bounds.",
                ValidityWarning,
            )
        yield from _pooled_findings(design, kept)
    if attrition_p_value(replace(experiment, overfit=None).with_outcome(_lost)) < 0.001:
        shares = ", ".join(f"{share:.1%}" for share in counts / design.sizes)
        yield Finding(
            f"The arms lose clearly different shares of their outcomes ({shares}), so the "
            "treatment changed who is observed. attrition_bounds bounds the effect if it did so in "
            'one direction only or, with method="worst_case", in any way.',
            ValidityWarning,
        )


def _pooled_findings(design: Design, kept: Array) -> Iterator[Finding]:
    """Small cells share one rate of loss, so say where the data deny that."""
    pooled = pooled_cells(design, kept)
    if not pooled.any():
        return
    yield Finding("Strata too small to stand for themselves share their arm's rate of loss.")
    assigned, kept = design.counts * pooled, kept * pooled
    rates = kept.sum(axis=0) / np.maximum(assigned.sum(axis=0), 1)
    # Twice the pairs of a cell's units that were lost or kept together, beyond chance.
    excess = (kept - assigned * rates) ** 2 - (
        kept * (1 - rates) ** 2 + (assigned - kept) * rates**2
    )
    variance = (2 * assigned * (assigned - 1) * (rates * (1 - rates)) ** 2).sum()
    if not design.clustered and variance > 5 and excess.sum() > 5 * variance**0.5:
        yield Finding(
            "Loss differs between small strata far beyond chance, which biases the estimate if "
            'their outcomes differ too. Use missing="reweight" with covariates that explain the '
            "loss, or attrition_bounds.",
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
    design, classes = experiment.design, list(loss_classes(experiment.design, observed))
    chances, notes = _chances(experiment, observed, classes)
    weights = observed / np.maximum(chances, 1e-12)
    # Who is observed may depend on the covariates, so these rows need not be balanced.
    seen = replace(seen, design=seen.design.reweighted(weights[observed]), screened=True)
    if design.stratified:  # each class's weights then add up to what was assigned
        seen, base = seen.standing_for(design), design.arm_weights()
        for rows in classes:
            weights[rows] *= base[rows].sum() / max(base[rows] @ weights[rows], 1e-300)
    notes += weight_findings(experiment, weights, chances)
    columns = reporting(estimand.columns(seen))
    fits = (plan if plan.predicts else ModelPlan(variance=options.variance)).fit(columns.experiment)
    parts = []
    for fit in fits.by_column():
        filled = _filled(fit, experiment, weights, classes if design.stratified else [])
        filled = untilted_among(filled, fit, observed, options.variance)
        filled = filled if plan.predicts else plan.fit(filled.experiment).parts[0]
        findings = *notes, *filled.findings, *(x for x in fit.findings if x.category)
        parts.append(replace(filled, findings=findings, reweighted=True))
    everyone = parts[0].experiment
    if len(parts) > 1:
        everyone = experiment.derived(np.array([part.experiment.y for part in parts]))
    return columns._replace(experiment=everyone), replace(fits, parts=parts, rows=everyone.rows())


def _chances(
    experiment: Experiment, observed: Array, classes: list[Array]
) -> tuple[Array, list[Finding]]:
    """Fit a logistic model of being observed in each arm. It knows the rate in each row's class."""
    response, design = experiment.derived(observed * 1.0), experiment.design
    if len(classes) > design.n_arms:
        odds = np.empty(design.n_units)
        for rows in classes:
            odds[rows] = logit((observed[rows].sum() + 0.5) / (len(rows) + 1))
        # Centred, since a column that differs between the arms would look like a rare direction.
        odds -= (np.bincount(design.arm, odds) / design.sizes)[design.arm]
        X = np.column_stack([response.encoded()[1], odds])
        response = replace(response.with_covariates(X), screened=True)
    fit = ModelPlan(GLM("binomial")).fit(response).parts[0]
    notes = [x for x in fit.findings if x.category is ValidityWarning]
    notes += map(Finding, experiment.encoded()[0].notes)
    return fit.predictions()[np.arange(design.n_units), design.arm], notes


def reporting(columns: Columns) -> Columns:
    """Record the draws and events of the observed rows, which the pseudo-outcomes will hide."""
    seen, events = columns.experiment, columns.events
    if events is None and len(columns.names) == 1 and np.isin(seen.y, (0, 1)).all():
        events = Events(np.bincount(seen.design.arm, seen.y), 1.0, 1.0)
    draws = seen.design.effective_draws() if columns.draws is None else columns.draws
    return columns._replace(draws=draws, events=events)


def _filled(
    fit: Adjustment, experiment: Experiment, weights: Array, classes: list[Array]
) -> Adjustment:
    """Extend the fit to one column of the observed rows to all the rows."""
    assert fit.predictor is not None
    index, own = np.flatnonzero(weights), (np.arange(len(weights)), experiment.design.arm)
    predictions = fit.predictor.predict(experiment.X)
    predictions[index] = fit.predictions()
    # No residual checks an unobserved unit's prediction.
    predictions = tamed(predictions, Span.of(fit.experiment.y))
    y, (residuals, shift) = predictions[own], np.zeros((2, len(weights)))
    residuals[index] = fit.experiment.y - y[index]
    base = experiment.design.arm_weights()
    for rows in classes:  # the weights leave no chance in a class's level, so it is not reweighted
        level = (base[rows] * weights[rows]) @ residuals[rows] / base[rows].sum()
        y[rows], residuals[rows] = y[rows] + level, residuals[rows] - level
    y += weights * residuals
    if isinstance(fit.outcomes, OutcomeModels):
        shift[index] = fit.overfit().shift
    # The fit hides part of a class's level from its own rows, but none from those they stand for.
    hidden = shift if experiment.overfit is None else shift + experiment.overfit.shift
    for rows in classes:
        stood_for = base[rows] * np.maximum(weights[rows] - 1, 0)
        y[rows] += stood_for @ hidden[rows] / base[rows].sum()
    shift *= weights
    filled = experiment.pseudo(y, shift)
    return Adjustment(filled, Predictions(predictions), filled.rows(), fit.predictor)


def weight_findings(experiment: Experiment, weights: Array, chances: Array) -> Iterator[Finding]:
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
