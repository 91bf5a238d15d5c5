"""ModelAssistedCV."""

from collections.abc import Hashable
from typing import Any

from skrand.analysis.path import Recipe
from skrand.compose.candidates import Selection
from skrand.compose.splitter import check_folds
from skrand.design.design import Seed
from skrand.estimands.mean import Mean
from skrand.estimators.arms import ArmsEstimator, PredictionsMixin
from skrand.estimators.base import estimates, options_of
from skrand.inference.options import check_choice
from skrand.inference.scales import ScaleOption, read_scale


@estimates(Mean)
class ModelAssistedCV(PredictionsMixin, ArmsEstimator):
    """``ModelAssisted`` with the model that has the least held-out variance.

    The choice never looks at the effect. A candidate that fails is passed over, and one that
    predicts far outside the observed outcomes ranks behind all that do not.

    Parameters
    ----------
    models : list of regressors, or dict of name to regressor, default=None
        The candidates. By default: no adjustment, linear with and without shrinkage, the outcome's
        GLM, nonlinear least squares, splines with ridge and, with 400 units in every arm, gradient
        boosting.
    cv : int, default=5
        The number of folds, which are drawn within arms.
    {missing}
    {scale}
    variance : {"auto", "neyman", "published", "sharp"}, default="auto"
        As in ``ModelAssisted``.
    {inference}
    {random}

    Attributes
    ----------
    best_model_ : regressor
        An unfitted clone of the chosen candidate; the fitted ones are in ``models_``. With several
        outcomes, this and ``cv_results_`` are lists.
    cv_results_ : dict of arrays
        For each candidate: ``name``, ``model``, held-out ``variance``, ``score`` (the share of
        variance removed), ``rank``, and any ``problem``. A failed one has NaN for its numbers.
    {average results}

    Examples
    --------
    >>> from skrand import ModelAssistedCV
    >>> from skrand.datasets import make_no_effect
    >>> X, outcomes, z = make_no_effect(400, random_state=0)
    >>> fit = ModelAssistedCV(random_state=0).fit(X, outcomes[:, 0], z)
    >>> fit.best_model_
    NonlinearLeastSquares()
    """

    def __init__(
        self,
        models: Any = None,
        *,
        cv: int = 5,
        missing: str = "raise",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.models = models
        self.cv = cv
        self.missing = missing
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _recipe(self) -> Recipe:
        check_folds("cv", self.cv)
        check_choice("variance", self.variance, ("auto", "neyman", "published", "sharp"), " here")
        options = options_of(self, self.missing)
        return Recipe(
            Mean(read_scale(self.scale)), Selection(self.models, self.cv, options), options
        )
