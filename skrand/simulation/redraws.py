"""Refit estimators over many assignments, in parallel and with a progress bar."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from sklearn.base import clone

from skrand.compose.pipeline import EffectPipeline, fit_transformers, last_step
from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.inference.options import check_choice
from skrand.models.adapters import Model
from skrand.numerics import Array
from skrand.numerics.parallel import on_workers
from skrand.numerics.progress import bar

A = TypeVar("A")
T = TypeVar("T")


def named_estimators(estimators: Model) -> dict[str, Model]:
    """Read one estimator, a list of them, or a dictionary from names to them."""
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


def fitted_steps(estimator: Model, experiment: Experiment) -> Experiment:
    """Return the experiment that an estimator's last step sees, and leave the estimator alone."""
    piped = isinstance(estimator, EffectPipeline)
    return fit_transformers(clone(estimator), experiment) if piped else experiment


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
