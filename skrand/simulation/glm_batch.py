"""The estimate from a canonical GLM in each arm, and its covariance, for many assignments at once.

The units are sorted by stratum, so each arm's cells lie at the same positions in every assignment.
A canonical fit's residuals sum to zero, so an arm's adjusted mean is its mean prediction.
"""

from dataclasses import dataclass

import numpy as np

from skrand.design.design import Design
from skrand.design.variance import between_small_strata
from skrand.inference.scales import FunctionScale, Scale
from skrand.models.families import Binomial, Family, Poisson
from skrand.numerics import Array
from skrand.numerics.linalg import whiten
from skrand.simulation.batch import CACHED_VALUES, Batch, by_cell, contrasted, members

_MOST_STEPS = 15
_MOST_CONDITION = 1e4  # past this, a full fit may find separation or leave a direction out
_LEAST_ROOM = 0.05  # dividing by a smaller 1 - leverage magnifies the solvers' errors


def glm_batch(design: Design, X: Array, power: int, scale: Scale, family: Family) -> Batch | None:
    """Return a batch for one outcome at a time. X must hold no codes that a fit would fill in.

    A full fit stops a step sooner, so its standard error can differ in the seventh digit. Where
    ties count, take the observed statistic from the batch too.
    """
    plain = not (design.clustered or design.weighted or design.partial)
    if not plain or type(family) not in (Binomial, Poisson) or isinstance(scale, FunctionScale):
        return None
    order, origin = np.argsort(design.strata_of_draws(), kind="stable"), X.mean(axis=0, dtype=float)
    columns = np.vstack([np.ones(len(X)), (X[order] - origin).T])
    columns = whiten(columns @ columns.T, origin).basis.T @ columns
    return _GLMBatch(design, order, columns, power, scale, family)


@dataclass(frozen=True)
class _GLMBatch:
    design: Design
    order: Array  # of the units
    columns: Array  # (q, units) in that order, whitened; the first is the intercept
    power: int
    scale: Scale
    family: Family

    def __call__(self, assignments: Array, outcomes: Array) -> tuple[Array, Array]:
        (y,) = outcomes[:, self.order].astype(float)
        low, high = self.family.bounds
        start = np.zeros(len(self.columns))
        step = max(CACHED_VALUES // self.columns.size, 1)
        with np.errstate(all="ignore"):
            start[0] = self.family.link(y.mean()) if low <= y.min() <= y.max() <= high else np.nan
            # A re-drawn arm is a sample of all units, so its fit lies near theirs.
            start = self._fit(self.columns[None], y[None], np.ones(len(y)), start)[0][0]
            parts = [
                self._effects(assignments[i : i + step].take(self.order, axis=1), y, start)
                for i in range(0, len(assignments), step)
            ]
        effects, covariance = (np.concatenate(each) for each in zip(*parts))
        return effects[:, None], covariance

    def _fit(self, columns: Array, y: Array, weight: Array, start: Array) -> tuple[Array, ...]:
        """Return the coefficients (NaN if unsure), inverse information, residuals and slopes."""
        coef = np.tile(start, (len(y), 1))
        weighted = columns * weight
        for _ in range(_MOST_STEPS):
            mean, slope = self.family.curve((coef[:, None] @ columns)[:, 0])
            information = (weighted * np.asarray(slope)[:, None]) @ columns.swapaxes(1, 2)
            trace = information.trace(axis1=1, axis2=2)
            # A ridge at the level of rounding keeps one singular matrix from stopping all.
            ridge = (1e-14 * trace + 1e-300)[:, None, None] * np.eye(len(start))
            inverse, residuals = np.linalg.inv(information + ridge), y - mean
            step = (inverse @ (weighted @ residuals[..., None]))[..., 0]
            size = np.abs(step).max(axis=1)
            coef += step / np.maximum(size, 1)[:, None]  # an exponential mean could overshoot
            coef[~(np.abs(trace * inverse.trace(axis1=1, axis2=2)) < _MOST_CONDITION)] = np.nan
            if not (size > 1e-9).any():
                break
        coef[size > 1e-9] = np.nan
        return coef, inverse, residuals, np.asarray(slope)

    def _arm(self, arm: int, index: Array, y: Array, start: Array) -> tuple[Array, Array]:
        """Return an arm's adjusted means, and each unit's corrected influence on them."""
        columns, y = self.columns.take(index, axis=1).swapaxes(0, 1), y[index]
        loading = self.design.loadings[:, arm].repeat(self.design.counts[:, arm])
        coef, inverse, residuals, slope = self._fit(columns, y, loading, start)
        predictions, slopes = self.family.curve(coef @ self.columns)
        gradient = slopes @ self.columns.T / self.design.n_units
        room = 1 - np.einsum("bqi,bqi->bi", inverse @ columns, columns) * slope * loading
        values = (gradient[:, None] @ inverse @ columns)[:, 0] * loading * residuals
        # A full fit floors the variance of a constant arm, and checks the scale on the plain mean.
        observed = y @ loading
        unsure = (room.min(axis=1) < _LEAST_ROOM) | (np.ptp(y, axis=1) == 0)
        unsure |= self.scale.outside(observed, observed + 1e-9)
        if self.design.stratified:  # the cells' means get their own correction
            room /= 1 - loading
        return np.where(unsure, np.nan, predictions.mean(axis=1)), values / room ** (self.power / 2)

    def _effects(self, assignments: Array, y: Array, start: Array) -> tuple[Array, Array]:
        design, (count, n_units) = self.design, assignments.shape
        means, variances = np.empty((2, count, design.n_arms))
        cells = np.empty((count, design.n_arms, len(design.counts)))
        for arm in range(design.n_arms):
            means[:, arm], values = self._arm(arm, members(assignments, arm), y, start)
            if design.stratified:
                cells[:, arm], values = by_cell(design, arm, values)
            variances[:, arm] = np.einsum("bi,bi->b", values, values)
        spread = variances[..., None] * np.eye(design.n_arms)
        if design.stratified and design.small.any():
            spread += between_small_strata(design, cells)
        effects, gradient = contrasted(self.scale, means)
        covariance = gradient @ spread @ gradient.swapaxes(1, 2)
        # A perfect fit, or equal differences of pairs, leaves a variance that is only rounding.
        noise = np.square(gradient).sum(axis=2) * 1e-9 * (y.var() + 1e-9 * y.mean() ** 2) / n_units
        sure = (covariance.diagonal(0, 1, 2) > noise) & np.isfinite(effects)
        effects[~sure.all(axis=1)] = covariance[~sure.all(axis=1)] = np.nan
        return effects, covariance
