"""An experiment whose rows stay in their source. Each pass reads them again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from skrand.data.batches import Batch
from skrand.data.census import Census
from skrand.data.checks import check_leaks, imbalance_findings, unbalanced
from skrand.data.covariates import Encoder
from skrand.data.experiment import Experiment, check_arms_left
from skrand.data.passes import Passes, refuse_changed
from skrand.data.roles import AFTERWARDS
from skrand.data.sources import refuse_large
from skrand.design.design import Design
from skrand.design.losses import standing_in
from skrand.exceptions import Finding
from skrand.numerics import Array, Matrix
from skrand.numerics.codes import first_appearances
from skrand.numerics.rows import Block, LocalRows, Rows, Sample, origin_of

T = TypeVar("T")
Step = Callable[[Any], Any]


def _chained(steps: tuple[Step, ...], value: object) -> Any:
    for step in steps:
        value = step(value)
    return value


def _in_arm(arm: int | None, steps: tuple[Step, ...], block: Block) -> Any:
    return _chained(steps, block) if arm in (None, block.arm) else None


@dataclass(frozen=True)
class Header:
    """Stands for a table of covariates."""

    columns: list[str]

    def __array__(self, dtype: object = None, copy: object = None) -> NoReturn:
        refuse_large("This method")


class Lazy(NamedTuple):
    """Covariates that each batch computes: the encoding, then some steps."""

    encoder: Encoder
    steps: tuple[Step, ...] = ()


@dataclass(frozen=True)
class Loader:
    """Turns a batch into columns with the whole experiment's codes. Workers get a copy."""

    design: Design
    arms: dict[object, int]
    strata: dict[object, int]
    mean_mass: float
    outcome: Callable[[Batch], Array]
    factor: Array | None = None  # on each cell's weights

    @classmethod
    def of(
        cls, design: Design, arms: list[object], census: Census, outcome: Callable[[Batch], Array]
    ) -> Loader:
        codes = [{x: code for code, x in enumerate(labels)} for labels in (arms, census.strata)]
        n_rows, mass, _ = census.totals
        return cls(design, codes[0], codes[1], mass / n_rows, outcome)

    def sample(self, batch: Batch, X: Lazy | None) -> tuple[Sample, Array]:
        if not isinstance(X, Lazy | None):
            refuse_large("This method")
        if not (self.arms.keys() >= set(batch.arms) and self.strata.keys() >= set(batch.strata)):
            refuse_changed("it has a new arm or stratum")
        design, arm, stratum = self.design, batch.arm, None
        codes = [self.arms[label] for label in batch.arms]
        if codes != list(range(len(codes))):
            arm = np.array(codes, dtype=np.int8).take(arm)
        if design.stratified:
            stratum = np.array([self.strata[x] for x in batch.strata])[batch.stratum]
        mass: Any = None
        if design.weighted:
            mass = batch.columns.get("sample_weight", 1.0) / self.mean_mass
            mass = mass if self.factor is None else mass * self.factor[stratum, arm]
        matrix = np.empty((len(arm), 0))
        if X is not None:
            matrix = _chained(X.steps, X.encoder.build(batch.covariates, len(arm), not X.steps))
        weights = design.weights(arm, stratum, mass)
        return Sample(matrix, self.outcome(batch), weights, stratum, batch.cluster, mass), arm

    def rows(self, sample: Sample, arm: Array) -> LocalRows[Block]:
        members = [np.flatnonzero(arm == code) for code in range(len(self.arms))]
        return LocalRows.split(sample, members, whole=False)

    def sums(self, X: Lazy | None, function: Callable[[Block], T], batch: Batch) -> dict[int, T]:
        return self.rows(*self.sample(batch, X)).sums(function)


@dataclass(frozen=True)
class StreamedRows(Rows[Any]):
    experiment: StreamedExperiment
    X: Lazy | None
    steps: tuple[Step, ...] = ()
    arm: int | None = None  # if set, the other arms' blocks are passed over
    in_memory = False

    def sums(self, function: Callable[[Any], T]) -> dict[int, T]:
        experiment, work = self.experiment, partial(_in_arm, self.arm, (*self.steps, function))
        sums = experiment.passes.total(partial(experiment.loader.sums, self.X, work)) or {}
        return {arm: sums[arm] for arm in range(len(experiment.arms)) if self.arm in (None, arm)}

    def map(self, function: Callable[[Any], T]) -> Rows[T]:
        return replace(self, steps=(*self.steps, function))

    def of_arm(self, arm: int) -> Rows[Any]:
        return replace(self, arm=arm)

    def thinned(self) -> Rows[Any] | None:
        sample, arm = self.experiment.sampled(self.X)
        if self.arm is not None or np.bincount(arm, minlength=len(self.experiment.arms)).min() < 2:
            return None
        return self.experiment.loader.rows(sample, arm).map(partial(_chained, self.steps))


