"""QuantileEffect."""

import numbers
from collections.abc import Hashable, Sequence

import numpy as np

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.quantile import Quantile
from skrand.estimators.arms import ArmsEstimator
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.inference.options import check_choice
from skrand.inference.scales import read_scale
from skrand.models.adapters import Model


@estimates(Quantile)
class QuantileEffect(ArmsEstimator):
    """The difference or ratio of the arms' quantiles, such as their medians.

    An arm's quantile is the least outcome with that share of its rows at or below it. The model
    predicts whether a row is there, a 0 or 1, and so adjusts the share. X may be None. The limits
    are differences of outcomes, and are infinite where the data cannot bound them.

    Parameters
    ----------
    {model}
    quantile : float or list of float, default=0.5
        Between 0 and 1. A list gives entries as several outcomes do, named like ``"q0.9"``.
    {cross_fit}
    {n_repeats}
    {missing}
    scale : {"difference", "ratio", "log", "lift"}, default="difference"
        All but the first need quantiles above zero.
    {estimand}

    Attributes
    ----------
    {average results}

    Notes
    -----
    ``arm_means_`` holds the arms' quantiles, and ``variance_reduction_`` is that of their shares.

    No density is estimated, and the intervals and p-values do not come from ``std_error_``. An
    arm's error is the width of its own interval at 1.96 errors of the share, over 3.92; the
    effect's joins those with the design's correlation. It is zero inside a mass of ties, where the
    interval can rightly be one point. An infinite limit counts as the furthest outcome, so the
    error stays finite, and understates the doubt. In both cases the summary says so, max-t takes
    the entries as independent, contrasts over outcomes or subgroups add up their margins, and
    ``joint_test`` and ``equality_test`` refuse.

    Examples
    --------
    >>> from skrand import QuantileEffect
    >>> from skrand.datasets import load_epilepsy
    >>> _, seizures, z = load_epilepsy(return_X_y_z=True)
    >>> fit = QuantileEffect().fit(None, seizures, z)
    >>> fit.effect_, fit.conf_int_.tolist()
    (-1.0, [-19.0, 13.0])
    """

    def __init__(
        self,
        model: Model = None,
        *,
        quantile: float | Sequence[float] = 0.5,
        interaction: bool = True,
        cross_fit: str | bool | int = "auto",
        n_repeats: int = 1,
        missing: str = "raise",
        scale: str = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.quantile = quantile
        self.interaction = interaction
        self.cross_fit = cross_fit
        self.n_repeats = n_repeats
        self.missing = missing
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _recipe(self) -> Recipe:
        check_choice("scale", self.scale, ("difference", "ratio", "log", "lift"))
        levels = np.atleast_1d(np.array(self.quantile, dtype=object)).tolist()
        valid = all(isinstance(x, numbers.Real) and 0 < float(x) < 1 for x in levels)
        if not (levels and valid and len(set(levels)) == len(levels)):
            raise ValueError(
                "quantile must lie strictly between 0 and 1, such as 0.99 for the 99th percentile, "
                f"or be a list of distinct such numbers; got {self.quantile!r}."
            )
        estimand = Quantile(tuple(map(float, levels)), read_scale(self.scale))
        return Recipe(estimand, plan_of(self), options_of(self, self.missing))
