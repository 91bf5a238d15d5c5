"""ImputedOutcomes."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrand.average.adjustment import OVERFIT, Adjustment
from skrand.data.arms import ANY_CONTROL
from skrand.data.covariates import Encoder
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.design.influence import Overfit
from skrand.exceptions import ValidityWarning, warn
from skrand.inference.docstrings import documented
from skrand.inference.estimator import ExperimentEstimator, check_choice
from skrand.models.adapters import check_model
from skrand.models.diagnostics import extrapolation_findings, fit_findings
from skrand.models.features import Features
from skrand.models.outcomes import OutcomeModels, number_of_folds
from skrand.numerics import Array
from skrand.numerics.rows import Span

# True while an EffectPipeline fits its transformers: it passes their leverage to its last step.
leverage_is_counted: ContextVar[bool] = ContextVar("leverage_is_counted", default=False)


def listed_models(models: Any) -> tuple[list[str] | None, list[Any]]:
    """Read one model, a list or a dictionary; return any names, and the models."""
    names = None
    if isinstance(models, Mapping):
        names, models = [str(name) for name in models], list(models.values())
    models = list(models) if isinstance(models, list | tuple) else [models]
    if not models:
        raise ValueError('models is empty. Pass at least one, such as [GLM("poisson")].')
    for model in models:
        check_model(model)
    return names, models


@documented
class ImputedOutcomes(TransformerMixin, ExperimentEstimator):
    """Turn covariates into each model's predicted outcome in each arm.

    In large samples, a linear adjustment on these columns is never worse than any one of the
    models, or than no adjustment. Use it in an ``EffectPipeline``, whose last step then accounts
    for the models having seen the outcomes.

    When it cross-fits, ``fit_transform`` returns out-of-fold predictions, and differs from ``fit``
    followed by ``transform``. Only the former is valid for the rows of the experiment.

    Parameters
    ----------
    models : regressor, list of regressors, or dict of name to regressor
        Each is fitted in each arm.
    passthrough : bool, default=False
        Whether the encoded covariates follow the predictions.
    {cross_fit}
    control : label, default=None
        The arm whose column comes first.
    {random}

    Attributes
    ----------
    models_ : list
        For each model, the fitted clones as in ``ModelAssisted.models_``.
    arms_ : ndarray of shape (n_arms,)
        The labels, in the order of each model's columns.

    Examples
    --------
    >>> from skrand import GLM, ImputedOutcomes
    >>> from skrand.datasets import load_epilepsy
    >>> X, y, z = load_epilepsy(return_X_y_z=True)
    >>> imputer = ImputedOutcomes({"poisson": GLM("poisson")})
    >>> imputer.fit_transform(X, y, z).shape
    (59, 2)
    >>> imputer.get_feature_names_out().tolist()
    ['poisson_0', 'poisson_1']
    """

    def __init__(
        self,
        models: Any,
        *,
        passthrough: bool = False,
        cross_fit: str | bool | int = "auto",
        control: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.models = models
        self.passthrough = passthrough
        self.cross_fit = cross_fit
        self.control = control
        self.random_state = random_state
        self.n_jobs = n_jobs

    @documented
    def fit(
        self, X: Any, y: Any, z: Any = None, *, strata: Any = None, clusters: Any = None
    ) -> Self:
        """Fit the models.

        Parameters
        ----------
        {units}

        Returns
        -------
        self : object
        """
        self._impute(X, y, z, strata, clusters)
        return self

    @documented
    def fit_transform(
        self, X: Any, y: Any = None, z: Any = None, *, strata: Any = None, clusters: Any = None
    ) -> Array:
        """Fit the models and predict these rows, out of fold where a model is cross-fitted.

        Parameters
        ----------
        {units}

        Returns
        -------
        columns : ndarray of shape (n_units, n_features_out)
        """
        return self._impute(X, y, z, strata, clusters)

    def _impute(self, X: Any, y: Any, z: Any, strata: Any, clusters: Any) -> Array:
        self._forget()
        check_choice("passthrough", self.passthrough, (True, False))
        names, models = listed_models(self.models)
        control = ANY_CONTROL if self.control is None else self.control
        experiment = Experiment.from_input(X, y, z, strata, clusters, control)
        rng = generator(self.random_state)
        split_seed = rng.integers(2**31)  # every model gets the same folds
        self._overfits: list[Overfit] = []
        self._findings: list[tuple[str, Any]] = []
        adjustments = [self._fit_one(model, experiment, rng, split_seed) for model in models]
        columns = [adjustment.predictions() for adjustment in adjustments]
        observed = Span(experiment.y.min(), experiment.y.max())
        for part in columns:
            predicted = Span(part.min(axis=0), part.max(axis=0))
            self._findings += extrapolation_findings(predicted, observed, experiment.arms)
        for finding in self._findings:
            warn(*finding)

        self._fits = [(adjustment.features, adjustment.fitted) for adjustment in adjustments]
        self._names = names or [f"h{j}" for j in range(len(models))]
        self._encoder = None
        if self.passthrough:
            self._encoder, matrix = Encoder.fit(experiment.X)
            columns.append(matrix)
        self.models_ = [adjustment.models() for adjustment in adjustments]
        self._remember(experiment)
        return np.hstack(columns)

    def _fit_one(
        self, model: Any, experiment: Experiment, rng: np.random.Generator, split_seed: Any
    ) -> Adjustment:
        design = experiment.design
        features, X = Features.fit(model, experiment, rng)
        if n_folds := number_of_folds(self.cross_fit, features, design):
            folds = design.folds(n_folds, generator(split_seed))
            return Adjustment.cross_fit(features, X, experiment, True, folds, self.n_jobs)
        adjustment = Adjustment.fit(features, X, experiment, interaction=True)
        if not isinstance(adjustment.outcomes, OutcomeModels):
            self._findings.append((OVERFIT, ValidityWarning))
            return adjustment
        self._overfits.append(adjustment.overfit())
        leverage = self._overfits[-1].leverage
        self._findings += fit_findings(adjustment.outcomes, features.names)
        # The next step counts an intercept and a slope for each arm's column, but no more.
        unseen = (np.bincount(design.arm, leverage) - design.n_arms - 1) / design.sizes
        if unseen.max() > 0.05 and not leverage_is_counted.get():
            message = (
                f"The model has many parameters for arm {experiment.arms[unseen.argmax()]!r}, and "
                "a later step cannot see that, so its interval will be too short. Use "
                "make_effect_pipeline, or set cross_fit=True."
            )
            self._findings.append((message, ValidityWarning))
        return adjustment

    def transform(self, X: Any) -> Array:
        """Predict new rows. Cross-fitted models are averaged over the folds.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        columns : ndarray of shape (n_units, n_features_out)
        """
        X = self._check_columns(X)
        columns = [
            fitted.predict(features.transform(X)) for features, fitted in self._fits if features
        ]
        return np.hstack(
            columns if self._encoder is None else [*columns, self._encoder.transform(X)]
        )

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns: ``h0_<arm>``, ``h1_<arm>`` and so on, or by a dictionary's keys.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names for the covariates of an array; they must match those of a data frame.

        Returns
        -------
        names : ndarray of str
        """
        check_is_fitted(self)
        names = [f"{name}_{arm}" for name in self._names for arm in self.arms_]
        passed = [] if self._encoder is None else self._encoder.names
        if input_features is not None:
            given = np.asarray(input_features).tolist()
            known = list(getattr(self, "feature_names_in_", given))
            if given != known or len(given) != getattr(self, "n_features_in_", 1):
                raise ValueError("input_features is not equal to feature_names_in_, or in length.")
            if self._encoder is not None and self._encoder.recipes is None:
                passed = given
        return np.array(names + passed, dtype=object)
