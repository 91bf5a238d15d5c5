"""Least squares for a nonlinear mean, over blocks of rows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrand.models.equations import (
    Equations,
    FunctionEquations,
    IndexEquations,
    Local,
)
from skrand.models.families import Family, Poisson
from skrand.models.likelihood import Products, fit_glm
from skrand.numerics import Array, Factor
from skrand.numerics.newton import NoSolutionError, Point, newton
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import cross_product

Terms = tuple[float, Array, Array]  # a loss, its gradient and its Hessian


@dataclass
class CurveEquations(Equations):
    """The mean k + f(a + b'(x - origin)), with theta = (k, a, b), pulled toward a GLM fit."""

    glm: IndexEquations
    shift: float  # the GLM was fitted to y - shift
    theta: Array
    pull: Array  # the ridge on theta's distance from the GLM's coefficients
    basis: Array | None = None

    def __post_init__(self) -> None:
        self.penalty, self._through_glm = self.pull, None
        if self.pull.any():
            # Each outcome also moves the GLM's coefficients, and they pull theta along.
            self._through_glm = self.pull[:, 1:] @ self.glm.root @ self.glm.root.T
        self.gram = self.glm.gram
        self.origin = self.glm.origin
        self.stabilized = self.glm.stabilized

    def _curve(self, theta: Array, block: Block) -> tuple[Array, Array, Factor]:
        columns = block.centred(self.glm.origin)
        return columns, *self.glm.family.curve(theta[1:] @ columns)

    def predict(self, block: Block) -> Array:
        return self.theta[0] + self._curve(self.theta, block)[1]

    def linearize(self, block: Block) -> Local:
        columns, curve, slope = self._curve(self.theta, block)
        gradient = np.empty((len(columns) + 1, len(curve)))
        gradient[0] = 1
        np.multiply(columns, slope, out=gradient[1:])
        indirect = None if self._through_glm is None else (self._through_glm, columns)
        return Local(self.theta[0] + curve, gradient, indirect=indirect)

    def terms(self, theta: Array, block: Block) -> Terms:
        """Return half the sum of squares, with its gradient and Hessian."""
        columns, curve, slope = self._curve(theta, block)
        residuals = block.y - theta[0] - curve
        weighted = block.weighted(residuals)
        slopes = block.weighted(slope)
        hessian = np.empty((len(columns) + 1,) * 2)
        hessian[0] = hessian[:, 0] = np.append(block.total_weight, columns.dot(slopes))
        bend = self.glm.family.bend(curve)
        hessian[1:, 1:] = cross_product(columns, slopes * (slope - residuals * bend))
        gradient = -np.append(weighted.sum(), columns.dot(weighted * slope))
        return weighted @ residuals / 2, gradient, hessian

    def observed(self, block: Block) -> Array:
        return self.terms(self.theta, block)[2]

    def jacobian(self, rows: Rows[Block]) -> tuple[Array, Callable[[Block], Array] | None]:
        total = rows.sum(self.observed) + self.pull
        if (response := self._through_glm) is None:
            return total, None

        def nuisance(block: Block) -> Array:
            local = self.glm.linearize(block)
            return response @ local.columns * block.weighted(block.y - self.shift - local.mean)

        return total, nuisance


def fit_curve(
    rows: Rows[Block],
    family: Family,
    origin: Array,
    fit_intercept: bool,
    shrinkage: float,
    theta0: Array | None,
    sums: Products | None,
) -> CurveEquations:
    """Fit an exponential or logistic mean, starting from the GLM with the same curve."""
    rows = rows.kept()
    sums = sums or rows.sum(partial(Products.of, origin))
    span, shift, shifted = sums.span, 0.0, rows
    if isinstance(family, Poisson) and span.low < 0:
        shift = float(span.low) if fit_intercept else 0.0
        shifted = rows.map(lambda block: block.replace(y=np.maximum(block.y - shift, 0)))
    glm = fit_glm(shifted, family, origin, sums if shifted is rows else None)
    assert glm.basis is not None
    target = np.append(shift, glm.coef)
    basis: Array = np.zeros(np.add(glm.basis.shape, 1))
    basis[1:, 1:], basis[0, 0] = glm.basis, 1
    pull = np.zeros((len(target),) * 2)
    if glm.gram is None or glm.basis.shape[1] == 1 or span.low == span.high:
        # With nothing to explain, the GLM's mean is the least-squares fit.
        return CurveEquations(glm, shift, target, pull, basis[:, 1:])

    squares = rows.sum(lambda b: _squares(b, shift + glm.predict(b)))
    n = glm.gram[0, 0]
    if isinstance(family, Poisson):
        basis[0, 0] = span.high - span.low  # so that k moves on the outcome's own scale
    basis = basis if fit_intercept else basis[:, 1:]
    if shrinkage:
        # The whitened slopes bear the whole weight. The level bears a 25th of it, enough to stop
        # k and a from running off in opposite directions.
        centre = np.outer(glm.gram[0], glm.gram[0]) / n**2
        variance = squares / max(n - glm.basis.shape[1], 1)
        pull[1:, 1:] = shrinkage * variance * (glm.gram / n - centre + centre / 25)
    start = target
    if theta0 is not None:
        given = np.append(theta0[0] + theta0[1:] @ origin, theta0[1:])
        start = np.append(0.0, glm.basis @ (glm.basis.T @ glm.gram @ given) / n)
    fit = CurveEquations(glm, shift, start, pull, basis)

    def solve(terms: Callable[[Array], Terms], theta: Array) -> Array:
        def evaluate(phi: Array) -> Point:
            loss, gradient, hessian = terms(moved := theta + basis @ phi)
            force = pull @ (moved - target)
            loss += force @ (moved - target) / 2
            return Point(
                (gradient + force) @ basis, lambda: basis.T @ (hessian + pull) @ basis, loss
            )

        return newton(evaluate, np.zeros(basis.shape[1]), max_iter=1000, tolerance=1e-7)

    def over(rows: Rows[Block], theta: Array) -> Terms:
        return rows.sum(partial(fit.terms, theta))

    if (few := rows.thinned()) is not None and shrinkage:
        with suppress(NoSolutionError):
            start = start + basis @ solve(partial(over, few), start)
            share = few.sum(lambda block: block.total_weight) / n
            for _ in range(6):
                step = solve(
                    _standing_in(partial(over, few), share, over(rows, start), start), start
                )
                start = start + basis @ step
                if np.abs(step).max() < 1e-4:
                    return replace(fit, theta=start)
    return replace(fit, theta=start + basis @ solve(partial(over, rows), start))


def _standing_in(
    few: Callable[[Array], Terms], share: float, whole: Terms, at: Array
) -> Callable[[Array], Terms]:
    """Return a few rows' loss, corrected to have all rows' gradient and Hessian at one point.

    It follows the curved valley between k and a, along which Newton's steps need many passes.
    """
    _, slope, bend = few(at)
    slope, bend = whole[1] - slope / share, whole[2] - bend / share

    def terms(theta: Array) -> Terms:
        (loss, gradient, hessian), move = few(theta), theta - at
        loss = loss / share + (slope + bend @ move / 2) @ move
        return loss, gradient / share + slope + bend @ move, hessian / share + bend

    return terms


def _squares(block: Block, mean: Array) -> float:
    residuals = block.y - mean
    return block.weighted(residuals) @ residuals


@dataclass
class WithIntercept:
    """A user's function of (theta, X), with an additive intercept first in theta."""

    function: Callable[[Array, Array], Array]

    def mean(self, theta: Array, X: Array) -> Array:
        return theta[0] + np.asarray(self.function(theta[1:], X))

    def gradient(self, theta: Array, X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), self.function(theta[1:], X)])


def fit_function(rows: Rows[Block], start: FunctionEquations) -> FunctionEquations:
    """Fit a user's mean function by Gauss-Newton steps."""

    def evaluate(theta: Array) -> Point:
        def terms(block: Block) -> tuple[float, Array, Array, float]:
            mean, columns, *_ = start.at(theta, block.X)
            return (
                _squares(block, mean),
                columns @ block.weighted(mean - block.y),
                cross_product(columns, block.weighted(1.0)),
                _squares(block, 0 * mean),
            )

        squares, gradient, information, size = rows.sum(terms)
        spread = information * (squares + 1e-8 * size)
        return Point(gradient, lambda: information, squares / 2, spread)

    return replace(start, theta=newton(evaluate, start.theta, max_iter=1000))
