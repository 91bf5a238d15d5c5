"""One batch of a source's rows, and what the first pass counts in it."""

from __future__ import annotations

import hashlib
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skrand.data.arms import MAX_ARMS, distinct_arms, order_arms
from skrand.data.columns import Column, read_labels
from skrand.data.covariates import as_dense, read_columns
from skrand.data.naming import NamedColumns
from skrand.data.profiles import Profile
from skrand.data.reading import check_indexes, check_lengths
from skrand.data.roles import read_column_for, read_groups, read_outcomes
from skrand.design.design import cell_counts
from skrand.numerics import Array
from skrand.numerics.sums import Keyed

SAMPLE_ROWS = 100_000  # at most, for a fit's start, a learner and some checks
_HALF = 26  # bits in each half of a cell's tag; sums of halves are exact in floats


def stable_id(label: object) -> int:
    """Return 64 bits for a label that are the same in every process, and for 3 and 3.0."""
    number: Any = label
    if isinstance(label, numbers.Number) and abs(number) != np.inf and label == int(number):
        whole = int(number)
        if abs(whole) < 2**63:
            return whole
        label = whole
    return int.from_bytes(
        hashlib.blake2b(repr(label).encode(), digest_size=8).digest(), signed=True
    )


def cell_tag(stratum: object, arm: object) -> int:
    parts = stratum if isinstance(stratum, tuple) else (stratum,)
    return stable_id(tuple(map(stable_id, (*parts, arm)))) % 4**_HALF


@dataclass(frozen=True)
class Batch:
    """Checked columns, with labels that are the batch's own. Rows of weight zero are left out."""

    covariates: list[Column]
    y: Array
    outcome_names: tuple[str, ...]
    columns: dict[str, Array]
    arms: list[Any]
    arm: Array
    strata: list[Any]
    stratum: Array | None
    cluster: Array | None  # stable identifiers

    @classmethod
    def read(cls, X: Any, given: dict[str, Any], allow_missing: bool) -> Batch | None:
        firsts = {k: x[0][1] if isinstance(x, NamedColumns) else x for k, x in given.items()}
        check_lengths({k: len(x) for k, x in ({"X": X} | firsts).items() if x is not None})
        if not len(firsts["z"]):
            return None
        check_indexes({"X": X} | given)
        y, names = read_outcomes(
            given["y"] if "y" in given else np.zeros(len(firsts["z"])), allow_missing
        )
        strata, stratum = (
            read_groups(given["strata"], "strata") if "strata" in given else ([None], None)
        )
        arms, arm = distinct_arms(read_labels(given["z"], "z"))
        if len(arms) > MAX_ARMS:
            order_arms(arms, None)  # raises
        others = (role for role in given if role not in ("y", "z", "strata", "clusters"))
        batch = cls(
            [] if X is None else read_columns(as_dense(X)),
            y,
            names,
            {role: read_column_for(role, given[role]) for role in others},
            arms,
            arm,
            strata,
            stratum,
            _identifiers(read_labels(given["clusters"], "clusters"))
            if "clusters" in given
            else None,
        )
        if batch.mass is None or batch.mass.all():
            return batch
        return batch.take(np.flatnonzero(batch.mass)) if batch.mass.any() else None

    @property
    def mass(self) -> Array | None:
        return self.columns.get("sample_weight")

    def take(self, index: Array) -> Batch:
        def some(values: Any) -> Any:
            return None if values is None else values.take(index, axis=-1)

        return replace(
            self,
            covariates=[
                x._replace(values=some(x.values), missing=some(x.missing), total=np.nan)
                for x in self.covariates
            ],
            y=some(self.y),
            columns={role: some(values) for role, values in self.columns.items()},
            arm=some(self.arm),
            stratum=some(self.stratum),
            cluster=some(self.cluster),
        )

    def fingerprint(self) -> dict[object, Array]:
        """Return sums that no order of the rows changes, each with a bound on its rounding."""
        numeric = [
            x.values if x.missing is None else x.values[~x.missing]
            for x in self.covariates
            if not x.labels
        ]
        found: dict[object, Array] = {
            "X": np.sum([_summed(x) for x in numeric] or [(0, 0)], axis=0)
        }
        others = [
            *(self.y if self.y.ndim == 2 else [self.y]),
            *self.columns.values(),
            *([] if self.cluster is None else [self.cluster]),
        ]
        return found | {j: np.array(_summed(values)) for j, values in enumerate(others)}


