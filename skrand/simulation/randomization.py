"""randomization_test."""

import math
import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skrand.average.base import AverageEffect
from skrand.compose.pipeline import last_step
from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.design.design import Design, generator
from skrand.exceptions import ValidityWarning, warn
from skrand.inference.docstrings import documented
from skrand.inference.estimator import batched_statistics, read
from skrand.inference.intervals import check_level
from skrand.inference.options import check_choice
from skrand.models.adapters import Model
from skrand.models.steps import seeded
from skrand.numerics import Array, Factor
from skrand.simulation.inversion import ORIENT, as_extreme, exact_limits, searched_limits
from skrand.simulation.redraws import Refitter, check_draws
from skrand.simulation.statistics import Redraws, plan_chunks, statistics_of


@dataclass(frozen=True)
class RandomizationTest:
    """The result of ``randomization_test``."""

    statistic: Factor
    p_value: Factor
    alternative: str
    exact: bool
    n_draws: int
    n_failed: int
    null_distribution: Array = field(repr=False)
    null: float = 0.0
    _redraws: Redraws | None = field(default=None, repr=False, compare=False)

    def confidence_interval(self, confidence_level: float = 0.95) -> Array:
        """Return the constant effects that the test, on the same assignments, does not reject.

        For unadjusted and linear estimates the limits are exact, and cost about one more test. Any
        other estimator is tested some 30 times, to find them within 0.1% of a standard error.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        limits : ndarray of shape (2,)
            The least and the greatest such effect. A one-sided test leaves one infinite.
        """
        check_level(confidence_level)
        redraws = self._redraws
        assert redraws is not None
        experiment, alpha = redraws.refit.experiment, 1 - confidence_level
        y = experiment.y
        dose = _dose(redraws.estimator, experiment, "confidence_interval")
        if y.ndim > 1:
            raise ValueError("confidence_interval is not supported for several outcomes. Test one.")
        # An effect is kept if more assignments than this are as extreme.
        needed = (alpha * self.n_draws if self.exact else alpha * (1 + self.n_draws) - 1) + 1e-9
        if redraws.batch is not None:
            limits = exact_limits(*redraws.moments(y, dose), self.alternative, needed)
        else:

            def accepts(effect: float) -> bool:
                untreated = y - effect * dose
                null = redraws.statistics(untreated)
                observed = redraws.observed(untreated)
                return bool(as_extreme(null, observed, self.alternative).sum() > needed)

            limits = searched_limits(accepts, *redraws.estimate(y, dose))
        if np.isinf(limits).all():
            warn(
                f"The interval is infinite: these {self.n_draws:,} assignments cannot reject "
                f"effects of any size at the {100 * alpha:g}% level. Lower confidence_level, or "
                "raise n_draws if the design has more assignments.",
                ValidityWarning,
            )
        return limits


