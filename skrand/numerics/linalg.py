"""Rank-revealing solves whose answers do not depend on the units of the columns."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skrand.numerics import Array

# A cross-product carries rounding error near 1e-15, so smaller eigenvalues are noise.
RANK_TOLERANCE = 1e-12


_identity = lru_cache(8)(np.eye)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    # LAPACK directly: NumPy's wrapper takes longer than the work on a small matrix.
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of a cross-product did not converge.")
    return values, vectors


def inverse_root(matrix: Array) -> Array:
    """Return R, one column per unit of rank, such that R' matrix R is the identity."""
    if not matrix.size:
        return matrix
    diagonal = matrix.diagonal()
    factor, failed = lapack.dpotrf(matrix)
    if not failed:
        root = lapack.dtrtri(factor)[0]
        # The sum of the variance inflation factors bounds the smallest eigenvalue.
        if np.vdot(root, root * diagonal[:, None]) < 1e6:
            return root
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = _eigh(matrix * scale * scale[:, None])
    first = values.searchsorted(RANK_TOLERANCE * values[-1], side="right")
    return vectors[:, first:] * (scale[:, None] / np.sqrt(values[first:]))


def exceeds(matrix: Array, floor: float) -> bool:
    """Tell whether every eigenvalue of a symmetric matrix is above ``floor``."""
    return not lapack.dpotrf(matrix - floor * _identity(len(matrix)))[1]


def inverse(matrix: Array) -> tuple[Array, int]:
    """Return a generalised inverse of a square matrix, and the matrix's rank."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(6):  # Ruiz's equilibration
        size = np.abs(matrix) * rows[:, None] * columns
        rows /= np.sqrt(np.where(size.any(axis=1), size.max(axis=1), 1.0))
        columns /= np.sqrt(np.where(size.any(axis=0), size.max(axis=0), 1.0))
    left, values, right = np.linalg.svd(matrix * rows[:, None] * columns)
    # A numerical Jacobian is good to about ten digits.
    rank = int((values > 1e-10 * values[0]).sum())
    balanced = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    return balanced * columns[:, None] * rows, rank


def descent_inverse(hessian: Array) -> Array:
    """Invert a Hessian so that Newton's step descends, and leaves flat directions alone."""
    _, solution, failed = lapack.dposv(hessian, _identity(len(hessian)))
    if not failed and solution.diagonal().dot(hessian.diagonal()) < 0.1 / RANK_TOLERANCE:
        return solution
    size = np.abs(hessian.diagonal())
    scale = np.where(size > 0, size, 1.0) ** -0.5
    values, vectors = _eigh(hessian * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    curvature = np.where(np.abs(values) > RANK_TOLERANCE, np.abs(values), np.inf)
    return (vectors / curvature) @ vectors.T


class Whitening(NamedTuple):
    """Coordinates in which the columns [1, X] are uncorrelated and have unit variance."""

    basis: Array  # (p + 1, rank); the first coordinate is the intercept
    constant: Array  # (p,), true for the columns of X that do not vary


def whiten(gram: Array, origin: Array) -> Whitening:
    """Whiten from the cross-products of [1, X - origin]."""
    moments = gram / gram[0, 0]
    # Cholesky's factor does it at once, unless the columns are nearly constant or collinear.
    factor, failed = lapack.dpotrf(moments)
    if not failed:
        basis = lapack.dtrtri(factor)[0]
        slopes = origin.dot(basis[1:])
        if np.vdot(basis, basis * moments.diagonal()[:, None]) + 1e-24 * slopes.dot(slopes) < 1e5:
            return Whitening(basis, np.zeros(len(origin), dtype=bool))
    mean = moments[0, 1:]
    covariance = moments[1:, 1:] - mean * mean[:, None]
    rounding = RANK_TOLERANCE * moments.diagonal()[1:] + (1e-15 * origin) ** 2
    constant = covariance.diagonal() <= rounding
    covariance[constant] = covariance[:, constant] = 0
    root = inverse_root(covariance)
    basis = np.zeros((len(gram), root.shape[1] + 1))
    basis[0, 0] = 1
    basis[0, 1:] = -mean.dot(root)
    basis[1:, 1:] = root
    return Whitening(basis, constant)
