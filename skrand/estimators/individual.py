"""IndividualEffects."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skrand.analysis.path import Recipe
from skrand.analysis.unit_effects import PseudoOutcomes, unit_effects
from skrand.design.design import Seed
from skrand.estimands.effect_families import Discrete, read_family
from skrand.estimands.individual import Individual, WorkingModel
from skrand.estimands.modifiers import read_modifiers
from skrand.estimators.base import estimates, options_of
from skrand.estimators.coefficients import CoefficientEstimator
from skrand.estimators.docstrings import documented
from skrand.inference.effects import estimates_of
from skrand.inference.intervals import WaldTest, pointwise_limits
from skrand.inference.options import check_choice
from skrand.models.adapters import Model, describe_model
from skrand.models.plans import ModelPlan, NoModel, Plan
from skrand.numerics import Array


@estimates(Individual)
class IndividualEffects(CoefficientEstimator):
    """A working model of how the effect varies with the covariates.

    The coefficients estimate the model's best fit to the true unit effects. Their intervals hold
    whether or not the model is right. With several arms, each has its own model against the
    control, and their coefficients follow one another in ``coef_``.

    Parameters
    ----------
    family : {"normal", "ternary", "bernoulli"} or (v, u), default="normal"
        ``"normal"`` fits the mean effect by least squares. For a binary outcome, ``"ternary"``
        models effects of -1, 0 and 1, and ``"bernoulli"`` of 0 and 1 (no unit harmed). Functions
        ``v(theta, X)`` and ``u(theta, X)`` give the density exp(effect * v - u).
    modifiers : list of str or int, default=None
        The columns, by name or position, on which the effect is modelled; None for all. Every
        column still adjusts, and ``predict`` takes the whole table.
    mean : callable, default=None
        ``mean(theta, X)``, for the normal family. If None, the mean is linear. X is an array of
        the encoded modifiers, on which ``X["age"]`` takes a column by name.
    gamma : float, default=2.0
        The weight of no effect in the ternary family.
    adjustment : "auto", None or regressor, default="auto"
        The outcome model that takes noise out. ``"auto"`` is a linear model in each arm; a
        regressor is cross-fitted. None is the paper's main text, whose result changes when a
        constant is added to y.
    theta0 : array-like, default=None
        The start for ``mean`` or (v, u). If None, one zero for the intercept and for each column.
    {missing}
    variance : str, default="auto"
        ``"auto"`` corrects for leverage and takes a t quantile. The others are ``"neyman"``,
        ``"published"`` and, with ``adjustment="auto"``, ``"hc0"`` to ``"hc3"``.
    {inference}
    {random}

    Attributes
    ----------
    {coefficient results}
    r2_bounds_ : ndarray of shape (2,) or (n_arms - 1, 2)
        For the linear normal family: the least and the greatest share of the unit effects'
        variance that the covariates can explain. They are estimates, not a confidence interval.

    Examples
    --------
    >>> from skrand import IndividualEffects
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True)
    >>> fit = IndividualEffects().fit(X[:, :2], y, z)
    >>> fit.coef_names_
    ['intercept', 'x0', 'x1']
    >>> fit.heterogeneity_test().p_value > 0.05
    True
    """

    _fit: WorkingModel

    def __init__(
        self,
        family: str | tuple[Callable[..., ArrayLike], Callable[..., ArrayLike]] = "normal",
        *,
        modifiers: Sequence[str | int] | str | int | None = None,
        mean: Callable[[Array, Array], Array] | None = None,
        gamma: float = 2.0,
        adjustment: Model = "auto",
        theta0: ArrayLike | None = None,
        missing: str = "raise",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.family = family
        self.modifiers = modifiers
        self.mean = mean
        self.gamma = gamma
        self.adjustment = adjustment
        self.theta0 = theta0
        self.missing = missing
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _recipe(self) -> Recipe:
        family = read_family(self.family, self.mean, self.gamma)
        if self.theta0 is not None and family.linear:
            raise ValueError("theta0= applies only with mean= or a family (v, u). Leave it out.")
        start = None if self.theta0 is None else np.array(self.theta0, dtype=float).ravel()
        plan, words = self._plan()
        options = options_of(self, self.missing)
        estimand = Individual(family, start, words, read_modifiers(self.modifiers))
        return Recipe(estimand, plan, options, unit_effects)

    def _plan(self) -> tuple[Plan, str]:
        model = self.adjustment
        if model is None:
            return NoModel(), "none"
        if isinstance(model, str):
            check_choice("adjustment", model, ("auto", None), " (nor is it a regressor)")
            # Shrinking the arms' slopes toward each other would pull the modifiers' toward zero.
            return ModelPlan(variance=self.variance, may_shrink=False), "a linear model in each arm"
        plan = ModelPlan(model, True, True, self.variance, self.random_state, self.n_jobs)
        return plan, f"{describe_model(model)}, cross-fitted"

    def _by_arm(self, X: Any, function: Callable[[int, Array, Array], Array]) -> Array:
        """Apply a function of (comparison, theta, modifiers); several arms get a second axis."""
        X = self._check_columns(X)
        matrix = self._fit.modifiers.transform(X)
        each = [function(j, theta, matrix) for j, theta in enumerate(self._fit.theta)]
        return each[0] if len(each) == 1 else np.stack(each, axis=1)

    def heterogeneity_test(self) -> WaldTest:
        """Test that each arm's coefficients after the first are zero: no effect varies with X.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        check_is_fitted(self)
        width = self._fit.theta.shape[1]
        if width < 2:
            raise ValueError("The working model has no slope to test. Fit it with covariates.")
        return self.wald_test(np.eye(len(self.coef_))[:, np.arange(len(self.coef_)) % width > 0])

    def predict(self, X: Any) -> Array:
        """Predict each unit's mean effect under the working model.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        effects : ndarray of shape (n_units,) or (n_units, n_arms - 1)
        """
        return self._by_arm(X, lambda _, theta, matrix: self._fit.family.mean(theta, matrix))

    def predict_interval(self, X: Any) -> Array:
        """Return a pointwise interval for ``predict``; it does not bound a unit's own effect.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        limits : ndarray of shape (n_units, 2) or (n_units, n_arms - 1, 2)
        """

        def limits(j: int, theta: Array, X: Array) -> Array:
            family, level = self._fit.family, estimates_of(self.result_).setting.level
            if family.linear:  # on the scale of v, so that the limits stay in the family's range
                center, gradient = X @ theta, X
            else:
                center, gradient = family.mean(theta, X), family.mean_gradient(theta, X)
            spread = self._fit.covariance
            own = spread.transform(np.eye(len(theta), spread.size, j * len(theta)))
            return family.link_inverse(pointwise_limits(center, own, gradient, level))

        return self._by_arm(X, limits)

    @available_if(lambda self: self.family in ("ternary", "bernoulli"))
    def predict_proba(self, X: Any) -> Array:
        """Return the working model's probability of each effect.

        The data identify only the mean effect; its split over the values is the family's
        assumption.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        probabilities : ndarray of shape (n_units, 3) or (n_units, 2)
            For effects of -1, 0 and 1 if ternary, and of 0 and 1 if Bernoulli. Several arms add a
            middle axis.
        """
        check_is_fitted(self)
        family = self._fit.family
        assert isinstance(family, Discrete)
        return self._by_arm(X, lambda _, theta, matrix: family.probabilities(matrix @ theta))

    @documented
    def score(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Estimate the working model's mean log-likelihood on these rows' unit effects.

        Scores compare models of one family. For the normal family, the score is minus half the
        mean squared error, plus a constant.

        Parameters
        ----------
        {units}
        {weights}

        Returns
        -------
        score : float
            Higher is better.
        """
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        rows = self._held_out(X, given | {"sample_weight": sample_weight}).observed()
        family, modifiers, theta, _, predictor = self._fit
        matrix = modifiers.transform(self._check_columns(rows.X))
        nothing = np.zeros((len(matrix), len(rows.arms)))
        pseudo = PseudoOutcomes.of(rows, predictor.predict(rows.X) if predictor else nothing)
        losses = [family.losses(own, matrix, effects) for own, effects in zip(theta, pseudo.values)]
        return -float(np.mean(losses, axis=0) @ pseudo.weights)
