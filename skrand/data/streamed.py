"""An experiment whose rows stay in their source. Each pass reads them again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from skrand.data.batches import Batch
from skrand.data.checks import check_leaks, imbalance_findings, unbalanced
from skrand.data.covariates import Encoder
from skrand.data.experiment import Experiment
from skrand.data.sources import Source
from skrand.design.design import Design
from skrand.exceptions import Finding
from skrand.numerics import Array, Matrix
from skrand.numerics.codes import first_appearances
from skrand.numerics.rows import Block, LocalRows, Rows, Sample, origin_of

T = TypeVar("T")
Step = Callable[[Any], Any]


def _changed(how: str) -> NoReturn:
    raise ValueError(
        f"The source changed between passes: {how}. Fit a fixed snapshot of it, without random "
        "sampling or files that are still being written."
    )


def _chained(steps: tuple[Step, ...], value: Any) -> Any:
    for step in steps:
        value = step(value)
    return value


def _in_arm(arm: int | None, steps: tuple[Step, ...], block: Block) -> Any:
    return _chained(steps, block) if arm in (None, block.arm) else None


class Lazy(NamedTuple):
    """Covariates that each batch computes: the encoding, then some steps."""

    steps: tuple[Step, ...] = ()


@dataclass(frozen=True)
class Loader:
    """Turns a batch into columns with the whole experiment's codes. Workers get a copy."""

    design: Design
    arms: dict[object, int]
    strata: dict[object, int]
    encoder: Encoder
    mean_mass: float
    allow_missing: bool
    outcome: Callable[[Batch], Array]

    def sample(self, batch: Batch, X: Lazy | None) -> tuple[Sample, Array]:
        if not (self.arms.keys() >= set(batch.arms) and self.strata.keys() >= set(batch.strata)):
            _changed("it has a new arm or stratum")
        codes = [self.arms[label] for label in batch.arms]
        design = self.design
        n = len(batch.arm)
        arm = (
            batch.arm
            if codes == list(range(len(codes)))
            else np.array(codes, dtype=np.int8).take(batch.arm)
        )
        stratum = (
            np.array([self.strata[x] for x in batch.strata])[batch.stratum]
            if design.stratified
            else None
        )
        mass = batch.columns["sample_weight"] / self.mean_mass if design.weighted else None
        matrix = (
            np.empty((n, 0)) if X is None else self.encoder.build(batch.covariates, n, not X.steps)
        )
        matrix = _chained(() if X is None else X.steps, matrix)
        return Sample(
            matrix,
            self.outcome(batch),
            design.weights(arm, stratum, mass),
            stratum,
            batch.cluster,
            mass,
        ), arm

    def rows(self, sample: Sample, arm: Array) -> LocalRows[Block]:
        members = [np.flatnonzero(arm == code) for code in range(len(self.arms))]
        return LocalRows.split(sample, members, whole=False)

    def sums(self, X: Lazy | None, function: Step, *raw: Any) -> tuple[Any, ...] | None:
        if (batch := Batch.read(*raw, self.allow_missing)) is None:  # type: ignore[call-arg]
            return None
        sums = self.rows(*self.sample(batch, X)).sums(lambda block: (function(block), block.size))
        return sums, batch.fingerprint()


@dataclass(frozen=True)
class StreamedRows(Rows[Any]):
    experiment: StreamedExperiment
    X: Lazy | None
    steps: tuple[Step, ...] = ()
    arm: int | None = None  # if set, the other arms' blocks are passed over
    in_memory = False

    def sums(self, function: Callable[[Any], T]) -> dict[int, T]:
        stream = self.experiment.stream
        work = partial(_in_arm, self.arm, (*self.steps, function))
        sums, fingerprint = stream.source.total(partial(stream.loader.sums, self.X, work)) or (
            {},
            {},
        )
        sizes = stream.loader.design.sizes
        if {arm: size for arm, (_, size) in sums.items()} != dict(enumerate(sizes.tolist())):
            _changed(f"it had {sizes.sum():,} rows, and its arms' sizes are now others")
        for key, (total, size) in stream.fingerprint.items():
            if abs(fingerprint[key][0] - total) > 1e-10 * (size + abs(total)):
                _changed("its values are now others")
        return {arm: sums[arm][0] for arm in range(len(sizes)) if self.arm in (None, arm)}

    def map(self, function: Callable[[Any], T]) -> Rows[T]:
        return replace(self, steps=(*self.steps, function))

    def of_arm(self, arm: int) -> Rows[Any]:
        return replace(self, arm=arm)

    def thinned(self) -> Rows[Any] | None:
        sample, arm = self.experiment.sampled(self.X)
        if self.arm is not None or np.bincount(arm, minlength=len(self.experiment.arms)).min() < 2:
            return None
        return self.experiment.stream.loader.rows(sample, arm).map(partial(_chained, self.steps))


