"""The one function that runs an estimand on an experiment."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skrand.analysis.dropout import adjusted_visit, check_visits, dropout_findings, visits_of
from skrand.analysis.estimand import Analysis, Columns, Estimand, Options
from skrand.analysis.means import assisted_means, joint_covariance
from skrand.analysis.missing import missing_findings, reweighted
from skrand.data.covariates import column_names
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import check_level
from skrand.inference.joining import Joint, join_outcomes
from skrand.inference.options import check_choice
from skrand.models.adjustment import Adjustments
from skrand.models.plans import ArmMeansOnly, Plan
from skrand.numerics import Array

MOST_ENTRIES = 10_000
_MOST_SHARED = 20_000_000  # values in the covariance of all arm means of a shared fit
_MOST_ARM_VALUES = 2000  # whose covariance a result keeps, for arms()
_NEED_ROWS = "jackknife", "sharp"
_ONLY_MEANS = (
    'missing="dropout" is supported only for average effects on visits: by DifferenceInMeans, '
    'ModelAssisted and ModelAssistedCV. Use one of them, or missing="drop" for one outcome.'
)


class Recipe(NamedTuple):
    """What an estimator's arguments come to."""

    estimand: Estimand[Any]
    plan: Plan
    options: Options
    average: Callable[[Columns, Adjustments, Options], Any] = assisted_means

    @property
    def uses_covariates(self) -> bool:
        models_loss = self.options.missing in ("reweight", "dropout")
        return models_loss or not isinstance(self.plan, ArmMeansOnly)

    @property
    def of_means(self) -> bool:
        """Whether the effects compare assisted means of the outcomes as they are."""
        return self.estimand.outcomes == "together" and self.average is assisted_means

    def check(self) -> None:
        check_choice("missing", self.options.missing, ("raise", "drop", "reweight", "dropout"))
        if self.options.missing == "dropout" and not self.of_means:
            raise ValueError(_ONLY_MEANS)
        check_choice("population", self.options.population, ("finite", "super"))
        check_level(self.options.confidence_level)


def analyse(recipe: Recipe, experiment: Experiment) -> Analysis:
    """Estimate the effects on each outcome. Nothing is changed, and no warning is given yet."""
    design, variance = experiment.design, recipe.options.variance
    n_parts = len(experiment.outcome_names) * len(recipe.estimand.parts())
    check_entries(n_parts * (design.n_arms - 1))
    if variance in _NEED_ROWS:
        experiment.held(f'variance="{variance}"')
    rows = experiment.counted()
    analysis = (_visits if recipe.options.missing == "dropout" else _outcomes)(recipe, rows)

    before, after = list(experiment.findings), []
    if left := design.n_units - rows.design.n_units:
        before.append(Finding(f"{left:,} units have weight zero, and were left out."))
    if experiment.named and recipe.uses_covariates and experiment.X is not None:
        before.append(covariate_list(experiment))
    if design.weighted:
        after.append(_weights_note(design))
    if np.count_nonzero(analysis.estimates.error) < len(analysis.estimates):
        after += no_variance(analysis.estimates)
    order = tuple(str(experiment.arms[k]) for k in experiment.shown_arms())
    setting = analysis.estimates.setting.noting(before, after)
    setting = setting._replace(n_read=design.n_units, arm_order=order)
    return replace(analysis, estimates=replace(analysis.estimates, setting=setting))


def _outcomes(recipe: Recipe, experiment: Experiment) -> Analysis:
    """Fit the outcomes in the same passes where that changes nothing; otherwise one by one."""
    if len(experiment.outcome_names) == 1 == len(recipe.estimand.parts()):
        return _one(recipe, experiment)
    if not (_may_share(recipe, experiment) and (fits := recipe.plan.fit_together(experiment))):
        return _one_by_one(_one, recipe, experiment, "Outcome")
    means, parts = assisted_means(Columns(experiment), fits, recipe.options), []
    for name, single in zip(experiment.outcome_names, means.by_outcome()):
        with about(f"Outcome {name!r}"):
            parts.append(recipe.estimand.effects(single))
    gradients = [part.gradient for part in parts if part.gradient is not None]
    arms = means.covariance if means.covariance.size <= _MOST_ARM_VALUES else None
    joint = Joint(means.covariance.by_blocks(gradients), arms)
    return _gathered(parts, experiment.outcome_names, experiment.design, joint)


def _visits(recipe: Recipe, experiment: Experiment) -> Analysis:
    """Take the outcomes as visits. One that no unit missed gets the plain fit."""
    plain = recipe._replace(options=recipe.options._replace(missing="raise"))
    if not experiment.has_gaps:
        return _outcomes(plain, experiment).noting(dropout_findings(experiment))
    check_visits(experiment.held('missing="dropout"'), recipe.options)
    visits = visits_of(experiment)

    def fit(recipe: Recipe, own: Experiment) -> Analysis:
        visit, notes = next(visits)
        if not own.has_gaps:
            return _one(plain, own)
        adjusted = adjusted_visit(recipe.plan, own, visit, recipe.options.variance)
        return _effects(recipe, *adjusted).noting(notes)

    return _one_by_one(fit, recipe, experiment, "Visit").noting(dropout_findings(experiment))


