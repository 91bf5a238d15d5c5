"""An experiment's checked data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skrand.data.arms import label_array
from skrand.data.batches import each_outcome
from skrand.data.checks import check_leaks, imbalance_findings, unbalanced
from skrand.data.covariates import Encoder
from skrand.data.identifiers import identifier_findings
from skrand.data.order import reading_order
from skrand.data.parsed import Parsed
from skrand.data.roles import AFTERWARDS
from skrand.design.design import Design
from skrand.design.influence import Overfit
from skrand.design.losses import standing_in
from skrand.exceptions import Finding
from skrand.numerics import Array, Matrix
from skrand.numerics.rows import Block, LocalRows, Rows, Sample, origin_of
from skrand.numerics.tables import take


@dataclass(frozen=True)
class Experiment:
    """Covariates as given, checked outcomes, the arms' labels and the design."""

    X: Matrix
    y: Array  # (units,), or (outcomes, units)
    arms: list[Any]
    design: Design
    outcome_names: tuple[str, ...] = ("y",)
    columns: dict[str, Array] = field(default_factory=dict)  # weights, denominators and so on
    named: tuple[str, ...] = ()  # the columns that arguments took out of X
    findings: tuple[Finding, ...] = ()  # of the steps so far
    declared: dict[object, int] = field(default_factory=dict)  # the places of ordered arms
    screened: bool = False  # whether the covariates need no further check
    measured: Array | None = None  # the outcomes as given, once y is derived from them
    # What a pipeline's steps took from the outcome; if there are several, each has its own steps.
    overfit: Overfit | None = None
    by_outcome: tuple[Experiment, ...] = ()
    # Once rows have left: the experiment that they left, and where the rest stand in it.
    whole: Experiment | None = None
    places: Array | None = None
    # Copies share it for as long as they share X.
    _parsed: Parsed = field(default=Parsed(None), repr=False, compare=False)

    in_memory = True

    def __post_init__(self) -> None:
        if self._parsed.X is not self.X:
            object.__setattr__(self, "_parsed", Parsed(self.X))

    def held(self, feature: str) -> Experiment:
        """Return the experiment, to a feature that needs all rows at once. A stream refuses."""
        return self

    @property
    def has_gaps(self) -> bool:
        """Whether any outcome is missing."""
        return any(np.isnan(y).any() for y in each_outcome(self.y))

    def counted(self) -> Experiment:
        """Return the rows whose weight is not zero."""
        mass = self.design.mass
        return self if mass is None or mass.all() else self.subset(np.flatnonzero(mass))

    def observed(self) -> Experiment:
        """Return the rows whose one outcome is known."""
        return self.subset(np.flatnonzero(~np.isnan(self.y))) if self.has_gaps else self

    def standing_for(self, whole: Design) -> Experiment:
        """Weight the rows that remain so that each stratum keeps its assigned share."""
        design = self.design
        if design.stratum is None:
            return self
        factor, assigned = standing_in(whole, design)
        factor = factor[design.stratum, design.arm]
        return replace(self, design=design.reweighted(factor, assigned))

    def with_covariates(self, X: Matrix) -> Experiment:
        return replace(self, X=X, whole=None, places=None)

    def outcome(self, j: int) -> Experiment:
        """Return the experiment with one of its outcomes."""
        if self.by_outcome:
            return self.by_outcome[j]
        measured = self.y if self.measured is None else self.measured
        return replace(self, y=self.y[j], outcome_names=(self.outcome_names[j],), measured=measured)

    def each_outcome(self) -> list[Experiment]:
        count = len(self.outcome_names)
        return [self] if count == 1 else [self.outcome(j) for j in range(count)]

    def derived(self, y: Array) -> Experiment:
        """Return the experiment with outcomes computed from its columns."""
        measured = self.y if self.measured is None else self.measured
        # A step's leverage carries over, but its residuals are in other units.
        overfit = self.overfit and self.overfit._replace(shift=0 * self.overfit.shift)
        names = self.outcome_names * len(np.atleast_2d(y))
        return replace(self, y=y, outcome_names=names, measured=measured, overfit=overfit)

    def pseudo(self, y: Array, shift: Array) -> Experiment:
        """Return it with outcomes that fill the gaps, of whose residuals a fit hid ``shift``."""
        return replace(self.derived(y), overfit=self.overfit).overfitted(Overfit(0 * shift, shift))

    def overfitted(self, overfit: Overfit) -> Experiment:
        """Record that one more step was fitted to the units' own outcomes."""
        return replace(self, overfit=overfit.joined(self.overfit or overfit))

    def with_outcome(self, function: Callable[[Array], Array]) -> Experiment:
        """Return the experiment with one outcome, which each row computes from its own."""
        return replace(self, outcome_names=self.outcome_names[:1]).derived(function(self.y))

    def encoded(self, lazily: bool = False, drop_first: bool = False) -> tuple[Encoder, Matrix]:
        """Return the encoder and the matrix, which may be read-only."""
        return self._parsed.encoded(lazily, drop_first)

    def beside(self, role: str) -> Experiment:
        """Return the experiment with one of its columns as a second outcome."""
        return self.derived(np.array([self.y, self.columns[role]]))

    def subset(self, index: Array) -> Experiment:
        """Return some of the rows, with their place in the design."""
        design = self.design
        draws = design.arm[index]
        if design.cluster is not None:
            draws = design.draw_arm[np.unique(design.cluster[index])]
        check_arms_left(self.arms, np.bincount(draws, minlength=design.n_arms), design.drawn)
        X = None if self.X is None else take(self.X, index)
        return replace(
            self,
            X=X,
            _parsed=Parsed(X, self._parsed, index),
            y=self.y[..., index],
            design=design.subset(index),
            columns={role: values[index] for role, values in self.columns.items()},
            measured=None if self.measured is None else self.measured[..., index],
            overfit=self.overfit and Overfit(*(part[index] for part in self.overfit)),
            by_outcome=tuple(each.subset(index) for each in self.by_outcome),
            whole=self.whole or self,
            places=index if self.places is None else self.places[index],
        )

    def rows(
        self, X: Matrix = None, weights: Array | None = None, keep: Array | None = None
    ) -> Rows[Block]:
        """Return the units in blocks, with the covariates X and by default the design's weights."""
        design = self.design
        X = np.empty((design.n_units, 0)) if X is None else X
        weights = design.row_weights() if weights is None else weights
        sample = Sample(X, self.y, weights, design.stratum, design.cluster, design.mass)
        return LocalRows.split(sample, design.members(keep))

    def mapped(self, X: Matrix, function: Callable[[Array], Array]) -> Matrix:
        """Return the covariates after a function that treats each row on its own."""
        return function(np.asarray(X))

    def labels(self) -> Array:
        return label_array(self.arms)

    def shown_arms(self) -> list[int]:
        """Return the arms' codes in the order of tables and figures, the control first."""
        return [0, *(1 + k for k in reading_order(self.arms[1:], self.declared))]

    def origin(self, X: Array) -> Array:
        """Return a typical row of the covariates."""
        return origin_of(X)

    def afterwards(self) -> list[Array]:
        """Return every column that was measured after the assignment."""
        outcomes = each_outcome(self.y if self.measured is None else self.measured)
        return [*outcomes, *(self.columns[role] for role in AFTERWARDS if role in self.columns)]

    def screen(self, X: Array, names: list[str], suspects: Array | None = None) -> list[Finding]:
        """Refuse leaks, and report imbalance, which only the ``suspects`` can have."""
        if self.screened:
            return []
        check_leaks(X, names, self.afterwards(), self.design)
        suspects = np.arange(len(names)) if suspects is None else suspects
        found = list(identifier_findings(*self._parsed.codes(), self.design))
        if len(suspects):
            found += imbalance_findings([names[j] for j in unbalanced(self.design, X, suspects)])
        return found

    def screen_table(self) -> list[Finding]:
        """Screen the covariates as they were given."""
        return (
            [] if self.screened else self.screen(*self._parsed.checkable(each_outcome(self.y)[0]))
        )


def check_arms_left(arms: list[object], counts: Array, drawn: str) -> None:
    for arm, count in zip(arms, counts.tolist()):
        if count < 2:
            raise ValueError(
                f"Arm {arm!r} is left with {count} {drawn}{'s' * (count != 1)}, and a variance "
                "needs two in every arm."
            )
