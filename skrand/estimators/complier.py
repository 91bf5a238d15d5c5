"""ComplierEffect."""

from collections.abc import Hashable
from typing import Any, NoReturn, Self

from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.complier import Complier
from skrand.estimators.arms import ArmsEstimator
from skrand.estimators.base import estimates, options_of, plan_of
from skrand.estimators.docstrings import documented
from skrand.inference.options import check_choice
from skrand.inference.scales import ScaleOption
from skrand.models.adapters import Model, fits_rates, is_parametric
from skrand.models.regressors import GLM


@estimates(Complier)
class ComplierEffect(ArmsEstimator):
    """The effect of the treatment received, among compliers. Each arm is compared with the control.

    It is the assignment's effect on y over its effect on the treatment received. That needs two
    assumptions beyond the random assignment, which the summary states. A parametric model adjusts
    y alone, and leaves the treatment received to a linear model.

    Parameters
    ----------
    {model}
    interval : {"anderson-rubin", "wald"}, default="anderson-rubin"
        The first holds however weak the compliance. Its p-value is that of the intention to
        treat, and it is unbounded where the compliance may be zero.
    {cross_fit}
    {n_repeats}
    {missing}
    scale : {"difference"}, default="difference"
        No other is supported.
    {estimand}

    Attributes
    ----------
    compliance_ : float, or ndarray of shape (n_arms - 1,)
        The assignment's effect on the treatment received: the share of compliers.
    {average results}

    Examples
    --------
    >>> from skrand import ComplierEffect
    >>> z, attended = [0] * 40 + [1] * 40, [0] * 60 + [1] * 20
    >>> y = [row % 5 + 6 * taken for row, taken in enumerate(attended)]
    >>> fit = ComplierEffect().fit(None, y, z, received=attended)
    >>> round(fit.effect_, 6), fit.compliance_
    (6.0, 0.5)
    """

    __metadata_request__fit = __metadata_request__score = {"received": True}

    def __init__(
        self,
        model: Model = None,
        *,
        interval: str = "anderson-rubin",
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
        self.interval = interval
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
        received: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the effect. X may be None, for no adjustment.

        Parameters
        ----------
        {units}
        received : array-like of shape (n_units,), or str
            Whether each unit took the treatment, or its dose. Required.
        {weights}

        Returns
        -------
        self : object
        """
        return super().fit(
            X,
            y,
            z,
            received=received,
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
        received: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the share of variance that the fitted models remove; arguments are as in fit."""
        return super().score(
            X,
            y,
            z,
            received=received,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def contrast(self, weights: object) -> NoReturn:
        """Not supported: the compliers' effect is no contrast of the arms' means."""
        raise ValueError("contrast is not supported by ComplierEffect. Use effect_ and conf_int_.")

    def _recipe(self) -> Recipe:
        check_choice("interval", self.interval, ("anderson-rubin", "wald"))
        check_choice("scale", self.scale, ["difference"], " by ComplierEffect")
        second = GLM() if is_parametric(self.model) or fits_rates(self.model) else None
        return Recipe(
            Complier(self.interval), plan_of(self, second), options_of(self, self.missing)
        )
