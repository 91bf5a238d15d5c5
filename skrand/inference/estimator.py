"""What every effect estimator shares: reading its input and reporting its result."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skrand.data.columns import listing
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.effects import Effects, Setting
from skrand.inference.intervals import check_level
from skrand.inference.options import check_choice
from skrand.numerics import Array, Matrix

DESIGN_REQUEST = {"z": True, "strata": True, "clusters": True}
_NO_VARIANCE = Finding(
    "The standard error is zero: the outcome does not vary within any arm, or the design fits it "
    "exactly. The interval was widened to allow for variation that was not seen; "
    "randomization_test gives an exact p-value.",
    ValidityWarning,
)


@dataclass(frozen=True)
class Analysis:
    """All that a fit finds, before an estimator stores it."""

    effects: Effects
    shape: tuple[int, ...]  # of ``effect_``
    attributes: dict[str, object]  # the estimator's own


class ExperimentEstimator(BaseEstimator):
    """An estimator whose ``fit`` takes the assignment, and asks for it in metadata routing."""

    __metadata_request__fit = DESIGN_REQUEST

    control: Any
    arms_: Array

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "arms_")

    def _read(self, X: Any, y: Any, z: Any, strata: Any, clusters: Any) -> Experiment:
        return Experiment.from_input(X, y, z, strata, clusters, self.control)

    def _remember(self, experiment: Experiment) -> None:
        """Record the columns and the arms; this marks the estimator as fitted."""
        X = experiment.X
        self._column_names = list(X.columns) if hasattr(X, "columns") else None
        if self._column_names is not None:
            self.n_features_in_ = len(self._column_names)
            if all(isinstance(name, str) for name in self._column_names):
                self.feature_names_in_ = np.array(self._column_names, dtype=object)
        elif X is not None and (len(X.shape) == 2 or hasattr(X, "to_frame")):
            self.n_features_in_ = X.shape[1] if len(X.shape) == 2 else 1
        self.arms_ = experiment.labels()

    def _check_columns(self, X: Any) -> Matrix:
        """Return new rows as a table, if their columns are those of ``fit``."""
        check_is_fitted(self)
        X = as_table(X)
        if hasattr(X, "columns") and self._column_names is not None:
            # scikit-learn sees only names that are all text, and 1.6 not those of a Polars frame.
            if list(X.columns) != self._column_names:
                raise ValueError(
                    "The feature names should match those that were passed during fit, in order: "
                    f"{listing(self._column_names, 20)}. X has {listing(X.columns, 20)}."
                )
        elif len(X.shape) == 2:
            # Only the number of columns can be compared.
            named = hasattr(self, "feature_names_in_") or not hasattr(X, "columns")
            shown = X if named else np.empty((1, X.shape[1]))
            validate_data(self, shown, reset=False, skip_check_array=True)
        elif hasattr(X, "to_frame") and getattr(self, "n_features_in_", 1) != 1:
            raise ValueError(f"X is one column, but fit had {self.n_features_in_}.")
        return X

    def _read_held_out(
        self, X: Any, y: Any, z: Any, strata: Any, clusters: Any, sample_weight: Any
    ) -> Experiment:
        if sample_weight is not None:
            raise ValueError("sample_weight is not supported: the design sets each unit's weight.")
        check_is_fitted(self)
        return Experiment.from_input(X, y, z, strata, clusters, arms=self.arms_.tolist())


class EffectEstimator(ExperimentEstimator):
    """An estimator with ``result_``. A subclass writes ``_analyse``, which stores nothing."""

    __metadata_request__score = DESIGN_REQUEST

    variance: str
    population: str
    confidence_level: float
    random_state: Any
    n_jobs: int | None
    result_: Effects

    @documented
    def fit(
        self, X: Any, y: Any, z: Any = None, *, strata: Any = None, clusters: Any = None
    ) -> Self:
        """Estimate the effect. Rows match by position.

        Parameters
        ----------
        {units}

        Returns
        -------
        self : object
        """
        forget(self)
        experiment = self._read(X, y, z, strata, clusters)
        store(self, analyse(self, experiment), experiment)
        return self

    def _analyse(self, experiment: Experiment) -> Analysis:
        raise NotImplementedError

    def _target(self, X: Matrix, outcomes: Array) -> Array:
        raise NotImplementedError

    def _batch(self, experiment: Experiment) -> Callable[[Array], Array] | None:
        return None

    def _setting(
        self,
        experiment: Experiment,
        title: str,
        estimand: Iterable[str],
        method: str,
        findings: Iterable[Finding],
    ) -> Setting:
        design = experiment.design
        return Setting(
            title,
            tuple(estimand),
            design.describe(),
            self.population,
            method,
            self.confidence_level,
            design.n_units,
            tuple(findings),
        )


def forget(estimator: ExperimentEstimator) -> None:
    """Drop earlier results, so that a failed fit leaves none behind."""
    state = estimator.__dict__
    for name in [name for name in state if name[-1] == "_" and name[0] != "_"]:
        del state[name]


def analyse(estimator: EffectEstimator, experiment: Experiment) -> Analysis:
    """Run an estimator on an experiment, without changing either."""
    check_level(estimator.confidence_level)
    check_choice("population", estimator.population, ("finite", "super"))
    analysis = estimator._analyse(experiment)
    effects = analysis.effects
    findings = (*experiment.findings, *effects.setting.findings)
    findings += () if np.count_nonzero(effects.error) == len(effects) else (_NO_VARIANCE,)
    if findings == effects.setting.findings:
        return analysis
    setting = effects.setting._replace(findings=tuple(dict.fromkeys(findings)))
    return replace(analysis, effects=replace(effects, setting=setting))


def store(estimator: EffectEstimator, analysis: Analysis, experiment: Experiment) -> None:
    """Give the warnings, then set the results, all at once."""
    result, shape = analysis.effects, analysis.shape
    for finding in result.setting.findings:
        if finding not in experiment.announced:
            finding.announce()
    views = {
        f"{name}_": getattr(result, name).reshape(shape).copy()
        if shape
        else getattr(result, name).item()
        for name in ("effect", "std_error", "p_value", "df")
    }
    conf_int = result.conf_int.reshape((*shape, 2)).copy()
    estimator.__dict__.update(analysis.attributes, **views, conf_int_=conf_int, result_=result)
    estimator._remember(experiment)


def true_effects(fitted: EffectEstimator, X: Matrix, outcomes: Array) -> Array:
    """Return what an estimator aims at, given every unit's outcome in every arm."""
    return fitted._target(X, outcomes)


def batched_statistics(
    fitted: EffectEstimator, experiment: Experiment
) -> Callable[[Array], Array] | None:
    """Return a function from many assignments to their statistics, if there is a fast one."""
    return fitted._batch(experiment)
