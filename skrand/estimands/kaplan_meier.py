"""Weighted Kaplan-Meier curves with their errors, and pseudo-outcomes that summarise them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from skrand.data.experiment import Experiment
from skrand.numerics import Array

_MOST_STEPS = 2000  # kept for a figure
_MOST_MARKS = 150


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


class ArmCurve(NamedTuple):
    """What a figure shows of one arm."""

    label: object
    curve: Curve
    error: Array  # at the curve's times
    df: float
    censored: Array  # times, of which close ones are merged
    at_risk: Array  # units, at the ticks

    def band(self, level: float) -> Array:
        """Return pointwise limits. They are symmetric in log(-log), so stay within 0 and 1."""
        survival = self.curve.survival
        inside = (survival > 0) & (survival < 1)
        safe = np.where(inside, survival, 0.5)
        reach = stdtrit(self.df, (1 + level) / 2) * self.error / (safe * -np.log(safe))
        return np.where(inside, safe ** np.exp(np.minimum(reach, 50) * [[1], [-1]]), survival)


class Curves(NamedTuple):
    """All that a figure of survival needs. Its size does not grow with the units."""

    arms: list[ArmCurve]  # in the order to show them
    ticks: Array  # round times
    allows_for: str  # the parts of the design that the errors reflect
    horizon: float | None


class _Life(NamedTuple):
    """A life table, with a row for each distinct time."""

    curve: Curve
    step: Array  # each unit's row
    events: Array
    at_risk: Array
    surviving: Array

    @classmethod
    def of(cls, time: Array, event: Array, weight: Array) -> "_Life":
        times, step = np.unique(time, return_inverse=True)
        events = np.bincount(step, weight * event)
        at_risk = np.cumsum(np.bincount(step, weight)[::-1])[::-1]
        surviving = np.append(at_risk[1:], 0) + np.bincount(step, weight * (1 - event))
        survival = np.cumprod(np.where(events > 0, surviving / at_risk, 1))
        return cls(Curve(times, survival), step, events, at_risk, surviving)


def check_times(time: Array, places: Array | None) -> None:
    if time.min() < 0:
        row = time.argmin() if places is None else places[time.argmin()]
        raise ValueError(f"Times cannot be negative, but y is {time.min():g} at row {row}.")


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
    (times, survival), step, events, at_risk, surviving = _Life.of(time, event, weight)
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


def figure_curves(
    experiment: Experiment, classes: Sequence[Array] | None = None, horizon: float | None = None
) -> Curves:
    """Return each arm's curve for a figure, from the times in y and the column of events.

    Each of the ``classes`` holds rows of one arm that have a curve of their own, and an arm's curve
    averages those. By default each arm is one class, with the design's weights.
    """
    design = experiment.held("A Kaplan-Meier curve").design
    classes = design.members() if classes is None else classes
    weights, ticks = design.arm_weights(), _round_times(experiment.y.max())
    arms = [
        _arm_curve(experiment, weights, [x for x in classes if design.arm[x[0]] == arm], ticks)
        for arm in experiment.shown_arms()
    ]
    parts = {"weights": design.weighted, "strata": design.stratified, "clusters": design.clustered}
    words = " and ".join(name for name, used in parts.items() if used)
    return Curves(arms, ticks, words.replace(" and", ",", words.count(" and") - 1), horizon)


def _arm_curve(
    experiment: Experiment, weights: Array, classes: list[Array], ticks: Array
) -> ArmCurve:
    design, time, event = experiment.design, experiment.y, experiment.columns["event"]
    lives = [_Life.of(time[rows], event[rows], weights[rows]) for rows in classes]
    totals = [life.at_risk[0] for life in lives]
    curve = mixture([life.curve for life in lives], totals).thinned()
    # Units of equal weight get Greenwood's error and the normal quantile, as is the custom.
    plain = not (design.clustered or np.ptp(weights) > 0)
    variance, whole = np.zeros(len(curve.times)), sum(totals)
    for rows, life, total in zip(classes, lives, totals):
        draw = None if design.cluster is None else design.cluster[rows]
        sums = _draw_sums(life, event[rows], weights[rows], draw, np.inf if plain else whole)
        squares, products, sizes = sums[:, life.curve.times.searchsorted(curve.times, side="right")]
        own = life.curve.at(curve.times)
        # A draw moves its class's curve, and its class's share of the arm.
        within, between = own * total / whole, (own - curve.survival) / whole
        variance += within**2 * squares + 2 * within * between * products + between**2 * sizes
    rows, arm = np.concatenate(classes), design.arm[classes[0][0]]
    df = np.inf if plain else max(design.effective_draws()[arm] - 1, 1)
    end, time = curve.times[-1], time[rows]
    censored = time[(event[rows] == 0) & (time <= end)]
    first = np.unique((censored / (end or 1) * _MOST_MARKS).astype(np.uint8), return_index=True)[1]
    at_risk = np.array([np.count_nonzero(time >= tick) for tick in ticks])
    error = np.sqrt(np.maximum(variance, 0))
    return ArmCurve(experiment.arms[arm], curve, error, df, censored[first], at_risk)


def _draw_sums(life: _Life, event: Array, weight: Array, draw: Array | None, whole: float) -> Array:
    """Sum u^2, u w and w^2 over the draws, before the first time and after each.

    A draw has weight w, and influence u on the log of the curve. Each is divided by 1 - w / whole,
    for its leverage. At any time, u = gone + hazard * left, where ``gone`` is the final influence
    of the draw's units that have left, and ``left`` the weight of the rest. Both change only when
    a unit leaves, so running sums give all times at once.
    """
    step, count = life.step, len(life.events)
    pull = np.divide(1, life.surviving, out=np.zeros(count), where=life.surviving > 0)
    hazard = np.cumsum(pull * life.events / life.at_risk)
    final = weight * (hazard[step] - event * pull[step])
    gone, left, size = final, np.zeros(len(step)), weight  # just after each unit leaves
    if draw is not None:
        order = np.lexsort((step, draw))
        step, final, weight = step[order], final[order], weight[order]
        _, first, draw = np.unique(draw[order], return_index=True, return_inverse=True)
        gone, used = (np.cumsum(x) - (np.cumsum(x) - x)[first][draw] for x in (final, weight))
        size = np.bincount(draw, weight)[draw]
        left = size - used
    factor = 1 / np.maximum(1 - size / whole, 1e-12)

    def so_far(change: Array) -> Array:
        return np.cumsum(np.bincount(step, factor * change, count))

    def to_come(change: Array) -> Array:
        return np.append(np.cumsum(np.bincount(step, factor * change, count)[:0:-1])[::-1], 0)

    squares = (
        so_far(final * (2 * gone - final))
        + 2 * hazard * so_far(final * left - (gone - final) * weight)
        + hazard**2 * to_come(weight * (2 * left + weight))
    )
    products = so_far(final * size) + hazard * to_come(weight * size)
    sizes = np.full(count + 1, (factor * weight * size).sum())
    return np.array([np.append(0, squares), np.append(0, products), sizes])


def _round_times(last: float) -> Array:
    """Return up to eight round times, from zero."""
    power = int(np.floor(np.log10((last or 1) / 7)))
    width = next(x for x in (1, 2, 5, 10) if 7 * x * 10.0**power >= last)
    # Through text, so that the third tick of 0.1 is the 0.3 of the data.
    times = np.array([float(f"{j * width}e{power}") for j in range(8)])
    return times[times <= last]
