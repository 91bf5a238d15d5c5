"""What every estimator of an effect shares: reading its input, and storing its result."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skrand.analysis.estimand import Analysis, Estimand, Options
from skrand.analysis.path import Recipe, analyse
from skrand.data.covariates import as_table, header
from skrand.data.experiment import Experiment
from skrand.data.naming import without
from skrand.data.reading import read_experiment
from skrand.data.sources import rereadable
from skrand.design.design import Seed
from skrand.estimators.docstrings import documented
from skrand.exceptions import listing
from skrand.inference.effects import Effects
from skrand.models.adapters import Model
from skrand.models.plans import ModelPlan
from skrand.numerics import Array, Matrix
from skrand.numerics.progress import counted_passes

DESIGN_REQUEST = {"z": True, "strata": True, "clusters": True}
_SHARED_ROLES = "y", "z", "strata", "clusters", "sample_weight"

Class = TypeVar("Class", bound="type[EffectEstimator]")
# Each estimator of an effect, with its estimand. The test of combinations runs them all.
REGISTERED: dict[type[EffectEstimator], type[Estimand[Any]]] = {}


def estimates(estimand: type[Estimand[Any]]) -> Callable[[Class], Class]:
    """Register an estimator, and fill in its docstring."""

    def register(estimator: Class) -> Class:
        REGISTERED[estimator] = estimand
        return documented(estimator)

    return register


class ExperimentMixin:
    """For an estimator whose ``fit`` takes the assignment, and asks for it in metadata routing."""

    __metadata_request__fit = DESIGN_REQUEST

    arms_: Array

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.target_tags.required = True
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "arms_")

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


class EffectEstimator(ExperimentMixin, BaseEstimator):
    """An estimator with ``result_``. A subclass turns its arguments into a ``Recipe``."""

    __metadata_request__score = DESIGN_REQUEST

    variance: str
    population: str
    control: Hashable
    confidence_level: float
    random_state: Seed
    n_jobs: int | None
    result_: Effects
    conf_int_: Array

    def _recipe(self) -> Recipe:
        raise NotImplementedError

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
        forget(self)
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        given |= {"sample_weight": sample_weight, **others}
        recipe = recipe_of(self)
        with counted_passes(), rereadable(X) as source:
            experiment = read(self, recipe, source, given)
            store(self, analyse(recipe, experiment), experiment)
        return self

    def _held_out(self, X: Any, given: dict[str, Any]) -> Experiment:
        """Read rows to score on, of which those count that have a weight and an outcome."""
        check_is_fitted(self)
        return read(self, recipe_of(self), X, given, self.arms_.tolist()).held("score").counted()


class Adjusting(Protocol):
    """The arguments that choose and fit the outcome models."""

    model: Model
    interaction: bool
    cross_fit: str | bool | int
    n_repeats: int
    variance: str
    random_state: Seed
    n_jobs: int | None


def recipe_of(estimator: EffectEstimator) -> Recipe:
    recipe = estimator._recipe()
    recipe.check()
    return recipe


def options_of(estimator: EffectEstimator, missing: str) -> Options:
    return Options(
        missing,
        estimator.variance,
        estimator.population,
        estimator.confidence_level,
        estimator.random_state,
        estimator.n_jobs,
    )


def plan_of(estimator: Adjusting, second_model: Model = None) -> ModelPlan:
    """Return the plan that an estimator's arguments describe. Without a model, X may be None."""
    return ModelPlan(
        estimator.model,
        estimator.interaction,
        estimator.cross_fit,
        estimator.variance,
        estimator.random_state,
        estimator.n_jobs,
        estimator.n_repeats,
        second_model,
        optional=True,
    )


def forget(estimator: ExperimentMixin) -> None:
    """Drop earlier results, so that a failed fit leaves none behind."""
    state = estimator.__dict__
    for name in [name for name in state if name[-1] == "_" and name[0] != "_"]:
        del state[name]


def read(
    estimator: EffectEstimator,
    recipe: Recipe,
    X: Any,
    given: dict[str, Any],
    arms: list[Hashable] | None = None,
) -> Experiment:
    """Check the input of ``fit``. ``arms`` holds the labels that a fitted estimator expects."""
    name, estimand = type(estimator).__name__, recipe.estimand
    given = _with_events(given) if "event" in estimand.roles else given
    check_roles(name, estimand.roles, given)
    experiment = read_experiment(
        X,
        given,
        estimator.control,
        arms,
        several=True,
        allow_missing=recipe.options.missing != "raise",
        covariates=recipe.uses_covariates,
        ordinal=estimand.reads_order,
    )
    if estimand.outcomes == "one" and (count := len(experiment.outcome_names)) > 1:
        raise ValueError(
            f"Several outcomes are not supported by {name}: y must have one value per row, but it "
            f"has {count} columns. Fit them one at a time."
        )
    return experiment


def check_roles(name: str, roles: tuple[str, ...], given: dict[str, Any]) -> None:
    """Refuse an argument that an estimator would ignore, and ask for those that it needs."""
    for role, data in given.items():
        if data is not None and role not in _SHARED_ROLES and role not in roles:
            takers = [x.__name__ for x, estimand in REGISTERED.items() if role in estimand.roles]
            hint = f" Use {' or '.join(sorted(takers))}." if takers else ""
            raise TypeError(f"{name} got an unexpected keyword argument {role!r}.{hint}")
    for role in roles:
        if given.get(role) is None:
            raise ValueError(f"{name} needs {role}=, with a value for each unit.")


def _with_events(given: dict[str, Any]) -> dict[str, Any]:
    """Unpack scikit-survival's structured array."""
    fields = getattr(getattr(given["y"], "dtype", None), "names", None)
    if not fields:
        return given
    if len(fields) != 2 or given.get("event") is not None:
        raise ValueError("A structured y must hold the event, then the time, without event=.")
    return given | {"event": given["y"][fields[0]], "y": given["y"][fields[1]]}


def store(estimator: EffectEstimator, analysis: Analysis, experiment: Experiment) -> None:
    """Give the warnings, then set the results, all at once."""
    found, shape = analysis.estimates, analysis.shape
    found.announce()
    each = found.effect, found.std_error, found.p_value, found.df
    views = (values.reshape(shape).copy() if shape else values.item() for values in each)
    estimator.__dict__.update(
        analysis.attributes,
        **dict(zip(("effect_", "std_error_", "p_value_", "df_"), views)),
        conf_int_=found.conf_int.reshape((*shape, 2)).copy(),
        result_=Effects(found),
    )
    estimator._remember(experiment)
