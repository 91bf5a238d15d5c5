"""Take rows from tables, and leave large ones in the caller's own columns."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skrand.numerics import Array, Matrix

MANY_ROWS = 100_000  # from which a copy of a table takes longer than its use


class Stack:
    """Vectors as the rows of a matrix, which is made only if all of it is asked for."""

    ndim = 2

    def __init__(self, vectors: Sequence[Array]) -> None:
        self.vectors = vectors
        self.shape = (len(vectors), len(vectors[0]))

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, key: Any) -> Array:
        return self.vectors[key] if isinstance(key, int) else np.asarray(self)[key]

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return np.array(self.vectors, dtype=float)

    def take(
        self, index: Array, axis: int = -1, out: Array | None = None, mode: str = "clip"
    ) -> Array:
        """Take entries of every vector, as ``ndarray.take`` does along the last axis."""
        out = np.empty((len(self), len(index))) if out is None else out
        for vector, row in zip(self.vectors, out):
            if vector.dtype == float and vector.flags.c_contiguous:
                vector.take(index, out=row, mode="clip")  # "raise" would copy through a buffer
            else:
                row[:] = vector[index]
        return out


class ColumnStack:
    """The same, with the vectors as columns."""

    ndim = 2

    def __init__(self, vectors: Sequence[Array]) -> None:
        self.T = Stack(vectors)
        self.shape = (len(vectors[0]), len(vectors))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        chosen = np.arange(self.shape[1])[columns]
        values = np.array([self.T.vectors[j][rows] for j in np.atleast_1d(chosen)], dtype=float)
        return values.T if np.ndim(chosen) else values[0]

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return np.asarray(self.T).T


def take(X: Matrix, index: Array) -> Matrix:
    """Select rows of an array, a sparse matrix or a data frame, keeping its type."""
    if isinstance(X, ColumnStack):
        return X[index]
    if isinstance(X, np.ndarray):
        if X.flags.c_contiguous:
            return X.take(index, axis=0)
        return X.T.take(index, axis=1).T if X.flags.f_contiguous else X[index]
    if sparse.issparse(X):
        return X.tocsr()[index]
    if hasattr(X, "iloc"):
        return X.iloc[index]
    return nw.from_native(X, eager_only=True, allow_series=True)[index].to_native()


def with_columns(X: Matrix, columns: dict[str, Array]) -> Matrix:
    """Append columns to an array, a sparse matrix or a data frame, keeping its type."""
    if not columns:
        return X
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_matrix(np.transpose([*columns.values()]))], "csr")
    if isinstance(X, np.ndarray):
        return np.column_stack([X, *columns.values()])
    frame = nw.from_native(X.to_frame() if len(X.shape) == 1 else X, eager_only=True)
    taken = set(map(str, frame.columns))
    # scikit-learn refuses a frame whose names are text only in part.
    frame = frame.rename({name: str(name) for name in frame.columns})
    added = (
        nw.new_series(name + "_" * (name in taken), values.copy(), backend=frame.implementation)
        for name, values in columns.items()
    )
    return frame.with_columns(*added).to_native()
