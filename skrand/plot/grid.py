"""Rows that vary one covariate and hold the others at typical values."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrand.data.columns import Column, listing
from skrand.data.covariates import as_dense, as_table, read_columns
from skrand.numerics import Array

_POINTS = 100


def along_column(X: Any, covariate: int | str) -> tuple[str, Array, Array, Any]:
    """Return the column's name, some of its values, a grid over them, and a row for each point."""
    X = as_dense(as_table(X))
    columns = read_columns(X)
    names = [column.name for column in columns]
    if covariate not in (*names, *range(len(names))):
        raise ValueError(f"X has no column {covariate!r}; it has {listing(names, 20)}.")
    position = names.index(covariate) if isinstance(covariate, str) else covariate
    if columns[position].kind != "number":
        raise ValueError(f"Column {names[position]!r} is not numeric. Choose one that is.")
    values = columns[position].floats()
    values = np.sort(values[~np.isnan(values)])
    grid = np.linspace(values[0], values[-1], _POINTS)
    typical = [_typical_row(column) for column in columns]
    if isinstance(X, np.ndarray):
        row = X[typical, range(len(names))]
        rows: Any = np.tile(row if row.dtype.kind in "OU" else row.astype(float), (_POINTS, 1))
        rows[:, position] = grid
    else:
        frame = nw.from_native(X, eager_only=True)
        series = [
            nw.maybe_reset_index(column[[row] * _POINTS])
            for column, row in zip(frame.iter_columns(), typical)
        ]
        series[position] = nw.new_series(
            frame.columns[position], grid, backend=frame.implementation
        )
        rows = series[0].to_frame().with_columns(*series[1:]).to_native()
    return names[position], values[:: max(len(values) // 500, 1)], grid, rows


def _typical_row(column: Column) -> int:
    """Return a row that holds the median, or the most common label."""
    rows = np.arange(len(column.values))
    if column.missing is not None and not column.missing.all():
        rows = rows[~column.missing]
    values = column.values[rows]
    if column.labels:
        return int(rows[np.argmax(values == np.bincount(values).argmax())])
    return int(rows[np.argsort(values)[len(rows) // 2]])
