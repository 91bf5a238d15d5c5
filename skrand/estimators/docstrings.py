"""Descriptions of the arguments and results that mean the same in every estimator."""

import re
from typing import TypeVar

T = TypeVar("T")

_ENTRIES = {
    "model": """model : regressor, classifier or Pipeline, default=None
    Predicts the outcome from the covariates; None is ``GLM("gaussian")``. A classifier
    contributes its probabilities. A Pipeline receives X as it is; for any other model, text,
    dates and missing values are encoded first. With assisted means, ``"auto"`` joins a shrunk
    GLM and gradient boosting, or takes the GLM alone if an arm has under 200 units.
interaction : bool, default=True
    Whether each arm has its own model. If False, one model sees X and arm indicators.""",
    "cross_fit": """cross_fit : "auto", bool or int, default="auto"
    Whether each unit is predicted by models that did not see it. ``"auto"`` cross-fits all
    but GLMs and least-squares fits, on up to five folds. An integer is the number of folds.""",
    "n_repeats": """n_repeats : int, default=1
    How many random splits to average when cross-fitting, so that the result depends less on
    ``random_state``. The lists in ``models_`` then hold every split's folds.""",
    "missing": """missing : {"raise", "drop", "reweight", "dropout"}, default="raise"
    What a missing outcome gets. ``"drop"`` assumes that being missing is unrelated to the
    outcome. ``"reweight"`` assumes so only given the covariates and the arm, and needs X.
    ``"dropout"`` takes y's columns as visits in order, and assumes so given the earlier visits
    too; only DifferenceInMeans, ModelAssisted and ModelAssistedCV take it.""",
    "estimand": """variance : str, default="auto"
    As in ``ModelAssisted``.
{inference}
{random}""",
    "scale": """scale : str or callable, default="difference"
    ``"difference"``, ``"log"``, ``"logit"``, ``"ratio"``, ``"odds_ratio"``, ``"lift"``, or a
    function of (treated mean, control mean). Ratios and lift are inferred on the log or logit
    scale, then transformed.""",
    "control": """control : label, default=None
    The control arm. If None, the smallest number, or the label "control" or "placebo".""",
    "inference": """population : {"finite", "super"}, default="finite"
    Whether the target is the units in the experiment, or a population they were sampled from.
{control}
confidence_level : float, default=0.95
    The coverage of ``conf_int_``.""",
    "random": """random_state : int, Generator or RandomState, default=None
    Seeds the folds, the jackknife's groups, and any learner that has no seed of its own.
n_jobs : int, default=None
    Processes for folds and jackknife refits, as in scikit-learn.""",
    "average results": """result_ : Effects
    The estimates with their joint covariance. With several outcomes, each attribute below but
    ``arms_`` gains a first axis, in the order of ``outcome_names_``.
outcome_names_ : ndarray of shape (n_outcomes,)
    The names of y's columns.
effect_, std_error_, p_value_, df_ : float, or ndarray of shape (n_arms - 1,)
    Each arm against the control. The p-value is two-sided; ``df_`` is infinite where the
    quantile is normal.
conf_int_ : ndarray of shape (2,) or (n_arms - 1, 2)
    The lower and upper limits.
arms_ : ndarray of shape (n_arms,)
    The labels: the control, then the rest sorted.
arm_means_ : ndarray of shape (n_arms,)
    The estimated mean outcome, had every unit been in that arm.
arm_means_cov_ : ndarray of shape (n_arms, n_arms)
    Their covariance.
variance_reduction_ : float, or ndarray of shape (n_arms - 1,)
    The share of the difference in means' variance that was removed. It can be negative.
models_ : list
    The fitted clones: one for each arm, or one in all without interaction. When cross-fitted,
    each entry is a list over folds. An arm's model predicts from X as it was given to ``fit``.""",
    "coefficient results": """result_ : Effects
    The estimates with their joint covariance.
coef_ : ndarray of shape (n_parameters,)
    The solution.
coef_names_ : list of str
    A name for each parameter.
cov_ : ndarray of shape (n_parameters, n_parameters)
    The covariance of ``coef_`` over repeated assignments.
effect_, std_error_, p_value_, df_ : ndarray or float
    ``coef_``, or ``effect(coef_)`` where given, with its standard error, two-sided p-value
    against zero and degrees of freedom.
conf_int_ : ndarray of shape (n_effects, 2), or (2,) for a scalar effect
    The lower and upper limits.
arms_ : ndarray of shape (n_arms,)
    The labels: the control, then the rest sorted.""",
    "units": """X : array-like, data frame or sparse matrix of shape (n_units, n_features)
    Covariates measured before the assignment. Any other argument may name a column of a data
    frame, and that column is then no covariate.
y : array-like of shape (n_units,) or (n_units, n_outcomes), str or list of str
    Outcomes. The estimators of average effects take several.
{assignment}""",
    "assignment": """z : array-like of shape (n_units,), or str
    The arm that each unit was assigned to. Required.
{design}""",
    "design": """strata : array-like of shape (n_units,) or (n_units, n_columns), str or list of str
    Blocks or pairs within which units were randomized; several columns give their combinations.
clusters : array-like of shape (n_units,), or str
    Groups of units that were assigned together.""",
    "weights": """sample_weight : array-like of shape (n_units,), or str
    Sampling weights. The target is then the weighted average effect. They are not counts of
    rows.""",
    "columns": """**columns : array-like of shape (n_units,), or str
    What else the estimator's ``fit`` takes: ``sample_weight``, ``denominator``, ``received`` or
    ``event``.""",
}


def _filled(text: str) -> str:
    def entry(match: re.Match[str]) -> str:
        return "\n".join(match[1] + line for line in _filled(_ENTRIES[match[2]]).splitlines())

    return re.sub(r"^( *)\{([a-z_ ]+)\}$", entry, text, flags=re.MULTILINE)


def documented(target: T) -> T:
    """Replace each line ``{name}`` of a docstring with the shared entry of that name."""
    target.__doc__ = target.__doc__ and _filled(target.__doc__)
    return target