class Stream(NamedTuple):
    source: Source
    loader: Loader
    batches: list[Batch]  # a bounded sample
    fingerprint: dict[object, Array]


@dataclass(frozen=True)
class StreamedExperiment(Experiment):
    """Only counts and a bounded sample are held. ``y`` has no rows, and tells only its shape."""

    stream: Stream = field(kw_only=True)
    in_memory = False

    def held(self, feature: str) -> NoReturn:
        raise ValueError(f"{feature} needs the rows in memory, and is not supported on Dask.")

    def _selecting(self, outcome: Callable[[Batch], Array], names: tuple[str, ...]) -> Experiment:
        stream = self.stream._replace(loader=replace(self.stream.loader, outcome=outcome))
        y = np.empty((len(names), 0) if len(names) > 1 else 0)
        return replace(self, y=y, outcome_names=names, stream=stream)

    def outcome(self, j: int) -> Experiment:
        before = self.stream.loader.outcome
        return self._selecting(lambda batch: before(batch)[j], (self.outcome_names[j],))

    def beside(self, role: str) -> Experiment:
        before = self.stream.loader.outcome
        return self._selecting(
            lambda batch: np.array([before(batch), batch.columns[role]]), self.outcome_names * 2
        )

    def with_outcome(self, function: Callable[[Array], Array]) -> Experiment:
        before = self.stream.loader.outcome
        return self._selecting(lambda batch: function(before(batch)), self.outcome_names[:1])

    def encoded(self, lazily: bool = False) -> tuple[Encoder, Matrix]:
        if self.X is None:
            raise ValueError("There are no covariates. Pass some, or use DifferenceInMeans.")
        return self.stream.loader.encoder, Lazy()

    def rows(
        self, X: Matrix = None, weights: Array | None = None, keep: Array | None = None
    ) -> Rows[Block]:
        return StreamedRows(self, X)

    def mapped(self, X: Matrix, function: Callable[[Array], Array]) -> Matrix:
        return Lazy((*X.steps, function))

    def sampled(self, X: Lazy | None) -> tuple[Sample, Array]:
        """Return the sample's columns, and its arms."""
        samples, arms = zip(*(self.stream.loader.sample(batch, X) for batch in self.stream.batches))

        def joined(name: str) -> Any:
            parts = [getattr(sample, name) for sample in samples]
            return None if parts[0] is None else np.concatenate(parts, axis=-(name == "y"))

        return Sample(*map(joined, vars(samples[0]))), np.concatenate(arms)

    def origin(self, X: Matrix) -> Array:
        batch = max(self.stream.batches, key=lambda batch: len(batch.arm))
        return origin_of(self.stream.loader.sample(batch, X)[0].X)

    def screen(self, X: Matrix, names: list[str], suspects: Array | None = None) -> list[Finding]:
        """Look for leaks and imbalance in the sample."""
        sample, arm = self.sampled(X)
        if len(np.unique(arm)) < len(self.arms):
            return []
        stratum, cluster = (
            x if x is None else first_appearances(x)[1] for x in (sample.stratum, sample.cluster)
        )
        design = Design.of(arm, len(self.arms), stratum, cluster)
        batches = self.stream.batches
        later = [
            [x.y, *([x.columns["received"]] if "received" in x.columns else [])] for x in batches
        ]
        check_leaks(sample.X, names, np.hstack([np.vstack(each) for each in later]), design)
        suspects = np.arange(len(names)) if suspects is None else suspects
        return list(imbalance_findings([names[j] for j in unbalanced(design, sample.X, suspects)]))
