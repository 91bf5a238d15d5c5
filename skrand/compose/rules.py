"""policy_value, and the input that it shares with targeting_effects."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skrand.analysis.means import assisted_means
from skrand.analysis.path import Recipe, analyse
from skrand.analysis.weighted import weighted_means
from skrand.compose.pipeline import fit_transformers, last_step, read_for
from skrand.data.batches import check_indexes, check_lengths
from skrand.data.covariates import header
from skrand.data.experiment import Experiment
from skrand.data.naming import by_name
from skrand.data.sources import collected
from skrand.data.vectors import read_labels
from skrand.estimands.mean import Mean
from skrand.estimands.policy import Policy
from skrand.estimators.assisted import DifferenceInMeans, ModelAssisted
from skrand.estimators.base import recipe_of
from skrand.estimators.docstrings import documented
from skrand.exceptions import listing
from skrand.inference.effects import Effects
from skrand.models.adapters import Model
from skrand.models.steps import seeded
from skrand.numerics import Array, Matrix


class GainInput(NamedTuple):
    """The checked input of an analysis that weighs the units' outcomes."""

    table: Matrix
    estimator: Model  # a clone
    recipe: Recipe
    experiment: Experiment

    @classmethod
    def read(
        cls,
        name: str,
        estimator: Model,
        X: Any,
        given: dict[str, Any],
        rng: np.random.Generator | None = None,
        control: Hashable = None,
    ) -> GainInput:
        if estimator is None:
            estimator = (DifferenceInMeans if X is None else ModelAssisted)()
        last_step(estimator)
        estimator = clone(estimator) if rng is None else seeded(estimator, rng)
        last = last_step(estimator)
        if control is not None and last.control not in (None, control):
            raise ValueError("The ranking and the estimator name different controls. Use one.")
        last.control = last.control if control is None else control
        recipe, table = recipe_of(last), collected(X, name)
        if recipe.estimand != Mean() or recipe.average is not assisted_means:
            raise ValueError(
                f"{name} needs an estimator of a difference in means, such as ModelAssisted() on "
                'scale="difference", since gains add up only on that scale.'
            )
        recipe = recipe._replace(average=weighted_means)
        recipe.check()
        return cls(table, estimator, recipe, read_for(estimator, recipe, table, given).held(name))


def per_unit(
    table: Matrix, given: dict[str, Any], name: str, data: Any, experiment: Experiment
) -> Any:
    """Look up a column by name. It stays a covariate, as it is fixed before the assignment."""
    if isinstance(data, str):
        return by_name(table, {name: data})[1][name]
    if hasattr(data, "__len__") and not hasattr(data, "fit"):
        check_lengths({name: len(data), "z": experiment.design.n_units})
        check_indexes({"X": table, **given, name: data})
    return data


@documented
def policy_value(
    rule: Any,
    X: Any,
    y: Any,
    z: Any,
    *,
    baseline: Any = None,
    estimator: Model = None,
    strata: Any = None,
    clusters: Any = None,
    sample_weight: Any = None,
) -> Effects:
    """Estimate the mean outcome if each unit got the arm that a rule names, less a baseline's.

    Fix both without these outcomes: a rule that was fitted to them looks better than it is.

    Parameters
    ----------
    rule : label, array-like of shape (n_units,), or str
        One of z's labels for all units, a label for each, or the name of a column of labels.
    {units}
    baseline : label, array-like of shape (n_units,), or str, default=None
        What the rule is compared with, in the same forms. If None, the control for all.
    estimator : estimator, default=None
        Sets the adjustment and the inference. If None, ``ModelAssisted()``, or
        ``DifferenceInMeans()`` without X. Its ``random_state`` seeds any folds.
    {weights}

    Returns
    -------
    effects : Effects

    Examples
    --------
    >>> from skrand import policy_value
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True)
    >>> policy_value(X[:, 1] >= 10, X, y, z).conf_int.round()
    array([[ 338., 2846.]])
    """
    given = {"y": y, "z": z, "strata": strata, "clusters": clusters, "sample_weight": sample_weight}
    table, steps, recipe, experiment = GainInput.read("policy_value", estimator, X, given)
    baseline = experiment.arms[0] if baseline is None else baseline
    codes = [
        _arms(table, given, *each, experiment) for each in (("rule", rule), ("baseline", baseline))
    ]
    findings = experiment.screen(np.transpose(codes) * 1.0, ["rule", "baseline"])
    experiment = replace(experiment, findings=(*experiment.findings, *findings))
    recipe = recipe._replace(estimand=Policy(codes[0], codes[1], len(experiment.arms)))
    estimates = analyse(recipe, fit_transformers(steps, experiment)).estimates
    estimates.announce()
    return Effects(estimates)


def _arms(
    table: Matrix, given: dict[str, Any], name: str, rule: Any, experiment: Experiment
) -> Array:
    """Return the code of the arm that a rule names for each unit."""
    arms = experiment.arms
    named = isinstance(rule, str) and rule not in arms and rule in (header(table) or ())
    labels, codes = [rule], np.zeros(experiment.design.n_units, dtype=np.intp)
    if named or (hasattr(rule, "__len__") and not isinstance(rule, str)):
        labels, codes = read_labels(
            per_unit(table, given, name, rule, experiment), name
        ).factorize()
    if unknown := [label for label in labels if label not in arms]:
        raise ValueError(
            f"{name} holds {listing(unknown)}, which names no arm; the arms are {listing(arms)}."
        )
    return np.array([arms.index(label) for label in labels])[codes]
