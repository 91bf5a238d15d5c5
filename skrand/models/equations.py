"""A fitted parametric model as the equations it solves: the sum of a_i (y_i - h_i) = penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skrand.design.influence import MOST_LEVERAGE, Hat
from skrand.models.families import Family
from skrand.numerics import Array, Factor
from skrand.numerics.derivatives import partials
from skrand.numerics.linalg import inverse_root, whiten
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import cross_product


class Local(NamedTuple):
    """Predictions for a block. Their gradient is slope * columns, and a_i is score * columns."""

    mean: Array
    columns: Array  # (parameters, units)
    slope: Factor = 1.0
    score: Factor = 1.0
    indirect: tuple[Array, Array] | None = None  # factors of any further part of a_i

    def gradient_sum(self, weights: Factor | None = None) -> Array:
        factor = self.slope if weights is None else self.slope * weights
        if not isinstance(factor, np.ndarray):
            factor = np.full(self.columns.shape[1], factor)
        return self.columns.dot(factor)

    def hat(self, root: Array, block: Block) -> Hat:
        basis = root.T.dot(self.columns)
        hat = Hat(basis, self.slope, block.weighted(self.score), basis)
        if self.indirect is None:
            return hat
        response = basis + (root.T @ self.indirect[0]) @ self.indirect[1]
        # This hat matrix is not symmetric. A symmetric one with its diagonal stands in for it.
        direct = np.maximum(hat.leverage(), 1e-300)
        whole = np.maximum(np.einsum("ij,ij->j", basis, response) * hat.score, direct)
        return Hat(basis, np.minimum(whole, MOST_LEVERAGE) / direct, hat.score, response)


class Equations:
    """The interface. Parameters may move only along the columns of ``basis``."""

    basis: Array | None = None
    penalty: Array | None = None  # enters the leverage and the Jacobian
    root: Array  # root root' inverts the expected Jacobian B; set by ``prepare``
    gram: Array | None = None  # of [1, X - origin], where constant columns can bias a fit
    origin: Array
    stabilized = False

    def predict(self, block: Block) -> Array:
        return self.linearize(block).mean

    def linearize(self, block: Block) -> Local:
        raise NotImplementedError

    def information(self, block: Block) -> Array:
        local = self.linearize(block)
        return cross_product(local.columns, block.weighted(local.slope * local.score))

    def observed(self, block: Block) -> Array:
        """Return minus the derivative of the block's equations, without the penalty."""
        raise NotImplementedError

    def jacobian(self, rows: Rows[Block]) -> tuple[Array, Callable[[Block], Array] | None]:
        """Return the observed Jacobian, and what nuisance estimates add to each unit's score."""
        total = rows.sum(self.observed)
        return total if self.penalty is None else total + self.penalty, None

    def prepare(self, rows: Rows[Block]) -> None:
        """Find ``root``, unless the fit left it behind."""
        if not hasattr(self, "root"):
            self.set_information(rows.sum(self.information))

    def set_information(self, information: Array) -> None:
        total = information if self.penalty is None else information + self.penalty
        if self.basis is None:
            self.root = inverse_root(total)
        else:
            self.root = self.basis.dot(inverse_root(self.basis.T.dot(total).dot(self.basis)))


@dataclass
class IndexEquations(Equations):
    """A generalised linear model, with coefficients on [1, X - origin].

    A linear fit to several outcomes has a row of coefficients for each.
    """

    family: Family
    origin: Array
    coef: Array
    basis: Array | None = None
    penalty: Array | None = None
    gram: Array | None = None
    stabilized: bool = False

    def linearize(self, block: Block) -> Local:
        columns = block.centred(self.origin)
        mean, slope = self.family.curve(self.coef.dot(columns))
        return Local(mean, columns, slope, self.family.score(mean))

    def observed(self, block: Block) -> Array:
        mean, columns, slope, score, _ = self.linearize(block)
        curvature = slope * score - (block.y - mean) * self.family.score_slope(mean)
        return cross_product(columns, block.weighted(curvature))

    def set_information(self, information: Array) -> None:
        if self.basis is None and self.penalty is None:
            self.gram = information
            self.basis = whiten(information, self.origin).basis
        super().set_information(information)

    def raw_coef(self) -> Array:
        """Return the intercept and slopes on the columns as given."""
        coef = self.coef.copy()
        coef[..., 0] -= coef[..., 1:].dot(self.origin)
        return coef


@dataclass
class FunctionEquations(Equations):
    """Any mean function ``mean(theta, X)``, with an optional variance function."""

    mean: Callable[[Array, Array], Any]
    theta: Array
    gradient: Callable[[Array, Array], Any] | None = None
    variance: Callable[[Array], Any] | None = None
    penalty: Array | None = None

    def _mean(self, theta: Array, X: Array) -> Array:
        return checked_shape(self.mean(theta, X), (len(X),), "The mean function")

    def predict(self, block: Block) -> Array:
        return self._mean(self.theta, block.X)

    def at(self, theta: Array, X: Array) -> Local:
        mean = self._mean(theta, X)
        if self.gradient is None:
            columns = np.array(list(partials(lambda theta: self._mean(theta, X), theta)))
        else:
            columns = checked_shape(self.gradient(theta, X), (len(X), len(theta)), "jacobian").T
        return Local(mean, columns, 1.0, 1.0 if self.variance is None else 1 / self.variance(mean))

    def linearize(self, block: Block) -> Local:
        return self.at(self.theta, block.X)

    def observed(self, block: Block) -> Array:
        def scores(theta: Array) -> Array:
            mean, columns, _, score, _ = self.at(theta, block.X)
            return (columns * block.weighted(score * (block.y - mean))).T

        return -np.array([part.sum(axis=0) for part in partials(scores, self.theta)]).T


def checked_shape(values: Any, shape: tuple[int, ...], source: str) -> Array:
    """Refuse the result of a user's function if it would broadcast in the wrong way."""
    array = np.asarray(values, dtype=float)
    if array.shape != shape:
        raise ValueError(
            f"{source} must return an array of shape {shape}, with one row per unit, but it "
            f"returned shape {array.shape}."
        )
    return array
