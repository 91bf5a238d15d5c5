"""WinProbability."""

from collections.abc import Hashable

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.wins import Wins
from skrand.estimators.arms import ArmsEstimator
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.inference.options import check_choice
from skrand.inference.wins import AXES
from skrand.models.adapters import Model


@estimates(Wins)
class WinProbability(ArmsEstimator):
    """The chance that a treated unit's outcome is above a control's, ties counting half.

    Only the outcomes' order counts, so y may have heavy tails, or be an ordered categorical. Each
    unit's placement, the share of the other arm below it, is adjusted like any outcome; the model
    must be a regressor. X may be None, and the standard error is then Brunner and Munzel's.

    Parameters
    ----------
    {model}
    scale : {"probability", "odds"}, default="probability"
        The chance p, or the win odds p / (1 - p). Both are inferred on the log odds.
    {cross_fit}
    {n_repeats}
    {missing}
    {estimand}

    Attributes
    ----------
    result_ : Effects
        The estimates with their joint covariance. With several outcomes, each attribute below but
        ``arms_`` gains a first axis, in the order of ``outcome_names_``.
    outcome_names_ : ndarray of shape (n_outcomes,)
        The names of y's columns.
    effect_, std_error_, p_value_, df_ : float, or ndarray of shape (n_arms - 1,)
        Each arm against the control. The p-value is two-sided, against a chance of 0.5.
    conf_int_ : ndarray of shape (2,) or (n_arms - 1, 2)
        The lower and upper limits.
    arms_ : ndarray of shape (n_arms,)
        The labels: the control, then the rest sorted.
    variance_reduction_ : float, or ndarray of shape (n_arms - 1,)
        The share of the unadjusted variance that was removed. It can be negative.
    models_ : list
        The fitted models of the placements, as in ``ModelAssisted``. With more than two arms,
        there is one such list for each comparison.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrand import WinProbability
    >>> said = ["poor", "poor", "fair", "good", "fair", "fair", "good", "good"]
    >>> y = pd.Categorical(said, ["poor", "fair", "good"], ordered=True)
    >>> round(WinProbability().fit(None, y, [0] * 4 + [1] * 4).effect_, 3)
    0.75
    """

    def __init__(
        self,
        model: Model = None,
        *,
        scale: str = "probability",
        interaction: bool = True,
        cross_fit: str | bool | int = "auto",
        n_repeats: int = 1,
        missing: str = "raise",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.scale = scale
        self.interaction = interaction
        self.cross_fit = cross_fit
        self.n_repeats = n_repeats
        self.missing = missing
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _recipe(self) -> Recipe:
        check_choice("scale", self.scale, AXES)
        return Recipe(Wins(AXES[self.scale]), plan_of(self), options_of(self, self.missing))
