"""What every effect estimator shares: reading its input and reporting its result."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skrand.data.columns import listing
from skrand.data.covariates import as_table, column_names, header
from skrand.data.experiment import Experiment
from skrand.data.naming import without
from skrand.data.reading import check_columns_taken, read_experiment, refuse_streams
from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.effects import Effects, Setting
from skrand.inference.intervals import check_level
from skrand.inference.options import check_choice
from skrand.numerics import Array, Matrix
from skrand.numerics.progress import counted_passes

DESIGN_REQUEST = {"z": True, "strata": True, "clusters": True}


# From (assignments, draws) arms and (columns, units) outcomes to each assignment's effects, of
# shape (columns, arms - 1), and their covariance. It gives NaN where it is unsure.
Batch: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Analysis:
    """All that a fit finds, before an estimator stores it."""

    effects: Effects
    shape: tuple[int, ...]  # of ``effect_``
    attributes: dict[str, object]  # the estimator's own
    influence: Callable[[], Array] | None = None  # of each row on each entry, to join results

    def embedded(self, index: Array, n_units: int) -> Analysis:
        """Return the analysis of some rows, with its influence among all of them."""
        own = self.influence

        def influence() -> Array:
            assert own is not None
            values = np.zeros((len(self.effects), n_units))
            values[:, index] = own()
            return values

        return replace(self, influence=own and influence)

    def noting(self, before: Iterable[Finding] = (), after: Iterable[Finding] = ()) -> Analysis:
        setting = self.effects.setting
        findings = tuple(dict.fromkeys([*before, *setting.findings, *after]))
        if findings == setting.findings:
            return self
        return replace(
            self, effects=replace(self.effects, setting=setting._replace(findings=findings))
        )


class ExperimentEstimator(BaseEstimator):
    """An estimator whose ``fit`` takes the assignment, and asks for it in metadata routing."""

    __metadata_request__fit = DESIGN_REQUEST

    control: Any
    arms_: Array
    _roles: tuple[str, ...] = ()  # the columns that ``fit`` takes beside y, z and the design

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "arms_")

    def _read(self, X: Any, given: dict[str, Any], arms: list[Any] | None = None) -> Experiment:
        check_columns_taken(given, self._roles, type(self).__name__)
        return read_experiment(X, given, self.control, arms)

    def _remember(self, experiment: Experiment) -> None:
        """Record the columns and the arms; this marks the estimator as fitted."""
        X, self._named = experiment.X, experiment.named
        self._column_names = header(X)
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
        X = without(as_table(X), self._named)
        labels = header(X)
        if labels is not None and self._column_names is not None:
            # scikit-learn sees only names that are all text, and 1.6 not those of a Polars frame.
            if labels != self._column_names:
                raise ValueError(
                    "The feature names should match those that were passed during fit, in order: "
                    f"{listing(self._column_names, 20)}. X has {listing(labels, 20)}."
                )
        elif len(X.shape) == 2:
            # Only the number of columns can be compared.
            named = hasattr(self, "feature_names_in_") or labels is None
            shown = X if named else np.empty((1, X.shape[1]))
            validate_data(self, shown, reset=False, skip_check_array=True)
        elif hasattr(X, "to_frame") and getattr(self, "n_features_in_", 1) != 1:
            raise ValueError(f"X is one column, but fit had {self.n_features_in_}.")
        return X

    def _read_held_out(self, X: Any, given: dict[str, Any]) -> Experiment:
        check_is_fitted(self)
        held_out = self._read(X, given, self.arms_.tolist())
        weights = held_out.design.mass
        return held_out if weights is None else held_out.subset(np.flatnonzero(weights))


class EffectEstimator(ExperimentEstimator):
    """An estimator with ``result_``. A subclass writes ``_analyse``, which stores nothing."""

    __metadata_request__score = DESIGN_REQUEST

    variance: str
    population: str
    confidence_level: float
    random_state: Any
    n_jobs: int | None
    result_: Effects
    conf_int_: Array

    @property
    def _uses_covariates(self) -> bool:
        return True

    @documented
    def fit(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
        **others: Any,
    ) -> Self:
        """Estimate the effect. Rows match by position.

        Parameters
        ----------
        {units}
        {weights}
        **others : dict
            Refused, with the name of the estimator that takes them.

        Returns
        -------
        self : object
        """
        return self._fit_to(
            X, y=y, z=z, strata=strata, clusters=clusters, sample_weight=sample_weight, **others
        )

    def _fit_to(self, X: Any, /, **given: Any) -> Self:
        forget(self)
        with counted_passes():
            experiment = self._read(X, given)
            analysis = analyse(self, experiment)
        store(self, analysis, experiment)
        return self

    def _analyse(self, experiment: Experiment) -> Analysis:
        raise NotImplementedError

    def _target(self, X: Matrix, outcomes: Array) -> Array:
        raise NotImplementedError

    def _batch(self, experiment: Experiment) -> Batch | None:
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
            min(design.draws.sum(axis=0).tolist()),
            tuple(findings),
        )


def forget(estimator: ExperimentEstimator) -> None:
    """Drop earlier results, so that a failed fit leaves none behind."""
    state = estimator.__dict__
    for name in [name for name in state if name[-1] == "_" and name[0] != "_"]:
        del state[name]


def read(
    estimator: EffectEstimator, X: Any, given: dict[str, Any], in_memory: str = ""
) -> Experiment:
    """Check the input as an estimator's ``fit`` does. ``in_memory`` names what cannot stream."""
    if in_memory:
        refuse_streams(X, given, in_memory)
    return estimator._read(X, given)


