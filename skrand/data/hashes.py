"""Hashes of labels and of rows, which are the same in every batch and every process."""

import hashlib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from skrand.data.batches import Batch, each_outcome
from skrand.data.columns import Column
from skrand.numerics import Array
from skrand.numerics.codes import scrambled

_CHUNK = 32_768  # rows whose hashes stay in the processor's cache
_ODD, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(29)


def stable_id(label: object) -> int:
    """Return 64 bits for a label, the same for 3 and 3.0."""
    number: Any = label
    if isinstance(label, tuple):
        label = tuple(map(stable_id, label))
    elif isinstance(label, numbers.Number) and abs(number) != np.inf and label == int(number):
        label = whole = int(number)
        if abs(whole) < 2**63:
            return whole
    digest = hashlib.blake2b(repr(label).encode(), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def stable_ids(labels: Iterable[object]) -> Array:
    return np.array([stable_id(label) for label in labels], dtype=np.int64)


def identifiers(column: Column) -> Array:
    if not column.labels and column.values.dtype.kind in "biu":
        return column.values.astype(np.int64, copy=False)
    labels, codes = column.factorize()
    return stable_ids(labels)[codes]


def fingerprint(batch: Batch) -> int:
    """Sum a hash of each row. Modulo 2**64, only the order of the rows leaves the sum alone."""
    coded = [(stable_ids(batch.arms), batch.arm)]
    coded += [] if batch.stratum is None else [(stable_ids(batch.strata), batch.stratum)]
    numeric = [*each_outcome(batch.y), *batch.columns.values()]
    tables = [np.append(stable_ids(x.labels), _bits(np.array([np.nan]))) for x in batch.covariates]
    total = 0
    for start in range(0, len(batch.arm), _CHUNK):
        rows = slice(start, start + _CHUNK)
        parts = [table.take(codes[rows]) for table, codes in coded]
        parts += [] if batch.cluster is None else [batch.cluster[rows]]
        parts += [_bits(values[rows]) for values in numeric]
        for table, x in zip(tables, batch.covariates):
            gaps = None if x.missing is None else x.missing[rows]
            values = x.values[rows]
            if gaps is not None:
                values = np.where(gaps, -1 if x.labels else np.nan, values)
            parts.append(table.take(values) if x.labels else _bits(values))
        state = np.zeros(len(parts[0]), dtype=np.uint64)
        for bits in parts:
            state += bits.view(np.uint64)
            state ^= state >> _SHIFT
            state *= _ODD
        total += int(scrambled(state, 0).sum())
    return total


def _bits(values: Array) -> Array:
    # As floats, since a gap elsewhere in a batch turns its integers into floats. -0.0 becomes 0.0.
    return (values.astype(float, copy=False) + 0.0).view(np.int64)