def _one_by_one(
    fit: Callable[[Recipe, Experiment], Analysis], recipe: Recipe, experiment: Experiment, kind: str
) -> Analysis:
    """Ask each of the estimand's questions of each outcome, and join the answers."""
    outcomes = experiment.held(
        "With these options, a fit to several outcomes or quantiles"
    ).each_outcome()
    questions, names, parts = recipe.estimand.parts(), [], []
    for outcome, own in zip(experiment.outcome_names, outcomes):
        earlier = [x for x in own.findings if x not in experiment.findings]
        for question, estimand in questions.items():
            full = f"{outcome} {question}" if len(outcomes) > 1 else question
            names.append(full if len(questions) > 1 else outcome)
            with about(f"{kind} {names[-1]!r}"):
                parts.append(fit(recipe._replace(estimand=estimand), own).noting(earlier))
    if len(parts) == 1:
        return parts[0]
    joint = joint_of(parts, experiment, recipe.options.population)
    return _gathered(parts, names, experiment.design, joint)


def _one(recipe: Recipe, experiment: Experiment) -> Analysis:
    return _effects(recipe, *adjusted_columns(recipe, experiment))


def _effects(
    recipe: Recipe, columns: Columns, adjustments: Adjustments, findings: list[Finding]
) -> Analysis:
    analysis = recipe.estimand.effects(recipe.average(columns, adjustments, recipe.options))
    return analysis.noting(findings) if findings else analysis


def adjusted_columns(
    recipe: Recipe, experiment: Experiment
) -> tuple[Columns, Adjustments, list[Finding]]:
    """Make one outcome's columns and fit their models. Say what was done about missing outcomes."""
    estimand, plan, options, _ = recipe
    seen = experiment if options.missing == "raise" else experiment.observed()
    if seen is experiment:
        columns = estimand.columns(seen)
        return columns, plan.fit(columns.experiment), []
    findings = list(missing_findings(experiment, seen, options.missing))
    if options.missing == "reweight":
        return *reweighted(estimand, plan, options, experiment), findings
    lost = 1 - seen.design.n_units / experiment.design.n_units
    columns = estimand.columns(seen.standing_for(experiment.design))._replace(lost=lost)
    return columns, plan.fit(columns.experiment), findings


def joint_of(parts: Sequence[Analysis], experiment: Experiment, population: str) -> Joint:
    """Return the covariance of analyses that were made one by one."""

    def of(influences: Sequence[Callable[[], Array]]) -> Covariance:
        return joint_covariance(experiment, np.concatenate([f() for f in influences]), population)

    own = [part.arms_influence for part in parts if part.arms_influence is not None]
    return Joint(of([part.influence for part in parts]), of(own) if own else None)


def _may_share(recipe: Recipe, experiment: Experiment) -> bool:
    n_arms, options = experiment.design.n_arms, recipe.options
    size = n_arms * (n_arms * len(experiment.outcome_names)) ** 2
    return (
        recipe.of_means
        and options.variance not in _NEED_ROWS
        and not experiment.by_outcome
        and (options.missing == "raise" or not experiment.has_gaps)
        and (size <= _MOST_SHARED or not experiment.in_memory)
    )


def _gathered(
    parts: Sequence[Analysis], names: Sequence[str], design: Design, joint: Joint
) -> Analysis:
    def influence() -> Array:
        return np.concatenate([part.influence() for part in parts])

    def of_arms() -> Array:
        return np.concatenate([part.arms_influence() for part in parts if part.arms_influence])

    first = parts[0]
    base = first.estimates.setting._replace(design=design.describe(), n_units=design.n_units)
    each = [part.estimates for part in parts]
    attributes = dict[str, object]()
    for name, value in first.attributes.items():
        values = [part.attributes[name] for part in parts]
        attributes[name] = np.array(values) if isinstance(value, float | np.ndarray) else values
    attributes["outcome_names_"] = np.array(names, dtype=object)
    estimates = join_outcomes(each, names, joint, base)
    return Analysis(
        estimates,
        (len(parts), *first.shape),
        attributes,
        influence,
        None,
        first.arms_influence and of_arms,
    )


def check_entries(count: int) -> None:
    if count > MOST_ENTRIES:
        raise ValueError(
            f"The result would have {count:,} entries (outcomes times subgroups times comparisons "
            f"of arms), and the limit is {MOST_ENTRIES:,}, since it holds their joint covariance. "
            "Fit fewer outcomes at a time."
        )


@contextmanager
def about(place: str) -> Iterator[None]:
    """Say where an error arose."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def covariate_list(experiment: Experiment) -> Finding:
    return Finding(f"Covariates: {listing(column_names(experiment.X), 40) or 'none'}.")


def _weights_note(design: Design) -> Finding:
    sizes = ", ".join(f"{size:,.0f}" for size in design.effective_draws())
    return Finding(
        "Weights: the target is the weighted average effect; weights are not counts of rows. The "
        f"effective sample size is {design.effective_draws().sum():,.0f} {design.drawn}s (by arm: "
        f"{sizes})."
    )


def no_variance(estimates: Estimates) -> Iterator[Finding]:
    flat = (estimates.error == 0) & [not (x.known or x.stepped) for x in estimates.entries]
    if not flat.any():
        return
    which = f" for {listing(estimates.labels[flat])}" if len(estimates) > 1 else ""
    yield Finding(
        f"The standard error is zero{which}: the outcome does not vary within any arm, or the "
        "design fits it exactly. The interval was widened to allow for variation that was not "
        "seen; randomization_test gives an exact p-value.",
        ValidityWarning,
    )
