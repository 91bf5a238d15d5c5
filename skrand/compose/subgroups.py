"""subgroup_effects."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skrand.analysis.estimand import Analysis
from skrand.analysis.path import analyse, check_entries, joint_of
from skrand.compose.pipeline import fit_transformers, last_step, read_for, used_columns
from skrand.data.batches import check_indexes, check_lengths
from skrand.data.checks import imbalance_findings, unbalanced
from skrand.data.experiment import Experiment
from skrand.data.naming import by_name, split_columns
from skrand.data.order import declared_order, reading_key
from skrand.data.roles import read_groups
from skrand.data.sources import collected
from skrand.design.design import Design
from skrand.estimators.base import recipe_of
from skrand.estimators.docstrings import documented
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.effects import Effects
from skrand.inference.estimates import Estimates
from skrand.inference.joining import Joint, join_subgroups, unavailable
from skrand.numerics import Array

_MOST_SUBGROUPS = 200


@documented
def subgroup_effects(
    estimator: Any,
    X: Any,
    y: Any,
    z: Any,
    *,
    by: Any,
    strata: Any = None,
    clusters: Any = None,
    **columns: Any,
) -> Effects:
    """Estimate the effect in each subgroup, with the subgroups' joint covariance.

    The estimator is fitted to each subgroup's rows, under the whole experiment's design. A
    pipeline's transformers are fitted once, to all rows. A subgroup with too few units gets NaN,
    and a warning that names it.

    Parameters
    ----------
    estimator : estimator
        Any of skrand's estimators, or an ``EffectPipeline`` that ends in one. It is cloned.
    {units}
    by : array-like of shape (n_units,) or (n_units, n_columns), str or list of str
        Each unit's subgroup, fixed before the assignment. It may be a covariate too.
    {columns}

    Returns
    -------
    effects : Effects
        The subgroups are sorted, or in an ordered categorical's order. ``equality_test()`` asks
        whether their effects differ, and ``corrected()`` allows for their number.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, subgroup_effects
    >>> from skrand.datasets import load_nsw
    >>> table = load_nsw(as_frame=True).frame
    >>> result = subgroup_effects(DifferenceInMeans(), table, "re78", "treat", by="nodegree")
    >>> result.effect.round(), round(result.equality_test().p_value, 2)
    (array([3192., 1154.]), 0.21)
    """
    estimator = clone(estimator)
    given = {"y": y, "z": z, "strata": strata, "clusters": clusters} | columns
    recipe = recipe_of(last_step(estimator))
    X = collected(X, "subgroup_effects", used_columns(estimator, recipe, given | {"by": by}))
    experiment = read_for(estimator, recipe, X, given).held("subgroup_effects")
    names, shown, members, findings = _subgroups(by_name(X, {"by": by})[1]["by"], experiment)
    check_entries(len(names) * len(experiment.outcome_names) * (len(experiment.arms) - 1))
    experiment = fit_transformers(estimator, experiment)
    findings += experiment.findings
    if recipe.uses_covariates and experiment.X is not None:
        findings += experiment.screen_table()
    # In a small subgroup, a covariate can match the treatment by chance.
    experiment = replace(experiment, screened=True, findings=())

    results: list[Analysis | ValueError] = []
    for index in members:
        try:
            results.append(analyse(recipe, experiment.subset(index)))
        except ValueError as error:
            results.append(error)
    estimates = _joined(results, names, experiment).noting(findings)
    estimates = replace(estimates, setting=estimates.setting._replace(subgroup_order=tuple(shown)))
    estimates.announce()
    return Effects(estimates)


def _subgroups(
    by: Any, experiment: Experiment
) -> tuple[list[str], list[str], list[Array], list[Finding]]:
    """Return the names, also in the order to show them, the rows, and signs of moved units."""
    design, (labels, codes) = experiment.design, read_groups(by, "by")
    check_lengths({"by": len(codes), "y": design.n_units})
    check_indexes({"X": experiment.X, "by": by})
    if len(labels) > min(_MOST_SUBGROUPS, design.n_units / 2):
        raise ValueError(
            f"by has {len(labels):,} distinct values in {design.n_units:,} rows. Cut it into a few "
            "groups, or use IndividualEffects for a smooth trend."
        )

    for outcome in experiment.afterwards():
        own, y = codes[~np.isnan(outcome)], outcome[~np.isnan(outcome)]
        level = np.empty(len(labels))
        level[own] = y
        if len(y) and np.ptp(y) and (y == level[own]).all():
            raise ValueError(
                "by is the outcome itself. Subgroups must be fixed before the assignment."
            )
    declared = [declared_order(x) for _, x in split_columns(by, "by") or [("", by)]]

    parts = [label if isinstance(label, tuple) else (label,) for label in labels]

    def key(j: int) -> list[tuple[float, str]]:
        places = (order.get(x, x) for order, x in zip(declared, parts[j]))
        return [(float(x), "") if isinstance(x, numbers.Real) else (np.inf, str(x)) for x in places]

    order = sorted(range(len(labels)), key=key)
    reading = sorted(order, key=lambda j: list(map(reading_key, parts[j], declared)))
    names, shown = ([", ".join(map(str, parts[j])) for j in each] for each in (order, reading))
    moved = unbalanced(design, codes[:, None] == np.array(order), np.arange(len(order)))
    findings = list(imbalance_findings([f"by={names[j]}" for j in moved]))
    return names, shown, [np.flatnonzero(codes == j) for j in order], findings


def _joined(
    results: list[Analysis | ValueError], names: list[str], experiment: Experiment
) -> Estimates:
    fitted = [x.estimates for x in results if isinstance(x, Analysis)]
    design = experiment.design
    if not fitted:
        raise ValueError(f"No subgroup could be estimated. In {names[0]!r}: {results[0]}")
    like, joint = fitted[0], Joint(None)
    parts = [
        x.estimates
        if isinstance(x, Analysis)
        else unavailable(like, Finding(f"No estimate. {x}", ValidityWarning))
        for x in results
    ]
    # Subgroups are independent unless they share a cluster, or the draws of a stratum.
    if not design.complete:
        blank = _without_influence(next(x for x in results if isinstance(x, Analysis)), design)
        each = [x if isinstance(x, Analysis) else blank for x in results]
        joint = joint_of(each, experiment, like.setting.population)
    title = f"{like.setting.title}, by subgroup"
    base = like.setting._replace(title=title, design=design.describe(), n_units=design.n_units)
    return join_subgroups(parts, names, joint, base)


def _without_influence(like: Analysis, design: Design) -> Analysis:
    size = len(like.estimates)
    effects = partial(np.zeros, (size, design.n_units))
    arms = partial(np.zeros, (size // (design.n_arms - 1) * design.n_arms, design.n_units))
    return replace(like, influence=effects, arms_influence=like.arms_influence and arms)
