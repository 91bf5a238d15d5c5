"""RatioOfMeans."""

from collections.abc import Hashable
from typing import Any, Self

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.ratio import Ratio
from skrand.estimators.arms import ArmsEstimator
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.estimators.docstrings import documented
from skrand.inference.scales import ScaleOption, read_scale
from skrand.models.adapters import Model, fits_rates
from skrand.models.regressors import GLM


@estimates(Ratio)
class RatioOfMeans(ArmsEstimator):
    """The effect on sum(y) / sum(denominator), such as revenue per order.

    Each row is a randomized unit, with its totals. The model adjusts both means; one that fits
    only rates leaves the denominator to a linear model. ``arm_means_`` holds the arms' ratios, and
    ``models_`` the models of y, then those of the denominator.

    Parameters
    ----------
    {model}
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
    >>> from skrand import RatioOfMeans
    >>> revenue, orders = [10, 0, 50, 30, 0, 90], [1, 0, 3, 2, 0, 3]
    >>> fit = RatioOfMeans().fit(None, revenue, [0, 0, 0, 1, 1, 1], denominator=orders)
    >>> fit.arm_means_, round(fit.effect_, 6)
    (array([15., 24.]), 9.0)
    """

    __metadata_request__fit = __metadata_request__score = {"denominator": True}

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

    @documented
    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        denominator: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the effect. X may be None, for no adjustment.

        Parameters
        ----------
        {units}
        denominator : array-like of shape (n_units,), or str
            Each unit's total, such as its number of orders. It may be zero. Required.
        {weights}

        Returns
        -------
        self : object
        """
        return super().fit(
            X,
            y,
            z,
            denominator=denominator,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def score(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        denominator: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the share of variance that the fitted models remove; arguments are as in fit."""
        return super().score(
            X,
            y,
            z,
            denominator=denominator,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def _recipe(self) -> Recipe:
        second = GLM() if fits_rates(self.model) else None
        return Recipe(
            Ratio(read_scale(self.scale)), plan_of(self, second), options_of(self, self.missing)
        )
