"""What treating the units in the order of a score gains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from skrand.analysis.estimand import Analysis, Estimand, Potential
from skrand.analysis.weighted import WeightedMeans
from skrand.inference.setting import Entry
from skrand.numerics import Array

# A target is mean(w tau). Its curve is the integral of w over the best shares u of n units.
Curve = Callable[[Array, Array], Array]


def gain(share: float, u: Array, n: Array) -> Array:
    return np.minimum(u, share)


def group(low: float, high: float, u: Array, n: Array) -> Array:
    return u.clip(low, high) / (high - low)


def qini(u: Array, n: Array) -> Array:
    return u * (1 - u) / 2


def autoc(u: Array, n: Array) -> Array:
    return u * (digamma(n + 1) - digamma(u * n + 1))


class Ranking(NamedTuple):
    """Runs of tied units, best first. Units that were ranked apart have runs of their own."""

    run: Array  # of each unit
    edges: Array  # the share of the units before each run, and 1 after a ranking's last
    sizes: Array  # for each edge, the number of units that were ranked with it

    @classmethod
    def of(cls, score: Array, mass: Array | None, parts: Sequence[Array]) -> Ranking:
        run, edges, sizes, first = np.empty(len(score), dtype=np.intp), [], [], 0
        for rows in parts:
            own = np.unique(-score[rows], return_inverse=True)[1]
            run[rows], weights = first + own, None if mass is None else mass[rows]
            totals = np.append(0, np.cumsum(np.bincount(own, weights)))
            edges.append(totals / totals[-1])
            count = len(rows) if weights is None else np.count_nonzero(weights)
            sizes.append(np.full(len(totals), count))
            first += len(totals)
        return cls(run, np.concatenate(edges), np.concatenate(sizes))

    def middles(self) -> Array:
        """Return each unit's rank as a share, from 0 for the best."""
        return (self.edges[self.run] + self.edges[self.run + 1]) / 2

    def weights(self, curves: Sequence[Curve]) -> Array:
        """Return (runs, curves) weights. Tied units share theirs, so row order never matters."""
        widths = np.diff(self.edges)
        widths[widths == 0] = 1  # units of weight zero
        return np.transpose(
            [np.diff(curve(self.edges, self.sizes)) / widths for curve in curves]
        ).copy()


@dataclass(frozen=True)
class Targeting(Estimand[WeightedMeans]):
    rankings: Sequence[Ranking]  # for each arm but the control
    curves: Sequence[tuple[str, Curve]]
    sentences: tuple[str, ...]

    outcomes = "one"

    def effects(self, found: WeightedMeans) -> Analysis:
        control, *treated = found.columns.experiment.arms
        terms = [f"{arm} vs {control}" for arm in treated]
        entries = [Entry(term, subgroup=name) for name, _ in self.curves for term in terms]
        return found.of(self._weights(), entries, "Targeting", self.sentences)

    def truth(self, potential: Potential) -> Array:
        return potential.weighted(self._weights())

    def _weights(self) -> Callable[[Array], Array]:
        tables = [x.weights([curve for _, curve in self.curves]) for x in self.rankings]
        return partial(_against_control, [x.run for x in self.rankings], tables)


def _against_control(runs: Sequence[Array], tables: Sequence[Array], rows: Array) -> Array:
    weights = np.zeros((len(runs) + 1, tables[0].shape[1], len(runs), len(rows)))
    for k, (run, table) in enumerate(zip(runs, tables)):
        weights[k + 1, :, k] = table.take(run[rows], axis=0).T
        np.negative(weights[k + 1, :, k], out=weights[0, :, k])
    return weights.reshape(len(weights), -1, len(rows))
