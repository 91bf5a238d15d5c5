"""SurvivalEffect."""

import numbers
from collections.abc import Hashable

import numpy as np

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.survival import Survival
from skrand.estimators.arms import PredictionsMixin
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.estimators.censored import CensoredEstimator
from skrand.inference.options import check_choice
from skrand.inference.scales import ScaleOption, read_scale
from skrand.models.adapters import Model


@estimates(Survival)
class SurvivalEffect(PredictionsMixin, CensoredEstimator):
    """The effect on censored times: the restricted mean, or survival past a horizon.

    Each arm's Kaplan-Meier estimate is spread over its units as pseudo-outcomes, which are adjusted
    like any outcome. They can be negative, so the model must be a regressor that takes any number.
    Censoring must be unrelated to the time, within an arm.

    Parameters
    ----------
    {model}
    horizon : float
        The time up to which the arms are compared, in y's units. Fix it in advance.
    measure : {"restricted_mean", "probability"}, default="restricted_mean"
        The mean time without the event up to the horizon, or the chance of no event by then.
    {cross_fit}
    {n_repeats}
    {missing}
    {scale}
    {estimand}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import SurvivalEffect
    >>> days, died = [20, 40, 60, 120, 50, 80, 110, 130], [1, 1, 1, 0, 0, 1, 0, 1]
    >>> fit = SurvivalEffect(horizon=100, variance="hc0")
    >>> fit.fit(None, days, [0] * 4 + [1] * 4, event=died).arm_means_.round(1)
    array([55. , 93.3])
    """

    def __init__(
        self,
        model: Model = None,
        *,
        horizon: float,
        measure: str = "restricted_mean",
        interaction: bool = True,
        cross_fit: str | bool | int = "auto",
        n_repeats: int = 1,
        missing: str = "raise",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.measure = measure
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
        check_choice("measure", self.measure, ("restricted_mean", "probability"))
        horizon = self.horizon
        if not (isinstance(horizon, numbers.Real) and 0 < float(horizon) < np.inf):
            raise ValueError(f"horizon must be a positive number, in y's units; got {horizon!r}.")
        survival = Survival(horizon, self.measure == "restricted_mean", read_scale(self.scale))
        return Recipe(survival, plan_of(self), options_of(self, self.missing))
