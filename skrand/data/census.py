"""What a pass counts in a stream's batches, and the design that follows from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from skrand.data.arms import check_arm_count
from skrand.data.batches import Batch, each_outcome
from skrand.data.columns import Column
from skrand.data.hashes import stable_id, stable_ids
from skrand.data.identifiers import codes_at
from skrand.data.profiles import Profile
from skrand.data.spelling import spelling
from skrand.design.design import Design, cell_counts
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances
from skrand.numerics.sums import Keyed, Span

SAMPLE_ROWS = 100_000  # at most, for a fit's start, a learner and some checks
_HALF = 26  # bits in each half of a tag; sums of halves are exact in floats


def _halves(tags: Array) -> Array:
    return np.array(np.divmod(tags % 4**_HALF, 2**_HALF))


def _mean_tags(halves: Array, counts: Array) -> Array:
    high, low = np.round(halves / counts).astype(np.int64)
    return high * 2**_HALF + low


@dataclass(frozen=True)
class Thinned:
    """Every so many of the rows, evenly over the batches."""

    batches: list[Batch]
    step: int = 1
    fraction: ClassVar[float] = 1  # of SAMPLE_ROWS

    @staticmethod
    def _choose(n: int, stride: int, step: int) -> Array:
        # A random row of each run, since a fixed one could fall in step with alternating arms.
        starts = np.arange(0, n, stride)
        index = starts + np.random.default_rng([len(starts), step]).integers(
            stride, size=len(starts)
        )
        return index[index < n]

    def _every(self, step: int) -> list[Batch]:
        if step == self.step:
            return self.batches
        kept, stride = [], step // self.step
        for batch in self.batches:
            index = self._choose(len(batch.arm), stride, step)
            kept += [batch.take(index)] if len(index) else []
        return kept

    def __add__(self, other: Self) -> Self:
        step = max(self.step, other.step)
        return type(self)(self._every(step) + other._every(step), step).bounded()

    def bounded(self) -> Self:
        size, step = sum(len(x.arm) for x in self.batches), self.step
        while size * self.step > self.fraction * SAMPLE_ROWS * step:
            step *= 2
        return type(self)(self._every(step), step)


class Scattered(Thinned):
    """Rows chosen independently. Even thinning would never keep two neighbours, such as visits."""

    fraction = 0.3

    @staticmethod
    def _choose(n: int, stride: int, step: int) -> Array:
        rng = np.random.default_rng([n, step])
        return np.sort(rng.choice(n, rng.binomial(n, 1 / stride), replace=False))

    def design(self, arms: list[object]) -> Design:
        """Return the design of these rows, without their weights."""
        batches, strata = self.batches, dict[object, int]()
        arm = [
            np.array([arms.index(a) if a in arms else 0 for a in x.arms])[x.arm] for x in batches
        ]
        stratum = [
            np.array([strata.setdefault(s, len(strata)) for s in x.strata])[x.stratum]
            for x in batches
            if x.stratum is not None
        ]
        cluster = [x.cluster for x in batches if x.cluster is not None]
        groups = (first_appearances(np.hstack(x))[1] if x else None for x in (stratum, cluster))
        return Design.of(np.hstack(arm), len(arms), *groups)

    def codes(self, rows: Array) -> Array:
        """Return some of the rows' covariates, with one code for a label in every batch."""
        tables, known, start = [], dict[object, int](), 0
        order = np.argsort(rows)
        for batch in self.batches:
            own = rows[order[slice(*rows[order].searchsorted([start, start + len(batch.arm)]))]]
            tables.append(table := codes_at(batch.covariates, own - start))
            for values, column in zip(table.T, batch.covariates):
                if column.labels:
                    codes = np.array([known.setdefault(x, len(known)) for x in column.labels])
                    present = ~np.isnan(values)
                    values[present] = codes[values[present].astype(np.intp)]
            start += len(batch.arm)
        return np.vstack(tables)[np.argsort(order)]


class Clusters(NamedTuple):
    identifiers: Array
    rows: Array
    weights: Array
    cell: Array  # -1 for a cluster that lies in several


