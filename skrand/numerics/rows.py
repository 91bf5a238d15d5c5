"""Sums over blocks of rows: the same function runs in cache, on threads and on partitions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, Generic, TypeVar, cast

import numpy as np

from skrand.numerics import Array, Factor, Matrix
from skrand.numerics.parallel import total_on_threads
from skrand.numerics.progress import advance
from skrand.numerics.sums import add
from skrand.numerics.tables import ColumnStack, take

B = TypeVar("B")
T = TypeVar("T")
F = TypeVar("F", bound=Factor)

_BLOCK_VALUES = 300_000  # fits the processor's cache, and still hides Python's overhead
_KEPT_BLOCKS = 8


@dataclass
class Sample:
    """Columns that match by position."""

    X: Matrix
    y: Array  # (units,), or (outcomes, units)
    weight: Array | None = None  # in the unit's own arm
    stratum: Array | None = None
    cluster: Array | None = None
    mass: Array | None = None  # in an average over all units


class Block:
    """Rows of a sample that share an arm. Covariates are gathered only when asked for."""

    def __init__(self, sample: Sample, arm: int = 0, index: Array | None = None) -> None:
        self._sample, self.arm, self.index = sample, arm, index
        self.y = sample.y if index is None else _taken(sample.y, index)
        self.size = self.y.shape[-1]
        self.weight, self.stratum, self.cluster, self.mass = (
            column if column is None or index is None else column[index]
            for column in (sample.weight, sample.stratum, sample.cluster, sample.mass)
        )
        self._X: Matrix = None
        self._centred: list[Array] = []  # an origin and its matrix, shared with copies

    @classmethod
    def of(cls, X: Matrix) -> Block:
        """Wrap covariates whose outcomes are unknown."""
        return cls(Sample(X, np.zeros(X.shape[0])))

    def _gathered(self) -> Matrix:
        if self._X is not None:
            return self._X
        return self._sample.X if self.index is None else take(self._sample.X, self.index)

    @property
    def X(self) -> Matrix:
        self._X = self._gathered()
        return self._X

    def centred(self, origin: Array) -> Array:
        """Return [1, X - origin] with one row per column, the layout that is fastest to scale."""
        if not self._centred or self._centred[0] is not origin:
            matrix = np.empty((len(origin) + 1, self.size))
            matrix[0] = 1
            if (
                self._X is None
                and self.index is not None
                and isinstance(self._sample.X, ColumnStack)
            ):
                self._sample.X.T.take(self.index, out=matrix[1:])
            elif len(origin):
                matrix[1:] = self._gathered().T
            matrix[1:] -= origin[:, None]
            self._centred[:] = origin, matrix
        return self._centred[1]

    @property
    def total_weight(self) -> float:
        return self.size if self.weight is None else self.weight.sum()

    def weighted(self, values: F) -> F:
        return values if self.weight is None else cast(F, values * self.weight)

    def of_outcome(self, j: int) -> Block:
        return self.replace(y=self.y[j])

    def replace(
        self, X: Matrix = None, y: Array | None = None, weight: Array | None = None
    ) -> Block:
        """Return the same rows with other covariates, outcomes or weights."""
        block = Block.__new__(Block)
        block.__dict__.update(self.__dict__)
        if X is not None:
            block._X, block._centred = X, []
        if y is not None:
            block.y = y
        if weight is not None:
            block.weight = weight
        return block


class Rows(Generic[B]):
    """Blocks of rows, or of values computed from them, each from one arm."""

    in_memory = True  # otherwise a pass is dear, and a cluster's units may lie in many blocks

    def sums(self, function: Callable[[B], T]) -> dict[int, T]:
        """Add ``function(block)`` over each arm's blocks, in one pass."""
        raise NotImplementedError

    def map(self, function: Callable[[B], T]) -> Rows[T]:
        """Return the rows with ``function`` applied to each block."""
        raise NotImplementedError

    def of_arm(self, arm: int) -> Rows[B]:
        raise NotImplementedError

    def thinned(self) -> Rows[B] | None:
        """Return a small part of many rows, if one can be had cheaply."""
        return None

    def kept(self) -> Rows[B]:
        """Return the rows, set to hold on to blocks between passes where memory allows."""
        return self

    def sum(self, function: Callable[[B], T]) -> T:
        """Add ``function(block)`` over all blocks, in one pass."""
        return reduce(add, self.sums(function).values())


