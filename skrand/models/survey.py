"""The first pass over the rows, which the checks on covariates and the fits share."""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from skrand.design.balance import tail_bound
from skrand.design.design import Design
from skrand.models.likelihood import Products
from skrand.numerics import Array
from skrand.numerics.linalg import whiten
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Span, add


class ArmSums(NamedTuple):
    """What the first pass learns of an arm. Blocks add."""

    products: Products
    span: Span  # of X - origin
    halves: Array  # two grams, of a few rows from disjoint sets of draws

    @classmethod
    def of(cls, origin: Array, block: Block) -> ArmSums:
        columns = block.centred(origin)
        step = max(block.size // (16 * len(columns) + 16), 1)
        few = columns[:, ::step]
        if block.cluster is None:
            first, second = few[:, ::2], few[:, 1::2]
        else:  # a hash, since codes often alternate with the arms
            side = (block.cluster[::step] * 2654435761 >> 16 & 1).astype(bool)
            first, second = few[:, side], few[:, ~side]
        halves = np.array([first.dot(first.T), second.dot(second.T)])
        return cls(Products.of(origin, block), Span.of(columns[1:]), halves)


class Survey:
    """The covariates' moments in each arm, and over all rows."""

    def __init__(self, rows: Rows[Block], origin: Array, n_arms: int) -> None:
        sums = rows.sums(partial(ArmSums.of, origin))
        self.rows, self.origin = rows, origin
        self.products, spans, halves = zip(*(sums[arm] for arm in range(n_arms)))
        self.span, self.halves = reduce(add, spans), np.concatenate(halves)
        self.grams = np.array([arm.gram for arm in self.products])
        gram = self.grams.sum(axis=0)
        self.n, self.basis = gram[0, 0], whiten(gram, origin).basis
        self.mean = gram[0, 1:] / self.n  # of X - origin
        self.covariance = gram[1:, 1:] / self.n - self.mean * self.mean[:, None]
        self.variance = np.maximum(self.covariance.diagonal(), 0)
        self.reach = np.maximum(self.span.high - self.mean, self.mean - self.span.low)

    def imbalance(self, design: Design) -> tuple[Array, Array]:
        """Return each column's largest z between an arm and the control, and bounds on its chance.

        They ignore clusters, and what strata explain.
        """
        means = self.grams[:, 0, 1:] / self.grams[:, :1, 0]
        distance, weights = (means[1:] - means[0]) * (self.reach > 0), design.loadings.max(axis=0)
        variance = (weights[1:, None] + weights[0]) * self.variance + 1e-300
        chances = tail_bound(distance, variance, self.reach * weights.max())
        return (np.abs(distance) / np.sqrt(variance)).max(axis=0), chances
