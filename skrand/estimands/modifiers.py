"""The columns on which a working model's effects depend."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from scipy.linalg import qr

from skrand.data.covariates import Encoder, as_dense, as_table, column_names, header, read_columns
from skrand.data.experiment import Experiment
from skrand.exceptions import listing
from skrand.numerics import Array, Matrix
from skrand.numerics.linalg import whiten
from skrand.numerics.rows import Block

Chosen = tuple[str | int, ...] | None  # names or positions; None for all columns


def read_modifiers(modifiers: Any) -> Chosen:
    if modifiers is None:
        return None
    listed = isinstance(modifiers, Iterable) and not isinstance(modifiers, str)
    chosen = tuple(modifiers) if listed else (modifiers,)
    known = all(isinstance(x, str | int | np.integer) and not isinstance(x, bool) for x in chosen)
    if not known or isinstance(modifiers, set | frozenset):
        raise TypeError(f"modifiers must list names or positions of columns; got {modifiers!r}.")
    return tuple(str(x) if isinstance(x, str) else int(x) for x in chosen)


def _positions(X: Matrix, chosen: tuple[str | int, ...]) -> list[int]:
    names, labels, positions = column_names(X), header(X) or [], []
    for key in chosen:
        if not (names.count(key) == 1 if isinstance(key, str) else -len(names) <= key < len(names)):
            raise ValueError(
                f"modifiers lists {key!r}, which is not one of the {len(names)} covariates: "
                f"{listing(names, 20)}."
            )
        positions.append(names.index(key) if isinstance(key, str) else key % len(names))
        if key in labels and labels.index(key) != positions[-1]:
            raise ValueError(
                f"In modifiers, {key} is one column's name and another's position. Write "
                f"{str(key)!r} for the name."
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"modifiers lists a column twice: {listing(chosen, 20)}. List it once.")
    return positions


def _select(X: Matrix, positions: list[int]) -> Matrix:
    if not positions:
        return np.empty((X.shape[0], 0))
    if sparse.issparse(X):
        return X.tocsr()[:, positions]
    X = X if len(X.shape) == 2 else as_dense(X)
    if isinstance(X, np.ndarray):
        return X[:, positions]
    return (
        X.iloc[:, positions] if hasattr(X, "iloc") else nw.from_native(X)[:, positions].to_native()
    )


def encoded(experiment: Experiment, chosen: Chosen) -> tuple[Encoder, Array, list[int] | None]:
    """Return the chosen columns' encoder, matrix and positions in X."""
    if chosen is None:
        return *experiment.encoded(drop_first=True), None
    X = as_table(experiment.X)
    positions, every = _positions(X, chosen), column_names(X)
    names = [every[j] for j in positions]  # an array's columns keep the numbers that they had
    encoder, matrix = Encoder.fit(
        _select(X, positions),
        drop_first=True,
        read=lambda X: [x._replace(name=name) for x, name in zip(read_columns(X), names)],
    )
    return replace(encoder, names=names) if encoder.recipes is None else encoder, matrix, positions


@dataclass
class Modifiers:
    """Encodes X. For a linear v it also adds the intercept and whitens, to keep digits."""

    encoder: Encoder
    origin: Array
    kept: Array  # which of the encoded columns
    positions: list[int] | None  # which of X's columns; None for all
    basis: Array | None = None

    @classmethod
    def fit(
        cls, experiment: Experiment, linear: bool, chosen: Chosen = None
    ) -> tuple[Modifiers, Array]:
        encoder, X, positions = encoded(experiment, chosen)
        kept = np.arange(X.shape[1])
        if linear and experiment.whole is not None:
            # A column that picked out these rows is constant in them, and joins the intercept.
            kept = np.flatnonzero(np.ptp(X, axis=0) > 0)
            X = X[:, kept]
        self = cls(encoder, experiment.origin(X), kept, positions)
        if not linear:
            return self, X
        if len(X) <= X.shape[1] + 1:
            raise ValueError(f"{X.shape[1] + 1} coefficients need more than {len(X)} units.")
        columns = Block.of(X).centred(self.origin)
        self.basis, constant = whiten(columns @ columns.T, self.origin)
        rank = self.basis.shape[1] - 1
        if rank < X.shape[1]:
            scaled = (X - X.mean(axis=0)) / np.where(constant, np.inf, X.std(axis=0))
            redundant = sorted(qr(scaled, mode="r", pivoting=True)[1][rank:])
            raise ValueError(
                "The effect modifiers are collinear, so their coefficients are not identified. "
                f"Leave out {listing(encoder.names[j] for j in kept[redundant])}, which the "
                "intercept and the other columns determine."
            )
        return self, columns.T @ self.basis

    def transform(self, X: Matrix) -> Array:
        X = X if self.positions is None else _select(X, self.positions)
        X = self.encoder.transform(X)[:, self.kept]
        return X if self.basis is None else Block.of(X).centred(self.origin).T @ self.basis

    def to_columns(self, n_parameters: int) -> Array:
        """Return the matrix that maps the solver's parameters to those that users see."""
        if self.basis is None:
            return np.eye(n_parameters)
        return np.vstack([np.append(1, -self.origin) @ self.basis, self.basis[1:]])

    def names(self, n_parameters: int) -> list[str]:
        if self.basis is None:
            return [f"theta{j}" for j in range(n_parameters)]
        return ["intercept", *(self.encoder.names[j] for j in self.kept)]