def analyse(estimator: EffectEstimator, experiment: Experiment) -> Analysis:
    """Run an estimator on an experiment, without changing either."""
    check_level(estimator.confidence_level)
    check_choice("population", estimator.population, ("finite", "super"))
    design = experiment.design
    before = list(experiment.findings)
    after = []
    if design.mass is None or design.mass.all():
        analysis = estimator._analyse(experiment)
    else:
        index = np.flatnonzero(design.mass)
        before.append(
            Finding(f"{design.n_units - len(index):,} units have weight zero, and were left out.")
        )
        analysis = estimator._analyse(experiment.subset(index)).embedded(index, design.n_units)
    if experiment.named and uses_covariates(estimator, experiment):
        before.append(covariate_list(experiment))
    if design.weighted:
        after.append(_weights_note(design))
    if np.count_nonzero(analysis.effects.error) < len(analysis.effects):
        after.append(_no_variance(analysis.effects))
    return analysis.noting(before, after) if before or after else analysis


def uses_covariates(estimator: EffectEstimator, experiment: Experiment) -> bool:
    return estimator._uses_covariates and experiment.X is not None


def covariate_list(experiment: Experiment) -> Finding:
    return Finding(f"Covariates: {listing(column_names(experiment.X), 40) or 'none'}.")


def _weights_note(design: Design) -> Finding:
    sizes = ", ".join(f"{size:,.0f}" for size in design.effective_draws())
    return Finding(
        "Weights: the target is the weighted average effect; weights are not counts of rows. The "
        f"effective sample size is {design.effective_draws().sum():,.0f} {design.drawn}s (by arm: "
        f"{sizes})."
    )


def _no_variance(effects: Effects) -> Finding:
    which = f" for {listing(effects.labels[effects.error == 0])}" if len(effects) > 1 else ""
    return Finding(
        f"The standard error is zero{which}: the outcome does not vary within any arm, or the "
        "design fits it exactly. The interval was widened to allow for variation that was not "
        "seen; randomization_test gives an exact p-value.",
        ValidityWarning,
    )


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


def batched_statistics(fitted: EffectEstimator, experiment: Experiment) -> Batch | None:
    """Return a fast way to refit over many assignments, if there is one."""
    return fitted._batch(experiment)