@dataclass(frozen=True, kw_only=True)
class StreamedExperiment(Experiment):
    """Only counts and a bounded sample are held. ``y`` has no rows, and tells only its shape."""

    passes: Passes
    loader: Loader
    census: Census = field(repr=False)  # without its sums by cluster
    in_memory = False

    def held(self, feature: str) -> NoReturn:
        refuse_large(feature)

    def subset(self, index: Array) -> NoReturn:
        self.held("Choosing rows by position")

    def derived(self, y: Array) -> NoReturn:
        self.held("An outcome that is computed from all rows")

    def with_covariates(self, X: Matrix) -> NoReturn:
        self.held("Transforming the covariates")

    def screen_table(self) -> NoReturn:
        self.held("A Pipeline")

    @property
    def has_gaps(self) -> bool:
        return any(np.isnan(self.loader.outcome(batch)).any() for batch in self.census.gaps)

    def counted(self) -> Experiment:
        if self.census.weights is None or self.census.weights.low > 0:
            return self
        return self._where(lambda batch: batch.columns["sample_weight"] > 0)

    def observed(self) -> Experiment:
        outcome = self.loader.outcome
        return self._where(lambda batch: ~np.isnan(outcome(batch))) if self.has_gaps else self

    def _where(self, keep: Callable[[Batch], Array]) -> Experiment:
        """Count the rows that stay, in one pass. They keep their places, as in Design.subset."""
        passes, before = self.passes.where(keep), self.design
        census = passes.total(Census.of)
        if census is None:
            check_arms_left(self.arms, 0 * before.sizes, before.drawn)
        assert census is not None
        design = census.design(self.arms, census.by_cluster(self.arms), before.weighted)
        check_arms_left(self.arms, design.draws.sum(axis=0), design.drawn)
        origins = np.array([self.loader.strata[label] for label in census.strata])
        if design.stratified and not design.counts.all():
            design = Design(
                design.counts,
                design.draws if design.clustered else None,
                design.squares,
                design.masses if design.weighted else None,
                before.assigned[origins],
            )
        design.origins = origins
        return replace(
            self,
            design=design,
            passes=passes,
            loader=Loader.of(design, self.arms, census, self.loader.outcome),
            census=census._replace(clusters=None, cluster_spellings=None),
            whole=self.whole or self,
        )

    def standing_for(self, whole: Design) -> Experiment:
        part = self.design
        if not part.stratified:
            return self
        factor, assigned = standing_in(whole, part)
        draws = part.draws if part.clustered else None
        design = Design(
            part.counts, draws, part.squares * factor**2, part.masses * factor, assigned
        )
        return replace(
            self, design=design, loader=replace(self.loader, design=design, factor=factor)
        )

    def _selecting(self, outcome: Callable[[Batch], Array], names: tuple[str, ...]) -> Experiment:
        y = np.empty((len(names), 0) if len(names) > 1 else 0)
        return replace(self, y=y, outcome_names=names, loader=replace(self.loader, outcome=outcome))

    def outcome(self, j: int) -> Experiment:
        before = self.loader.outcome
        return self._selecting(lambda batch: before(batch)[j], (self.outcome_names[j],))

    def beside(self, role: str) -> Experiment:
        before = self.loader.outcome
        return self._selecting(
            lambda batch: np.array([before(batch), batch.columns[role]]), self.outcome_names * 2
        )

    def with_outcome(self, function: Callable[[Array], Array]) -> Experiment:
        before = self.loader.outcome
        return self._selecting(lambda batch: function(before(batch)), self.outcome_names[:1])

    def encoded(self, lazily: bool = False, drop_first: bool = False) -> tuple[Encoder, Matrix]:
        if self.X is None:
            return super().encoded()  # refuses
        encoder = Encoder.of(self.census.profiles, drop_first)
        return encoder, Lazy(encoder)

    def rows(
        self, X: Matrix = None, weights: Array | None = None, keep: Array | None = None
    ) -> Rows[Block]:
        if weights is not None or keep is not None:
            self.held("Weighting or choosing rows by position")
        return StreamedRows(self, X)

    def mapped(self, X: Matrix, function: Callable[[Array], Array]) -> Matrix:
        return X._replace(steps=(*X.steps, function))

    def sampled(self, X: Lazy | None) -> tuple[Sample, Array]:
        """Return the sample's columns, and its arms."""
        samples, arms = zip(*(self.loader.sample(x, X) for x in self.census.sample.batches))

        def joined(name: str) -> Matrix:
            parts = [getattr(sample, name) for sample in samples]
            return None if parts[0] is None else np.concatenate(parts, axis=-(name == "y"))

        return Sample(*map(joined, vars(samples[0]))), np.concatenate(arms)

    def origin(self, X: Matrix) -> Array:
        batch = max(self.census.sample.batches, key=lambda batch: len(batch.arm))
        return origin_of(self.loader.sample(batch, X)[0].X)

    def screen(self, X: Matrix, names: list[str], suspects: Array | None = None) -> list[Finding]:
        """Look for leaks and imbalance in the sample."""
        sample, arm = self.sampled(X)
        if self.screened or len(np.unique(arm)) < len(self.arms):
            return []
        stratum, cluster = (
            x if x is None else first_appearances(x)[1] for x in (sample.stratum, sample.cluster)
        )
        design = Design.of(arm, len(self.arms), stratum, cluster, sample.mass)
        later = [
            np.vstack([x.y, *(x.columns[k] for k in AFTERWARDS if k in x.columns)])
            for x in self.census.sample.batches
        ]
        check_leaks(sample.X, names, np.hstack(later), design)
        suspects = np.arange(len(names)) if suspects is None else suspects
        return list(imbalance_findings([names[j] for j in unbalanced(design, sample.X, suspects)]))
