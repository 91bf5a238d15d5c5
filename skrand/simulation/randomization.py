"""randomization_test."""

import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skrand.compose.pipeline import EffectPipeline, last_step, read_for, used_columns
from skrand.data.experiment import Experiment
from skrand.data.sources import collected
from skrand.design.design import Design, Seed, generator
from skrand.estimators.base import recipe_of
from skrand.estimators.docstrings import documented
from skrand.exceptions import ValidityWarning, listing, warn
from skrand.inference.intervals import check_level
from skrand.inference.options import check_choice
from skrand.models.plans import ModelPlan
from skrand.models.steps import seeded
from skrand.numerics import Array, Factor
from skrand.simulation.batch import LinearBatch
from skrand.simulation.inversion import ORIENT, as_extreme, exact_limits, searched_limits
from skrand.simulation.redraws import check_draws, has_own_fit, refit
from skrand.simulation.statistics import Redraws, batch_for, plan_chunks, statistics_of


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
    _dose: Array | None = field(default=None, repr=False, compare=False)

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
        experiment, alpha = redraws.experiment, 1 - confidence_level
        y = experiment.y
        dose = _checked_dose(self._dose, experiment, "confidence_interval")
        if y.ndim > 1 or np.ndim(self.statistic):
            raise ValueError("confidence_interval is not supported for several outcomes. Test one.")
        # An effect is kept if more assignments than this are as extreme.
        needed = (alpha * self.n_draws if self.exact else alpha * (1 + self.n_draws) - 1) + 1e-9
        if isinstance(redraws.batch, LinearBatch):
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
    treated: Hashable = None,
    n_draws: int = 1999,
    alternative: str = "two-sided",
    random_state: Seed = None,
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
    # One seed for all fits makes the statistic a fixed function of the assignment.
    rng = generator(random_state)
    last_step(estimator)
    estimator = seeded(estimator, rng)
    recipe = recipe_of(last_step(estimator))
    X = collected(X, "randomization_test", used_columns(estimator, recipe, given | columns))
    experiment = read_for(estimator, recipe, X, given | columns).held("randomization_test")
    experiment = experiment if treated is None else _two_arms(experiment, treated)
    tested, dose = recipe.estimand.sharp_null(experiment)
    recipe = recipe._replace(estimand=tested)
    untreated = np.asarray(experiment.y)
    if null:
        untreated = untreated - null * _checked_dose(dose, experiment, "null=")
    result = refit(estimator, recipe, replace(experiment, y=untreated))[0]
    result.announce()
    observed = statistics_of(result)
    if len(observed) < len(result):
        check_choice("alternative", alternative, ["two-sided"], " for several effects")
    plain = not (isinstance(estimator, EffectPipeline) or has_own_fit(estimator))
    batch = batch_for(recipe, experiment, result.setting.method) if plain else None
    if batch is not None and isinstance(recipe.plan, ModelPlan):  # the few full fits must match it
        recipe = recipe._replace(plan=replace(recipe.plan, may_shrink=False))
    chunks, sizes, exact = plan_chunks(experiment.design, n_draws, rng)
    redraws = Redraws(estimator, recipe, experiment, batch, chunks, sizes, n_jobs, progress)
    others = redraws.statistics(untreated)
    observed = observed if batch is None else redraws.observed(untreated)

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
    rest = alternative, exact, total, n_failed
    if len(observed) > 1:
        return RandomizationTest(observed, p, *rest, others, null, redraws, dose)
    return RandomizationTest(observed.item(), p.item(), *rest, others[:, 0], null, redraws, dose)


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
    arms = [experiment.arms[0], experiment.arms[code]]
    return replace(
        replace(experiment, arms=arms, design=two).subset(index), whole=None, places=None
    )


def _checked_dose(dose: Array | None, experiment: Experiment, feature: str) -> Array:
    """Return what a constant effect multiplies, where such an effect has a meaning."""
    if dose is None:
        raise ValueError(
            f"{feature} is not supported here: a constant effect needs a mean, a ratio of means, a "
            'quantile or a complier effect, on scale="difference".'
        )
    if len(experiment.arms) > 2:
        raise ValueError(f"{feature} needs two arms. Pick one against the control with treated=.")
    return dose
