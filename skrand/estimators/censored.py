"""What the estimators of censored times share: the events, and the curves for a figure."""

from typing import Any, Self

from skrand.estimands.kaplan_meier import Curves
from skrand.estimators.arms import ArmsEstimator
from skrand.estimators.docstrings import documented


class CensoredEstimator(ArmsEstimator):
    """An estimator whose ``fit`` and ``score`` take ``event``."""

    __metadata_request__fit = __metadata_request__score = {"event": True}
    _curves: Curves

    @documented
    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        event: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the effect. X may be None, for no adjustment.

        Parameters
        ----------
        {units}
        event : array-like of shape (n_units,), or str
            1 where the time y is an event's, and 0 where it is censored. Required, unless y is
            scikit-survival's structured array.
        {weights}

        Returns
        -------
        self : object
        """
        return super().fit(
            X, y, z, event=event, strata=strata, clusters=clusters, sample_weight=sample_weight
        )

    def score(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        event: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the share of variance that the fitted models remove; arguments are as in fit."""
        return super().score(
            X, y, z, event=event, strata=strata, clusters=clusters, sample_weight=sample_weight
        )


def fitted_curves(estimator: CensoredEstimator) -> Curves:
    """Return each arm's Kaplan-Meier curve."""
    return estimator._curves
