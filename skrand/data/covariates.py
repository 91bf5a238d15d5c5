"""Encode a table of covariates as a matrix, without looking at outcomes or arms."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skrand.data.columns import (
    Column,
    as_array,
    check_finite,
    check_spelling,
    is_dask,
    listing,
    odd_values,
    read_column,
)
from skrand.numerics import Array, Matrix

MAX_COLUMNS = 5_000
_NUMBER = re.compile(r"[\s$€£¥(<>+\-\u2212]*[.,]?\d[\d.,'\s]*(e[+-]?\d+)?[\s%$€£)]*", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d+([-/.])\d\d?\2|\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )\d{{1,4}}([T\s].*)?", re.I
)


def as_table(X: Any) -> Matrix:
    """Return X as an array, a sparse matrix or the caller's own data frame or series."""
    if type(X) is not np.ndarray and not sparse.issparse(X):
        if X is None:
            raise ValueError("X is None. Pass covariates, or use DifferenceInMeans.")
        if is_dask(X):
            raise TypeError(
                "This method does not take Dask collections. Call X.compute() if the rows fit "
                "in memory, or apply it to each partition."
            )
        table = nw.from_native(X, allow_series=True, pass_through=True)
        if isinstance(table, nw.LazyFrame):
            raise TypeError("X is a lazy frame. Collect it first.")
        if isinstance(table, nw.DataFrame | nw.Series):
            return X
        X = as_array(X)
    return X


def named_columns(X: Matrix) -> list[tuple[Any, str]]:
    if isinstance(X, np.ndarray):
        return [(X[:, j], f"x{j}") for j in range(X.shape[1])]
    frame = nw.from_native(X, eager_only=True)
    return [(series, str(series.name)) for series in frame.iter_columns()]


def read_columns(X: Matrix) -> list[Column]:
    return [read_column(*named).as_dates() for named in named_columns(X)]


def _clean_matrix(X: Matrix) -> Array | None:
    """Return X as floats if it needs no encoding."""
    if not (isinstance(X, np.ndarray) and X.dtype.kind in "biuf"):
        return None
    matrix = X.astype(float, copy=False)
    flat = matrix.ravel(order="K")
    # One product finds any NaN or infinity without an array of flags.
    with np.errstate(all="ignore"):
        return matrix if np.isfinite(flat @ flat) else None


def as_dense(X: Matrix) -> Matrix:
    """Return X as a two-dimensional array or a data frame."""
    if len(X.shape) == 1 and hasattr(X, "to_frame"):
        X = X.to_frame()
    if len(X.shape) != 2:
        raise ValueError(
            f"X must be a table, but its shape is {X.shape}. Reshape your data with "
            "X.reshape(-1, 1) if it is a single covariate."
        )
    _check_width(X.shape[1], "")
    return X.toarray() if sparse.issparse(X) else X


def _check_width(width: int, cause: str) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"X would have {width:,} encoded columns{cause}, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer, or give a Pipeline as the model: it receives X as it is."
        )


def _too_many_labels(column: Column) -> bool:
    return len(column.labels) > max(len(column.values) / 2, 4)


def _check_labels(column: Column) -> None:
    name, labels = f"Column {column.name!r}", column.labels
    counts = np.bincount(column.values[column.values >= 0])
    if column.kind == "text":
        for pattern, content in ((_DATE, "dates"), (_NUMBER, "numbers")):
            matches = [bool(pattern.fullmatch(str(label))) for label in labels]
            if 2 * counts[matches].sum() > counts.sum() or 2 * sum(matches) > len(labels):
                raise ValueError(
                    f"{name} holds {content} stored as text "
                    f"({listing(odd_values(labels, content), 3)}). Convert it to {content}, or to "
                    "a categorical type if these are codes."
                )
    if _too_many_labels(column):
        raise ValueError(
            f"{name} has {len(labels):,} distinct labels in {len(column.values):,} rows, so it "
            "looks like an identifier. Leave it out of X."
        )
    if column.kind == "text" and len(labels) <= MAX_COLUMNS:
        check_spelling(labels, name)


