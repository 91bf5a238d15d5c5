"""IndividualEffects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.design.influence import MOST_LEVERAGE, Covariance, with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.equations.coefficients import CoefficientEstimator
from skrand.equations.system import as_influence
from skrand.individual.families import Discrete, EffectFamily, read_family
from skrand.individual.modifiers import Modifiers
from skrand.individual.pseudo import PseudoOutcomes, explained_bounds, fitted_influence
from skrand.inference.docstrings import documented
from skrand.inference.estimator import check_choice, check_published
from skrand.inference.intervals import Estimate, WaldTest, estimate
from skrand.models.adapters import describe_model
from skrand.models.diagnostics import check_sizes, fit_findings, saturation_findings
from skrand.models.features import Features
from skrand.models.outcomes import OutcomeModels, cross_fit, fit_outcome_models, number_of_folds
from skrand.models.regressors import GLM
from skrand.numerics import Array
from skrand.numerics.newton import NoSolutionError


@documented
class IndividualEffects(CoefficientEstimator):
    """A working model of how the effect varies with the covariates, for two arms.

    The coefficients estimate the model's best fit to the true unit effects. Their intervals hold
    whether or not the model is right.

    Parameters
    ----------
    family : {"normal", "ternary", "bernoulli"} or (v, u), default="normal"
        ``"normal"`` fits the mean effect by least squares. For a binary outcome, ``"ternary"``
        models effects of -1, 0 and 1, and ``"bernoulli"`` of 0 and 1 (no unit harmed). Functions
        ``v(theta, X)`` and ``u(theta, X)`` give the density exp(effect * v - u).
    mean : callable, default=None
        ``mean(theta, X)``, for the normal family. If None, the mean is linear.
    gamma : float, default=2.0
        The weight of no effect in the ternary family.
    adjustment : "auto", None or regressor, default="auto"
        The outcome model that takes noise out. ``"auto"`` is a linear model in each arm; a
        regressor is cross-fitted. None is the paper's main text, whose result changes when a
        constant is added to y.
    theta0 : array-like, default=None
        The start for ``mean`` or (v, u). If None, one zero for the intercept and for each column.
    variance : str, default="auto"
        ``"auto"`` corrects for leverage and takes a t quantile. The others are ``"neyman"``,
        ``"published"`` and, with ``adjustment="auto"``, ``"hc0"`` to ``"hc3"``.
    {inference}
    {random}

    Attributes
    ----------
    {coefficient results}
    r2_bounds_ : ndarray of shape (2,)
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

    _vector = True

    def __init__(
        self,
        family: str | tuple[Callable[..., Any], Callable[..., Any]] = "normal",
        *,
        mean: Callable[[Array, Array], Array] | None = None,
        gamma: float = 2.0,
        adjustment: Any = "auto",
        theta0: ArrayLike | None = None,
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.family = family
        self.mean = mean
        self.gamma = gamma
        self.adjustment = adjustment
        self.theta0 = theta0
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _estimate(self, experiment: Experiment) -> Estimate:
        family = self._family = read_family(self.family, self.mean, self.gamma)
        self._check_experiment(experiment)
        self._modifiers, X = Modifiers.fit(experiment, family.linear)
        self._notes += self._modifiers.encoder.notes
        split, predictions, matrix = self._predict_outcomes(experiment)
        pseudo = PseudoOutcomes.of(split, predictions)
        start = np.zeros(X.shape[1] + (not family.linear)) if self.theta0 is None else self.theta0
        theta = self._theta = self._solve(X, pseudo.values, np.array(start, dtype=float).ravel())
        spread = self._theta_covariance = self._covariance_of(theta, X, pseudo, split, matrix)

        mapping = self._modifiers.to_columns(len(theta))
        names = self._modifiers.names(len(theta))
        self._set_coefficients(mapping @ theta, spread.transform(mapping), names)
        if type(family) is EffectFamily:
            self.r2_bounds_ = explained_bounds(experiment, X, X @ theta)
        return estimate(mapping @ theta, spread, mapping, self.confidence_level)

    def _check_experiment(self, experiment: Experiment) -> None:
        if len(experiment.arms) > 2:
            raise ValueError(
                f"IndividualEffects compares two arms, but z has {listing(experiment.arms)}. Fit "
                "it on the rows of the control and one other arm."
            )
        if isinstance(self._family, Discrete) and not np.isin(experiment.y, (0, 1)).all():
            raise ValueError(
                f"family={self.family!r} needs a binary outcome, but y has values other than 0 "
                'and 1. Recode y, or use family="normal".'
            )
        if self.theta0 is not None and self._family.linear:
            raise ValueError("theta0= applies only with mean= or a family (v, u). Leave it out.")
        if isinstance(self.adjustment, str):
            check_choice("adjustment", self.adjustment, ("auto", None), " (nor is it a regressor)")
        corrections = LEVERAGE_POWER if self.adjustment == "auto" else ()
        choices = ("auto", "neyman", "published", *corrections)
        check_choice("variance", self.variance, choices, " with this adjustment")
        if self.variance == "published":
            check_published(experiment.design)

    def _predict_outcomes(self, experiment: Experiment) -> tuple[Experiment, Array, Any]:
        """Return the experiment given any folds, the predictions, and the models' covariates."""
        self._features: Features | None = None
        if self.adjustment is None:
            return experiment, np.zeros((len(experiment.y), 2)), None
        linear = self.adjustment == "auto"
        features, X = Features.fit(
            GLM() if linear else self.adjustment, experiment, self.random_state
        )
        self._features = features
        self._fitted: Any
        if linear:
            rows = experiment.rows(X)
            check_sizes(features, X, experiment, rows, interaction=True)
            self._fitted = fit_outcome_models(features, X, experiment, rows=rows)
            for message, category in fit_findings(self._fitted, features.names):
                self._warn(message, category)
            return experiment, self._fitted.predict(X), X
        design = experiment.design
        folds = design.folds(number_of_folds(True, features, design), generator(self.random_state))
        self._fitted, predictions = cross_fit(features, X, experiment, folds, n_jobs=self.n_jobs)
        return replace(experiment, design=design.within(folds)), predictions, X

    def _solve(self, X: Array, effects: Array, start: Array) -> Array:
        family = self._family
        try:
            theta = family.system(X, effects).solve(start)
            if isinstance(family, Discrete) and np.abs(X @ theta).max() > 200:
                raise NoSolutionError("the coefficients run to infinity")
        except NoSolutionError as error:
            way_out = 'Use fewer covariates, or family="normal"' if family.linear else "Try theta0="
            raise ValueError(
                f"The equations have no root ({error}): for some units, the pseudo-outcomes imply "
                f"a mean effect outside the {family.name} family's range. {way_out}."
            ) from error
        return theta

    def _covariance_of(
        self, theta: Array, X: Array, pseudo: PseudoOutcomes, experiment: Experiment, matrix: Any
    ) -> Covariance:
        family, design, n = self._family, experiment.design, len(X)
        system = family.system(X, pseudo.values)
        bread = system.bread(theta) / n
        pulls = family.directions(theta, X) @ bread.T  # of each pseudo-outcome on theta
        auto = "hc3" if self.adjustment == "auto" else "welch"
        method = self._method = auto if self.variance == "auto" else self.variance
        if method in LEVERAGE_POWER:
            assert isinstance(self._fitted, OutcomeModels) and self._features is not None
            rest, rows = None, experiment.rows(matrix)
            if self.population == "super":
                rest = -family.scores(theta, X, pseudo.predicted) @ bread.T
            influence = fitted_influence(self._fitted, rows, pseudo, pulls, rest)
        else:
            values = -system.scores(theta) @ bread.T
            if method == "welch":
                leverage = (pulls * family.mean_gradient(theta, X)).sum(axis=1)
                values /= 1 - np.clip(leverage, 0, MOST_LEVERAGE)[:, None]
            influence = as_influence(experiment, values)
        if self.variance == "auto":
            influence = with_overfit(influence, experiment.overfit)
        spread = covariance(design, influence, method, self.population)
        if method in LEVERAGE_POWER and self._features is not None:
            names = self._features.names
            for message, category in saturation_findings(
                spread.n_saturated, experiment, rows, names
            ):
                self._warn(message, category)
        return spread

    def _target(self, X: Any, outcomes: Array) -> Array:
        effects, X = outcomes[:, 1] - outcomes[:, 0], self._matrix(X)
        return self._modifiers.to_columns(len(self._theta)) @ self._solve(X, effects, self._theta)

    def _description(self) -> tuple[str, list[str]]:
        notes = [
            "Estimated: the working model's best fit to the unit effects, right or wrong.",
            "Adjustment: none."
            if self.adjustment is None
            else "Adjustment: a linear model in each arm."
            if self.adjustment == "auto"
            else f"Adjustment: {describe_model(self.adjustment)}, cross-fitted.",
        ]
        if hasattr(self, "r2_bounds_"):
            low, high = self.r2_bounds_
            notes.append(
                f"The covariates explain {low:.1%} to {high:.1%} of the effects' variance."
            )
        control, treated = self.arms_.tolist()
        title = f"Individual effects of arm {treated!r} against {control!r}"
        return f"{title}: {self._family.name} working model", notes

    def _matrix(self, X: Any) -> Array:
        X = self._check_columns(X)
        return self._modifiers.transform(X)

    def heterogeneity_test(self) -> WaldTest:
        """Test that every coefficient after the first is zero: the effect does not vary with X.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        check_is_fitted(self)
        if len(self.coef_) < 2:
            raise ValueError("The working model has no slope to test. Fit it with covariates.")
        return self.wald_test(np.eye(len(self.coef_))[:, 1:])

    def predict(self, X: Any) -> Array:
        """Predict each unit's mean effect under the working model.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        effects : ndarray of shape (n_units,)
        """
        X = self._matrix(X)
        return self._family.mean(self._theta, X)

    def predict_interval(self, X: Any) -> Array:
        """Return a pointwise interval for ``predict``; it does not bound a unit's own effect.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        limits : ndarray of shape (n_units, 2)
        """
        X = self._matrix(X)
        family, theta = self._family, self._theta
        if family.linear:  # on the scale of v, so that the limits stay in the family's range
            center, gradient = X @ theta, X
        else:
            center, gradient = family.mean(theta, X), family.mean_gradient(theta, X)
        result = estimate(center, self._theta_covariance, gradient, self.confidence_level)
        return family.link_inverse(result.conf_int)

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
            For effects of -1, 0 and 1 if ternary, and of 0 and 1 if Bernoulli.
        """
        X = self._matrix(X)
        assert isinstance(self._family, Discrete)
        return self._family.probabilities(X @ self._theta)

    @documented
    def score(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: None = None,
    ) -> float:
        """Estimate the working model's mean log-likelihood on these rows' unit effects.

        Scores compare models of one family. For the normal family, the score is minus half the
        mean squared error, plus a constant.

        Parameters
        ----------
        {units}
        sample_weight : None
            Not supported; scikit-learn's Pipeline passes it.

        Returns
        -------
        score : float
            Higher is better.
        """
        held_out = self._read_held_out(X, y, z, strata, clusters, sample_weight)
        matrix, predictions = self._matrix(X), np.zeros((len(held_out.y), 2))
        if self._features is not None:
            predictions = self._fitted.predict(self._features.transform(held_out.X))
        effects = PseudoOutcomes.of(held_out, predictions).values
        return -float(self._family.losses(self._theta, matrix, effects).mean())
