"""RatioOfMeans."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skrand.average.comparison import compare_arms
from skrand.data.experiment import Experiment
from skrand.estimands.paired import PairedEffect
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.scales import ScaleOption, read_scale
from skrand.models.adapters import fits_rates
from skrand.models.regressors import GLM


@documented
class RatioOfMeans(PairedEffect):
    """The effect on sum(y) / sum(denominator), such as revenue per order.

    Each row is a randomized unit, with its totals. The model adjusts both means; one that fits
    only rates leaves the denominator to a linear model. ``arm_means_`` holds the arms' ratios, and
    ``models_`` the models of y, then those of the denominator.

    Parameters
    ----------
    {model}
    {cross_fit}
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
    _roles, _second = ("sample_weight", "denominator"), "denominator"

    def __init__(
        self,
        model: Any = None,
        *,
        interaction: bool = True,
        cross_fit: str | bool | int = "auto",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.interaction = interaction
        self.cross_fit = cross_fit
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
        return self._fit_to(
            X,
            y=y,
            z=z,
            denominator=denominator,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def score(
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
        return self._score(
            X,
            y=y,
            z=z,
            denominator=denominator,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        scale = read_scale(self.scale)
        means, own = self._means(experiment, GLM() if fits_rates(self.model) else None)
        numerators, denominators = means.values
        plain, counted = (x.observed for x in means.found)
        for label, total, adjusted in zip(experiment.arms, counted, denominators):
            if total <= 0 or adjusted <= 0:
                found = "sum to zero" if total <= 0 else f"have an adjusted mean of {adjusted:.3g}"
                raise ValueError(
                    f"The denominators of arm {label!r} {found}, so it has no ratio. Estimate the "
                    "effects on y and on the denominator apart, as two outcomes."
                )
        ratios = numerators / denominators
        scale.check_means(plain / counted, ratios, experiment)
        jacobian = np.hstack([np.diag(1 / denominators), np.diag(-ratios / denominators)])
        own = replace(own, values=ratios, jacobian=jacobian)
        estimand = (
            "Estimated: the effect on the sum of y over the sum of the denominator.",
            self._model_note(means),
        )
        setting = self._titled(
            experiment, "Ratio of means", scale, estimand, means.method, self._findings(means)
        )
        return self._conclude(means, own, compare_arms(own, scale, setting), scale, ratios)
