"""ImputedOutcomes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrand.data.arms import ANY_CONTROL
from skrand.data.covariates import Encoder
from skrand.data.experiment import Experiment
from skrand.data.labelled import by_label
from skrand.data.reading import read_experiment
from skrand.design.design import Seed, generator
from skrand.design.influence import Overfit
from skrand.estimators.base import ExperimentMixin, forget
from skrand.estimators.docstrings import documented
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.options import check_choice
from skrand.models.adapters import Model, check_model
from skrand.models.adjustment import Predictor, warn_if_reused
from skrand.models.diagnostics import extrapolation_findings
from skrand.models.features import prepare
from skrand.models.outcomes import OutcomeModels
from skrand.models.plans import ModelPlan
from skrand.numerics import Array
from skrand.numerics.sums import Span


class PipelineArms(np.ndarray[Any, Any]):
    """The labels z, as an EffectPipeline routes them. The type reaches any thread or process.

    Its input was checked, and its last step counts the leverage and gives the warnings.
    """


@dataclass(frozen=True)
class Imputation:
    """What ``ImputedOutcomes`` keeps of a fit."""

    predictors: list[Predictor]
    names: list[str]
    encoder: Encoder | None
    overfit: Overfit | None
    findings: tuple[Finding, ...]


def listed_models(models: Model) -> tuple[list[str] | None, list[Model]]:
    """Read one model, a list or a dictionary; return any names, and the models."""
    names, models = None, by_label(models)
    if isinstance(models, Mapping):
        names = [str(name) for name in models]
        models = list(models.values())
    models = list(models) if isinstance(models, list | tuple) else [models]
    if not models:
        raise ValueError('models is empty. Pass at least one, such as [GLM("poisson")].')
    for model in models:
        check_model(model)
    return names, models


@documented
class ImputedOutcomes(TransformerMixin, ExperimentMixin, BaseEstimator):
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
        control: Hashable = None,
        random_state: Seed = None,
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
        forget(self)
        check_choice("passthrough", self.passthrough, (True, False))
        names, models = listed_models(self.models)
        control = ANY_CONTROL if self.control is None else self.control
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        piped = isinstance(z, PipelineArms)
        experiment = replace(
            read_experiment(X, given, control, estimable=not piped), screened=piped
        ).held("ImputedOutcomes")
        rng = generator(self.random_state)
        # One seed gives every model the same folds.
        plan = ModelPlan(None, True, self.cross_fit, "auto", int(rng.integers(2**31)), self.n_jobs)
        prepared = (prepare(model, experiment, rng, True, plan.asks_for_folds) for model in models)
        adjustments = [plan.adjust(each, experiment).parts[0] for each in prepared]
        columns = [adjustment.predictions() for adjustment in adjustments]
        overfits = [a.overfit() for a in adjustments if isinstance(a.outcomes, OutcomeModels)]
        findings = [x for adjustment in adjustments for x in adjustment.findings if x.category]
        for part in columns:
            findings += extrapolation_findings(Span.of(part.T), Span.of(experiment.y), experiment)
        if not piped:
            findings += [x for overfit in overfits for x in _unseen_leverage(overfit, experiment)]
            for finding in dict.fromkeys(findings):
                finding.announce()

        encoder = None
        if self.passthrough:
            encoder, matrix = Encoder.fit(experiment.X)
            columns.append(matrix)
        predictors = [a.predictor for a in adjustments if a.predictor is not None]
        self._imputation = Imputation(
            predictors,
            names or [f"h{j}" for j in range(len(models))],
            encoder,
            reduce(Overfit.joined, overfits) if overfits else None,
            tuple(dict.fromkeys(findings)),
        )
        self.models_ = [predictor.models() for predictor in predictors]
        self._remember(experiment)
        return np.hstack(columns)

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
        warn_if_reused(self._imputation.predictors, X)
        encoder = self._imputation.encoder
        columns = [predictor.predict(X) for predictor in self._imputation.predictors]
        return np.hstack(columns if encoder is None else [*columns, encoder.transform(X)])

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
        encoder = self._imputation.encoder
        names = [f"{name}_{arm}" for name in self._imputation.names for arm in self.arms_]
        passed = [] if encoder is None else encoder.names
        if input_features is not None:
            given = np.asarray(input_features).tolist()
            known = list(getattr(self, "feature_names_in_", given))
            if given != known or len(given) != getattr(self, "n_features_in_", 1):
                raise ValueError("input_features is not equal to feature_names_in_, or in length.")
            if encoder is not None and encoder.recipes is None:
                passed = given
        return np.array(names + passed, dtype=object)


def _unseen_leverage(overfit: Overfit, experiment: Experiment) -> list[Finding]:
    design = experiment.design
    # The next step counts an intercept and a slope for each arm's column, but no more.
    unseen = (np.bincount(design.arm, overfit.leverage) - design.n_arms - 1) / design.sizes
    message = (
        f"The model has many parameters for arm {experiment.arms[unseen.argmax()]!r}, and a later "
        "step cannot see that, so its interval will be too short. Use make_effect_pipeline, or set "
        "cross_fit=True."
    )
    return [Finding(message, ValidityWarning)] if unseen.max() > 0.05 else []
