"""The first pass over the rows, which the checks on covariates and the fits share."""

from __future__ import annotations

import copy
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from skrand.models.likelihood import Products
from skrand.numerics import Array
from skrand.numerics.linalg import exceeds, whiten
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Span


class ArmSums(NamedTuple):
    """What the first pass learns of an arm. Blocks add."""

    products: Products
    total: Array  # of [1, X - origin], as they count in an average over all units
    span: Span | None  # of X - origin
    halves: Array | None  # two grams, of a few rows from disjoint sets of draws

    @classmethod
    def of(cls, origin: Array, block: Block) -> ArmSums:
        products = Products.of(origin, block)
        columns = block.centred(origin)
        total = products.gram[0]
        if block.weight is not None:
            total = columns.sum(axis=1) if block.mass is None else columns.dot(block.mass)
        if not len(origin):
            return cls(products, total, None, None)
        step = max(block.size // (16 * len(columns) + 16), 8 if block.size >= 2048 else 1)
        if block.cluster is None:
            first, second = columns[:, :: 2 * step], columns[:, step :: 2 * step]
        else:  # a hash, since codes often alternate with the arms
            side = (block.cluster[::step] * 2654435761 >> 16 & 1).astype(bool)
            first, second = columns[:, ::step][:, side], columns[:, ::step][:, ~side]
        halves = np.array([first.dot(first.T), second.dot(second.T)])
        return cls(products, total, Span.of(columns[1:]), halves)


class Survey:
    """The covariates' moments in each arm, and over all rows."""

    def __init__(self, rows: Rows[Block], origin: Array, n_arms: int) -> None:
        sums = rows.sums(partial(ArmSums.of, origin))
        self.rows, self.origin = rows, origin
        self.products, totals, spans, self.halves = zip(*(sums[arm] for arm in range(n_arms)))
        self.gram = reduce(np.add, [arm.gram for arm in self.products])
        self.n = self.gram[0, 0]
        self.centre = reduce(np.add, totals) / self.n
        self.span = reduce(Span.__add__, spans) if len(origin) else Span(origin, origin)
        # These three are those of X - origin, weighted as in the fits.
        self.mean = self.gram[0, 1:] / self.n
        self.variance = np.abs(self.gram.diagonal()[1:] / self.n - self.mean * self.mean)
        self.reach = np.maximum(self.span.high - self.mean, self.mean - self.span.low)

    def of_outcome(self, j: int) -> Survey:
        survey = copy.copy(self)
        survey.rows = self.rows.map(partial(Block.of_outcome, j=j))
        survey.products = tuple(
            Products(
                arm.gram,
                arm.products[j],
                arm.squares[j],
                arm.level[j],
                Span(arm.span.low[j], arm.span.high[j]),
            )
            for arm in self.products
        )
        return survey

    @cached_property
    def basis(self) -> Array:
        return whiten(self.gram, self.origin).basis

    @cached_property
    def steady(self) -> bool:
        """Whether, in every arm, two disjoint sets of draws each span all the directions well."""
        halves = self.basis.T @ np.concatenate(self.halves) @ self.basis
        return all(exceeds(half, 0.5) for half in halves)

    def differences(self) -> Array:
        """Return each arm's means minus the control's."""
        means = np.array([arm.gram[0, 1:] / arm.gram[0, 0] for arm in self.products])
        return means[1:] - means[0]
