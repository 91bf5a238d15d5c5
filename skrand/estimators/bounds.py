"""attrition_bounds."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special

from skrand.analysis.estimand import Columns, Events, Options
from skrand.analysis.means import assisted_means
from skrand.data.experiment import Experiment
from skrand.data.reading import read_experiment
from skrand.design.design import Design
from skrand.estimands.mean import Mean
from skrand.exceptions import listing
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import Wald, check_level
from skrand.inference.options import check_choice
from skrand.inference.rates import Mover
from skrand.inference.table import Row, Table, from_rows
from skrand.models.plans import ArmMeansOnly
from skrand.numerics import Array

_MEANING = {
    "trimming": "Lee's bounds, for the units that would be observed in either arm. They assume "
    "that the assignment changes who is observed in one direction only.",
    "worst_case": "Manski's bounds, for all units. They assume only the outcome's range.",
}


@dataclass(frozen=True, repr=False)
class Bounds:
    """The result of ``attrition_bounds``."""

    lower: float
    upper: float
    conf_int: Array
    std_error: Array  # of each bound
    notes: tuple[str, ...] = field(compare=False)

    def table(self) -> Table:
        sides = zip(("lower", "upper"), (self.lower, self.upper), self.std_error, self.conf_int)
        rows: list[Row] = [dict(zip(("side", "effect", "std_error", "limit"), x)) for x in sides]
        return from_rows(rows, "Bounds on the effect, with missing outcomes", self.notes)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table().html()


def attrition_bounds(
    y: Any,
    z: Any,
    *,
    method: str = "trimming",
    bounds: Any = None,
    control: Hashable = None,
    confidence_level: float = 0.95,
) -> Bounds:
    """Bound a difference in means when outcomes are missing, for whatever reason.

    It is for two arms under complete randomization, or strata with equal shares.

    Parameters
    ----------
    y : array-like of shape (n_units,)
        Outcomes, with NaN or None where they are missing.
    z : array-like of shape (n_units,)
        The arm that each unit was assigned to.
    method : {"trimming", "worst_case"}, default="trimming"
        ``"trimming"`` (Lee 2009) drops the highest or lowest outcomes of the arm that lost fewer.
        ``"worst_case"`` (Manski) sets the missing outcomes to the ends of ``bounds``.
    bounds : (float, float), default=None
        The least and the greatest possible outcome; only for ``"worst_case"``.
    control : label, default=None
        The control arm. If None, the smallest number, or the label "control" or "placebo".
    confidence_level : float, default=0.95
        The coverage of ``conf_int``.

    Returns
    -------
    result : object
        ``lower``, ``upper``, their ``std_error``, and ``conf_int``, which is Imbens and Manski's
        (2004) interval for the effect.

    Examples
    --------
    >>> from skrand import attrition_bounds
    >>> y, z = [0, 1, 0, None, 1, 1, 1, 0], [0, 0, 0, 0, 1, 1, 1, 1]
    >>> result = attrition_bounds(y, z, method="worst_case", bounds=(0, 1))
    >>> result.lower, result.upper
    (0.25, 0.5)
    """
    check_choice("method", method, _MEANING)
    check_level(confidence_level)
    experiment = read_experiment(None, {"y": y, "z": z}, control, allow_missing=True)
    if len(experiment.arms) > 2:
        raise ValueError(
            f"More than two arms are not supported by attrition_bounds; z has "
            f"{listing(experiment.arms)}. Pass the rows of the control and one other arm."
        )
    arms = [experiment.y[index] for index in experiment.design.members()]
    if method == "worst_case":
        low, high = _read_bounds(bounds, experiment.y)
        sides = [_filled(arms, high, low), _filled(arms, low, high)]
    elif bounds is not None:
        raise ValueError('bounds= applies only to method="worst_case". Leave it out.')
    else:
        experiment.subset(np.flatnonzero(~np.isnan(experiment.y)))  # two observed in each arm
        low, high = np.nanmin(experiment.y), np.nanmax(experiment.y)
        sides = [_trimmed(arms, sign) for sign in (1, -1)]
    binary = {low, high, *np.unique(experiment.y[~np.isnan(experiment.y)])} <= {0, 1}
    found = sorted((_difference(side, binary) for side in sides), key=lambda x: x.value.item())
    (lower, upper), errors = np.array([(x.value.item(), x.error.item()) for x in found]).T
    # Outcomes that never vary still leave room for one that was not seen.
    size = (high - low) or (1.0 if low in (0, 1) else np.inf)
    errors = np.where(errors > 1e-12 * (high - low), errors, 2 * size / min(map(len, arms)))
    gap = (upper - lower) / errors.max()
    critical = optimize.brentq(
        lambda c: special.ndtr(c + gap) - special.ndtr(-c) - confidence_level, -40, 40
    )
    limits = np.array([lower - critical * errors[0], upper + critical * errors[1]])
    for side, each in enumerate(found):
        if isinstance(each.pivot, Mover) or (
            isinstance(each.pivot, Wald) and each.pivot.lean is not None
        ):
            limits[side] = each.pivot.limits(np.array([critical]))[0, side]
    limits = limits.clip(low - high, high - low) if method == "worst_case" else limits
    lost = ", ".join(
        f"{np.isnan(x).sum():,} of {len(x):,} in arm {arm!r}"
        for x, arm in zip(arms, experiment.arms)
    )
    notes = (
        _MEANING[method],
        f"Missing outcomes: {lost}.",
        f"The limits are those of a {100 * confidence_level:g}% interval for the effect.",
    )
    return Bounds(float(lower), float(upper), limits, errors, notes)


def _read_bounds(bounds: Any, y: Array) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not np.isfinite(bounds).all() or bounds[0] >= bounds[1]:
        raise ValueError(
            f'method="worst_case" needs bounds=(low, high), the outcome\'s range; got {bounds!r}.'
        )
    outside = (y < bounds[0]) | (y > bounds[1])
    if outside.any():
        raise ValueError(
            f"y is {y[outside][0]:g} at row {outside.argmax()}, outside bounds={bounds!r}."
        )
    return float(bounds[0]), float(bounds[1])


def _difference(arms: list[Array], binary: bool) -> Estimates:
    """Compare two arms of pseudo-outcomes, with the usual allowances for rare events and skew."""
    arm = np.repeat([0, 1], [len(values) for values in arms])
    experiment = Experiment(None, np.concatenate(arms), [0, 1], Design.of(arm, 2))
    columns = Columns(
        experiment, events=Events(np.array([x.sum() for x in arms]), 1, 1) if binary else None
    )
    return (
        Mean().effects(assisted_means(columns, ArmMeansOnly().fit(experiment), Options())).estimates
    )


def _filled(arms: list[Array], *fills: float) -> list[Array]:
    return [np.nan_to_num(y, nan=fill) for y, fill in zip(arms, fills)]


def _trimmed(arms: list[Array], sign: int) -> list[Array]:
    """Keep the lowest of sign * y in the arm that lost fewer; return each arm's pseudo-outcomes."""
    shares = [np.mean(~np.isnan(y)) for y in arms]
    fuller, share = int(shares[1] > shares[0]), min(shares)
    trimmed, other = sign * arms[fuller], sign * arms[1 - fuller]
    cut = np.sort(trimmed)[int(np.ceil(share * len(trimmed) - 1e-9)) - 1]
    # The kept mean is the cut plus a ratio of two means, and is flat in the cut.
    below = np.nan_to_num(np.minimum(trimmed - cut, 0)) / share
    rest = np.nanmean(other)
    pulled = np.nan_to_num(other - rest + below.mean()) / share
    values = [sign * (rest + pulled - pulled.mean()), sign * (cut + below)]
    return values if fuller else values[::-1]
