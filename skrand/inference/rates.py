"""Limits for rates with few events: Jeffreys' for each arm, joined by MOVER."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skrand.inference.intervals import inverted
from skrand.inference.scales import Scale
from skrand.numerics import Array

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
        events, tail = self.rates.clip(0, 1) * self.sizes, special.ndtr(-critical)[:, None]
        a, b = events + 0.5, self.sizes - events + 0.5
        low = np.fmax(special.betaincinv(a, b, tail), 1e-300)  # NaN far out in the tail
        high = np.fmin(1 - special.betaincinv(b, a, tail), 1 - 1e-16)
        centre, low, high = map(self.scale.linked, (self.rates, low, high))
        down, up = np.maximum(centre - low, 0), np.maximum(high - centre, 0)
        moves = self.weights * np.where(self.weights > 0, [down, up], [up, down])
        below, above = np.sqrt(np.abs((moves @ self.correlation * moves).sum(axis=2)))
        value = self.weights @ centre
        return np.transpose([value - below, value + above])

    def evidence(self) -> Array:
        return inverted(self.limits, self.weights @ self.scale.linked(self.rates), 0.0)


def worth(rates: Array, variances: Array, rows: Array, draws: Array) -> Array:
    """Return the number of independent units that each arm's variance implies.

    ``rows`` and ``draws`` are effective numbers. A few events cannot show a large gain over the
    rows, and an arm without any takes the others' design effect, or counts its draws.
    """
    spread = rates * (1 - rates)
    varies = spread > 1e-12
    if not varies.any():
        return draws
    most = rows * (1 + rows * np.minimum(rates, 1 - rates) / 4)
    sizes = spread / np.maximum(variances, np.maximum(spread, 1e-12) / most)
    if (rows > draws).any():
        # An arm's few events may miss the clusters that are rich in them, which the others' show.
        events = (rows * np.minimum(rates, 1 - rates))[varies]
        pooled = np.average(rows[varies] / sizes[varies], weights=events)
        sizes = np.minimum(sizes, np.maximum(rows / pooled, draws))
    borrowed = rows * np.mean(sizes[varies] / rows[varies])
    return np.where(varies, sizes, np.minimum(np.maximum(borrowed, draws), rows))


def correlation_of(covariance: Array, events: Array) -> Array:
    """Return the rates' correlation, less half an event as Newcombe (1998) takes it in pairs."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    found = (covariance / errors / errors[:, None]).clip(-1, 1)
    doubt = 0.5 / np.maximum(np.minimum.outer(events, events), 0.5)
    found = np.where(found > 0, np.maximum(found - doubt, 0), found * (doubt < 1))
    np.fill_diagonal(found, 1)
    return found
