"""Read an argument that has one value for each unit, and refuse what it must not hold."""

import math
import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrand.data.columns import EXACT, Column, check_finite, odd_values, read_column, text_advice
from skrand.exceptions import listing
from skrand.numerics import Array


def read_labels(data: Any, name: str) -> Column:
    """Read z, strata or clusters. No identifier passes through a float."""
    column = read_vector(data, name, exact=True)
    values = column.values
    if values.dtype.kind == "f" and len(values):
        largest = np.abs(values).max()
        if np.isfinite(largest) and np.spacing(largest) > 1:
            raise ValueError(
                f"{name} holds floats as large as {largest:.3g}, which cannot tell neighbouring "
                "identifiers apart. Read the column from its source as integers or as text."
            )
    return column


def read_vector(data: Any, name: str, exact: bool = False, allow_missing: bool = False) -> Column:
    """Read one value for each unit."""
    if not isinstance(data, np.ndarray) and len(getattr(data, "shape", ())) == 2:
        frame = nw.from_native(data, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame) and frame.shape[1] == 1:
            data = frame.get_column(frame.columns[0]).to_native()
    column = read_column(data, name, exact)
    if column.missing is not None and not allow_missing:
        rows = np.flatnonzero(column.missing)
        way_out = (
            "fill in these values, or remove the rows yourself if they are blank lines of a file, "
            "or if that cannot bias the comparison."
        )
        if name == "y" or name.startswith("y's"):
            way_out = (
                'every estimator takes missing="drop" or missing="reweight", '
                "and attrition_bounds bounds the effect under other assumptions."
            )
        if name.startswith("y's"):
            way_out += ' For the means of visits in order, ModelAssisted takes missing="dropout".'
        raise ValueError(
            f"{name} is missing (NaN or empty) for {len(rows):,} of {len(column.values):,} units, "
            f"first at row {rows[0]}. skrand drops no rows unasked: {way_out}"
        )
    return column


def read_outcome(data: Any, name: str = "y", allow_missing: bool = False) -> Array:
    """Read outcomes as floats, which are finite or missing."""
    column = read_vector(data, name, allow_missing=allow_missing)
    if column.kind == "category" and all(isinstance(x, numbers.Real) for x in column.labels):
        column = Column(name, "number", np.array(column.labels)[column.values], column.missing)
    if column.kind == "date":
        raise ValueError(
            f"{name} must be numeric, but it holds dates or durations. Convert it to numbers, such "
            "as days."
        )
    if column.kind != "number":
        odd = odd_values(column.labels, "numbers")
        way_out = text_advice(odd) or (
            "Convert it to numbers (if it is yes or no, to 1 and 0), and check that the order is "
            "fit(X, y, z)."
        )
        raise ValueError(
            f"{name} must be numeric, but it holds text ({listing(odd, 4)}), first at row "
            f"{column.row_of(odd[0])}. {way_out}"
        )
    values = column.floats()
    if column.values.dtype.kind not in "biu" and not math.isfinite(column.total):
        check_finite(values, name)
    if column.values.dtype.kind in "iuO" and len(values):
        largest = np.abs(values).max()
        if largest >= EXACT and np.spacing(largest) > 1e-6 * np.ptp(values):
            raise ValueError(
                f"{name} holds whole numbers near {largest:.3g}, whose differences floats would "
                "round away. Subtract a constant from them first."
            )
    return values
