"""An experiment whose rows stay in Dask partitions. Only sums reach the client."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import numpy as np

from skrand.data.arms import MAX_ARMS, order_arms
from skrand.data.checks import refuse_leak
from skrand.data.columns import check_spelling, is_dask, read_labels, read_outcome
from skrand.data.covariates import as_table, column_names, numeric_matrix
from skrand.data.experiment import Experiment
from skrand.data.reading import check_cells, check_given, check_indexes, check_lengths, check_rows
from skrand.design.design import Design
from skrand.exceptions import Finding
from skrand.numerics import Array
from skrand.numerics.rows import Block, LocalRows, Rows, Sample, origin_of
from skrand.numerics.sums import Span, add

B = TypeVar("B")
T = TypeVar("T")


def _total(function: Callable[..., dict[Any, Any]], partitions: list[Any]) -> dict[Any, Any]:
    """Add ``function`` over the partitions, in a fixed order."""
    shipped = dask.delayed(function, traverse=False)  # sent once, not with every task
    results = [dask.delayed(_call)(shipped, *partition) for partition in partitions]
    while len(results) > 1:
        groups = (results[start : start + 16] for start in range(0, len(results), 16))
        results = [dask.delayed(reduce)(add, group) for group in groups]
    return results[0].compute()


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


class PartitionRows(Rows[B]):
    """Rows that each worker cuts into the same blocks as rows in memory."""

    def __init__(self, partitions: list[Any], load: Callable[..., Rows[B]]) -> None:
        self._partitions, self._load = partitions, load

    def sums(self, function: Callable[[B], T]) -> dict[int, T]:
        load = self._load
        return _total(lambda *data: load(*data).sums(function), self._partitions)

    def map(self, function: Callable[[B], T]) -> Rows[T]:
        load = self._load
        return PartitionRows(self._partitions, lambda *data: load(*data).map(function))

    def of_arm(self, arm: int) -> Rows[B]:
        load = self._load
        return PartitionRows(self._partitions, lambda *data: load(*data).of_arm(arm))


def _read(X: Any, y: Any, z: Any, strata: Any) -> tuple[Array, Array, Any, Any]:
    """Check one partition; return X, y, and the labels and codes of z and of the strata."""
    given = {"X": X, "y": y, "z": z, "strata": strata}
    check_lengths({name: len(data) for name, data in given.items() if data is not None})
    check_indexes(given)
    matrix = np.empty((len(y), 0)) if X is None else numeric_matrix(as_table(X))
    single = [None], np.zeros(len(y), dtype=np.intp)
    stratum = single if strata is None else read_labels(strata, "strata").factorize()
    return matrix, read_outcome(y), read_labels(z, "z").factorize(), stratum


def _survey(X: Any, y: Any, z: Any, strata: Any) -> dict[str, Any]:
    """Count one partition's cells, and gather what the checks on covariates need."""
    if not any(len(data) for data in (X, y, z, strata) if data is not None):
        return {}
    X, y, (arms, arm), (labels, stratum) = _read(X, y, z, strata)
    if len(arms) > MAX_ARMS:
        order_arms(arms, None)  # raises
    cells, counts = np.unique(stratum * len(arms) + arm, return_counts=True)
    keys = [(labels[cell // len(arms)], arms[cell % len(arms)]) for cell in cells]
    by_arm = {label: X[arm == code] for code, label in enumerate(arms)}
    return {
        "cells": dict(zip(keys, counts.tolist())),
        "origins": [origin_of(X)],
        "spans": {
            label: Span(part.min(axis=0), part.max(axis=0)) for label, part in by_arm.items()
        },
        "unlike y": (np.abs(X - y[:, None]) > 1e-7 * np.abs(y[:, None])).sum(axis=0),
    }


def _blocks(
    X: Any, y: Any, z: Any, strata: Any, arms: list[Any], codes: dict[Any, int], design: Design
) -> Rows[Block]:
    if not len(y):
        return LocalRows([])
    X, y, (labels, arm), (names, stratum) = _read(X, y, z, strata)
    arm = np.array([arms.index(label) for label in labels])[arm]
    stratum = np.array([codes[name] for name in names])[stratum] if design.stratified else None
    members = [np.flatnonzero(arm == code) for code in range(len(arms))]
    sample = Sample(X, y, design.weights(arm, stratum, None), stratum)
    return LocalRows.split(sample, members, threads=False)


def _in_order(frame: Any, names: list[Any]) -> Any:
    """Dask does not check that a partition has the columns that its frame declares."""
    if set(frame.columns) != set(names):
        raise ValueError(
            f"A partition has the columns {list(frame.columns)}, but the frame declares {names}. "
            "Give all files the same columns."
        )
    return frame[names]


def _partitions(given: dict[str, Any]) -> list[Any]:
    """Return one (X, y, z, strata) of delayed objects for each partition."""
    columns = {}
    for name, data in given.items():
        if data is None:
            continue
        if not is_dask(data):
            raise TypeError(f"{name} is not a Dask collection, but other inputs are. Convert it.")
        if hasattr(type(data), "chunks"):  # a frame may have a column of that name
            data = data.rechunk({1: -1}) if data.ndim == 2 and len(data.chunks[1]) > 1 else data
            columns[name] = data.to_delayed(optimize_graph=False).ravel().tolist()
        else:
            # Optimising each column's graph apart would read every file once per column.
            columns[name] = data.to_delayed(optimize_graph=False)
            if data.ndim == 2:
                names = list(data.columns)
                columns[name] = [dask.delayed(_in_order)(part, names) for part in columns[name]]
    if len({len(parts) for parts in columns.values()}) > 1:
        found = ", ".join(f"{name} has {len(parts)}" for name, parts in columns.items())
        raise ValueError(f"The inputs have unequal partitions: {found}. Partition them alike.")
    absent = [None] * len(columns["y"])
    return list(zip(*(columns.get(name, absent) for name in given)))


@dataclass(frozen=True)
class DistributedExperiment(Experiment):
    """An experiment of which the client holds only counts."""

    blocks: Any = None
    typical: Any = None

    in_memory = False

    @classmethod
    def from_dask(
        cls, X: Any, y: Any, z: Any, strata: Any, clusters: Any, control: Any
    ) -> DistributedExperiment:
        check_given(y, z)
        if clusters is not None:
            raise ValueError("clusters= is not supported on Dask. Call compute() on the inputs.")
        partitions = _partitions({"X": X, "y": y, "z": z, "strata": strata})
        survey = _total(_survey, partitions)
        cells = Counter(survey.get("cells", {}))
        check_rows(cells.total())
        arms = order_arms(list(survey["spans"]), control)
        labels = list(dict.fromkeys(stratum for stratum, _ in cells))
        check_spelling(labels, "strata")
        design = Design(np.array([[cells[label, arm] for arm in arms] for label in labels]))
        check_cells(design, arms, labels)

        spans = survey["spans"].values()
        whole = reduce(add, spans)
        varies = whole.low < whole.high
        treatment = np.all([span.low == span.high for span in spans], axis=0)
        for role, suspects in (("outcome", survey["unlike y"] == 0), ("treatment", treatment)):
            for j in np.flatnonzero(suspects & varies):
                refuse_leak(column_names(X)[j], role)

        codes = {label: code for code, label in enumerate(labels)}
        blocks = PartitionRows(partitions, partial(_blocks, arms=arms, codes=codes, design=design))
        typical = origin_of(np.array(survey["origins"]))
        return cls(X, y, arms, design, blocks=blocks, typical=typical)

    def rows(
        self, X: Any = None, weights: Array | None = None, keep: Array | None = None
    ) -> Rows[Block]:
        return self.blocks.map(lambda b: b.replace(X=X(b.X))) if callable(X) else self.blocks

    def mapped(self, X: Any, function: Callable[[Array], Array]) -> Any:
        return (lambda values: function(X(values))) if callable(X) else function

    def screen(self, X: Array, names: list[str], suspects: Array | None = None) -> list[Finding]:
        return []

    def origin(self, X: Array) -> Array:
        return self.typical