@dataclass
class _Recipe:
    """How one column becomes columns of the matrix."""

    position: int
    labels: list[Any] | None  # every label seen; None for numbers
    skipped: int  # how many of the first labels get no indicator
    means: Array
    flags_missing: bool

    @property
    def width(self) -> int:
        return len(self.means) + self.flags_missing

    def names(self, name: str) -> list[str]:
        shown = [name] if self.labels is None else [f"{name}={x}" for x in self.labels]
        return shown[self.skipped :] + [f"{name} missing"] * self.flags_missing

    def fill(self, column: Column, out: Array) -> None:
        if self.labels is None:
            column = column.as_dates("-01")
            if column.labels:
                raise ValueError(f"Column {column.name!r} held numbers in fit, but now holds text.")
            out[:, 0] = column.floats()
            check_finite(out[:, 0], f"Column {column.name!r}")
            unknown = np.isnan(out[:, 0])
        else:
            labels, codes = column.factorize()
            position = {label: code for code, label in enumerate(self.labels)}
            codes = np.array([position.get(x, -1) for x in labels] + [-1])[codes]
            unknown = codes < 0 if column.missing is None else (codes < 0) | column.missing
            rows = np.flatnonzero(codes >= self.skipped)
            out[rows, codes[rows] - self.skipped] = 1
        out[unknown, : len(self.means)] = self.means
        if self.flags_missing and column.missing is not None:
            out[:, -1] = column.missing


@dataclass
class Encoder:
    """The names of the matrix's columns, what was done to make them, and how to do it again."""

    names: list[str]
    notes: list[str] = field(default_factory=list)
    recipes: list[_Recipe] | None = None  # None for a complete numeric array

    @classmethod
    def fit(cls, X: Matrix, drop_first: bool = False) -> tuple[Encoder, Array]:
        """Learn the encoding, and return it with the matrix.

        Without ``drop_first`` every level has an indicator, so no result depends on their order.
        """
        X = as_dense(X)
        if (matrix := _clean_matrix(X)) is not None:
            return cls([f"x{j}" for j in range(X.shape[1])]), matrix
        columns, encoder = read_columns(X), cls([])
        recipes = [encoder._learn(j, column, drop_first) for j, column in enumerate(columns)]
        encoder.recipes = [recipe for recipe in recipes if recipe is not None]
        if encoder.recipes:
            widest = max(encoder.recipes, key=lambda recipe: recipe.width)
            cause = f" ({widest.width:,} from column {columns[widest.position].name!r})"
            _check_width(len(encoder.names), cause)
        return encoder, encoder._build(columns, X.shape[0])

    def _learn(self, position: int, column: Column, drop_first: bool) -> _Recipe | None:
        if _too_many_labels(column):
            column = column.as_dates("-01")  # months
        name, n = column.name, len(column.values)
        n_missing = 0 if column.missing is None else int(column.missing.sum())
        if n_missing == n:
            self.notes.append(f"Column {name!r} is empty and was left out.")
            return None
        present = column.values if column.missing is None else column.values[~column.missing]
        if column.labels:
            _check_labels(column)
            order = sorted(range(len(column.labels)), key=lambda j: str(column.labels[j]))
            skipped = int(drop_first or len(order) <= 2)
            shares = np.bincount(present)[order[skipped:]] / len(present)
            labels = [column.labels[j] for j in order]
            recipe = _Recipe(position, labels, skipped, shares, n_missing > 0)
            self.notes.append(f"Column {name!r} became indicators of its {len(labels)} levels.")
        else:
            check_finite(column.floats(), f"Column {name!r}")
            mean = np.array([present.mean(dtype=float)])
            recipe = _Recipe(position, None, 0, mean, n_missing > 0)
            if column.kind == "date":
                self.notes.append(f"Column {name!r} holds dates, which became numbers of days.")
        if n_missing:
            self.notes.append(
                f"Column {name!r} has {n_missing:,} missing values, which became the mean plus "
                "an indicator."
            )
        self.names += recipe.names(name)
        return recipe

    def _build(self, columns: list[Column], n: int) -> Array:
        matrix, start = np.zeros((n, len(self.names)), order="F"), 0
        for recipe in self.recipes or []:
            recipe.fill(columns[recipe.position], matrix[:, start : start + recipe.width])
            start += recipe.width
        return matrix

    def transform(self, X: Matrix) -> Array:
        """Encode new rows. An unseen level counts as the mean of the levels that were seen."""
        X = as_dense(X)
        return (
            numeric_matrix(X) if self.recipes is None else self._build(read_columns(X), X.shape[0])
        )


def numeric_matrix(X: Matrix) -> Array:
    """Return X as floats, column for column, where no encoding can apply."""
    X = as_dense(X)
    if (matrix := _clean_matrix(X)) is not None:
        return matrix
    matrix = np.empty(X.shape, order="F")
    for j, column in enumerate(read_columns(X)):
        if column.labels or column.missing is not None:
            raise ValueError(
                f"Column {column.name!r} holds {'labels' if column.labels else 'NaN'}, but X must "
                "be numeric and complete here. Encode or fill in the column first."
            )
        matrix[:, j] = column.floats()
        check_finite(matrix[:, j], f"Column {column.name!r}")
    return matrix


def column_names(X: Matrix) -> list[str]:
    if hasattr(X, "columns"):
        return [str(name) for name in X.columns]
    return [f"x{j}" for j in range(X.shape[1] if X.ndim == 2 else 1)]
