"""simulate."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from skrand.analysis.estimand import Potential
from skrand.compose.pipeline import EffectPipeline, last_step
from skrand.data.experiment import Experiment
from skrand.design.design import Seed, generator
from skrand.estimators.base import check_roles, recipe_of
from skrand.estimators.docstrings import documented
from skrand.inference.table import Row, Table, columns_of, from_rows
from skrand.models.adapters import Model
from skrand.models.steps import with_seeds
from skrand.numerics import Array
from skrand.numerics.parallel import recorded_warnings
from skrand.simulation.potential import read_potential
from skrand.simulation.redraws import (
    check_draws,
    chunk_sizes,
    named_estimators,
    reassigned,
    refit,
    run_chunks,
    shared_control,
)

_COLUMNS = "effect", "std_error", "lower", "upper", "p_value", "truth"


class Simulation(Table):
    """The table that ``simulate`` returns. ``draws`` is a table with a row for every fit."""

    draws: Table


class _Draw(NamedTuple):
    values: Array | None  # (effects, columns)
    labels: list[str]
    warning: str
    error: str


@documented
def simulate(
    estimators: Any,
    X: Any,
    outcomes: Any,
    z: Any,
    *,
    strata: Any = None,
    clusters: Any = None,
    n_draws: int = 1000,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **columns: Any,
) -> Simulation:
    """Measure estimators over re-drawn assignments of a population whose outcomes are all known.

    Parameters
    ----------
    estimators : estimator, list of estimators, or dict of name to estimator
        Each sees the same assignments.
    X : array-like, data frame or sparse matrix of shape (n_units, n_features)
        Covariates, or None.
    outcomes : array-like of shape (n_units, n_arms) or (n_units,), str or list of str
        Each unit's outcome in each arm: the control first, then the other labels sorted. One
        vector means no effect.
    {assignment}
    n_draws : int, default=1000
        How many assignments to draw. Each keeps the sizes of z's arms in every stratum.
    random_state : int, Generator or RandomState, default=None
        Seeds the assignments, and any estimator that has no seed of its own.
    n_jobs : int, default=None
        Processes, as in scikit-learn. The results do not depend on it.
    progress : "auto" or bool, default="auto"
        ``"auto"`` shows a bar on long runs in a terminal or a notebook.
    **columns : array-like of shape (n_units, n_arms) or (n_units,), str or list of str
        ``denominator``, ``received``, ``event`` or ``sample_weight``: a column for each arm, as
        ``outcomes`` has, or one for all. Each estimator gets those that it takes.

    Returns
    -------
    table : Table
        For each estimator and effect: ``truth``, ``bias``, ``sd``, ``rmse``, ``mean_std_error``,
        ``coverage``, mean ``width`` and ``power``, each with a Monte Carlo error in
        ``<name>_mcse``, and counts of ``failed`` and ``warned`` fits. The figures leave out the
        failed fits. ``table.draws`` has a row for every fit.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, ModelAssisted, simulate
    >>> from skrand.datasets import load_epilepsy
    >>> X, y, z = load_epilepsy(return_X_y_z=True)
    >>> estimators = {"plain": DifferenceInMeans(), "linear": ModelAssisted()}
    >>> table = simulate(estimators, X, y, z, n_draws=200, random_state=0)
    >>> bool(table["rmse"][1] < table["rmse"][0])
    True
    """
    named = named_estimators(estimators)
    check_draws(n_draws, 2)
    columns = {role: data for role, data in columns.items() if data is not None}
    roles = {name: recipe_of(last_step(each)).estimand.roles for name, each in named.items()}
    unused = columns.keys() - {role for own in roles.values() for role in own}
    for name, own in roles.items():
        check_roles(name, own, {role: columns[role] for role in columns.keys() & {*own, *unused}})
    design = {"z": z, "strata": strata, "clusters": clusters}
    ordinal = [recipe_of(last_step(x)).estimand.reads_order for x in named.values()]
    potential = read_potential(X, {"y": outcomes} | columns, design, shared_control(named), ordinal)

    seeds = generator(random_state).integers(2**62, size=n_draws)
    sizes = chunk_sizes(n_draws, 50)
    work = partial(_run, list(named.values()), potential)
    chunks = run_chunks(work, np.split(seeds, np.cumsum(sizes)[:-1]), sizes, n_jobs, progress)
    by_estimator = zip(*(draw for chunk in chunks for draw in chunk))
    return _tabulate(named, list(by_estimator), potential.experiment, n_draws)


def _run(estimators: list[Model], potential: Potential, seeds: Array) -> list[list[_Draw]]:
    results, truths = list[list[_Draw]](), dict[int, Array]()
    for seed in seeds:
        rng = generator(seed)
        arm = potential.experiment.design.redraw(rng, 1)[0]
        inner_seed, own = int(rng.integers(2**31 - 1)), (arm, np.arange(len(arm)))
        columns = {role: values[own] for role, values in potential.columns.items()}
        experiment = reassigned(potential.experiment, arm, potential.y[own], columns)
        results.append([])
        for j, estimator in enumerate(estimators):
            draw = _fit(
                with_seeds(estimator, repeat(inner_seed)), experiment, potential, truths.get(j)
            )
            results[-1].append(draw)
            # A pipeline's steps make new covariates in each draw, and so may move the target.
            if draw.values is not None and not isinstance(estimator, EffectPipeline):
                truths[j] = draw.values[:, -1]
    return results


def _fit(
    estimator: Model, experiment: Experiment, potential: Potential, truth: Array | None
) -> _Draw:
    with recorded_warnings() as caught:
        try:
            recipe = recipe_of(last_step(estimator))
            result, experiment = refit(estimator, recipe, experiment)
            if truth is None:
                truth = recipe.estimand.truth(replace(potential, experiment=experiment))
            if not np.isfinite(truth).all():
                raise ValueError("The columns define no finite truth, as when nobody complies.")
        except Exception as error:  # a learner may raise anything
            return _Draw(None, [], "", f"{type(error).__name__}: {error}")
    kinds = [x.category for x in caught]
    kinds += [x.category for x in result.setting.findings if x.category]
    values = np.column_stack(
        [result.effect, result.std_error, result.conf_int, result.p_value, truth]
    )
    return _Draw(values, result.labels.tolist(), kinds[0].__name__ if kinds else "", "")


def _tabulate(
    named: dict[str, Model], results: list[tuple[_Draw, ...]], experiment: Experiment, n_draws: int
) -> Simulation:
    rows, draws, notes = list[Row](), list[Row](), []
    for (name, estimator), fits in zip(named.items(), results):
        good = [fit for fit in fits if fit.values is not None]
        errors = [fit.error for fit in fits if fit.error]
        if len(good) < 2:
            raise ValueError(f"{name} failed on {len(errors)} of {n_draws} draws. {errors[0]}")
        counts = {"failed": len(errors), "warned": sum(bool(fit.warning) for fit in good)}
        values = np.array([fit.values for fit in good])
        alpha = 1 - last_step(estimator).confidence_level
        for j, label in enumerate(good[0].labels):
            row: Row = {"estimator": name, "term": label}
            rows.append(row | _performance(values[:, j].T, alpha) | counts)
            for number, fit in enumerate(fits):
                entries = [None] * len(_COLUMNS) if fit.values is None else fit.values[j].tolist()
                cells = dict(zip(_COLUMNS, entries)) | {"problem": fit.error or fit.warning}
                draws.append(row | {"draw": number} | cells)
        if errors:
            notes.append(f"{name}: the figures leave out {len(errors):,} failed fits. {errors[0]}")
        if counts["warned"]:
            kinds = Counter(fit.warning for fit in good if fit.warning)
            notes.append(
                f"{name} warned: {', '.join(f'{n:,} {kind}' for kind, n in kinds.items())}."
            )
    if len({row["term"] for row in rows}) == 1:
        rows = [{key: value for key, value in row.items() if key != "term"} for row in rows]
    notes[:0] = [f"Design: {experiment.design.describe()}.", "Monte Carlo errors are in brackets."]
    table = Simulation(columns_of(rows), f"Simulation over {n_draws:,} assignments", notes)
    table.draws = from_rows(draws, "Every fit of the simulation")
    return table


def _performance(columns: Array, alpha: float) -> dict[str, float]:
    effect, std_error, lower, upper, p_value, truth = columns
    errors, slack = effect - truth, 1e-12 * np.abs(truth)

    def mean(name: str, values: Array) -> dict[str, float]:
        return {name: values.mean(), f"{name}_mcse": values.std(ddof=1) / np.sqrt(len(values))}

    def root_mean(name: str, squares: Array) -> dict[str, float]:
        value, error = mean(name, squares).values()
        return {
            name: np.sqrt(value),
            f"{name}_mcse": error / (2 * np.sqrt(value)) if value else 0.0,
        }

    n = len(errors)
    return (
        {"truth": truth.mean()}
        | mean("bias", errors)
        | root_mean("sd", (errors - errors.mean()) ** 2 * n / (n - 1))
        | root_mean("rmse", errors**2)
        | mean("mean_std_error", std_error)
        | mean("coverage", (lower <= truth + slack) & (truth - slack <= upper))
        | mean("width", upper - lower)
        | mean("power", p_value < alpha)
    )
