"""What an estimator with outcome models can say of new rows."""

from typing import Any

import numpy as np

from skrand.average.base import AverageEffect
from skrand.average.precision import variance_removed
from skrand.data.experiment import Experiment
from skrand.inference.docstrings import documented
from skrand.numerics import Array


class PredictingEffect(AverageEffect):
    """An estimator of average effects that predicts outcomes, and is scored by them."""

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
        outcomes = [
            fit.predictor.predict(X)
            if fit.predictor
            else np.tile(fit.means.values, (X.shape[0], 1))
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
    ) -> float:
        """Return the share of variance that the fitted models remove on these rows.

        It never looks at the effect, so it is safe to choose a model by it.

        Parameters
        ----------
        {units}
        {weights}

        Returns
        -------
        score : float
            1 - V(adjusted) / V(unadjusted) for the differences in means, averaged over the
            outcomes. Higher is better.
        """
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        return self._score(self._read_held_out(X, given | {"sample_weight": sample_weight}))

    def _score(self, held_out: Experiment) -> float:
        count = len(self._fits)
        if len(held_out.outcome_names) != count:
            raise ValueError(f"y has {len(held_out.outcome_names)} outcomes, but fit had {count}.")
        if self._fits[0].predictor is None and held_out.X is None:
            return 0.0
        predictions = self.predict_outcomes(held_out.X).reshape(-1, count, len(self.arms_))
        scores = []
        for j in range(count):
            own = held_out if count == 1 else held_out.outcome(j)
            values = predictions[:, j]
            if np.isnan(own.y).any():
                index = np.flatnonzero(~np.isnan(own.y))
                own, values = own.subset(index), values[index]
            scores.append(variance_removed(own, values, self.population))
        return float(np.mean(scores))
