"""The difference in means, and its model-assisted form."""

from collections.abc import Hashable
from dataclasses import replace

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.mean import Mean
from skrand.estimators.arms import ArmsEstimator, PredictionsMixin
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.inference.scales import ScaleOption, read_scale
from skrand.models.adapters import Model
from skrand.models.plans import ArmMeansOnly


@estimates(Mean)
class DifferenceInMeans(PredictionsMixin, ArmsEstimator):
    """Compare the arms' mean outcomes, without adjustment. ``X`` may be None.

    Parameters
    ----------
    {missing}
    {scale}
    variance : str, default="auto"
        ``"auto"`` is ``"hc2"``: Welch's interval, or CR2 with clusters. The others are
        ``"neyman"``, ``"published"``, ``"hc0"`` to ``"hc3"``, ``"jackknife"`` and ``"sharp"``.
    {inference}
    {random}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import DifferenceInMeans
    >>> from skrand.datasets import load_nsw
    >>> _, y, z = load_nsw(return_X_y_z=True)
    >>> fit = DifferenceInMeans().fit(None, y, z)
    >>> round(fit.effect_), fit.conf_int_.round()
    (1794, array([ 474., 3115.]))
    """

    def __init__(
        self,
        *,
        missing: str = "raise",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.missing = missing
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _recipe(self) -> Recipe:
        return Recipe(Mean(read_scale(self.scale)), ArmMeansOnly(), options_of(self, self.missing))


@estimates(Mean)
class ModelAssisted(PredictionsMixin, ArmsEstimator):
    """The recommended estimator: mean predictions, corrected by mean residuals.

    Arm z's mean is estimated as mean(h_z) over all units plus mean(y - h_z) over the arm. The
    random assignment makes this consistent for any model h; a good one shortens the interval.

    Parameters
    ----------
    {model}
    {cross_fit}
    {n_repeats}
    {missing}
    {scale}
    variance : str, default="auto"
        ``"auto"`` is ``"hc3"``, or the folds' own variances when cross-fitting. The others are
        ``"neyman"``, ``"published"``, ``"hc0"`` to ``"hc2"``, ``"jackknife"`` and ``"sharp"``.
    {inference}
    {random}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import GLM, ModelAssisted
    >>> from skrand.datasets import load_indomethacin
    >>> X, y, z = load_indomethacin(return_X_y_z=True)
    >>> fit = ModelAssisted(GLM("binomial"), scale="ratio").fit(X, y, z)
    >>> round(fit.effect_, 2), fit.conf_int_.round(2)
    (0.52, array([0.33, 0.81]))
    """

    def __init__(
        self,
        model: Model = None,
        *,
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
        plan = replace(plan_of(self), optional=False)
        return Recipe(Mean(read_scale(self.scale)), plan, options_of(self, self.missing))
