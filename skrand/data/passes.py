"""Passes over a stream, each of which must see the rows that the first one saw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from skrand.data.batches import Batch
from skrand.data.covariates import as_dense, read_columns
from skrand.data.hashes import fingerprint, identifiers
from skrand.data.sources import Reader, Source
from skrand.numerics import Array, Matrix

T = TypeVar("T")
Filter = Callable[[Batch], Array]


def refuse_changed(how: str) -> NoReturn:
    raise ValueError(
        f"The source changed between passes: {how}. Fit a fixed snapshot of it, without random "
        "sampling, files that are still being written, or sums that round anew at each read."
    )


def _visit(
    read: Reader[Batch],
    filters: tuple[Filter, ...],
    function: Callable[[Batch], T],
    X: Matrix,
    given: dict[str, Any],
) -> tuple[T | None, int, int]:
    """Return the function of a batch's chosen rows, and the number and the hash of all of them."""
    try:
        batch = read(X, given)
    except ValueError as error:
        error.add_note("Counts and row numbers are those of one batch or partition.")
        raise
    if not len(batch.arm):
        return None, 0, 0
    batch = replace(
        batch,
        covariates=() if X is None else tuple(read_columns(as_dense(X))),
        cluster=None if batch.clusters is None else identifiers(batch.clusters),
    )
    seen = len(batch.arm), fingerprint(batch)
    for keep in filters:
        index = np.flatnonzero(keep(batch))
        if not len(index):
            return None, *seen
        batch = batch.take(index) if len(index) < len(batch.arm) else batch
    return function(batch), *seen


@dataclass(frozen=True)
class Passes:
    source: Source
    read: Reader[Batch]
    n_rows: int
    fingerprint: int
    filters: tuple[Filter, ...] = ()

    @classmethod
    def first(
        cls, source: Source, read: Reader[Batch], function: Callable[[Batch], T]
    ) -> tuple[Passes, T | None]:
        total, n_rows, hashed = source.total(partial(_visit, read, (), function)) or (None, 0, 0)
        return cls(source, read, n_rows, hashed % 2**64), total

    def where(self, keep: Filter) -> Passes:
        return replace(self, filters=(*self.filters, keep))

    def total(self, function: Callable[[Batch], T]) -> T | None:
        """Add ``function`` over the batches, in one pass. None means that no row was chosen."""
        work = partial(_visit, self.read, self.filters, function)
        total, n_rows, hashed = self.source.total(work) or (None, 0, 0)
        if n_rows != self.n_rows:
            refuse_changed(f"it had {self.n_rows:,} rows, and now has {n_rows:,}")
        if hashed % 2**64 != self.fingerprint:
            refuse_changed("its values are now others")
        return total
