"""solve_power."""

import math
import numbers
import textwrap
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from skrand.compose.pipeline import last_step
from skrand.data.arms import ANY_CONTROL, order_arms
from skrand.data.batches import check_lengths
from skrand.data.checks import check_leaks, checkable
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.data.labelled import by_label
from skrand.data.naming import by_name
from skrand.data.reading import check_rows, read_draws
from skrand.data.roles import read_outcomes
from skrand.data.sources import collected
from skrand.design.design import Design
from skrand.estimands.mean import Mean
from skrand.estimators.assisted import DifferenceInMeans, ModelAssisted
from skrand.estimators.base import recipe_of
from skrand.estimators.docstrings import documented
from skrand.exceptions import ValidityWarning, warn
from skrand.numerics import Array
from skrand.planning.curve import FEW_DRAWS, PowerCurve
from skrand.planning.margins import NO_MARGIN, Margin
from skrand.planning.noise import Adjusted, Outcome, linear_residuals, past_outcome
from skrand.planning.replicates import Resampler
from skrand.planning.shares import read_shares


@dataclass(frozen=True, repr=False)
class PowerPlan:
    """The result of ``solve_power``."""

    effect: float
    n_units: int
    power: float
    std_error: float
    n_clusters: int | None
    units_saved: int | None  # against no adjustment, at the same power
    curve: PowerCurve = field(compare=False)

    def __repr__(self) -> str:
        curve = self.curve
        clusters = "" if self.n_clusters is None else f" in {self.n_clusters:,} clusters"
        arms = f", for each of {len(curve.shares) - 1} arms against the control" * (
            len(curve.shares) > 2
        )
        words = curve.scale.axis.words
        aim = f"detect a {words} of {self.effect:.4g} at the {100 * curve.alpha:g}% level"
        if curve.margin != NO_MARGIN:
            aim = (
                f"show, by the {100 * (1 - curve.alpha):g}% interval, that the {words} is "
                f"{curve.claim}, if it is {self.effect:.4g}"
            )
        text = f"{self.n_units:,} units{clusters} give {self.power:.1%} power to {aim}{arms}."
        text = textwrap.fill(text, 100)
        if self.units_saved is None:
            return text
        verb = "saves" if self.units_saved >= 0 else "costs"
        return f"{text}\nAdjustment {verb} {abs(self.units_saved):,} units."


@documented
def solve_power(
    estimator: Any = None,
    X: Any = None,
    y: Any = None,
    *,
    effect: float | None = None,
    n_units: int | None = None,
    power: float | None = None,
    shares: Any = None,
    strata: Any = None,
    clusters: Any = None,
    sd: float | None = None,
    rate: float | None = None,
    confidence_level: float | None = None,
    null: float | tuple[float, float] | None = None,
    alternative: str = "two-sided",
) -> PowerPlan:
    """Solve for the effect, the number of units or the power: give two, and leave one out.

    The effect is taken to shift every outcome or, on a ratio scale, to multiply it. A binary
    outcome's variance follows its rate. With several arms, the power is that of the smallest
    against the control, without a correction.

    The power is that of the test that ``fit`` will run, with its rules for rare events, skew and
    few clusters. ``sd=`` stands for a normal outcome; give past data for a skewed one. Clusters of
    one size may be fitted with ``clusters=`` or as a table of their means; the plan holds for both.

    Parameters
    ----------
    estimator : estimator, default=None
        The estimator of an average effect that will be used; it gives the scale and the level. If
        None, ``ModelAssisted()`` given X, and otherwise ``DifferenceInMeans()``.
    X, y : array-like, default=None
        Past covariates and outcomes of untreated units like those of the experiment.
    effect : float, default=None
        The true effect, on the estimator's scale. A solved effect is the nearest to ``null`` that
        has the power: an increase, unless ``alternative="less"``. For ``"equivalent"``, it is the
        largest that has the power.
    n_units : int, default=None
        In all arms together.
    power : float, default=None
        The chance that the two-sided interval clears ``null``.
    shares : list, dict or Series, default=None
        Each arm's share, with the control first; two equal arms if None.
    {design}
    sd, rate : float, default=None
        Without data: the outcome's standard deviation, or a binary outcome's rate under control.
    confidence_level : float, default=None
        Without an estimator; 0.95 if None.
    null : float or (float, float), default=None
        The margin, on the scale of ``effect``, as in ``Effects.tested``; no effect if None.
    alternative : {"two-sided", "greater", "less", "equivalent"}, default="two-sided"
        Where the whole interval has to lie: on either side of ``null``, above it, below it, or
        inside ``null=(low, high)``. A 95% interval thus tests one side at 2.5%.

    Returns
    -------
    plan : object
        ``effect``, ``n_units`` (rounded up), ``power`` at that size, ``std_error``, ``n_clusters``
        and ``units_saved``. It prints as a sentence.

    Examples
    --------
    >>> from skrand import solve_power
    >>> solve_power(sd=1.2, effect=0.5, power=0.8)
    183 units give 80.0% power to detect a difference of 0.5 at the 5% level.
    >>> solve_power(rate=0.6, effect=-0.02, null=-0.05, alternative="greater", power=0.8).n_units
    8437
    """
    _check_targets(effect, n_units, power)
    if estimator is None:
        level = 0.95 if confidence_level is None else confidence_level
        estimator = (DifferenceInMeans if X is None else ModelAssisted)(confidence_level=level)
    elif confidence_level is not None:
        raise ValueError("Set confidence_level on the estimator, not beside it.")
    last = last_step(estimator)
    estimand = recipe_of(last).estimand
    if not isinstance(estimand, Mean):
        raise TypeError(
            f"solve_power is not supported for {type(last).__name__}. Use ModelAssisted."
        )
    margin = Margin.read(null, alternative, estimand.scale.axis)
    planned, left = _read_shares(shares, last.control), None
    if y is None:
        if not (
            X is None
            and strata is None
            and clusters is None
            and isinstance(last, DifferenceInMeans)
        ):
            raise ValueError(
                "Adjustment, strata and clusters need past data. Pass y, or leave them out."
            )
        outcome = _stated_outcome(sd, rate)
    elif sd is not None or rate is not None:
        raise ValueError("sd= and rate= apply only without data. Leave them out, or leave out y.")
    else:
        past = _read_past(X, {"y": y, "strata": strata, "clusters": clusters})
        outcome = past_outcome(past.y, past.y, past.design)
        if not isinstance(last, DifferenceInMeans):
            check_leaks(*checkable(as_table(past.X), past.y), [past.y], past.design)
            left = Adjusted(estimator, past, planned, linear_residuals(past))
            outcome = past_outcome(past.y, left.residuals, past.design)
    alpha = 1 - last.confidence_level
    curve = PowerCurve(outcome, estimand.scale, planned, alpha, last.variance, margin=margin)
    plan = _solved(curve, left, effect, n_units, power, clusters is not None)
    if (
        left
        and left.heavy_tailed
        and (few := curve.n_draws(plan.n_units) * planned.min()) < FEW_DRAWS
    ):
        warn(
            f"y has heavy tails, and an arm would have only {few:.0f} {left.past.design.drawn}s to "
            "fit its model on, so the power may be 10 points off. Plan more, or plan for "
            "DifferenceInMeans().",
            ValidityWarning,
        )
    return plan