class Census(NamedTuple):
    """What a pass counts. Batches add."""

    cells: dict[tuple[object, object], Array]  # by stratum and arm: rows, weights, squared weights
    weights: Span | None
    clusters: Keyed | None  # rows, weights, and the two halves of the cell's tag
    cluster_spellings: Keyed | None  # for each label as typed: a count, and a tag of its letters
    spellings: dict[str, dict[object, None]]
    profiles: tuple[Profile, ...]
    sample: Thinned
    scattered: Scattered
    gaps: list[Batch]  # a few rows, which show every outcome that is ever missing

    @classmethod
    def of(cls, batch: Batch) -> Census:
        check_arm_count(len(batch.arms))
        n_arms, mass, clusters, typed = len(batch.arms), batch.mass, None, None
        cell = batch.arm if batch.stratum is None else batch.stratum * n_arms + batch.arm
        counts = cell_counts(batch.arm, batch.stratum, n_arms).ravel()
        sums = [counts if mass is None else np.bincount(cell, mass**k, len(counts)) for k in (1, 2)]
        found = np.flatnonzero(counts)
        keys = [(batch.strata[j // n_arms], batch.arms[j % n_arms]) for j in found]
        if batch.cluster is not None:
            tags, values = np.zeros(len(counts), dtype=np.int64), np.ones((4, len(cell)))
            tags[found] = stable_ids(keys)
            values[1] = 1 if mass is None else mass
            values[2:] = _halves(tags).take(cell, axis=1)
            clusters = Keyed.of(batch.cluster, values)
            if batch.clusters is not None and batch.clusters.kind == "text":
                typed = _spellings(batch.clusters, batch.cluster)
        lost = {int(gaps.argmax()) for gaps in map(np.isnan, each_outcome(batch.y)) if gaps.any()}
        return cls(
            dict(zip(keys, np.array([counts, *sums]).T[found])),
            None if mass is None else Span.of(mass),
            clusters,
            typed,
            batch.spellings,
            tuple(map(Profile.of, batch.covariates)),
            Thinned([replace(batch, clusters=None)]).bounded(),
            Scattered([replace(batch, clusters=None)]).bounded(),
            [batch.take(np.array(sorted(lost)))] if lost else [],
        )

    @property
    def strata(self) -> list[object]:
        return list(dict.fromkeys(stratum for stratum, _ in self.cells))

    @property
    def totals(self) -> Array:
        """The number of rows, and the sums of their weights and of their squared weights."""
        return np.sum(list(self.cells.values()), axis=0)

    def by_cluster(self, arms: list[object]) -> Clusters | None:
        if self.clusters is None:
            return None
        identifiers, (rows, weights, *halves) = self.clusters.merged()
        tags = _mean_tags(np.array(halves), rows)  # those of a mixed cluster average to no cell's
        known = np.array([stable_id((s, arm)) % 4**_HALF for s in self.strata for arm in arms])
        order = np.argsort(known)
        cell = order[np.minimum(known[order].searchsorted(tags), len(known) - 1)]
        return Clusters(identifiers, rows, weights, np.where(known[cell] == tags, cell, -1))

    def suspects(self, clusters: Clusters) -> Array:
        """Return the clusters that lie in several cells, or whose labels may be one spelt twice."""
        suspect = clusters.cell < 0
        if self.cluster_spellings is not None:
            typed, (count, *halves) = self.cluster_spellings.merged()
            letters = clusters.identifiers % 4**_HALF  # a number is its own spelling
            letters[clusters.identifiers.searchsorted(typed)] = _mean_tags(np.array(halves), count)
            codes, sizes = np.unique(letters, return_inverse=True, return_counts=True)[1:]
            suspect |= sizes[codes] > 1
        return clusters.identifiers[suspect]

    def design(self, arms: list[object], clusters: Clusters | None, weighted: bool) -> Design:
        table = [[self.cells.get((s, arm), np.zeros(3)) for arm in arms] for s in self.strata]
        counts, masses, squares = np.transpose(table, (2, 0, 1))
        mean, draws = masses.sum() / counts.sum() or 1, None
        if clusters is not None:
            draws = np.bincount(clusters.cell, minlength=counts.size).reshape(counts.shape)
            squares = np.bincount(clusters.cell, clusters.weights**2, counts.size)
        return Design(
            counts.astype(np.intp),
            draws,
            squares.reshape(counts.shape) / mean**2 if weighted or clusters else None,
            masses / mean if weighted else None,
        )


def _spellings(column: Column, identifiers: Array) -> Keyed:
    """Tag each label by its letters, without the spaces. "7" gets the tag of the number 7."""
    typed = np.empty(len(column.labels), dtype=np.int64)
    typed[column.values] = identifiers
    letters = typed.copy()
    for code, label in enumerate(column.labels):
        text = spelling(label, ignore_case=False)
        if text.isdecimal() and len(text) < 19 and text == str(int(text)):
            letters[code] = int(text)
        elif text != label:
            letters[code] = stable_id(text)
    return Keyed.of(typed, np.vstack([np.ones(len(typed)), _halves(letters)]))
