"""What the estimators of average effects share: scales, results, predictions and scores."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrand.average.adjustment import Adjustment
from skrand.average.means import Averages, unadjusted_covariance, variance_removed
from skrand.average.scales import FunctionScale, read_scale
from skrand.data.columns import is_dask, listing
from skrand.data.experiment import Experiment
from skrand.design.influence import Covariance
from skrand.inference.docstrings import documented
from skrand.inference.estimator import EffectEstimator, check_choice
from skrand.inference.intervals import Estimate, WaldTest, confidence_set, estimate
from skrand.inference.table import Table
from skrand.models.features import Features
from skrand.models.regressors import GLM
from skrand.numerics import Array


class AverageEffect(EffectEstimator):
    """An estimator that compares each arm's mean outcome with the control's."""

    scale: str | Callable[[float, float], float]
    _takes_dask = True

    def _read(self, X: Any, y: Any, z: Any, strata: Any, clusters: Any) -> Experiment:
        if self._takes_dask and any(map(is_dask, (X, y, z, strata))):
            from skrand.data.distributed import DistributedExperiment  # needs Dask

            return DistributedExperiment.from_dask(X, y, z, strata, clusters, self.control)
        return super()._read(X, y, z, strata, clusters)

    def _prepare(
        self, model: Any, interaction: Any, experiment: Experiment
    ) -> tuple[Features, Any]:
        check_choice("interaction", interaction, (True, False))
        return Features.fit(GLM() if model is None else model, experiment, self.random_state)

    def _check_means(self, found: Averages, means: Array, experiment: Experiment) -> None:
        for values, kind in ((found.observed, ""), (means, "adjusted ")):
            self._scale.check_means(values, experiment.arms, experiment.design.sizes, kind)

    def _fit_experiment(self, experiment: Experiment) -> Any:
        self._scale = read_scale(self.scale)
        return super()._fit_experiment(experiment)

    def _report(
        self,
        experiment: Experiment,
        adjustment: Adjustment,
        found: Averages,
        means: Array,
        covariance: Covariance,
        contrast: tuple[Array, Array] | None = None,
    ) -> Estimate:
        """Set the results from the arm means, which come first in ``covariance``.

        ``contrast`` holds the effects and their gradient, if they are no function of the means.
        """
        for message, category in adjustment.findings(found, covariance):
            self._warn(message, category)
        n_arms, scale = len(means), self._scale
        rounding = 1e-13 * max(found.range.high, -found.range.low)
        if max(covariance.matrix.diagonal()[:n_arms].tolist()) <= rounding**2:
            # An exact fit: the ratio of two rounding errors is no evidence.
            covariance = replace(covariance, parts=0 * covariance.parts)
            means = np.where(np.abs(means - means[0]) <= 100 * rounding, means[0], means)
        if self.variance == "auto" and (found.outcomes.low == found.outcomes.high).any():
            covariance = self._with_unseen_events(covariance, found, adjustment)
        if contrast is None:
            contrast = scale.of_means(means)
            if others := covariance.parts.shape[1] - n_arms:
                contrast = contrast[0], np.pad(contrast[1], ((0, 0), (0, others)))
        self._effects, self._gradient = contrast
        self._covariance, self._null = covariance, scale.null(means[:1])
        self._features, self._fitted = adjustment.features, adjustment.fitted
        self._sizes = experiment.design.sizes
        self._notes[:0] = [] if adjustment.features is None else adjustment.features.notes
        self.arm_means_, self.arm_means_cov_ = means, covariance.matrix[:n_arms, :n_arms]
        self.models_ = adjustment.models()

        result = estimate(
            self._effects, covariance, self._gradient, self.confidence_level, self._null
        )
        removed = np.zeros(n_arms - 1)
        if adjustment.features is not None:
            plain = unadjusted_covariance(experiment, found, self.population, adjustment.experiment)
            gradient = scale.of_means(plain[0])[1]
            before = (gradient @ plain[1] * gradient).sum(axis=1)
            removed = 1 - np.divide(result.std_error**2, before, out=1 - removed, where=before > 0)
        self.variance_reduction_ = removed if n_arms > 2 else float(removed[0])
        return scale.report(result)

    def _with_unseen_events(
        self, covariance: Covariance, found: Averages, adjustment: Adjustment
    ) -> Covariance:
        """Give an arm without events the variance of half an event, as Jeffreys' prior does."""
        low, high = found.outcomes.low, found.outcomes.high
        design, arms = adjustment.experiment.design, adjustment.experiment.arms
        total, squares = found.observed.sum(), (found.observed_sd**2 + found.observed**2).sum()
        event = squares / total if total > 0 else 1.0  # its typical size; 1 for a binary outcome
        binary = high.max() == 1 and abs(event - 1) < 1e-9
        empty = (low == high) & ((low == 0) | ((low == 1) & binary))
        if low.min() < 0 or not empty.any():
            return covariance
        self._notes.append(
            f"The outcome never varies in arm {listing(np.array(arms, dtype=object)[empty])}, "
            "which was given the variance of half an event."
        )
        rate = 0.5 / (design.sizes + 1) * empty
        floor = event**2 * rate * (1 - rate) / design.sizes
        return covariance.plus(np.diag(np.pad(floor, (0, covariance.parts.shape[1] - len(arms)))))

    def _labels(self) -> list[str]:
        return [f"{arm} vs {self.arms_[0]}" for arm in self.arms_[1:]]

    def _target(self, X: Any, outcomes: Array) -> Array:
        return self._scale.back(self._scale.of_means(outcomes.mean(axis=0))[0])

    def _statistic(self) -> float:
        return self.joint_test().statistic if len(self.arms_) > 2 else self._result.statistic[0]

    def _axis(self) -> dict[str, Any]:
        null = float(np.squeeze(self._scale.back(np.asarray(self._null))))
        log = self._scale.exponentiated and null > 0
        return {"scale": self._scale.words, "null": null, "log": log}

    def _description(self) -> tuple[str, list[str]]:
        """Return the estimator's name, and sentences on what it estimated."""
        raise NotImplementedError

    def summary(self) -> Table:
        """Report the arms, the effects, and in words what was estimated.

        Returns
        -------
        table : Table
            One row for each arm. An effect stands in the row of the arm that it compares with
            the control.
        """
        check_is_fitted(self)
        effects = self._effect_rows()
        if self.models_:
            for row, removed in zip(effects, np.atleast_1d(self.variance_reduction_)):
                row["variance_removed"] = float(removed)
        rows = [
            {"arm": str(arm), "units": int(size), "mean": float(mean)} | effect
            for arm, size, mean, effect in zip(
                self.arms_, self._sizes, self.arm_means_, [{}, *effects]
            )
        ]
        name, notes = self._description()
        title = f"{name}: {self._scale.words} against arm {self.arms_.tolist()[0]!r}"
        return self._table(rows, title, notes)

    def contrast(self, weights: Mapping[Any, float] | ArrayLike) -> Estimate:
        """Compare any arms, on the estimator's scale.

        Parameters
        ----------
        weights : dict, or array-like of shape (n_arms,)
            A weight for each arm, by label or in the order of ``arms_``; they sum to zero.
            ``{"b": 1, "a": -1}`` compares b with a. On a ratio scale they weigh the logs.

        Returns
        -------
        estimate : named tuple
            ``effect``, ``std_error``, ``conf_int``, ``p_value``, ``df`` and ``statistic``.
        """
        check_is_fitted(self)
        arms = self.arms_.tolist()
        if isinstance(self._scale, FunctionScale):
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
        row = vector[None, 1:]
        result = estimate(
            row @ self._effects, self._covariance, row @ self._gradient, self.confidence_level
        )
        return self._scale.report(result).squeezed()

    def joint_test(self) -> WaldTest:
        """Test that no arm differs from the control.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        check_is_fitted(self)
        covariance, rank = self._covariance.transform(self._gradient), len(self._effects)
        region = confidence_set(self._effects - self._null, covariance, rank, self.confidence_level)
        return region.test(0.0)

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
        if self._features is None:
            return np.tile(self.arm_means_, (X.shape[0], 1))
        return self._fitted.predict(self._features.transform(X))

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
        if X is None and self._features is None:
            return 0.0
        return variance_removed(held_out, self.predict_outcomes(X), self.population)
