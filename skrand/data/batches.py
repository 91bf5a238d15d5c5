"""Check some rows. A table in memory is one batch, and a stream is many."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrand.data.arms import distinct_arms
from skrand.data.columns import Column
from skrand.data.naming import NamedColumns
from skrand.data.order import declared_order
from skrand.data.roles import combined, group_columns, read_column_for, read_outcomes
from skrand.data.vectors import read_labels
from skrand.numerics import Array, Matrix
from skrand.numerics.codes import first_appearances


@dataclass(frozen=True)
class Batch:
    """Checked columns, with labels that are the batch's own."""

    y: Array
    outcome_names: tuple[str, ...]
    columns: dict[str, Array]
    arms: list[object]
    arm: Array
    strata: list[object]
    stratum: Array | None
    spellings: dict[str, dict[object, None]]  # the labels in each column of the strata
    clusters: Column | None
    declared: dict[object, int]  # the places of ordered arms
    # A stream adds these. In memory, X waits until a model asks for it.
    covariates: tuple[Column, ...] = ()
    cluster: Array | None = None  # identifiers that are the same in every batch

    @classmethod
    def read(
        cls,
        X: Matrix,
        given: dict[str, Any],
        several: bool,
        allow_missing: bool,
        ordinal: bool = False,
    ) -> Batch:
        z = read_labels(given["z"], "z")  # first, so that a blank line is no lost outcome
        y, names = np.zeros(0 if "y" in given else len(z.values)), tuple[str, ...]("y")
        if "y" in given:
            y, names = read_outcomes(given["y"], allow_missing, ordinal)
        if y.ndim == 2 and not several:
            raise ValueError(
                f"y must have one value per row here, but it has {len(y)} columns. Only the "
                "estimators of average effects take several outcomes."
            )
        groups = {x: group_columns(given[x], x) for x in ("strata", "clusters") if x in given}
        columns = {
            role: read_column_for(role, data, _lost(y) if allow_missing else None)
            for role, data in given.items()
            if role not in ("y", "z", "strata", "clusters")
        }
        lengths = {} if X is None or not X.shape else {"X": X.shape[0]}
        lengths |= {"y": y.shape[-1], "z": len(z.values)}
        lengths |= {role: len(each[0].values) for role, each in groups.items()}
        check_lengths(lengths | {role: len(values) for role, values in columns.items()})
        check_indexes({"X": X} | given)
        strata, stratum = list[object]([None]), None
        if "strata" in groups:
            strata, stratum = combined(groups["strata"])
        spellings = {
            x.name: dict.fromkeys(x.labels) for x in groups.get("strata", ()) if x.kind == "text"
        }
        clusters = groups["clusters"][0] if "clusters" in groups else None
        arms, order = distinct_arms(z), declared_order(given["z"])
        return cls(y, names, columns, *arms, strata, stratum, spellings, clusters, order)

    @property
    def mass(self) -> Array | None:
        return self.columns.get("sample_weight")

    def take(self, index: Array) -> Batch:
        strata, stratum = self.strata, self.stratum
        if stratum is not None:
            first, codes = first_appearances(stratum[index])
            strata, stratum = [strata[code] for code in stratum[index[first]]], codes
        return replace(
            self,
            y=self.y.take(index, axis=-1),
            columns={role: values[index] for role, values in self.columns.items()},
            arm=self.arm[index],
            strata=strata,
            stratum=stratum,
            spellings={},
            clusters=None,
            covariates=tuple(column.take(index) for column in self.covariates),
            cluster=None if self.cluster is None else self.cluster[index],
        )


def each_outcome(y: Array) -> list[Array]:
    return list(y) if y.ndim == 2 else [y]


def _lost(y: Array) -> Array:
    return np.logical_and.reduce([np.isnan(values) for values in each_outcome(y)])


def check_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"The inputs have unequal lengths: {found}. Each needs one row per unit.")


def check_indexes(given: dict[str, Any]) -> None:
    firsts = {
        k: data[0][1] if isinstance(data, NamedColumns) else data for k, data in given.items()
    }
    indexed = [(name, data.index) for name, data in firsts.items() if hasattr(type(data), "iloc")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"The pandas indexes of {indexed[0][0]} and {name} differ, and skrand matches rows "
                f"by position. Align them with .loc, or pass {name}.to_numpy() to keep the order."
            )
