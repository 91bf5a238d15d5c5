"""Weighted Kaplan-Meier curves, and pseudo-outcomes whose mean is a summary of the curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skrand.numerics import Array

_MOST_STEPS = 2000  # kept for a figure


class Curve(NamedTuple):
    """The chance of surviving past each time."""

    times: Array
    survival: Array

    @property
    def end(self) -> float:
        """The last time at which the curve is known."""
        return self.times[-1] if self.survival[-1] > 0 else np.inf

    def at(self, times: Array) -> Array:
        return np.append(1, self.survival)[self.times.searchsorted(times, side="right")]

    def thinned(self) -> "Curve":
        drops = np.flatnonzero(np.diff(self.survival, prepend=1))
        kept = np.append(drops[:: len(drops) // _MOST_STEPS + 1], len(self.times) - 1)
        return Curve(np.append(0, self.times[kept]), np.append(1, self.survival[kept]))


def mixture(curves: Sequence[Curve], weights: Sequence[float]) -> Curve:
    """Average some curves, as far as all of them are known."""
    if len(curves) == 1:
        return curves[0]
    end = min(curve.end for curve in curves)
    times = np.unique(np.concatenate([curve.times for curve in curves]))
    times = times[times <= end]
    times = np.union1d(times[:: len(times) // (4 * _MOST_STEPS) + 1], times[-1:])
    return Curve(times, np.average([curve.at(times) for curve in curves], 0, weights))


def pseudo_outcomes(
    time: Array, event: Array, weight: Array, horizon: float, restricted_mean: bool
) -> tuple[Array, Curve]:
    """Return the estimate plus each unit's influence on it, and the curve.

    Their weighted mean is the estimate, and their spread gives Greenwood's error, both exactly.
    """
    times, step = np.unique(time, return_inverse=True)
    events = np.bincount(step, weight * event)
    leaving = np.bincount(step, weight)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    surviving = np.append(at_risk[1:], 0) + np.bincount(step, weight * (1 - event))
    survival = np.cumprod(np.where(events > 0, surviving / at_risk, 1))
    if restricted_mean:
        widths = np.diff(np.minimum(times, horizon), append=horizon)
        stake = np.cumsum((survival * widths)[::-1])[::-1]  # the area from each time on
        estimate = min(times[0], horizon) + stake[0]
    else:
        estimate = np.append(1, survival)[times.searchsorted(horizon, side="right")]
        stake = estimate * (times <= horizon)
    pull = np.divide(stake, surviving, out=np.zeros(len(times)), where=surviving > 0)
    influence = event * pull[step] - np.cumsum(pull * events / at_risk)[step]
    return estimate - at_risk[0] * influence, Curve(times, survival)


def stands_for(time: Array, event: Array, weight: Array, curve: Curve, horizon: float) -> Array:
    """Return for how many units each stands, if its state at the horizon is known; otherwise 0."""
    step = curve.times.searchsorted(np.minimum(time, horizon)).clip(max=len(curve.times) - 1)
    at_risk = np.cumsum(np.bincount(curve.times.searchsorted(time), weight)[::-1])[::-1]
    alive = at_risk[0] * np.append(1, curve.survival)[:-1]
    return ((event > 0) | (time >= horizon)) * (alive / at_risk)[step]
