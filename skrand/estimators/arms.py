"""What the estimators that compare arms can report, predict and be scored by."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrand.analysis.arms import ArmFit
from skrand.analysis.estimand import Estimand
from skrand.analysis.precision import variance_removed
from skrand.data.experiment import Experiment
from skrand.estimators.base import EffectEstimator
from skrand.estimators.docstrings import documented
from skrand.inference.contrasts import contrast
from skrand.inference.effects import estimates_of
from skrand.inference.intervals import Estimate, WaldTest
from skrand.inference.report import notes_of, rows_of
from skrand.inference.table import Row, Table, from_rows
from skrand.models.adjustment import warn_if_reused
from skrand.numerics import Array, Matrix


class ArmsEstimator(EffectEstimator):
    """An estimator that compares a value of each arm with the control's."""

    outcome_names_: Array
    _fit: ArmFit | list[ArmFit]

    @property
    def _fits(self) -> list[ArmFit]:
        """One for each outcome."""
        return self._fit if isinstance(self._fit, list) else [self._fit]

    def summary(self) -> Table:
        """Report the arms, the effects, and in words what was estimated.

        Returns
        -------
        table : Table
            One row for each outcome and arm. An effect stands in the row of the arm that it
            compares with the control.
        """
        check_is_fitted(self)
        found = estimates_of(self.result_)
        effects, rows = iter(rows_of(found)), list[Row]()
        labels = list(map(str, self._fits[0].arms))
        for name, fit in zip(self.outcome_names_, self._fits):
            for k, label in enumerate(labels):
                row: Row = {"outcome": name} if len(self._fits) > 1 else {}
                row |= {"arm": label, **{key: x[k].item() for key, x in fit.by_arm.items()}}
                if k:
                    row |= next(effects)
                if k and fit.predictors:
                    row["variance_removed"] = float(fit.removed[k - 1])
                rows.append(row)
        shown = [labels.index(x) for x in found.setting.arm_order] or range(len(labels))
        order = [start + k for start in range(0, len(rows), len(shown)) for k in shown]
        return from_rows(rows, found.setting.title, notes_of(found), order=order)

    def contrast(self, weights: Mapping[Hashable, float] | ArrayLike) -> Estimate:
        """Compare any arms, on the estimator's scale.

        Parameters
        ----------
        weights : dict, Series, or array-like of shape (n_arms,)
            A weight for each arm, by label or in the order of ``arms_``; they sum to zero.
            ``{"b": 1, "a": -1}`` compares b with a. On a ratio scale they average the logs of
            the means, so ``{"a": 0.5, "b": 0.5, "c": -1}`` compares the geometric mean of a and b
            with c. To compare two arms pooled, give them one label. ``result_.contrast`` takes
            several at once.

        Returns
        -------
        estimate : named tuple
            ``effect``, ``std_error``, ``conf_int``, ``p_value``, ``df`` and ``statistic``; each
            has a first axis if there are several outcomes.
        """
        check_is_fitted(self)
        found = contrast(estimates_of(self.result_), {"contrast": weights})
        names = "effect", "std_error", "conf_int", "p_value", "df", "studentised"
        parts = [getattr(found, name) for name in names]
        if len(found) == 1:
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

    @documented
    def score(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
        **others: Any,
    ) -> float:
        """Return the share of variance that the fitted models remove on these rows.

        It never looks at the effect, so it is safe to choose a model by it.

        Parameters
        ----------
        {units}
        {weights}
        **others : dict
            As in ``fit``.

        Returns
        -------
        score : float
            1 - V(adjusted) / V(unadjusted) for the differences in means, averaged over the
            outcomes. Higher is better.
        """
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        held_out = self._held_out(X, given | {"sample_weight": sample_weight, **others})
        fits, count = self._fits, len(held_out.outcome_names)
        parts = self._recipe().estimand.parts().values()
        if count * len(parts) != len(fits):
            raise ValueError(f"y has {count} outcomes, but fit had {len(fits) // len(parts)}.")
        if held_out.X is not None or fits[0].predictors:
            self._check_columns(held_out.X)
        asked = ((own.observed(), part) for own in held_out.each_outcome() for part in parts)
        return float(np.mean([self._score(fit, *given) for fit, given in zip(fits, asked)]))

    def _score(self, fit: ArmFit, rows: Experiment, estimand: Estimand[Any]) -> float:
        if not fit.predictors:
            return 0.0
        columns = np.atleast_2d(estimand.columns(rows).experiment.y)
        y = (fit.mix[:, rows.design.arm] * columns).sum(axis=0)
        predictions = [mix * each.predict(rows.X) for mix, each in zip(fit.mix, fit.predictors)]
        return variance_removed(rows.derived(y), np.sum(predictions, axis=0), self.population)


class PredictionsMixin:
    """For an estimator whose models predict the one column that it averages."""

    _fits: list[ArmFit]
    _check_columns: Callable[[Any], Matrix]

    def predict_outcomes(self, X: Any) -> Array:
        """Predict each unit's outcome in each arm.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        outcomes : ndarray of shape (n_units, n_arms) or (n_units, n_outcomes, n_arms)
            In the order of ``arms_``. Cross-fitted models are averaged over the folds.
        """
        X = self._check_columns(X)
        warn_if_reused((each for fit in self._fits for each in fit.predictors), X)
        outcomes = [
            fit.predictors[0].predict(X)
            if fit.predictors
            else np.tile(fit.by_arm["mean"], (X.shape[0], 1))
            for fit in self._fits
        ]
        return outcomes[0] if len(outcomes) == 1 else np.stack(outcomes, axis=1)

    def predict(self, X: Any) -> Array:
        """Predict each unit's difference from its outcome under control, whatever the scale.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        differences : ndarray of shape (n_units, ...)
            For each unit, the shape of ``effect_``.
        """
        outcomes = self.predict_outcomes(X)
        differences = outcomes[..., 1:] - outcomes[..., :1]
        return differences[..., 0] if differences.shape[-1] == 1 else differences
