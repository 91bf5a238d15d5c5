"""What every effect estimator shares: reading its input and reporting its result."""

from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skrand.data.columns import listing
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.exceptions import ValidityWarning, warn
from skrand.inference.docstrings import documented
from skrand.inference.intervals import Estimate, check_level
from skrand.inference.table import Table
from skrand.numerics import Array

DESIGN_REQUEST = {"z": True, "strata": True, "clusters": True}
_METHODS = {"welch": "Neyman", "neyman": "Neyman"}


def check_choice(name: str, value: Any, choices: Collection[Any], reason: str = "") -> None:
    if (type(value) is str or type(value) is bool) and value in choices:
        return
    if not any(
        isinstance(value, type(choice) | np.generic) and value == choice for choice in choices
    ):
        raise ValueError(
            f"{name}={value!r} is not supported{reason}. Use one of {listing(choices, 12)}."
        )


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

    def _forget(self) -> None:
        """Drop earlier results, so that a failed fit leaves none behind."""
        for name in [name for name in self.__dict__ if name[-1] == "_" and name[0] != "_"]:
            del self.__dict__[name]

    def _read(self, X: Any, y: Any, z: Any, strata: Any, clusters: Any) -> Experiment:
        return Experiment.from_input(X, y, z, strata, clusters, self.control)

    def _remember(self, experiment: Experiment) -> None:
        """Record the columns and the arms; this marks the estimator as fitted."""
        X = experiment.X
        if hasattr(X, "columns"):
            self.n_features_in_ = len(X.columns)
            if all(isinstance(name, str) for name in X.columns):
                self.feature_names_in_ = np.array(list(X.columns), dtype=object)
        elif X is not None and len(X.shape) == 2:
            self.n_features_in_ = X.shape[1]
        self.arms_ = experiment.labels()

    def _check_columns(self, X: Any) -> Any:
        """Return new rows as a table, if their columns are those of ``fit``."""
        check_is_fitted(self)
        X = as_table(X)
        if hasattr(X, "columns") and hasattr(self, "feature_names_in_"):
            # scikit-learn 1.6 does not see the names of a recent Polars frame.
            if list(X.columns) != list(self.feature_names_in_):
                raise ValueError(
                    "The feature names should match those that were passed during fit, in order: "
                    f"{listing(self.feature_names_in_, 20)}. X has {listing(X.columns, 20)}."
                )
        elif len(X.shape) == 2:
            validate_data(self, X, reset=False, skip_check_array=True)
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
    """An estimator with ``effect_``, its interval and a summary."""

    __metadata_request__score = DESIGN_REQUEST

    variance: str
    population: str
    confidence_level: float
    random_state: Any
    n_jobs: int | None
    _method: str  # the variance that was used
    _vector = False  # whether one effect stays an array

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
        self._forget()
        return self._fit_experiment(self._read(X, y, z, strata, clusters))

    def _fit_experiment(self, experiment: Experiment) -> Self:
        self._forget()
        check_level(self.confidence_level)
        check_choice("population", self.population, ("finite", "super"))
        self._notes: list[str] = []
        result = self._estimate(experiment)
        if not result.std_error.any():
            self._warn(
                "The standard error is zero: the outcome does not vary within any arm, or the "
                "design fits it exactly. The interval means nothing; use randomization_test.",
                ValidityWarning,
            )
        self._result, self._design = result, experiment.design.describe()
        shown = result if self._vector else result.squeezed()
        self.effect_, self.std_error_, self.conf_int_, self.p_value_, self.df_, _ = shown
        self._remember(experiment)
        return self

    def _estimate(self, experiment: Experiment) -> Estimate:
        """Fit, set the estimator's own attributes, and return one entry for each effect."""
        raise NotImplementedError

    def _labels(self) -> list[str]:
        """Name each effect."""
        raise NotImplementedError

    def _statistic(self) -> float:
        """Return the studentised statistic for no effect; Wald's if there are several effects."""
        raise NotImplementedError

    def _target(self, X: Any, outcomes: Array) -> Array:
        """Return the true effects, given every unit's outcome in every arm."""
        raise NotImplementedError

    def _batch(self, experiment: Experiment) -> Callable[[Array], Array] | None:
        """Return a function from many assignments to their statistics, if there is a fast one."""
        return None

    def _axis(self) -> dict[str, Any]:
        """Describe the effect's scale, for a figure."""
        return {"scale": "estimate", "null": 0.0, "log": False}

    def _warn(self, message: str, category: Any) -> None:
        """Warn now, and again in the summary."""
        self._notes.append(f"Warning: {message}")
        warn(message, category)

    def _effect_rows(self) -> list[dict[str, Any]]:
        result = self._result
        names = "effect", "std_error", "lower", "upper", "p_value"
        columns = result.effect, result.std_error, *result.conf_int.T, result.p_value
        return [dict(zip(names, map(float, row))) for row in zip(*columns)]

    def _table(self, rows: list[dict[str, Any]], title: str, notes: list[str]) -> Table:
        low, high = self._result.df.min(), self._result.df.max()
        df = f"{low:,.1f}" if high <= low + 0.05 else f"{low:,.1f} to {high:,.1f}"
        quantile = "normal quantile" if np.isinf(low) else f"t quantile on {df} df"
        method = _METHODS.get(self._method, self._method)
        interval = f"Interval: {100 * self.confidence_level:g}%, {method} variance, {quantile}."
        return Table._from_rows(rows, title, [*notes, *self._setting(), interval, *self._notes])

    def _setting(self) -> list[str]:
        target = (
            "the units in the experiment (finite population)"
            if self.population == "finite"
            else "the population that the units were sampled from (super-population)"
        )
        return [f"Design: {self._design}.", f"Target: {target}."]


def check_published(design: Design) -> None:
    if not design.two_arm_complete:
        raise ValueError(
            'variance="published" is not supported with strata, clusters or more than two arms: '
            'the paper gives it for two arms under complete randomization. Use "neyman".'
        )
