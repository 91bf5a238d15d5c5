"""What the estimators of average effects share: several outcomes, summaries and contrasts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrand.average.comparison import ArmMeans, compare_arms
from skrand.average.estimation import Inference
from skrand.data.columns import is_lazy, listing
from skrand.data.experiment import Experiment
from skrand.data.reading import check_columns_taken, check_given, read_experiment
from skrand.data.scanning import scan_experiment
from skrand.design.covariance import Covariance
from skrand.design.variance import LEVERAGE_POWER
from skrand.exceptions import Finding
from skrand.inference.effects import Effects, Setting
from skrand.inference.estimator import Analysis, EffectEstimator
from skrand.inference.intervals import Estimate, WaldTest
from skrand.inference.joining import design_covariance, join
from skrand.inference.options import check_choice
from skrand.inference.scales import FunctionScale, Scale, ScaleOption
from skrand.inference.table import Row, Table, from_rows
from skrand.models.adapters import holds_pipeline, is_native
from skrand.models.adjustment import Predictor
from skrand.numerics import Array, Matrix

_MISSING = "raise", "drop", "reweight"


@dataclass(frozen=True)
class OutcomeFit:
    """What an estimator keeps of one outcome, for contrasts and predictions."""

    means: ArmMeans
    scale: Scale
    predictor: Predictor | None
    removed: Array  # the share of each effect's variance
    by_arm: dict[str, Array] = field(default_factory=dict)  # more columns for the summary

    def attributes(self, name: str) -> dict[str, object]:
        return {
            "_fits": [self],
            "outcome_names_": np.array([name], dtype=object),
            "arm_means_": self.means.values.copy(),
            "arm_means_cov_": self.means.own_covariance(),
            "variance_reduction_": self.removed.copy()
            if len(self.removed) > 1
            else self.removed.item(),
            "models_": [] if self.predictor is None else self.predictor.models(),
        }


def effect_shape(effects: Effects) -> tuple[int, ...]:
    return (len(effects),) if len(effects) > 1 else ()


@contextmanager
def about(outcome: str, several: bool = True) -> Iterator[None]:
    """Name the outcome in an error, if there are several."""
    try:
        yield
    except ValueError as error:
        if not several:
            raise
        raise ValueError(f"Outcome {outcome!r}: {error}") from error


def gathered(
    parts: Sequence[Analysis], experiment: Experiment, joint: Covariance | None = None
) -> Analysis:
    """Join the analyses of several outcomes. Without ``joint``, their influence gives it."""

    def influence() -> Array:
        return np.concatenate([part.influence() for part in parts if part.influence])

    base, design = parts[0].effects.setting, experiment.design
    joint = joint or design_covariance(experiment, influence(), base.population)
    base = base._replace(design=design.describe(), n_units=design.n_units)
    effects = join(
        [part.effects for part in parts], experiment.outcome_names, "outcome", joint, base
    )
    attributes: dict[str, object] = {}
    for name, first in parts[0].attributes.items():
        values: list[Any] = [part.attributes[name] for part in parts]
        if name in ("_fits", "outcome_names_"):
            values = [each[0] for each in values]
        as_array = isinstance(first, float | np.ndarray)
        attributes[name] = np.array(values, dtype=np.asarray(first).dtype) if as_array else values
    return Analysis(effects, (len(parts), *parts[0].shape), attributes, influence)


class AverageEffect(EffectEstimator):
    """An estimator that compares each arm's mean outcome with the control's."""

    scale: ScaleOption
    outcome_names_: Array
    _fits: list[OutcomeFit]
    _roles: tuple[str, ...] = ("sample_weight",)
    _streams = True  # whether it takes sources that are not in memory

    def _read(self, X: Any, given: dict[str, Any], arms: list[Any] | None = None) -> Experiment:
        check_columns_taken(given, self._roles, type(self).__name__)
        check_choice("missing", missing := getattr(self, "missing", "raise"), _MISSING)
        if arms is None and self._streams and any(map(is_lazy, (X, *given.values()))):
            check_given(given.get("y"), given.get("z"))
            if feature := self._not_streamed(given["y"]):
                raise ValueError(
                    f"{feature} is not supported on Dask or on a lazy table. Leave it out, or "
                    "bring the rows into memory."
                )
            return scan_experiment(X, given, self.control, self._uses_covariates)
        return read_experiment(X, given, self.control, arms, True, missing != "raise")

    def _not_streamed(self, y: Any) -> str:
        """Name an option that needs the rows in memory, before any of them is read."""
        model = getattr(self, "model", None)
        folds = getattr(self, "cross_fit", False)
        flexible = model is not None and not is_native(model)
        several = (
            len(y) > 1
            if isinstance(y, list | tuple)
            else getattr(y, "ndim", 1) > 1 and y.shape[1] > 1
        )
        refused = {
            f'variance="{self.variance}"': self.variance in ("jackknife", "sharp")
            or (self.variance in LEVERAGE_POWER and (flexible or folds not in ("auto", False))),
            "missing=": getattr(self, "missing", "raise") != "raise",
            "A Pipeline as the model": flexible and holds_pipeline(model),
            "Any model but GLM or NonlinearLeastSquares, without cross-fitting,": flexible
            and folds is False,
            f"{type(self).__name__} with several outcomes": several
            and not hasattr(self, "missing"),
        }
        return next((feature for feature, found in refused.items() if found), "")

    def _analyse(self, experiment: Experiment) -> Analysis:
        if len(experiment.outcome_names) == 1:
            return self._analyse_outcome(experiment)
        parts = []
        for j, name in enumerate(experiment.outcome_names):
            with about(name):
                own = experiment.outcome(j)
                earlier = (
                    finding for finding in own.findings if finding not in experiment.findings
                )
                parts.append(self._analyse_outcome(own).noting(earlier))
        return gathered(parts, experiment)

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        raise NotImplementedError

    def _inference(self) -> Inference:
        return Inference(self.variance, self.population, self.random_state, self.n_jobs)

    def _titled(
        self,
        experiment: Experiment,
        name: str,
        scale: Scale,
        estimand: Iterable[str],
        method: str,
        findings: Iterable[Finding],
    ) -> Setting:
        title = f"{name}: {scale.axis.words} against arm {experiment.labels().tolist()[0]!r}"
        return self._setting(experiment, title, estimand, method, findings)

    def _target(self, X: Matrix, outcomes: Array) -> Array:
        scale = self._fits[0].scale
        return scale.axis.back(scale.of_means(outcomes.mean(axis=0))[0])

    def summary(self) -> Table:
        """Report the arms, the effects, and in words what was estimated.

        Returns
        -------
        table : Table
            One row for each outcome and arm. An effect stands in the row of the arm that it
            compares with the control.
        """
        check_is_fitted(self)
        effects, rows = iter(self.result_.rows()), list[Row]()
        for name, fit in zip(self.outcome_names_, self._fits):
            for k, (size, mean) in enumerate(zip(fit.means.observed.sizes, fit.means.values)):
                row: Row = {"outcome": name} if len(self._fits) > 1 else {}
                row |= {"arm": str(self.arms_[k]), "units": int(size)}
                row |= {column: values[k].item() for column, values in fit.by_arm.items()}
                row["mean"] = float(mean)
                if k:
                    row |= next(effects)
                if k and fit.predictor is not None:
                    row["variance_removed"] = float(fit.removed[k - 1])
                rows.append(row)
        return from_rows(rows, self.result_.setting.title, self.result_.notes())

    def contrast(self, weights: Mapping[Any, float] | ArrayLike) -> Estimate:
        """Compare any arms, on the estimator's scale.

        Parameters
        ----------
        weights : dict, or array-like of shape (n_arms,)
            A weight for each arm, by label or in the order of ``arms_``; they sum to zero.
            ``{"b": 1, "a": -1}`` compares b with a. On a ratio scale they average the logs of
            the means, so ``{"a": 0.5, "b": 0.5, "c": -1}`` compares the geometric mean of a and b
            with c. To compare two arms pooled, give them one label.

        Returns
        -------
        estimate : named tuple
            ``effect``, ``std_error``, ``conf_int``, ``p_value``, ``df`` and ``statistic``; each
            has a first axis if there are several outcomes.
        """
        check_is_fitted(self)
        arms = self.arms_.tolist()
        if isinstance(self._fits[0].scale, FunctionScale):
            raise ValueError("contrast needs a named scale. Refit with another control= instead.")
        if isinstance(weights, Mapping):
            if unknown := [label for label in weights if label not in arms]:
                raise ValueError(
                    f"No arm is labelled {listing(unknown)}; they are {listing(arms)}."
                )
            weights = [weights.get(label, 0.0) for label in arms]
        vector = np.asarray(weights, dtype=float)
        if vector.shape != (len(arms),) or not abs(vector.sum()) < 1e-9 * np.abs(vector).sum():
            raise ValueError(
                f"A contrast needs a weight for each of the arms {listing(arms)}, and they must "
                "sum to zero without all being zero."
            )
        setting, row = self.result_.setting, vector[None, 1:]
        results = [compare_arms(fit.means, fit.scale, setting, row) for fit in self._fits]
        names = "effect", "std_error", "conf_int", "p_value", "df", "studentised"
        parts: list[Any] = [np.concatenate([getattr(x, name) for x in results]) for name in names]
        if len(results) == 1:
            parts = [part[0] if part.ndim == 2 else part.item() for part in parts]
        return Estimate(*parts)

    def joint_test(self) -> WaldTest:
        """Test that no arm differs from the control, in any outcome.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        check_is_fitted(self)
        return self.result_.joint_test()
