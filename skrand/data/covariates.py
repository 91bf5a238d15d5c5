"""Encode a table of covariates as a matrix, without looking at outcomes or arms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skrand.data.arrow import plain_table
from skrand.data.columns import Column, as_array, check_finite, read_column, surely_finite
from skrand.data.libraries import package_of
from skrand.data.naming import frame_columns
from skrand.data.profiles import MAX_COLUMNS, Profile
from skrand.data.sources import collected
from skrand.numerics import Array, Matrix
from skrand.numerics.tables import MANY_ROWS, ColumnStack


def as_table(X: Any) -> Matrix:
    """Return X as an array, a sparse matrix or the caller's own data frame or series.

    A lazy table is read, if it fits in memory.
    """
    if type(X) is not np.ndarray and not sparse.issparse(X):
        if X is None:
            raise ValueError("X is None. Pass covariates, or use DifferenceInMeans.")
        X = collected(X, "This method")
        if package_of(X) == "pyarrow" and hasattr(X, "schema"):
            X = plain_table(X)
        if frame_columns(X) is not None:
            return X
        table = nw.from_native(X, allow_series=True, pass_through=True)
        if isinstance(table, nw.LazyFrame):
            raise TypeError(
                "This method needs the rows in memory, but X is lazy. Collect or compute it if it "
                "fits, or apply the method to each batch."
            )
        if isinstance(table, nw.Series):
            return X
        X = as_array(X)
    return X


def each_column(X: Matrix) -> list[tuple[Any, str]]:
    """Return each column's values and name."""
    if isinstance(X, np.ndarray):
        return [(X[:, j], f"x{j}") for j in range(X.shape[1])]
    if package_of(X) == "pandas" and frame_columns(X):
        return [(series, str(name)) for name, series in X.items()]
    if package_of(X) == "polars":
        return [(series, series.name) for series in X.get_columns()]
    if package_of(X) == "pyarrow":
        return list(zip(X.columns, frame_columns(X) or []))
    frame = nw.from_native(X, eager_only=True)
    return [(series, str(series.name)) for series in frame.iter_columns()]


def read_columns(X: Matrix) -> list[Column]:
    return [read_column(*named).as_dates() for named in each_column(X)]


def _clean_matrix(X: Matrix) -> Array | None:
    """Return X as floats if it needs no encoding."""
    if not (isinstance(X, np.ndarray) and X.dtype.kind in "biuf"):
        return None
    matrix = X.astype(float, copy=False)
    return matrix if surely_finite(matrix.ravel(order="K")) else None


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

    def codes(self, column: Column) -> Array:
        """Return each row's place in ``labels``; -1 if it is missing or unseen."""
        labels, codes = column.factorize()
        position = {label: code for code, label in enumerate(self.labels or ())}
        codes = np.array([position.get(x, -1) for x in labels] + [-1])[codes]
        return codes if column.missing is None else np.where(column.missing, -1, codes)

    def fill(self, column: Column, out: Array) -> None:
        if self.labels is None:
            column = column.as_dates("-01")
            if column.labels:
                raise ValueError(f"Column {column.name!r} held numbers in fit, but now holds text.")
            out[:, 0] = column.floats()
            check_finite(out[:, 0], f"Column {column.name!r}")
            unknown = np.isnan(out[:, 0])
        else:
            codes = self.codes(column)
            unknown = codes < 0
            rows = np.flatnonzero(codes >= self.skipped)
            out[rows, codes[rows] - self.skipped] = 1
        if np.count_nonzero(unknown):
            out[unknown, : len(self.means)] = self.means
        if self.flags_missing and column.missing is not None:
            out[:, -1] = column.missing


