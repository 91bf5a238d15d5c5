"""Limits for quantiles and their contrasts, from order statistics and no density."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from skrand.design.covariance import Covariance
from skrand.design.design import differences
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import inverted
from skrand.inference.observed import Support
from skrand.inference.scales import Axis, Scale
from skrand.inference.setting import Entry, Setting
from skrand.inference.steps import Ladder
from skrand.numerics import Array

USUAL = 1.96  # the critical value whose limits give the standard errors
_Known = dict[tuple[int, ...], float]


@dataclass(frozen=True)
class Woodruff:
    """Limits for weighted sums of quantiles: the arms' own, joined and rounded outward."""

    ladders: Sequence[tuple[Ladder, Ladder]]  # down and up, for each arm
    logged: bool
    weights: Array  # (sums, arms)
    factors: Array  # (sums, arms), of the arms' errors
    df: Array

    def _side(self, j: int, side: int, critical: float, known: _Known) -> float:
        """Return one limit, negated if the lower. A search meets the same steps many times."""
        parts = []
        for arm in np.flatnonzero(self.weights[j]).tolist():
            weight = self.weights[j, arm]
            way = side if weight > 0 else 1 - side
            ladder, factor = self.ladders[arm][way], self.factors[j, arm]
            end = ladder.place(critical * factor) + 1
            values = linked(ladder.values[:end], way, self.logged)
            until = np.append(ladder.until[: end - 1] / factor, np.inf)
            parts.append(Ladder(abs(weight) * values, until))
        if any(np.isinf(part.values[-1]) for part in parts):
            return np.inf
        if len(parts) == 1:
            return parts[0].values[-1]
        key = j, side, *(len(part.values) for part in parts)
        if key not in known:
            known[key] = _joined_limit(reduce(_joined, parts[:-1]), parts[-1])
        return known[key]

    def limits(self, critical: Array) -> Array:
        found = [[self._side(j, side, c, {}) for side in (0, 1)] for j, c in enumerate(critical)]
        return np.array(found) * [-1, 1] + 0.0  # no negative zeros

    def evidence(self) -> Array:
        return self._evidence.copy()

    @cached_property
    def _evidence(self) -> Array:
        centres = np.array([linked(up.values[0], 1, self.logged) for _, up in self.ladders])
        value, known = self.weights @ centres, _Known()

        def facing(critical: Array) -> Array:
            sides = enumerate(zip((value < 0).astype(int).tolist(), critical))
            found = [(2 * up - 1) * self._side(j, up, c, known) for j, (up, c) in sides]
            return np.column_stack([found, found])

        return inverted(facing, value, 0.0)


def linked(values: Array, way: int, logged: bool) -> Array:
    """Return a ladder's values on the scale of inference, where zero or less has no log."""
    if not logged:
        return values
    sign = 2 * way - 1
    with np.errstate(divide="ignore"):
        return sign * np.log(np.maximum(sign * values, 0))


def _stages(first: Ladder, second: Ladder) -> tuple[Array, Array, Array, Array, Array]:
    """For each stretch of critical values: its end, both places, MOVER's limit, and a sum above."""
    until = np.union1d(first.until, second.until)
    i, j = first.place(until), second.place(until)
    a, b = first.values, second.values
    slack = 1e-15 * (np.abs(a[[0, -1]]).sum() + np.abs(b[[0, -1]]).sum())
    target = a[0] + b[0] + np.hypot(a[i] - a[0], b[j] - b[0]) - slack
    with_a = a[i] + b[np.minimum(b.searchsorted(target - a[i]), j)]
    with_b = b[j] + a[np.minimum(a.searchsorted(target - b[j]), i)]
    return until, i, j, target, np.minimum(with_a, with_b)


def _joined(first: Ladder, second: Ladder) -> Ladder:
    until, *_, above = _stages(first, second)
    return Ladder(np.maximum.accumulate(above), until)


