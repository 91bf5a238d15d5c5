"""Results for a vector of parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrand.design.covariance import Covariance
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import wald
from skrand.inference.scales import Axis
from skrand.inference.setting import Entry, Setting
from skrand.numerics import Array


class Coefficients(NamedTuple):
    values: Array
    covariance: Covariance
    names: list[str]

    def attributes(self) -> dict[str, object]:
        return {
            "coef_": self.values,
            "cov_": self.covariance.matrix.copy(),
            "coef_names_": self.names,
            "_covariance": self.covariance,
        }


def smooth_estimates(
    value: Array,
    covariance: Covariance,
    gradient: Array,
    labels: Sequence[str],
    setting: Setting,
    most_dfs: Array | None = None,
) -> Estimates:
    """Report a smooth function of the parameters, by the delta method."""
    pivot = wald(value, covariance, gradient)
    entries = tuple(map(Entry, labels))
    error = np.where(np.isfinite(pivot.spread), pivot.spread, 0)
    spread = replace(covariance.transform(gradient), most_dfs=most_dfs)
    if most_dfs is not None:
        pivot = replace(pivot, df=np.minimum(pivot.df, most_dfs))
    return Estimates(entries, value.copy(), 0 * value, error, spread, pivot, Axis(), setting)