@dataclass
class Encoder:
    """The names of the matrix's columns, what was done to make them, and how to do it again."""

    names: list[str]
    notes: list[str] = field(default_factory=list)
    recipes: list[_Recipe] | None = None  # None for a complete numeric array
    flags: list[str] = field(default_factory=list)  # the names that indicate missing values
    given: list[str] = field(default_factory=list)  # the table's own names, if it has recipes

    @classmethod
    def fit(
        cls,
        X: Matrix,
        drop_first: bool = False,
        lazily: bool = False,
        read: Callable[[Matrix], list[Column]] = read_columns,
    ) -> tuple[Encoder, Matrix]:
        """Learn the encoding, and return it with the matrix, which may be lazy if allowed.

        Without ``drop_first`` every level has an indicator, so no result depends on their order.
        """
        X = as_dense(X)
        if (matrix := _clean_matrix(X)) is not None:
            return cls([f"x{j}" for j in range(X.shape[1])]), matrix
        columns = read(X)
        encoder = cls.of([Profile.of(column) for column in columns], drop_first, columns)
        return encoder, encoder.build(columns, X.shape[0], lazily and X.shape[0] >= MANY_ROWS)

    @classmethod
    def of(
        cls, profiles: Sequence[Profile], drop_first: bool = False, columns: Sequence[Column] = ()
    ) -> Encoder:
        profiles = [x.as_dates() if x.has_too_many_labels else x for x in profiles]
        for j, profile in enumerate(profiles):
            if profile.fault:
                raise ValueError(profile.fault)
            if profile.counts:
                profile.check_labels(columns[j] if columns else None)
        encoder = cls([], given=[profile.name for profile in profiles])
        recipes = [encoder._learn(j, profile, drop_first) for j, profile in enumerate(profiles)]
        encoder.recipes = [recipe for recipe in recipes if recipe is not None]
        if encoder.recipes:
            widest = max(encoder.recipes, key=lambda recipe: recipe.width)
            cause = f" ({widest.width:,} from column {profiles[widest.position].name!r})"
            _check_width(len(encoder.names), cause)
        return encoder

    def _learn(self, position: int, profile: Profile, drop_first: bool) -> _Recipe | None:
        name, n_missing, present = profile.name, profile.n_missing, profile.size - profile.n_missing
        if profile.empty:
            self.notes.append(f"Column {name!r} is empty and was left out.")
            return None
        if profile.counts:
            labels = sorted(profile.counts, key=str)
            skipped = int(drop_first or len(labels) <= 2)
            shares = np.array([profile.counts[label] for label in labels[skipped:]]) / present
            recipe = _Recipe(position, labels, skipped, shares, n_missing > 0)
            self.notes.append(f"Column {name!r} became indicators of its {len(labels)} levels.")
        else:
            recipe = _Recipe(position, None, 0, np.array([profile.total / present]), n_missing > 0)
            if profile.kind == "date":
                self.notes.append(f"Column {name!r} holds dates, which became numbers of days.")
        if n_missing:
            self.notes.append(
                f"Column {name!r} has {n_missing:,} missing values, which became the mean plus "
                "an indicator."
            )
        self.names += recipe.names(name)
        self.flags += self.names[-1:] if n_missing else []
        return recipe

    def spans(self) -> Iterator[tuple[_Recipe, slice]]:
        """Yield each recipe, with its columns of the matrix."""
        start = 0
        for recipe in self.recipes or []:
            yield recipe, slice(start, start := start + recipe.width)

    def moved(self) -> list[int]:
        """Return the positions in the matrix that do not hold the table's column of that place."""
        stay = {
            x.position for x, own in self.spans() if own.start == x.position and len(x.means) == 1
        }
        return [j for j in range(len(self.names)) if j not in stay] if self.recipes else []

    def build(self, columns: Sequence[Column], n: int, lazily: bool = False) -> Matrix:
        """Encode columns. A lazy matrix copies only those that need a change."""
        matrix = None if lazily and self.names else np.zeros((n, len(self.names)), order="F")
        parts = list[Array]()
        for recipe in self.recipes or []:
            column = columns[recipe.position]
            own = slice(len(parts), len(parts) + recipe.width)
            plain = recipe.labels is None and not (recipe.flags_missing or column.labels)
            if plain and column.missing is None and (matrix is None or isfinite(column.total)):
                if matrix is not None:
                    matrix[:, len(parts)] = column.values
                parts.append(column.values)
                continue
            out = np.zeros((n, recipe.width), order="F") if matrix is None else matrix[:, own]
            recipe.fill(column, out)
            parts += list(out.T)
        return ColumnStack(parts) if matrix is None else matrix

    def transform(self, X: Matrix) -> Array:
        """Encode new rows. An unseen level counts as the mean of the levels that were seen."""
        X = as_dense(X)
        return (
            numeric_matrix(X) if self.recipes is None else self.build(read_columns(X), X.shape[0])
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


def is_complete(X: Matrix) -> bool:
    """Tell whether X holds only numbers, with none missing."""
    if sparse.issparse(X):
        return bool(np.isfinite(X.tocsr().data).all())
    try:
        numeric_matrix(X)
    except (TypeError, ValueError):
        return False
    return True


def header(X: Matrix) -> list[object] | None:
    """Return a table's column labels as they are; None for an array."""
    if hasattr(type(X), "column_names"):  # PyArrow's ``columns`` are the data
        return list(X.column_names)
    return list(X.columns) if hasattr(X, "columns") else None


def column_names(X: Matrix) -> list[str]:
    if (labels := header(X)) is not None:
        return list(map(str, labels))
    return [f"x{j}" for j in range(X.shape[1] if len(X.shape) == 2 else 1)]
