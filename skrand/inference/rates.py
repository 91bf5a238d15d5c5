"""Limits for rates with few events: Jeffreys' for each arm, joined by MOVER."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skrand.inference.intervals import inverted
from skrand.inference.scales import Scale
from skrand.numerics import Array, Factor

FEW_EVENTS = 50  # or non-events, in an arm


@dataclass(frozen=True)
class Mover:
    """Zou and Donner's (2008) limits for sums of the arms' rates, on a scale's link."""

    rates: Array
    sizes: Array  # how many independent units each rate is worth
    correlation: Array
    weights: Array  # (estimates, arms)
    scale: Scale
    df: Array  # what the design costs beyond the sizes

    def limits(self, critical: Array) -> Array:
        down, up = (
            reach(self.rates, self.sizes, self.scale, critical[:, None], x) for x in (-1, 1)
        )
        moves = self.weights * np.where(self.weights > 0, [down, up], [up, down])
        below, above = np.sqrt(np.abs((moves @ self.correlation * moves).sum(axis=2)))
        value = self.weights @ self.scale.linked(self.rates)
        return np.transpose([value - below, value + above])

    def evidence(self) -> Array:
        return inverted(self.limits, self.weights @ self.scale.linked(self.rates), 0.0)


def reach(rates: Array, sizes: Array, scale: Scale, critical: Factor, side: int) -> Array:
    """Return how far Jeffreys' lower (-1) or upper (1) limit lies from each rate, on the link."""
    events, tail = rates.clip(0, 1) * sizes, special.ndtr(-critical)
    a, b = events + 0.5, sizes - events + 0.5
    if side < 0:
        end = np.fmax(special.betaincinv(a, b, tail), 1e-300)  # NaN far out in the tail
    else:
        end = np.fmin(1 - special.betaincinv(b, a, tail), 1 - 1e-16)
    return np.maximum(side * (scale.linked(end) - scale.linked(rates)), 0)


def worth(rates: Array, variances: Array, rows: Array, draws: Array) -> Array:
    """Return the number of independent units that each arm's variance implies, on the last axis.

    ``rows`` and ``draws`` are effective numbers. A few events cannot show a large gain over the
    rows, and an arm without any takes the others' design effect, or counts its draws.
    """
    spread = rates * (1 - rates)
    varies = spread > 1e-12
    events, spread = rows * np.minimum(rates, 1 - rates) * varies, np.maximum(spread, 1e-12)
    sizes = spread / np.maximum(variances, spread / (rows * (1 + events / 4)))

    def average(values: Array, weights: Array) -> Array:
        total = np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
        return (values * weights).sum(axis=-1, keepdims=True) / total

    # An arm's few events may miss the clusters that are rich in them, which the others' show.
    pooled = np.maximum(rows / np.maximum(average(rows / sizes, events), 1e-100), draws)
    clustered = (rows > draws * (1 + 1e-9)).any(axis=-1, keepdims=True)
    sizes = np.where(clustered, np.minimum(sizes, pooled), sizes)
    borrowed = rows * average(sizes / rows, varies)
    # A mean of predictions can stray outside 0 to 1, and then only its variance tells its worth.
    most = np.minimum(rows, 0.25 / np.maximum(variances, 1e-300))
    return np.where(varies, sizes, np.minimum(np.maximum(borrowed, draws), most))


def correlation_of(covariance: Array, events: Array) -> Array:
    """Return the rates' correlation, less half an event as Newcombe (1998) takes it in pairs."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    found = (covariance / errors / errors[:, None]).clip(-1, 1)
    doubt = 0.5 / np.maximum(np.minimum.outer(events, events), 0.5)
    found = np.where(found > 0, np.maximum(found - doubt, 0), found * (doubt < 1))
    np.fill_diagonal(found, 1)
    return found