def _joined_limit(first: Ladder, second: Ladder) -> float:
    """Round MOVER's limit up to a sum of two outcomes within the arms' limits.

    A smaller critical value has fewer outcomes to round to, and may land further out. The furthest
    is taken, so that the intervals are nested.
    """
    _, i, j, target, above = _stages(first, second)
    best = -np.inf
    for k in np.argsort(-above):
        if above[k] <= best:
            break
        a, b = first.values[: i[k] + 1], second.values[: j[k] + 1]
        places = b.searchsorted(target[k] - a)
        reached = places < len(b)
        best = max(best, (a[reached] + b[places[reached]]).min(initial=above[k]))
    return best


@dataclass(frozen=True)
class Quantiles:
    """Each arm's quantile: the ``Arms`` of one outcome at one level."""

    labels: Sequence[object]
    ladders: Sequence[tuple[Ladder, Ladder]]
    covariance: Covariance  # of the arms' distribution functions, at the level
    least: Array  # the share of each arm's error that no pairing can remove
    stepped: Array  # by arm; see ``Entry``
    support: Support | None  # to allow for arms that rest on few draws
    scale: Scale
    sampled: bool  # whether the target is a super-population

    @property
    def values(self) -> Array:
        return np.array([up.values[0] for _, up in self.ladders])

    def slopes(self, logged: bool = False) -> Array:
        """Return how far each quantile moves with its level, between its usual limits."""
        widths = np.zeros(len(self.ladders))
        for arm, both in enumerate(self.ladders):
            for way, ladder in enumerate(both):
                values = linked(ladder.values[: ladder.place(USUAL) + 1], way, logged)
                widths[arm] += np.ptp(values[np.isfinite(values)])
        return widths / (2 * USUAL * np.sqrt(self.covariance.matrix.diagonal()))

    def _limits(self, weights: Array, logged: bool) -> Woodruff:
        variances, df = self.covariance.along(weights)
        own = self.covariance.matrix.diagonal()
        # Correlated limits fail at steps, so the arms count as uncorrelated, with smaller errors.
        ratio = variances / (weights**2 @ own)
        if self.sampled:  # what the arms share cancels only as far as their slopes are equal
            pulls = weights * self.slopes(logged)
            apart = np.maximum(pulls**2 @ own, 1e-300)
            ratio = np.maximum(ratio, self.covariance.along(pulls)[0] / apart)
        if self.support is not None:
            df = np.minimum(df, self.support.most_df(weights))
        factors = np.maximum(np.sqrt(ratio)[:, None], self.least)
        return Woodruff(self.ladders, logged, weights, factors, df)

    def pivot(self, weights: Array, setting: Setting) -> Woodruff:
        by_arm = np.column_stack([-weights.sum(axis=1), weights])
        return self._limits(by_arm, self.scale.link == "log")

    def gradient(self) -> Array:
        """Return that of the effects, in the arms' distribution functions."""
        return -differences(len(self.labels)) * self.slopes(self.scale.link == "log")

    def compared(self, setting: Setting) -> Estimates:
        value, spread = self.scale.of_means(self.values)[0], self._spread(self.gradient())
        entries = tuple(
            Entry(f"{arm} vs {self.labels[0]}", stepped=bool(stepped or self.stepped[0]))
            for arm, stepped in zip(self.labels[1:], self.stepped[1:])
        )
        pivot, null = self.pivot(np.eye(len(value)), setting), np.zeros(len(value))
        found = Estimates(entries, value, null, *spread, pivot, self.scale.axis, setting)
        return replace(found, arms=self)

    def own(self, setting: Setting) -> Estimates:
        each = zip(self.labels, self.stepped.tolist())
        entries = tuple(Entry(str(arm), stepped=stepped) for arm, stepped in each)
        pivot, blank = self._limits(np.eye(len(entries)), False), np.full(len(entries), np.nan)
        spread = self._spread(np.diag(self.slopes()))
        return Estimates(entries, self.values, blank, *spread, pivot, Axis("quantile"), setting)

    def _spread(self, gradient: Array) -> tuple[Array, Covariance]:
        return np.sqrt(self.covariance.along(gradient)[0]), self.covariance.transform(gradient)