class LocalRows(Rows[B]):
    """Rows in memory. A few blocks are kept; many are rebuilt on each pass, to save memory."""

    def __init__(
        self,
        items: Sequence[tuple[int, Any]],
        load: Callable[[Any], B] | None = None,
        threads: bool = False,
        room: int = 0,  # how many blocks ``kept`` may hold
    ) -> None:
        if load is not None and len(items) <= _KEPT_BLOCKS:
            items, load = [(arm, load(item)) for arm, item in items], None
        self._items, self._load, self._threads, self._room = items, load, threads, room

    @staticmethod
    def split(sample: Sample, members: Sequence[Array], whole: bool = True) -> LocalRows[Block]:
        """Cut each arm's row numbers into blocks, which hold whole clusters.

        For a part of the rows, ``whole`` is false: no cluster is whole, and the caller has threads.
        """
        width = sample.X.shape[1] if len(sample.X.shape) == 2 else 1
        size = max(_BLOCK_VALUES // (width + 1 + math.prod(sample.y.shape[:-1])), 2048)
        items = [
            (arm, (arm, part))
            for arm, index in enumerate(members)
            for part in _cut(index, size, sample.cluster if whole else None)
        ]
        many = whole and sum(map(len, members)) > _KEPT_BLOCKS * size
        return LocalRows(items, lambda item: Block(sample, *item), many, len(items) // 2)

    def sums(self, function: Callable[[B], T]) -> dict[int, T]:
        load = self._load

        def total(items: Iterable[tuple[int, Any]]) -> dict[int, T]:
            totals: dict[int, T] = {}
            for arm, item in items:
                value = function(item if load is None else load(item))
                totals[arm] = add(totals[arm], value) if arm in totals else value
            return totals

        if load is None or not self._threads:
            return total(self._items)
        # Runs of fixed length make the sum's rounding the same on any number of threads.
        runs = [self._items[start : start + 4] for start in range(0, len(self._items), 4)]
        totals = total_on_threads(total, runs)
        advance(1)
        return totals

    def sum(self, function: Callable[[B], T]) -> T:
        if self._load is None and len(self._items) == 1:
            return function(self._items[0][1])
        return super().sum(function)

    def map(self, function: Callable[[B], T]) -> LocalRows[T]:
        load = self._load
        chain = function if load is None else lambda item: function(load(item))
        return LocalRows(self._items, chain, self._threads, self._room)

    def of_arm(self, arm: int) -> LocalRows[B]:
        own = [item for item in self._items if item[0] == arm]
        return LocalRows(own, self._load, self._threads, self._room)

    def kept(self) -> LocalRows[B]:
        items, load, room = self._items, self._load, self._room
        if load is None or not room:
            return self
        held = cache(lambda number: load(items[number][1]))
        numbered = [(arm, number) for number, (arm, _) in enumerate(items)]
        return LocalRows(
            numbered, lambda n: held(n) if n < room else load(items[n][1]), self._threads
        )

    def thinned(self) -> LocalRows[B] | None:
        if len(self._items) <= 2 * _KEPT_BLOCKS:
            return None
        return LocalRows(self._items[:: min(len(self._items) // 4, 10)], self._load)


def _taken(y: Array, index: Array) -> Array:
    # ``take`` would first copy all of a vector that is strided, such as a column of an array.
    strided = isinstance(y, np.ndarray) and not y.flags.c_contiguous
    return y[..., index] if strided else y.take(index, axis=-1, mode="clip")


def _cut(index: Array, size: int, cluster: Array | None) -> list[Array]:
    starts = list(range(0, len(index), size))
    if cluster is not None and len(index):
        codes = cluster[index]
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes)
            index, codes = index[order], codes[order]
        starts = np.unique(codes.searchsorted(codes[starts])).tolist()
    return [index[start:end] for start, end in zip(starts, [*starts[1:], len(index)])]


def origin_of(X: Array) -> Array:
    """Return a typical row. Subtracting it keeps the digits of columns that are far from zero."""
    rows = X[:: max(len(X) // 16, 1)]
    return np.sort(rows, axis=0)[len(rows) // 2]
