"""The one place where the arguments of ``fit`` are checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from skrand.data.arms import check_arm_sizes, code_arms
from skrand.data.checks import (
    check_leaks,
    checkable,
    cluster_size_findings,
    imbalance_findings,
    unbalanced,
)
from skrand.data.columns import check_spelling, is_dask, listing, read_labels, read_outcome
from skrand.data.covariates import as_table
from skrand.design.design import Design
from skrand.design.influence import Overfit
from skrand.exceptions import Finding
from skrand.numerics import Array, Matrix
from skrand.numerics.rows import Block, LocalRows, Rows, Sample, origin_of


@dataclass
class Experiment:
    """Covariates as given, checked outcomes, the arms' labels and the design."""

    X: Matrix
    y: Array
    arms: list[Any]
    design: Design
    findings: tuple[Finding, ...] = ()  # of the steps so far
    announced: tuple[Finding, ...] = ()  # those that the steps have already warned of
    overfit: Overfit | None = None
    screened: bool = False  # whether the covariates need no further check

    @classmethod
    def from_input(
        cls,
        X: Any,
        y: Any,
        z: Any,
        strata: Any = None,
        clusters: Any = None,
        control: Any = None,
        arms: list[Any] | None = None,
    ) -> Experiment:
        """Check the input. ``arms`` holds the labels that a fitted estimator expects."""
        check_given(y, z)
        given = {"X": X, "y": y, "z": z, "strata": strata, "clusters": clusters}
        given = {name: data for name, data in given.items() if data is not None}
        if any(map(is_dask, given.values())):
            raise TypeError(
                "Dask collections are taken only by the fit of DifferenceInMeans, ModelAssisted, "
                "ModelImputed and ModelBased. Call compute() on them if they fit in memory."
            )
        X, outcomes = None if X is None else as_table(X), read_outcome(y)
        labels = {k: read_labels(data, k) for k, data in given.items() if k not in ("X", "y")}
        lengths = {"y": len(outcomes)} | {k: len(column.values) for k, column in labels.items()}
        check_lengths(lengths if X is None or not X.shape else {"X": X.shape[0]} | lengths)
        check_indexes(given)
        check_rows(len(outcomes))

        arms, arm = code_arms(labels.pop("z"), control, arms)
        names, codes = {}, {}
        for name, column in labels.items():
            names[name], codes[name] = column.factorize()
            if column.kind == "text":
                check_spelling(names[name], name, ignore_case=name == "strata")
        design = Design.of(arm, len(arms), codes.get("strata"), codes.get("clusters"))
        if design.clustered:
            _check_clusters(design, names["clusters"])
        check_cells(design, arms, names.get("strata", []))
        return cls(X, outcomes, arms, design, tuple(cluster_size_findings(design, arms)))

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
        return function(X)

    def labels(self) -> Array:
        """Return the arms' labels as an array that arm codes can index."""
        text = any(isinstance(label, str) for label in self.arms)
        return np.array(self.arms, dtype=object if text else None)

    def origin(self, X: Array) -> Array:
        """Return a typical row of the covariates."""
        return origin_of(X)

    def check_in_memory(self, feature: str) -> None:
        if is_dask(self.y):
            raise ValueError(
                f"{feature} is not supported on Dask. Leave it out, or call compute() on the "
                "inputs if they fit in memory."
            )

    def screen(self, X: Array, names: list[str], suspects: Array | None = None) -> list[Finding]:
        """Refuse leaks, and report imbalance, which only the ``suspects`` can have."""
        if self.screened:
            return []
        check_leaks(X, names, self.y, self.design)
        suspects = np.arange(len(names)) if suspects is None else suspects
        if not len(suspects):
            return []
        return list(imbalance_findings([names[j] for j in unbalanced(self.design, X, suspects)]))

    def screen_table(self) -> list[Finding]:
        """Screen the covariates as they were given."""
        return [] if self.screened else self.screen(*checkable(self.X, self.y))


def check_given(y: Any, z: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if z is None:
        raise ValueError(
            "The treatment z is missing: call fit(X, y, z) or score(X, y, z). Inside "
            "scikit-learn's pipelines and searches, first call "
            "sklearn.set_config(enable_metadata_routing=True), then pass z=z to their fit."
        )


def check_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"The inputs have unequal lengths: {found}. Each needs one row per unit.")


def check_rows(n_units: int) -> None:
    if n_units < 2:
        raise ValueError(f"The inputs have {n_units} sample(s); each of two arms needs two units.")


def check_indexes(given: dict[str, Any]) -> None:
    indexed = [(name, data.index) for name, data in given.items() if hasattr(data, "iloc")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"The pandas indexes of {indexed[0][0]} and {name} differ, and skrand matches rows "
                f"by position. Align them with .loc, or pass {name}.to_numpy() to keep the order."
            )


def _check_clusters(design: Design, labels: list[Any]) -> None:
    assert design.cluster is not None
    for name, by_row, by_draw in (
        ("treatment", design.arm, design.draw_arm),
        ("stratum", design.stratum, design.draw_stratum),
    ):
        if by_draw is not None:
            mixed = np.unique(design.cluster[by_row != by_draw[design.cluster]])
            if len(mixed):
                refuse_mixed(name, [labels[code] for code in mixed], len(labels))


def refuse_mixed(name: str, mixed: list[Any], n_clusters: int) -> NoReturn:
    way_out = "Give each cluster one stratum, and a label of its own."
    if name == "treatment":
        way_out = (
            "A unit that was in both arms belongs to neither. Count such units with "
            "table.groupby(unit)[arm].nunique().gt(1).sum(), and find out how it happened. If "
            "they are few, keep the rest with table[table.groupby(unit)[arm].transform('nunique')"
            " == 1], and report how many you removed. Only if rows were randomized within these "
            "groups are the groups strata=."
        )
    raise ValueError(
        f"The {name} varies inside {len(mixed):,} clusters: {listing(mixed)} (of {n_clusters:,} "
        f"in all). {way_out}"
    )


def check_cells(design: Design, arms: list[Any], strata: list[Any]) -> None:
    """Refuse a design whose effect or variance cannot be estimated."""
    if not design.small.any():
        return
    check_arm_sizes(arms, design.draws.sum(axis=0), design.drawn)
    lacking = np.argwhere(design.counts == 0)
    if len(lacking):
        stratum, arm = lacking[0]
        raise ValueError(
            f"Stratum {strata[stratum]!r} has no unit in arm {arms[arm]!r}; in all, "
            f"{len(set(lacking[:, 0])):,} of {len(strata):,} strata lack an arm. Merge such strata "
            "with ones that had the same chance of treatment."
        )