def _solved(
    plain: PowerCurve,
    left: Callable[[float], float] | None,
    effect: float | None,
    n_units: int | None,
    power: float | None,
    clustered: bool,
) -> PowerPlan:
    if n_units is None:
        assert effect is not None and power is not None
        n_units = plain.size(effect, power, left)
    curve = replace(plain, left=1.0 if left is None else left(n_units))
    if n_units < curve.fewest or not math.isfinite(curve.left):
        raise ValueError(f"{n_units:,} units are too few for this estimator and design. Plan more.")
    if effect is None:
        assert power is not None
        effect = curve.effect(n_units, power)
    reached, saved = curve.power(effect, n_units), None
    if left is not None:  # where the power is 1 or the level, equal errors stand in
        usable = plain.alpha + 1e-6 < reached < 1 - 1e-9 and plain.holds(effect)
        saved = (plain.size(effect, reached) if usable else round(n_units / curve.left)) - n_units
    n_clusters = curve.n_draws(n_units) if clustered else None
    return PowerPlan(
        float(effect),
        int(n_units),
        reached,
        curve.std_error(effect, n_units),
        n_clusters,
        saved,
        curve,
    )


def _check_targets(effect: Any, n_units: Any, power: Any) -> None:
    if [effect is None, n_units is None, power is None].count(True) != 1:
        raise ValueError(
            "Give exactly two of effect=, n_units= and power=; the third is solved for."
        )
    if power is not None and not (isinstance(power, numbers.Real) and 0 < float(power) < 1):
        raise ValueError(f"power must lie between 0 and 1, such as 0.8; got {power!r}.")
    if effect is not None and not (isinstance(effect, numbers.Real) and math.isfinite(effect)):
        raise ValueError(f"effect must be a finite number; got {effect!r}.")
    if n_units is not None and not (
        isinstance(n_units, numbers.Real) and float(n_units) % 1 == 0 < float(n_units)
    ):
        raise ValueError(f"n_units must be a positive whole number; got {n_units!r}.")


def _read_shares(shares: Any, control: Hashable) -> Array:
    shares = by_label(shares)
    if isinstance(shares, Mapping):
        arms = order_arms(
            list(shares),
            ANY_CONTROL if control is None and len(set(shares.values())) == 1 else control,
        )
    else:
        arms = list(range(2 if shares is None else max(np.size(shares), 2)))
    planned = read_shares(shares, arms)
    if not planned.all():
        raise ValueError("An arm of share zero has no power. Leave it out of shares.")
    return planned


def _stated_outcome(sd: Any, rate: Any) -> Outcome:
    if (sd is None) == (rate is None):
        raise ValueError("Without past data y, give one of sd= and rate=.")
    if sd is not None:
        if not (isinstance(sd, numbers.Real) and 0 < float(sd) < np.inf):
            raise ValueError(f"sd must be a positive number; got {sd!r}.")
        normal = special.ndtri((np.arange(4096) + 0.5) / 4096)
        return Outcome(None, float(sd) ** 2, Resampler(normal, np.ones(len(normal))))
    if not (isinstance(rate, numbers.Real) and 0 < float(rate) < 1):
        raise ValueError(f"rate must lie between 0 and 1; got {rate!r}.")
    return Outcome(float(rate), float(rate) * (1 - float(rate)), None, binary=True)


def _read_past(X: Any, given: dict[str, Any]) -> Experiment:
    X = collected(X, "solve_power")
    X, given, _ = by_name(X if X is None else as_table(X), given)
    y = read_outcomes(given.pop("y"), allow_missing=False)[0]
    if y.ndim > 1:
        raise ValueError(
            "Several outcomes are not supported by solve_power. Plan for each in turn."
        )
    check_lengths({"y": len(y)} | ({} if X is None else {"X": X.shape[0]}))
    check_rows(len(y))
    stratum, cluster = read_draws(X, len(y), given)
    design = Design.of(
        np.zeros(len(y), dtype=np.intp),
        1,
        stratum if cluster is None else stratum[cluster],
        cluster,
    )
    return Experiment(X, y, [0], design)
