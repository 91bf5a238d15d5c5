"""Rows that vary one covariate and hold the others at typical values."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrand.data.columns import Column
from skrand.data.covariates import as_dense, as_table, read_columns
from skrand.data.naming import split_columns
from skrand.data.order import declared_order, reading_order
from skrand.exceptions import listing
from skrand.numerics import Array, Matrix

_POINTS = 100


def along_column(X: Any, covariate: int | str) -> tuple[str, Array | None, Array, Matrix]:
    """Return the column's name, some of its values, a grid over them, and a row for each point.

    For a column of labels, the grid is its levels, and there are no values to show.
    """
    X = as_dense(as_table(X))
    columns = read_columns(X)
    names = [column.name for column in columns]
    if covariate not in (*names, *range(len(names))):
        raise ValueError(f"X has no column {covariate!r}; it has {listing(names, 20)}.")
    position = names.index(covariate) if isinstance(covariate, str) else covariate
    column, shown = columns[position], None
    if column.kind == "date":
        raise ValueError(f"Column {names[position]!r} holds dates. Choose numbers or labels.")
    if column.labels or column.values.dtype == bool:
        labels, codes = column.factorize()
        given = None if isinstance(X, np.ndarray) else split_columns(X, "X")
        order = reading_order(labels, declared_order(given[position][1]) if given else {})
        grid = np.array([labels[j] for j in order], dtype=object)
        own = [int(np.argmax(codes == j)) for j in order]
    else:
        values = np.sort(column.floats()[~np.isnan(column.floats())])
        grid = np.linspace(values[0], values[-1], _POINTS)
        shown = values[:: max(len(values) // 500, 1)]
        own = [0] * _POINTS
    picks = [own if j == position else [_typical_row(x)] * len(own) for j, x in enumerate(columns)]
    if isinstance(X, np.ndarray):
        rows = X[np.transpose(picks), range(len(names))]
        rows = rows if rows.dtype.kind in "OU" else rows.astype(float)
        rows[:, position] = grid
        return names[position], shown, grid, rows
    frame = nw.from_native(X, eager_only=True)
    series = [nw.maybe_reset_index(x[pick]) for x, pick in zip(frame.iter_columns(), picks)]
    if shown is not None:
        series[position] = nw.new_series(
            frame.columns[position], grid, backend=frame.implementation
        )
    return names[position], shown, grid, series[0].to_frame().with_columns(*series[1:]).to_native()


def _typical_row(column: Column) -> int:
    """Return a row that holds the median, or the most common label."""
    rows = np.arange(len(column.values))
    if column.missing is not None and not column.missing.all():
        rows = rows[~column.missing]
    values = column.values[rows]
    if column.labels:
        return int(rows[np.argmax(values == np.bincount(values).argmax())])
    return int(rows[np.argsort(values)[len(rows) // 2]])
