"""Summaries of rows that can be added, so that blocks, threads and partitions all agree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from skrand.numerics import Array, Factor

T = TypeVar("T")


def add(first: T, second: T) -> T:
    """Add two results: tuples by position, dictionaries by key; None is nothing."""
    a: Any = first
    b: Any = second
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, tuple):
        parts = map(add, a, b)
        a = a._make(parts) if hasattr(a, "_make") else tuple(parts)
    elif isinstance(a, dict):
        a = a | b | {key: add(a[key], b[key]) for key in a.keys() & b.keys()}
    else:
        a = a + b
    return a


def scaled(values: Array, factor: Factor) -> Array:
    """Multiply, but spare the pass over the values if the factor is just 1."""
    return values * factor if isinstance(factor, np.ndarray) or factor != 1 else values


def cross_product(columns: Array, weights: Factor) -> Array:
    """Return the weighted sum of the units' outer products."""
    weighted = columns * weights if isinstance(weights, np.ndarray) else columns
    if len(columns) <= 3 and columns.shape[1] > 10_000:  # BLAS is slow on so thin a matrix
        products = np.array([weighted.dot(column) for column in columns])
    else:  # dot releases the interpreter's lock; @ holds it when the result is small
        products = weighted.dot(columns.T)
    return products if isinstance(weights, np.ndarray) else scaled(products, weights)


def outer_products(columns: Array) -> Array:
    """Return the upper triangle of each unit's outer product, with a row for each entry."""
    first, second = np.triu_indices(len(columns))
    return columns[first] * columns[second]


def symmetric(triangles: Array) -> Array:
    """Undo ``outer_products``: return a matrix for each column."""
    size = int((2 * len(triangles)) ** 0.5)
    places = np.zeros((size, size), dtype=np.intp)
    places[np.triu_indices(size)] = np.arange(len(triangles))
    return triangles.T[:, np.maximum(places, places.T)]


@dataclass
class Span:
    """Smallest and largest values along the last axis."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> Span:
        return cls(np.minimum.reduce(values, axis=-1), np.maximum.reduce(values, axis=-1))

    def __add__(self, other: Span) -> Span:
        return Span(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@dataclass
class Largest:
    """The ``count`` largest values along the last axis, in no order."""

    values: Array
    count: int

    @classmethod
    def of(cls, values: Array, count: int) -> Largest:
        if values.shape[-1] > count:
            values = np.partition(values, -count, axis=-1)[..., -count:].copy()
        return cls(values, count)

    def __add__(self, other: Largest) -> Largest:
        return Largest.of(np.concatenate([self.values, other.values], axis=-1), self.count)


class Keyed:
    """Sums of columns by integer key, for groups whose rows lie in many blocks.

    Pieces wait until they outweigh what is merged, so each row is merged a few times at most.
    """

    def __init__(self, pieces: list[tuple[Array, Array]]) -> None:
        self._pieces = pieces

    @classmethod
    def of(cls, keys: Array, values: Array) -> Keyed:
        return cls([(keys, values)])

    def __add__(self, other: Keyed) -> Keyed:
        total = Keyed(sorted(self._pieces + other._pieces, key=lambda piece: -len(piece[0])))
        sizes = [len(keys) for keys, _ in total._pieces]
        least = 400_000 // len(self._pieces[0][1])
        return Keyed([total.merged()]) if sum(sizes[1:]) > max(sizes[0], least) else total

    def merged(self) -> tuple[Array, Array]:
        """Return the distinct keys in order, and a column of sums for each."""
        keys = np.concatenate([keys for keys, _ in self._pieces])
        if int(keys.max()) - int(keys.min()) < 4 * len(keys):
            slots = (keys - keys.min()).astype(np.intp, copy=False)
            present = np.bincount(slots) > 0
            distinct = np.flatnonzero(present) + keys.min()
            codes = (np.cumsum(present) - 1)[slots]
        else:
            distinct, codes = np.unique(keys, return_inverse=True)
        sums = np.empty((len(self._pieces[0][1]), len(distinct)))
        for j in range(len(sums)):
            sums[j] = np.bincount(codes, np.concatenate([values[j] for _, values in self._pieces]))
        return distinct, sums


@dataclass
class Moments:
    """Means along the last axis, and sums of squares about them, pooled without losing digits."""

    count: float
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, weight: Array | None) -> Moments:
        count = values.shape[-1] if weight is None else weight.sum()
        weight = np.ones(values.shape[-1]) if weight is None else weight
        shifted = values - values[..., :1]
        mean = shifted.dot(weight) / count
        shifted -= mean[..., None]
        return cls(count, values[..., 0] + mean, np.square(shifted, out=shifted).dot(weight))

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)
