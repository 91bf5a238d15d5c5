"""What the estimators of average effects share: scales, results, predictions and scores."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrand.average.comparison import ArmMeans, compare_arms
from skrand.average.means import Averages, unadjusted_covariance, variance_removed
from skrand.data.columns import is_dask, listing
from skrand.data.experiment import Experiment
from skrand.exceptions import Finding
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis, EffectEstimator
from skrand.inference.intervals import Estimate, WaldTest
from skrand.inference.scales import FunctionScale, Scale, ScaleOption
from skrand.inference.table import Row, Table, from_rows
from skrand.models.adjustment import Adjustment, Predictor
from skrand.models.diagnostics import extrapolation_findings, saturation_findings
from skrand.numerics import Array, Matrix


@dataclass(frozen=True)
class OutcomeFit:
    """What an estimator keeps of one outcome, for contrasts and predictions."""

    means: ArmMeans
    scale: Scale
    predictor: Predictor | None
    removed: Array  # the share of each effect's variance


def check_means(scale: Scale, found: Averages, means: Array, experiment: Experiment) -> None:
    for values, kind in ((found.observed, ""), (means, "adjusted ")):
        scale.check_means(values, experiment.arms, experiment.design.sizes, kind)


class AverageEffect(EffectEstimator):
    """An estimator that compares each arm's mean outcome with the control's."""

    scale: ScaleOption
    _fit: OutcomeFit
    _takes_dask = True

    def _read(self, X: Any, y: Any, z: Any, strata: Any, clusters: Any) -> Experiment:
        if self._takes_dask and any(map(is_dask, (X, y, z, strata))):
            from skrand.data.distributed import DistributedExperiment  # needs Dask

            return DistributedExperiment.from_dask(X, y, z, strata, clusters, self.control)
        return super()._read(X, y, z, strata, clusters)

    def _conclude(
        self,
        experiment: Experiment,
        adjustment: Adjustment,
        found: Averages,
        means: ArmMeans,
        scale: Scale,
        name: str,
        estimand: Iterable[str],
        method: str,
        findings: Iterable[Finding] = (),
    ) -> Analysis:
        """Compare the arms, and gather what the estimator will store."""
        predictor, n_arms = adjustment.predictor, len(experiment.arms)
        findings = [*adjustment.findings, *findings]
        if predictor is not None:
            findings += saturation_findings(means.covariance.n_saturated, experiment)
        if predictor is not None and found.predictions is not None:
            findings += extrapolation_findings(found.predictions, found.range, experiment.arms)
        title = f"{name}: {scale.axis.words} against arm {experiment.labels().tolist()[0]!r}"
        effects = compare_arms(
            means, scale, self._setting(experiment, title, estimand, method, findings)
        )

        removed = np.zeros(n_arms - 1)
        if predictor is not None:
            design = adjustment.experiment.design
            plain, spread = unadjusted_covariance(experiment, found, self.population, design)
            gradient = scale.of_means(plain)[1]
            before = (gradient @ spread * gradient).sum(axis=1)
            removed = 1 - np.divide(effects.error**2, before, out=1 - removed, where=before > 0)
        attributes = {
            "_fit": OutcomeFit(means, scale, predictor, removed),
            "arm_means_": means.values.copy(),
            "arm_means_cov_": means.with_unseen_events().matrix[:n_arms, :n_arms].copy(),
            "variance_reduction_": removed.copy() if n_arms > 2 else float(removed[0]),
            "models_": [] if predictor is None else predictor.models(),
        }
        return Analysis(effects, (n_arms - 1,) if n_arms > 2 else (), attributes)

    def _target(self, X: Matrix, outcomes: Array) -> Array:
        scale = self._fit.scale
        return scale.axis.back(scale.of_means(outcomes.mean(axis=0))[0])

    def summary(self) -> Table:
        """Report the arms, the effects, and in words what was estimated.

        Returns
        -------
        table : Table
            One row for each arm. An effect stands in the row of the arm that it compares with
            the control.
        """
        check_is_fitted(self)
        fit, effects = self._fit, self.result_.rows()
        if fit.predictor is not None:
            for row, removed in zip(effects, fit.removed):
                row["variance_removed"] = float(removed)
        arms = zip(self.arms_, fit.means.observed.sizes, fit.means.values, [Row(), *effects])
        rows: list[Row] = [
            {"arm": str(arm), "units": int(size), "mean": float(mean), **effect}
            for arm, size, mean, effect in arms
        ]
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
            ``effect``, ``std_error``, ``conf_int``, ``p_value``, ``df`` and ``statistic``.
        """
        check_is_fitted(self)
        arms = self.arms_.tolist()
        if isinstance(self._fit.scale, FunctionScale):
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
        fit = self._fit
        return compare_arms(fit.means, fit.scale, self.result_.setting, vector[None, 1:]).only()

    def joint_test(self) -> WaldTest:
        """Test that no arm differs from the control.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        check_is_fitted(self)
        return self.result_.joint_test()

    def predict_outcomes(self, X: Any) -> Array:
        """Predict each unit's outcome in each arm.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        outcomes : ndarray of shape (n_units, n_arms)
            In the order of ``arms_``. Cross-fitted models are averaged over the folds.
        """
        X = self._check_columns(X)
        if self._fit.predictor is None:
            return np.tile(self._fit.means.values, (X.shape[0], 1))
        return self._fit.predictor.predict(X)

    def predict(self, X: Any) -> Array:
        """Predict each unit's difference from its outcome under control, whatever the scale.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        differences : ndarray of shape (n_units,) or (n_units, n_arms - 1)
        """
        outcomes = self.predict_outcomes(X)
        differences = outcomes[:, 1:] - outcomes[:, :1]
        return differences[:, 0] if differences.shape[1] == 1 else differences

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
        """Return the share of variance that the fitted models remove on these rows.

        It never looks at the effect, so it is safe to choose a model by it.

        Parameters
        ----------
        {units}
        sample_weight : None
            Not supported; scikit-learn's Pipeline passes it.

        Returns
        -------
        score : float
            1 - V(adjusted) / V(unadjusted) for the differences in means. Higher is better.
        """
        held_out = self._read_held_out(X, y, z, strata, clusters, sample_weight)
        if X is None and self._fit.predictor is None:
            return 0.0
        return variance_removed(held_out, self.predict_outcomes(X), self.population)
