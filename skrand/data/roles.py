"""Read each argument of ``fit`` according to its role."""

from collections import Counter
from typing import Any, cast

import numpy as np

from skrand.data.columns import Column
from skrand.data.naming import split_columns
from skrand.data.ordinal import read_ordinal
from skrand.data.spelling import check_spelling
from skrand.data.vectors import read_labels, read_outcome
from skrand.exceptions import listing
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances
from skrand.numerics.tables import MANY_ROWS, Stack

AFTERWARDS = "received", "event"  # measured after the assignment, as y is


def read_outcomes(
    y: Any, allow_missing: bool, ordinal: bool = False
) -> tuple[Array, tuple[str, ...]]:
    """Return one outcome as a vector, or several as rows, with their names."""
    if getattr(getattr(y, "dtype", None), "names", None):
        raise ValueError(
            "y is a structured array, as censored times are. Use SurvivalEffect(horizon=...) or "
            "HazardRatio: a mean of censored times is not the mean time."
        )
    columns, read = split_columns(y, "y"), read_ordinal if ordinal else read_outcome
    if len(columns) < 2:
        name = (
            columns[0][0] if columns and not isinstance(y, np.ndarray) else getattr(y, "name", "")
        )
        values = read(columns[0][1] if columns else y, "y", allow_missing)
        return values, (str(name or "y"),)
    seen, names = Counter[str](), []
    for name, _ in columns:
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    rows = [read(data, f"y's column {name!r}", allow_missing) for name, data in columns]
    return cast(Array, Stack(rows)) if len(rows[0]) >= MANY_ROWS else np.array(rows), tuple(names)


def read_groups(data: Any, role: str) -> tuple[list[Any], Array]:
    """Return the labels of strata, clusters or subgroups, and each row's code."""
    return combined(group_columns(data, role))


def group_columns(data: Any, role: str) -> list[Column]:
    columns = split_columns(data, role) if role != "clusters" else []
    found = []
    for name, values in columns if len(columns) > 1 else [("", columns[0][1] if columns else data)]:
        found.append(column := read_labels(values, f"{role}'s column {name!r}" if name else role))
        if column.kind == "text":
            check_spelling(column.labels, column.name, ignore_case=role != "clusters")
    return found


def combined(columns: list[Column]) -> tuple[list[Any], Array]:
    """Code the labels of one column, or the combinations of several."""
    found = [column.factorize() for column in columns]
    if len(found) == 1:
        return found[0]
    first, codes = first_appearances(found[0][1])
    for labels, others in found[1:]:
        first, codes = first_appearances(codes * len(labels) + others)
    return [tuple(labels[own[row]] for labels, own in found) for row in first], codes


def read_column_for(role: str, data: Any, lost: Array | None = None) -> Array:
    """Read weights, denominators, the treatment received or event flags.

    All but the weights may be missing in the rows that have ``lost`` every outcome.
    """
    lost = None if role == "sample_weight" else lost
    values = read_outcome(data, role, lost is not None)
    if lost is not None and len(lost) == len(values) and (alone := np.isnan(values) > lost).any():
        raise ValueError(
            f"{role} is missing (NaN or empty) for {alone.sum():,} units that have an outcome, "
            f"first at row {alone.argmax()}. Fill it in, or mark their outcomes as missing too."
        )
    if role == "event":
        wrong = (values != 0) & (values != 1) & ~np.isnan(values)
        allowed = "1 for an event and 0 for a censored time"
    else:
        wrong, allowed = (values < 0) & (role != "received"), "at least 0"
    if np.count_nonzero(wrong):
        raise ValueError(
            f"{role} must be {allowed}, but {wrong.sum():,} values are not: "
            f"{listing(np.unique(values[wrong]).tolist(), 3)}, first at row {wrong.argmax()}."
        )
    return values
