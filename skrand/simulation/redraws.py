"""Refit estimators over many assignments, in parallel and with a progress bar."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from sklearn.base import clone

from skrand.analysis.path import Recipe, analyse
from skrand.compose.pipeline import EffectPipeline, fit_transformers, last_step
from skrand.data.experiment import Experiment
from skrand.data.labelled import by_label
from skrand.design.design import Design
from skrand.estimators.base import recipe_of
from skrand.exceptions import listing
from skrand.inference.effects import estimates_of
from skrand.inference.estimates import Estimates
from skrand.inference.options import check_choice
from skrand.models.adapters import Model
from skrand.numerics import Array
from skrand.numerics.parallel import on_workers
from skrand.numerics.progress import bar

_DESIGN = "strata", "clusters"

A = TypeVar("A")
T = TypeVar("T")


def named_estimators(estimators: Model) -> dict[str, Model]:
    """Read one estimator, a list of them, or a dictionary from names to them."""
    estimators = by_label(estimators)
    if not isinstance(estimators, Mapping):
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        names = [type(last_step(estimator)).__name__ for estimator in listed]
        numbered = (
            f"{name} {j + 1}" if names.count(name) > 1 else name for j, name in enumerate(names)
        )
        estimators = dict(zip(numbered, listed))
    if not estimators:
        raise ValueError('There are no estimators. Pass some, such as {"linear": ModelAssisted()}.')
    for estimator in estimators.values():
        last_step(estimator)
    return {str(name): estimator for name, estimator in estimators.items()}


def shared_control(estimators: Mapping[str, Model]) -> object:
    """Return the one control that the estimators name, if they name any."""
    controls = {last_step(estimator).control for estimator in estimators.values()} - {None}
    if len(controls) > 1:
        raise ValueError(f"The estimators name different controls: {listing(controls)}. Use one.")
    return controls.pop() if controls else None


def check_draws(n_draws: object, least: int) -> None:
    if not (isinstance(n_draws, int | np.integer) and n_draws >= least):
        raise ValueError(f"n_draws must be an integer of at least {least}; got {n_draws!r}.")


def reassigned(
    experiment: Experiment, arm: Array, y: Array, columns: dict[str, Array]
) -> Experiment:
    """Return the same units, already read and checked, under another assignment."""
    design, mass = experiment.design, columns.get("sample_weight")
    mass = mass if mass is not None and np.ptp(mass) else None
    design = Design.of(arm, design.n_arms, design.stratum, design.cluster, mass)
    return replace(experiment, y=y, design=design, columns=columns, findings=(), named=())


def has_own_fit(estimator: Model) -> bool:
    """Tell whether a user's subclass replaces ``fit``, which must then be called as it is."""
    return not type(estimator).fit.__module__.startswith("skrand.")


def refit(estimator: Model, recipe: Recipe, experiment: Experiment) -> tuple[Estimates, Experiment]:
    """Return the estimates, and the experiment that the last step saw. The estimator is kept."""
    if has_own_fit(estimator):
        design, roles = experiment.design, recipe_of(last_step(estimator)).estimand.roles
        given = {role: experiment.columns.get(role) for role in (*roles, "sample_weight")}
        # A test that needs no such column, as of compliers, takes the arm in its place.
        given |= {role: design.arm > 0 for role in roles if role not in recipe.estimand.roles}
        given |= {"strata": design.stratum, "clusters": design.cluster}
        given = {role: x for role, x in given.items() if x is not None or role in _DESIGN}
        z = experiment.labels()[design.arm]
        fit = clone(estimator).fit(experiment.X, np.transpose(experiment.y), z, **given)
        return estimates_of(fit.result_), experiment
    if isinstance(estimator, EffectPipeline):
        experiment = fit_transformers(clone(estimator), experiment)
    return analyse(recipe, experiment).estimates, experiment


def run_chunks(
    function: Callable[[A], T],
    chunks: Sequence[A],
    sizes: Sequence[int],
    n_jobs: int | None,
    progress: bool | str,
) -> list[T]:
    """Apply ``function`` to each chunk of draws, and return the results in order."""
    check_choice("progress", progress, ("auto", True, False))
    results = []
    with bar(sum(sizes), "draw", progress) as shown:
        for result, size in zip(on_workers(function, chunks, n_jobs), sizes):
            results.append(result)
            shown.update(size)
    return results


def chunk_sizes(n_draws: int, largest: int, least: int = 1) -> list[int]:
    """Cut the draws in a way that does not depend on the number of workers."""
    size = min(max(n_draws // 50, least), max(largest, 1))
    return [min(size, n_draws - start) for start in range(0, n_draws, size)]
