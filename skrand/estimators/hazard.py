"""HazardRatio."""

from collections.abc import Hashable

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.hazard import AXES, Hazard
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.estimators.censored import CensoredEstimator
from skrand.inference.options import check_choice
from skrand.models.adapters import Model


@estimates(Hazard)
class HazardRatio(CensoredEstimator):
    """The hazard ratio for censored times, with the covariate-adjusted log-rank test.

    Unadjusted, it is Cox's estimate with the arm as the only term, and Breslow's rule for ties.
    Covariates shorten the interval and leave that target alone. The model predicts each unit's
    log-rank residual, so it must be a regressor that takes any number. The interval inverts the
    test. If hazards are not proportional, the ratio is an average over follow-up.

    Parameters
    ----------
    {model}
    stratify : bool, default=False
        Whether each stratum has its own baseline hazard, which gives the ratio within strata.
        Otherwise the ratio is marginal, and strata only set the weights and the variance.
    scale : {"ratio", "log"}, default="ratio"
        The hazard ratio, or its log.
    {cross_fit}
    {n_repeats}
    {missing}
    {estimand}

    Attributes
    ----------
    result_ : Effects
        The estimates with their joint covariance. Its ``sequential`` counts events.
    effect_, std_error_, p_value_, df_ : float, or ndarray of shape (n_arms - 1,)
        Each arm against the control. An arm without events has a ratio of 0.
    conf_int_ : ndarray of shape (2,) or (n_arms - 1, 2)
        The lower and upper limits.
    arms_ : ndarray of shape (n_arms,)
        The labels: the control, then the rest sorted.
    outcome_names_ : ndarray of shape (1,)
        The name of y.
    variance_reduction_ : float, or ndarray of shape (n_arms - 1,)
        The share of the log ratio's variance that was removed. It can be negative.
    models_ : list
        The fitted clones, one for each arm. With several arms, one such list for each comparison.

    Examples
    --------
    >>> from skrand import HazardRatio
    >>> days, died = [20, 40, 60, 120, 50, 80, 110, 130], [1, 1, 1, 0, 0, 1, 0, 1]
    >>> fit = HazardRatio().fit(None, days, [0] * 4 + [1] * 4, event=died)
    >>> round(fit.effect_, 2)
    0.2
    """

    def __init__(
        self,
        model: Model = None,
        *,
        stratify: bool = False,
        scale: str = "ratio",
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
        self.stratify = stratify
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
        check_choice("stratify", self.stratify, (True, False))
        check_choice("scale", self.scale, AXES)
        hazard = Hazard(bool(self.stratify), AXES[self.scale], self.missing != "reweight")
        return Recipe(hazard, plan_of(self), options_of(self, self.missing))