@documented
def randomization_test(
    estimator: Any,
    X: Any,
    y: Any,
    z: Any,
    *,
    strata: Any = None,
    clusters: Any = None,
    null: float = 0.0,
    treated: Any = None,
    n_draws: int = 1999,
    alternative: str = "two-sided",
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **columns: Any,
) -> RandomizationTest:
    """Test that the treatment changed every unit's outcome by ``null``, over other assignments.

    The test is exact for that hypothesis. Its statistic is the effect over its standard error, so
    in large samples it also tests the average effect. Several arms share Wald's statistic. Several
    outcomes get a statistic each, and Westfall and Young's step-down adjusted p-values.

    Parameters
    ----------
    estimator : estimator
        Any of skrand's estimators, or an ``EffectPipeline``.
    {units}
    null : float, default=0
        A constant effect, on the difference scale. Zero is no effect, on any scale.
    treated : label, default=None
        One of several arms, to be tested against the control on the rows of those two.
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
        as extreme as the observed statistic. ``confidence_interval()`` inverts the test.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, randomization_test
    >>> y, z = [1, 2, 4, 7, 8, 12], [0, 0, 0, 1, 1, 1]
    >>> result = randomization_test(DifferenceInMeans(), None, y, z)
    >>> result.p_value, result.exact
    (0.1, True)
    """
    check_choice("alternative", alternative, ORIENT)
    check_draws(n_draws, 1)
    if not (isinstance(null, numbers.Real) and math.isfinite(null)):
        raise ValueError(f"null must be a finite number; got {null!r}.")
    given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
    experiment = read(last_step(estimator), X, given | columns, "randomization_test")
    experiment = experiment if treated is None else _two_arms(experiment, treated)
    rng = generator(random_state)
    refit = Refitter(experiment)
    untreated = np.asarray(experiment.y)
    if null:
        untreated = untreated - null * _dose(estimator, experiment, "null=")
    # One seed for all fits makes the statistic a fixed function of the assignment.
    estimator = seeded(estimator, rng)
    fitted = refit(clone(estimator), untreated, experiment.design.arm)
    observed, last = statistics_of(fitted.result_), last_step(fitted)
    if len(observed) < len(last.result_):
        check_choice("alternative", alternative, ["two-sided"], " for several effects")
    batch = batched_statistics(last, experiment) if last is fitted else None
    chunks, sizes, exact = plan_chunks(experiment.design, n_draws, rng)
    redraws = Redraws(estimator, refit, batch, chunks, sizes, n_jobs, progress)
    others = redraws.statistics(untreated)

    total = len(others)
    n_failed = int(np.isnan(others).any(axis=1).sum())
    if n_failed:
        warn(
            f"{n_failed:,} of {total:,} refits failed and count as extreme, so the p-value is "
            'larger than it need be. A simpler model or scale="difference" fails less often.',
            ValidityWarning,
        )
    counts = _step_down(others, observed, alternative)
    p = counts / total if exact else (1 + counts) / (1 + total)
    if len(observed) > 1:
        return RandomizationTest(
            observed, p, alternative, exact, total, n_failed, others, null, redraws
        )
    return RandomizationTest(
        observed.item(), p.item(), alternative, exact, total, n_failed, others[:, 0], null, redraws
    )


def _step_down(others: Array, observed: Array, alternative: str) -> Array:
    """Count the assignments whose largest statistic among the lesser outcomes is as extreme."""
    orient, counts = ORIENT[alternative], np.empty(len(observed))
    order = np.argsort(orient(observed), kind="stable")
    largest = np.maximum.accumulate(orient(others[:, order]), axis=1)
    found = as_extreme(largest, orient(observed[order]), "greater").sum(axis=0)
    counts[order] = np.maximum.accumulate(found[::-1])[::-1]
    return counts


def _two_arms(experiment: Experiment, treated: object) -> Experiment:
    if treated not in experiment.arms[1:]:
        raise ValueError(
            f"treated={treated!r} is not among the arms other than the control: "
            f"{listing(experiment.arms[1:])}."
        )
    code, design = experiment.arms.index(treated), experiment.design
    index = np.flatnonzero((design.arm == 0) | (design.arm == code))
    two = Design.of(
        (design.arm == code).view(np.int8), 2, design.stratum, design.cluster, design.mass
    )
    return replace(experiment, arms=[experiment.arms[0], experiment.arms[code]], design=two).subset(
        index
    )


def _dose(estimator: Model, experiment: Experiment, feature: str) -> Array:
    """Return what a constant effect multiplies, where such an effect has a meaning."""
    last, columns = last_step(estimator), experiment.columns
    shifts = (
        isinstance(last, AverageEffect) and last.scale == "difference" and "event" not in columns
    )
    if not shifts:
        raise ValueError(
            f"{feature} is not supported here: it needs an average or a complier effect, on "
            'scale="difference".'
        )
    if len(experiment.arms) > 2:
        raise ValueError(f"{feature} needs two arms. Pick one against the control with treated=.")
    return columns.get("received", experiment.design.arm * columns.get("denominator", 1.0))
