"""IndividualEffects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import MOST_LEVERAGE, Influence, with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.equations.coefficients import (
    CoefficientEstimator,
    coefficient_attributes,
    smooth_effects,
)
from skrand.individual.families import Discrete, EffectFamily, read_family
from skrand.individual.modifiers import Modifiers
from skrand.individual.pseudo import PseudoOutcomes, explained_bounds, fitted_influence
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.intervals import WaldTest, pointwise_limits
from skrand.inference.options import check_choice, check_published
from skrand.models.adapters import describe_model
from skrand.models.adjustment import Adjustment, Plan, Predictor, fit_adjustment
from skrand.models.diagnostics import saturation_findings
from skrand.models.outcomes import OutcomeModels, Predictions
from skrand.numerics import Array, Matrix
from skrand.numerics.newton import NoSolutionError


@dataclass(frozen=True)
class WorkingModel:
    """A fitted working model, in the solver's own parameters."""

    family: EffectFamily
    modifiers: Modifiers
    theta: Array
    covariance: Covariance
    predictor: Predictor | None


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

    _working: WorkingModel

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

    def _analyse(self, experiment: Experiment) -> Analysis:
        family = read_family(self.family, self.mean, self.gamma)
        self._check_experiment(experiment, family)
        modifiers, X = Modifiers.fit(experiment, family.linear)
        adjustment = self._adjust(replace(experiment, screened=True))
        pseudo = PseudoOutcomes.of(adjustment.experiment, adjustment.predictions())
        start = np.zeros(X.shape[1] + (not family.linear)) if self.theta0 is None else self.theta0
        theta = _solve(family, X, pseudo.values, np.array(start, dtype=float).ravel())
        auto = "hc3" if self.adjustment == "auto" else "welch"
        method = auto if self.variance == "auto" else self.variance
        spread = self._covariance_of(family, theta, X, pseudo, adjustment, method)

        mapping = modifiers.to_columns(len(theta))
        names = modifiers.names(len(theta))
        attributes = coefficient_attributes(mapping @ theta, spread.transform(mapping), names)
        attributes["_working"] = WorkingModel(
            family, modifiers, theta, spread, adjustment.predictor
        )
        estimand = self._estimand()
        if type(family) is EffectFamily:
            low, high = attributes["r2_bounds_"] = explained_bounds(experiment, X, X @ theta)
            estimand.append(
                f"The covariates explain {low:.1%} to {high:.1%} of the effects' variance."
            )
        control, treated = experiment.labels().tolist()
        title = f"Individual effects of arm {treated!r} against {control!r}"
        title += f": {family.name} working model"
        saturated = saturation_findings(spread.n_saturated, experiment)
        findings = dict.fromkeys([*modifiers.findings, *adjustment.findings, *saturated])
        setting = self._setting(experiment, title, estimand, method, findings)
        effects = smooth_effects(mapping @ theta, spread, mapping, names, setting)
        return Analysis(effects, (len(names),), attributes)

    def _check_experiment(self, experiment: Experiment, family: EffectFamily) -> None:
        if len(experiment.arms) > 2:
            raise ValueError(
                f"IndividualEffects compares two arms, but z has {listing(experiment.arms)}. Fit "
                "it on the rows of the control and one other arm."
            )
        if isinstance(family, Discrete) and not np.isin(experiment.y, (0, 1)).all():
            raise ValueError(
                f"family={self.family!r} needs a binary outcome, but y has values other than 0 "
                'and 1. Recode y, or use family="normal".'
            )
        if self.theta0 is not None and family.linear:
            raise ValueError("theta0= applies only with mean= or a family (v, u). Leave it out.")
        if isinstance(self.adjustment, str):
            check_choice("adjustment", self.adjustment, ("auto", None), " (nor is it a regressor)")
        corrections = LEVERAGE_POWER if self.adjustment == "auto" else ()
        choices = ("auto", "neyman", "published", *corrections)
        check_choice("variance", self.variance, choices, " with this adjustment")
        if self.variance == "published":
            check_published(experiment.design)

    def _adjust(self, experiment: Experiment) -> Adjustment:
        if self.adjustment is None:
            nothing = Predictions(np.zeros((experiment.design.n_units, 2)))
            return Adjustment(experiment, nothing, experiment.rows())
        linear = self.adjustment == "auto"
        plan = Plan(True, not linear, self.variance, self.random_state, self.n_jobs)
        return fit_adjustment(None if linear else self.adjustment, experiment, plan)

    def _covariance_of(
        self,
        family: EffectFamily,
        theta: Array,
        X: Array,
        pseudo: PseudoOutcomes,
        adjustment: Adjustment,
        method: str,
    ) -> Covariance:
        experiment = adjustment.experiment
        system = family.system(X, pseudo.values)
        bread = system.bread(theta) / len(X)
        pulls = family.directions(theta, X) @ bread.T  # of each pseudo-outcome on theta
        if method in LEVERAGE_POWER:
            assert isinstance(adjustment.outcomes, OutcomeModels)
            rest = None
            if self.population == "super":
                rest = -family.scores(theta, X, pseudo.predicted) @ bread.T
            own = fitted_influence(adjustment.outcomes, adjustment.rows, pseudo, pulls, rest)
        else:
            values = -system.scores(theta) @ bread.T
            if method == "welch":
                leverage = (pulls * family.mean_gradient(theta, X)).sum(axis=1)
                values /= 1 - np.clip(leverage, 0, MOST_LEVERAGE)[:, None]
            own = experiment.rows(values).map(lambda block: Influence(block, block.X.T))
        overfit = experiment.overfit if self.variance == "auto" else None
        influence = own.map(lambda part: [with_overfit(part, overfit)])
        return covariance(experiment.design, influence, method, self.population)

    def _target(self, X: Matrix, outcomes: Array) -> Array:
        working, effects = self._working, outcomes[:, 1] - outcomes[:, 0]
        theta = _solve(working.family, self._matrix(X), effects, working.theta)
        return working.modifiers.to_columns(len(theta)) @ theta

    def _estimand(self) -> list[str]:
        if self.adjustment is None or self.adjustment == "auto":
            adjustment = "none" if self.adjustment is None else "a linear model in each arm"
        else:
            adjustment = f"{describe_model(self.adjustment)}, cross-fitted"
        estimated = "Estimated: the working model's best fit to the unit effects, right or wrong."
        return [estimated, f"Adjustment: {adjustment}."]

    def _matrix(self, X: Any) -> Array:
        X = self._check_columns(X)
        return self._working.modifiers.transform(X)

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
        return self._working.family.mean(self._working.theta, X)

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
        family, theta = self._working.family, self._working.theta
        if family.linear:  # on the scale of v, so that the limits stay in the family's range
            center, gradient = X @ theta, X
        else:
            center = family.mean(theta, X)
            gradient = family.mean_gradient(theta, X)
        spread, level = self._working.covariance, self.result_.setting.level
        return family.link_inverse(pointwise_limits(center, spread, gradient, level))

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
        assert isinstance(self._working.family, Discrete)
        return self._working.family.probabilities(X @ self._working.theta)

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
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        held_out = self._read_held_out(X, given | {"sample_weight": sample_weight})
        matrix = self._matrix(held_out.X)
        predictions = np.zeros((len(held_out.y), 2))
        working = self._working
        if working.predictor is not None:
            predictions = working.predictor.predict(held_out.X)
        effects = PseudoOutcomes.of(held_out, predictions).values
        return -float(working.family.losses(working.theta, matrix, effects).mean())


def _solve(family: EffectFamily, X: Array, effects: Array, start: Array) -> Array:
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
