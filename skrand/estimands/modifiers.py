"""The columns on which a working model's effects depend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from skrand.data.columns import listing
from skrand.data.covariates import Encoder
from skrand.data.experiment import Experiment
from skrand.numerics import Array, Matrix
from skrand.numerics.linalg import whiten
from skrand.numerics.rows import Block


@dataclass
class Modifiers:
    """Encodes X. For a linear v it also adds the intercept and whitens, to keep digits."""

    encoder: Encoder
    origin: Array
    kept: Array  # which of the encoded columns
    basis: Array | None = None

    @classmethod
    def fit(cls, experiment: Experiment, linear: bool) -> tuple[Modifiers, Array]:
        encoder, X = experiment.encoded(drop_first=True)
        kept = np.arange(X.shape[1])
        if linear and experiment.whole is not None:
            # A column that picked out these rows is constant in them, and joins the intercept.
            kept = np.flatnonzero(np.ptp(X, axis=0) > 0)
            X = X[:, kept]
        self = cls(encoder, experiment.origin(X), kept)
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
