"""Sums over blocks of rows: the same function runs in cache, on threads and on partitions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, Generic, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from skrand.numerics import Array

B = TypeVar("B")
T = TypeVar("T")

_BLOCK_VALUES = 300_000  # fits the processor's cache, and still hides Python's overhead
_KEPT_BLOCKS = 8


def take(X: Any, index: Array) -> Any:
    """Select rows of an array, a sparse matrix or a data frame, keeping its type."""
    if isinstance(X, np.ndarray):
        if X.flags.c_contiguous:
            return X.take(index, axis=0)
        return X.T.take(index, axis=1).T if X.flags.f_contiguous else X[index]
    if sparse.issparse(X):
        return X.tocsr()[index]
    if hasattr(X, "iloc"):
        return X.iloc[index]
    return nw.from_native(X, eager_only=True, allow_series=True)[index].to_native()


@dataclass
class Sample:
    """Columns that match by position."""

    X: Any
    y: Array
    weight: Array | None = None
    stratum: Array | None = None


class Block:
    """Rows of a sample that share an arm. Covariates are gathered only when asked for."""

    def __init__(self, sample: Sample, arm: int = 0, index: Array | None = None) -> None:
        self._sample, self.arm, self.index = sample, arm, index
        self.y: Array = self._gather(sample.y)
        self.weight: Array | None = self._gather(sample.weight)
        self.stratum: Array | None = self._gather(sample.stratum)
        self._X: Any = None
        self._centred: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, X: Any) -> Block:
        """Wrap covariates whose outcomes are unknown."""
        return cls(Sample(X, np.zeros(X.shape[0])))

    def _gather(self, column: Any) -> Any:
        return column if column is None or self.index is None else take(column, self.index)

    @property
    def X(self) -> Any:
        if self._X is None:
            self._X = self._gather(self._sample.X)
        return self._X

    def centred(self, origin: Array) -> Array:
        """Return [1, X - origin] with one row per column, the layout that is fastest to scale."""
        if self._centred is None or self._centred[0] is not origin:
            matrix = np.empty((len(origin) + 1, len(self.y)))
            matrix[0] = 1
            if len(origin):
                matrix[1:] = (self._gather(self._sample.X) if self._X is None else self._X).T
                matrix[1:] -= origin[:, None]
            self._centred = origin, matrix
        return self._centred[1]

    @property
    def total_weight(self) -> float:
        return len(self.y) if self.weight is None else self.weight.sum()

    def weighted(self, values: Any) -> Any:
        return values if self.weight is None else values * self.weight

    def replace(self, X: Any = None, y: Array | None = None) -> Block:
        """Return the same rows with other covariates or outcomes."""
        block = Block.__new__(Block)
        block.__dict__.update(self.__dict__)
        if X is not None:
            block._X, block._centred = X, None
        if y is not None:
            block.y = y
        return block


@dataclass
class Span:
    """Smallest and largest values; adding two spans joins them."""

    low: Any
    high: Any

    def __add__(self, other: Span) -> Span:
        return Span(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@dataclass
class Moments:
    """Means, and sums of squares about them; adding two pools them without losing digits."""

    count: float
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, weight: Array | None) -> Moments:
        count = values.shape[1] if weight is None else weight.sum()
        weight = np.ones(values.shape[1]) if weight is None else weight
        mean = values.dot(weight) / count
        return cls(count, mean, np.square(values - mean[:, None]).dot(weight))

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)


def add(first: Any, second: Any) -> Any:
    """Add two results: tuples by position, dictionaries by key."""
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    if isinstance(first, dict):
        shared = {key: add(first[key], second[key]) for key in first.keys() & second.keys()}
        return first | second | shared
    return first + second


class Rows(Generic[B]):
    """Blocks of rows, or of values computed from them, each from one arm."""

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
    def split(sample: Sample, members: Sequence[Array], threads: bool = True) -> LocalRows[Block]:
        """Cut each arm's row numbers into blocks."""
        width = sample.X.shape[1] if len(sample.X.shape) == 2 else 1
        size = max(_BLOCK_VALUES // (width + 4), 2048)
        items = [
            (arm, (arm, index[start : start + size]))
            for arm, index in enumerate(members)
            for start in range(0, len(index), size)
        ]
        many = threads and sum(map(len, members)) > _KEPT_BLOCKS * size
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
        return _on_threads(total, runs)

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


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _on_threads(function: Callable[[Any], T], runs: Sequence[Any]) -> T:
    """Add ``function`` over runs, on the threads that BLAS would have used."""
    n_threads = min((library["num_threads"] for library in _blas().info()), default=1)
    if n_threads == 1:
        return reduce(add, map(function, runs))
    context = copy_context()  # carries NumPy's error state to the threads
    with _blas().limit(limits=1), ThreadPoolExecutor(min(n_threads, 8)) as pool:
        return reduce(add, pool.map(lambda run: context.copy().run(function, run), runs))


def origin_of(X: Array) -> Array:
    """Return a typical row. Subtracting it keeps the digits of columns that are far from zero."""
    rows = X[:: max(len(X) // 16, 1)]
    return np.sort(rows, axis=0)[len(rows) // 2]