def _summed(values: Array) -> tuple[float, float]:
    total = values.sum(dtype=float)
    if np.isnan(total):
        return _summed(np.nan_to_num(values))
    return total, np.abs(values[:64].astype(float)).mean() * len(values) if len(values) else 0


def _identifiers(column: Column) -> Array:
    if not column.labels and column.values.dtype.kind in "biu":
        return column.values.astype(np.int64, copy=False)
    labels, codes = column.factorize()
    return np.array([stable_id(label) for label in labels], dtype=np.int64)[codes]


@dataclass(frozen=True)
class Thinned:
    """Every so many of the rows, evenly over the batches."""

    batches: list[Batch]
    step: int = 1

    def _every(self, step: int) -> list[Batch]:
        if step == self.step:
            return self.batches
        kept, stride = [], step // self.step
        for batch in self.batches:
            # A random row of each run, since a fixed one could fall in step with alternating arms.
            starts = np.arange(0, len(batch.arm), stride)
            index = starts + np.random.default_rng([len(starts), step]).integers(
                stride, size=len(starts)
            )
            kept += [batch.take(index[index < len(batch.arm)])] if index[0] < len(batch.arm) else []
        return kept

    def __add__(self, other: Thinned) -> Thinned:
        step = max(self.step, other.step)
        return Thinned(self._every(step) + other._every(step), step).bounded()

    def bounded(self) -> Thinned:
        size, step = sum(len(x.arm) for x in self.batches), self.step
        while size * self.step > SAMPLE_ROWS * step:
            step *= 2
        return Thinned(self._every(step), step)


class Census(NamedTuple):
    """What the first pass counts. Batches add."""

    cells: dict[tuple[object, object], Array]  # by stratum and arm: rows, weights, squared weights
    clusters: Keyed | None  # rows, weights, and the two halves of the cell's tag
    profiles: tuple[Profile, ...]
    sample: Thinned
    fingerprint: dict[object, Array]

    @classmethod
    def of(cls, batch: Batch) -> Census:
        n_arms, mass, clusters = len(batch.arms), batch.mass, None
        cell = batch.arm if batch.stratum is None else batch.stratum * n_arms + batch.arm
        counts = cell_counts(batch.arm, batch.stratum, n_arms).ravel()
        sums = np.array(
            [counts] * 3
            if mass is None
            else [counts, *(np.bincount(cell, mass**k, len(counts)) for k in (1, 2))]
        )
        found = np.flatnonzero(counts)
        keys = [(batch.strata[j // n_arms], batch.arms[j % n_arms]) for j in found]
        if batch.cluster is not None:
            tags = np.zeros(len(counts), dtype=np.int64)
            values = np.ones((4, len(cell)))
            tags[found] = [cell_tag(*key) for key in keys]
            values[1] = 1 if mass is None else mass
            values[2:] = np.array(np.divmod(tags, 2**_HALF)).take(cell, axis=1)
            clusters = Keyed.of(batch.cluster, values)
        profiles = tuple(map(Profile.of, batch.covariates))
        sample = Thinned([batch]).bounded()
        return cls(dict(zip(keys, sums.T[found])), clusters, profiles, sample, batch.fingerprint())

    def cluster_tags(self) -> tuple[Array, Array, Array, Array]:
        """Return each cluster's identifier, rows, weight and tag; a mixed one's is no cell's."""
        assert self.clusters is not None
        identifiers, (rows, weights, *halves) = self.clusters.merged()
        high, low = np.round(halves / rows).astype(np.int64)
        return identifiers, rows, weights, high * 2**_HALF + low
