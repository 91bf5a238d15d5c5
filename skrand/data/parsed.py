"""A table of covariates, read and encoded once for all the fits that share it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from skrand.data.checks import as_numbers, checkable, readable
from skrand.data.columns import Column
from skrand.data.covariates import Encoder, as_dense, as_table, read_columns
from skrand.data.identifiers import codes_at
from skrand.numerics import Array, Matrix


class Parsed:
    """What has been computed from X so far. X may be the rows ``index`` of the table ``whole``."""

    def __init__(self, X: Matrix, whole: Parsed | None = None, index: Array | None = None) -> None:
        self.X, self._whole, self._index = X, whole, index
        self._columns: list[Column] | None = None
        self._encodings: dict[bool, tuple[Encoder, Matrix]] = {}
        self._checkable: tuple[Array, list[str]] | None = None

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        return Parsed, (self.X,)  # a worker reads X again, which costs less than sending it twice

    def columns(self) -> list[Column]:
        if self._columns is None and self._whole is not None and self._index is not None:
            with suppress(TypeError, ValueError):  # the fault may lie in rows that have left
                self._columns = [column.take(self._index) for column in self._whole.columns()]
        if self._columns is None:
            self._columns = read_columns(as_dense(as_table(self.X)))
        return self._columns

    def encoded(self, lazily: bool, drop_first: bool) -> tuple[Encoder, Matrix]:
        """Return the encoder, and a matrix through which no one can change X or a later result."""
        if drop_first not in self._encodings:
            fitted = Encoder.fit(as_table(self.X), drop_first, True, lambda _: self.columns())
            self._encodings[drop_first] = fitted
        encoder, matrix = self._encodings[drop_first]
        if not isinstance(matrix, np.ndarray):
            return encoder, matrix if lazily else np.asarray(matrix)
        if not lazily and encoder.recipes is not None:  # a learner may want to work in place
            return encoder, matrix.copy(order="K")
        view = matrix.view()
        view.flags.writeable = False
        return encoder, view

    def codes(self) -> tuple[Callable[[Array], Array], Callable[[int], str]]:
        """Return what fetches rows of the columns as they were given, and what names a column."""
        X = self.X
        if type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "iuf":
            return X.__getitem__, "x{}".format
        try:
            columns = [] if sparse.issparse(X) else self.columns()
        except (TypeError, ValueError):
            columns = readable(X)
        return partial(codes_at, columns), lambda j: columns[j].name

    def checkable(self, y: Array) -> tuple[Array, list[str]]:
        if sparse.issparse(self.X):  # its columns are chosen by the outcome
            return checkable(self.X, y)
        if self._checkable is None:
            try:
                self._checkable = as_numbers(self.columns(), len(y))
            except (TypeError, ValueError):
                self._checkable = checkable(self.X, y)
        return self._checkable
