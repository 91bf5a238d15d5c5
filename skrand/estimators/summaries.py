"""effects_from_summary."""

from collections.abc import Hashable
from typing import Any

from skrand.analysis.estimand import Options
from skrand.analysis.summaries import compare_summaries
from skrand.data.summaries import read_summaries
from skrand.inference.effects import Effects
from skrand.inference.intervals import check_level
from skrand.inference.scales import ScaleOption, read_scale


def effects_from_summary(
    z: Any,
    *,
    units: Any,
    mean: Any,
    sd: Any = None,
    strata: Any = None,
    scale: ScaleOption = "difference",
    control: Hashable = None,
    confidence_level: float = 0.95,
) -> Effects:
    """Estimate effects from each arm's number of units, mean and standard deviation.

    For rates, the result is that of ``DifferenceInMeans`` on the rows. For other outcomes, so are
    the estimates, standard errors and degrees of freedom, but the limits cannot allow for skew.

    Parameters
    ----------
    z : array-like of shape (n_rows,)
        Each row's arm. Rows of one arm and stratum, such as days, are pooled.
    units : array-like of shape (n_rows,)
        How many units each row stands for. They must be what was randomized: counts of visits
        give too short an interval if users were.
    mean : array-like of shape (n_rows,)
        The mean outcome of those units. Without ``sd``, their rate, which may be rounded.
    sd : array-like of shape (n_rows,), default=None
        The standard deviation of their outcomes, which divides by n - 1; not the standard error.
        It may be missing for a row of one unit.
    strata : array-like of shape (n_rows,), default=None
        The block that each row's units were randomized within.
    scale : str or callable, default="difference"
        As in ``DifferenceInMeans``.
    control : label, default=None
        If None, the lowest number, or the label "control" or "placebo".
    confidence_level : float, default=0.95

    Returns
    -------
    effects : Effects
        An entry for each arm against the control.

    Examples
    --------
    >>> from skrand import effects_from_summary
    >>> result = effects_from_summary(
    ...     ["control", "new"], units=[3052, 3033], mean=[150 / 3052, 122 / 3033], scale="lift"
    ... )
    >>> result.effect.round(3), result.conf_int.round(3)
    (array([-0.182]), array([[-0.352,  0.034]]))
    """
    check_level(confidence_level)
    given = {"z": z, "units": units, "mean": mean, "sd": sd, "strata": strata}
    options = Options(confidence_level=confidence_level)
    estimates = compare_summaries(read_summaries(given, control), read_scale(scale), options)
    estimates.announce()
    return Effects(estimates)
