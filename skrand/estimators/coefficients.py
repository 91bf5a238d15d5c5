"""Results and tests for a vector of parameters."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrand.design.covariance import Covariance
from skrand.estimators.base import EffectEstimator
from skrand.exceptions import listing
from skrand.inference.effects import estimates_of
from skrand.inference.intervals import ConfidenceSet, WaldTest, confidence_set
from skrand.inference.report import table_of
from skrand.inference.table import Table
from skrand.numerics import Array


class CoefficientEstimator(EffectEstimator):
    """An estimator with ``coef_``, ``cov_`` and Wald tests."""

    coef_: Array
    coef_names_: list[str]
    _covariance: Covariance

    def _combinations(self, v: ArrayLike | Sequence[str] | None) -> Array:
        """Return ``v`` with one row for each combination."""
        names, n = self.coef_names_, len(self.coef_)
        if v is None:
            return np.eye(n)
        given = np.atleast_1d(v)
        if given.dtype.kind in "UO" and all(isinstance(name, str) for name in given.flat):
            if unknown := [name for name in given.tolist() if name not in names]:
                raise ValueError(f"No parameter is named {listing(unknown)}; use {listing(names)}.")
            return np.eye(n)[[names.index(name) for name in given.tolist()]]
        matrix = np.atleast_2d(given.astype(float).T)
        if matrix.ndim != 2 or matrix.shape[1] != n or not np.isfinite(matrix).all():
            raise ValueError(
                f"v must be finite, of shape ({n},) or ({n}, n_combinations): one row for each "
                f"parameter. Its shape is {given.shape}."
            )
        return matrix

    def confidence_set(self, v: ArrayLike | Sequence[str] | None = None) -> ConfidenceSet:
        """Return the Wald confidence set for ``v.T @ coef_``.

        Parameters
        ----------
        v : array-like of shape (n_parameters,) or (n_parameters, n_combinations), default=None
            Each column is a combination. Parameter names select those parameters; None is all.

        Returns
        -------
        region : object
            ``value in region`` tests a value. The set holds each w with
            ``(w - center) @ inv(covariance) @ (w - center) <= threshold``.
        """
        check_is_fitted(self)
        matrix = self._combinations(v)
        return confidence_set(matrix @ self.coef_, self._covariance, matrix, self.confidence_level)

    def wald_test(
        self, v: ArrayLike | Sequence[str] | None = None, value: ArrayLike = 0.0
    ) -> WaldTest:
        """Test that ``v.T @ theta`` equals ``value``.

        Parameters
        ----------
        v : array-like of shape (n_parameters,) or (n_parameters, n_combinations), default=None
            Each column is a combination. Parameter names select those parameters; None is all.
        value : float, or array-like of shape (n_combinations,), default=0
            The hypothesis.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` (the rank of v) and ``df_denominator``.
        """
        return self.confidence_set(v).test(value)

    def summary(self) -> Table:
        """Report each estimate with its interval, and in words what was estimated.

        Returns
        -------
        table : Table
            One row for each entry of ``effect_``.
        """
        check_is_fitted(self)
        return table_of(estimates_of(self.result_))
