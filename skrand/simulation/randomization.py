"""randomization_test."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skrand.compose.pipeline import last_step
from skrand.design.design import generator
from skrand.exceptions import ValidityWarning, warn
from skrand.inference.docstrings import documented
from skrand.inference.effects import Effects
from skrand.inference.estimator import batched_statistics, read
from skrand.inference.options import check_choice
from skrand.models.steps import seeded
from skrand.numerics import Array
from skrand.simulation.redraws import (
    Refitter,
    check_draws,
    chunk_sizes,
    recorded_warnings,
    run_chunks,
)

_ORIENT: dict[str, Any] = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
_TIE = 1e-7  # far above the solvers' error, far below any real difference


@dataclass(frozen=True)
class RandomizationTest:
    """The result of ``randomization_test``."""

    statistic: float
    p_value: float
    alternative: str
    exact: bool
    n_draws: int
    n_failed: int
    null_distribution: Array = field(repr=False)


@documented
def randomization_test(
    estimator: Any,
    X: Any,
    y: Any,
    z: Any,
    *,
    strata: Any = None,
    clusters: Any = None,
    n_draws: int = 1999,
    alternative: str = "two-sided",
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **columns: Any,
) -> RandomizationTest:
    """Test that the treatment changed no unit's outcome, by refitting over other assignments.

    The test is exact for that hypothesis. Its statistic is the effect over its standard error, so
    in large samples it also tests that the average effect is zero. Several effects share Wald's
    statistic.

    Parameters
    ----------
    estimator : estimator
        Any of skrand's estimators, or an ``EffectPipeline``.
    {units}
    n_draws : int, default=1999
        If the design allows no more assignments than this, all are enumerated. Otherwise this
        many are drawn, and the p-value is (1 + count) / (1 + n_draws).
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        The two-sided test compares absolute values.
    random_state : int, Generator or RandomState, default=None
        Seeds the assignments, and the estimator if it has no seed of its own.
    n_jobs : int, default=None
        Processes, as in scikit-learn. The results do not depend on it.
    progress : "auto" or bool, default="auto"
        ``"auto"`` shows a bar on long runs in a terminal or a notebook.
    {columns}

    Returns
    -------
    result : object
        ``statistic``, ``p_value``, ``alternative``, ``exact`` (whether enumerated), ``n_draws``,
        ``n_failed`` and ``null_distribution``. A failed refit is NaN there, and counts as at least
        as extreme as the observed statistic.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, randomization_test
    >>> y, z = [1, 2, 4, 7, 8, 12], [0, 0, 0, 1, 1, 1]
    >>> result = randomization_test(DifferenceInMeans(), None, y, z)
    >>> result.p_value, result.exact
    (0.1, True)
    """
    check_choice("alternative", alternative, _ORIENT)
    check_draws(n_draws, 1)
    given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
    experiment = read(last_step(estimator), X, given | columns)
    experiment.check_in_memory("randomization_test")
    design, rng, refit = experiment.design, generator(random_state), Refitter(experiment)
    # One seed for all fits makes the statistic a fixed function of the assignment.
    estimator = seeded(estimator, rng)
    fitted = refit(clone(estimator), experiment.y, design.arm)
    last = last_step(fitted)
    if len(last.result_) > 1:
        check_choice("alternative", alternative, ["two-sided"], " for several effects")
    observed = _statistic(last.result_)
    batch = batched_statistics(last, experiment) if last is fitted else None

    exact = design.n_assignments() <= n_draws
    total = int(design.n_assignments()) if exact else n_draws
    sizes = chunk_sizes(total, min(500, 2_000_000 // design.n_units))
    if exact:
        every = design.assignments()
        chunks: list[Any] = [np.array(list(itertools.islice(every, size))) for size in sizes]
    else:
        chunks = list(zip(rng.integers(2**62, size=len(sizes)), sizes))
    work = partial(_statistics, estimator, refit, batch)
    null = np.concatenate(run_chunks(work, chunks, sizes, n_jobs, progress))

    orient, n_failed = _ORIENT[alternative], int(np.isnan(null).sum())
    slack = _TIE * max(abs(observed), 1) if np.isfinite(observed) else 0
    count = total - int((orient(null) < orient(observed) - slack).sum())
    if n_failed:
        warn(
            f"{n_failed:,} of {total:,} refits failed and count as extreme, so the p-value is "
            'larger than it need be. A simpler model or scale="difference" fails less often.',
            ValidityWarning,
        )
    p_value = count / total if exact else (1 + count) / (1 + total)
    return RandomizationTest(observed, p_value, alternative, exact, total, n_failed, null)


def _statistic(result: Effects) -> float:
    """Return the studentised statistic for no effect; Wald's if there are several effects."""
    if len(result) == 1:
        return float(result.studentised[0])
    return result.wald(result.value - result.null).statistic


def _statistics(
    estimator: Any, refit: Refitter, batch: Callable[[Array], Array] | None, chunk: Any
) -> Array:
    """Return the statistic for some assignments, or for a seed and a number of them."""
    if isinstance(chunk, tuple):
        chunk = refit.experiment.design.redraw(generator(chunk[0]), chunk[1])
    statistics = np.full(len(chunk), np.nan) if batch is None else batch(chunk)
    estimator = clone(estimator)
    with recorded_warnings():
        for draw in np.flatnonzero(np.isnan(statistics)):
            try:
                statistics[draw] = _statistic(
                    refit(estimator, refit.experiment.y, chunk[draw]).result_
                )
            except Exception:  # a learner may raise anything; the draw stays NaN
                continue
    return statistics
