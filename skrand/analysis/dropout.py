"""Visits that units miss: pseudo-outcomes for each visit, and the models that adjust them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from skrand.analysis.estimand import Columns, Options
from skrand.analysis.missing import loss_findings, reporting, weight_findings
from skrand.analysis.tilt import untilted_among
from skrand.analysis.visits import Arm, Visit, carried_forward
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.design.losses import loss_classes
from skrand.exceptions import Finding, ValidityWarning
from skrand.models.adapters import is_linear
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.diagnostics import tamed
from skrand.models.outcomes import OutcomeModels, Predictions
from skrand.models.plans import ModelPlan, Plan
from skrand.models.support import without_codes
from skrand.numerics import Array
from skrand.numerics.sums import Span


def check_visits(experiment: Experiment, options: Options) -> None:
    if options.variance in ("jackknife", "sharp"):
        raise ValueError(
            f'variance="{options.variance}" is not supported with missing="dropout", since it '
            'would take the predicted visits for observed ones. Use "auto".'
        )
    design = experiment.design
    for name, y in zip(experiment.outcome_names, np.atleast_2d(experiment.y)):
        seen = ~np.isnan(y)
        arms = (
            design.arm[seen]
            if design.cluster is None
            else design.draw_arm[np.unique(design.cluster[seen])]
        )
        for arm, count in zip(experiment.arms, np.bincount(arms, minlength=design.n_arms)):
            if count < 2:
                raise ValueError(
                    f"Visit {name!r} was seen for {count} {design.drawn}{'s' * int(count != 1)} of "
                    f"arm {arm!r}, and a variance needs two in every arm. Leave it out of y."
                )


def dropout_findings(experiment: Experiment) -> Iterator[Finding]:
    """State the assumption, and how many were seen."""
    design = experiment.design
    if len(experiment.outcome_names) == 1:
        yield Finding(
            'y has one column, so missing="dropout" had no earlier visit to use. If the table has '
            "a row for each visit, pivot it to a row for each unit and a column for each visit.",
            ValidityWarning,
        )
    if not experiment.has_gaps:
        yield Finding(f"Dropout: none; all {design.n_units:,} units were seen at every visit.")
        return
    seen = ~np.isnan(np.atleast_2d(experiment.y))
    given = ["the arm", *["the stratum"] * design.stratified]
    given += ["the covariates"] * (experiment.X is not None)
    yield Finding(
        "Dropout: the columns of y were taken as visits in order. The estimates are for all the "
        f"units, and assume that a visit is missed at random given {', '.join(given)} and the "
        "unit's earlier visits: those who left would have fared like similar units who stayed."
    )
    for k, arm in enumerate(experiment.arms):
        counts = zip(seen[:, design.arm == k].sum(axis=1), experiment.outcome_names)
        listed = ", ".join(f"{count:,} at {name!r}" for count, name in counts)
        yield Finding(f"Seen in arm {arm!r}, of {design.sizes[k]:,}: {listed}.")
    if gaps := np.count_nonzero((seen[1:] & ~seen[:-1]).any(axis=0)):
        yield Finding(
            f"Units that returned after a missed visit: {gaps:,}. Each gap was predicted from the "
            "unit's past, and the later visits were kept."
        )


def visits_of(experiment: Experiment) -> Iterator[tuple[Visit, list[Finding]]]:
    """Yield each visit. A pipeline's steps may have made other covariates for each."""
    y = np.atleast_2d(experiment.y)
    if not experiment.by_outcome:
        yield from _visits(experiment, y)
    for j, own in enumerate(experiment.by_outcome):
        yield next(islice(_visits(own, y), j, None))


def _visits(experiment: Experiment, y: Array) -> Iterator[tuple[Visit, list[Finding]]]:
    design, members = experiment.design, experiment.design.members()
    X, findings = np.empty((design.n_units, 0)), list[Finding]()
    if experiment.X is not None:  # a unit that left is predicted from its own values, codes too
        # The first visit shows which extreme values are real, since the fewest have left by then.
        first = np.where(np.isnan(y[0]), np.nanmean(y[0]), y[0])
        X, findings = without_codes(replace(experiment, outcome_names=("y",)).derived(first))
    base, cluster = design.arm_weights(), design.cluster
    classes = np.array([_classes(design, ~np.isnan(each)) for each in y])
    arms = [
        carried_forward(
            Arm(X[i].T, y[:, i], classes[:, i], base[i], None if cluster is None else cluster[i])
        )
        for i in members
    ]
    for _ in y:
        values = np.empty((len(Visit._fields), design.n_units))
        for label, index, arm in zip(experiment.arms, members, arms):
            try:
                values[:, index] = next(arm)
            except ValueError as error:
                raise ValueError(f"In arm {label!r}, {error}") from error
        yield Visit(*values), findings


def _classes(design: Design, seen: Array) -> Array:
    """Number the classes of each arm from zero."""
    cluster = design.cluster

    def enough(rows: Array) -> bool:  # one cluster that stood for two would leave no variance
        assert cluster is not None
        kept, due = (len(np.unique(cluster[x])) for x in (rows[seen[rows]], rows))
        return kept >= min(2, due) and seen[rows].sum() >= min(2, len(rows))

    codes, counts = np.zeros(design.n_units, dtype=np.int32), [0] * design.n_arms
    for rows in loss_classes(design, seen, None if cluster is None else enough):
        codes[rows] = counts[design.arm[rows[0]]]
        counts[design.arm[rows[0]]] += 1
    return codes


def adjusted_visit(
    plan: Plan, experiment: Experiment, visit: Visit, variance: str
) -> tuple[Columns, Adjustments, list[Finding]]:
    """Return one visit's pseudo-outcomes, with the models that adjust them."""
    seen, observed = experiment.observed(), ~np.isnan(experiment.y)
    findings = list(loss_findings(experiment, seen))
    findings += weight_findings(experiment, visit.weights, visit.chances)
    if experiment.X is not None:
        seen.screen_table()  # refuses a covariate that is the outcome where that is observed
        findings += experiment.screen_table()
    filled = replace(experiment.pseudo(visit.pseudo, visit.shift), screened=True)
    linear = isinstance(plan, ModelPlan) and (plan.model is None or is_linear(plan.model))
    if plan.predicts and not linear:  # it may refuse pseudo-outcomes, which leave y's range
        fits = plan.fit(replace(seen.standing_for(experiment.design), screened=True))
        part = _extended(fits.parts[0], filled, observed)
        part = untilted_among(part, fits.parts[0], observed, variance)
        fits = replace(fits, parts=[part], rows=part.rows)
    else:
        fits = plan.fit(filled)
    weights = 1 / np.maximum(visit.chances[observed], 1e-12)
    columns = reporting(Columns(replace(seen, design=seen.design.reweighted(weights))))
    return columns._replace(experiment=filled), fits, findings


def _extended(fit: Adjustment, filled: Experiment, observed: Array) -> Adjustment:
    """Extend a fit to the units that were seen to all the units."""
    assert fit.predictor is not None
    predictions = fit.predictor.predict(filled.X)
    predictions[observed] = fit.predictions()
    predictions = tamed(predictions, Span.of(fit.experiment.y))
    if isinstance(fit.outcomes, OutcomeModels):
        own = fit.overfit().placed(np.flatnonzero(observed), len(observed))
        filled = filled.overfitted(own._replace(leverage=0 * own.shift))
    outcomes, rows = Predictions(predictions), filled.rows()
    return Adjustment(filled, outcomes, rows, fit.predictor, None, fit.findings, reweighted=True)
