"""Effects that belong to two arms, so that each comparison with the control has its own column."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skrand.analysis.means import Means
from skrand.design.design import differences
from skrand.exceptions import Finding
from skrand.inference.intervals import errors
from skrand.numerics import Array


class Pairs(NamedTuple):
    """Each column's difference between its own arm and the control."""

    difference: Array
    gradient: Array  # in the means
    error: Array
    df: Array
    plain: Array  # the error without adjustment
    mix: Array  # see ``ArmFit``
    # What arms that rest on few draws call for.
    inflation: Array  # of the variance
    lone: Array  # whether an arm's noise cannot be measured
    findings: list[Finding]

    @classmethod
    def of(cls, means: Means) -> Pairs:
        arms, covariance = means.arms(), means.covariance
        pulls, support = differences(len(arms.arms)), arms.observed.support
        gradient = (np.eye(len(pulls))[:, :, None] * pulls).reshape(len(pulls), -1)
        difference = gradient @ means.values.ravel()
        error, df = errors(difference, covariance, gradient)
        plain = covariance.matrix if means.unadjusted is None else means.unadjusted
        plain = np.sqrt(np.maximum((gradient @ plain * gradient).sum(axis=1), 0))
        mix = np.where(pulls < 0, 1 / len(pulls), pulls)
        inflation, lone, findings = np.ones(len(df)), np.zeros(len(df), dtype=bool), []
        if means.options.variance == "auto" and support.few.any():
            inflated = arms.covariance.along(gradient)[0]
            inflation = np.maximum(inflated / np.maximum(error**2, 1e-300), 1)
            df = np.minimum(df, support.most_df(pulls))
            lone[:] = pulls[:, support.lone].any(axis=1)
            findings = list(support.findings(arms.arms, arms.observed.drawn))
        return cls(difference, gradient, error, df, plain, mix, inflation, lone, findings)
