"""Solve estimating equations, check the solution, and find each unit's influence on it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from skrand.numerics import Array
from skrand.numerics.derivatives import partials
from skrand.numerics.linalg import inverse, inverse_root
from skrand.numerics.newton import NoSolutionError, Point, newton


@dataclass
class System:
    """Equations ``weights @ scores(theta) = 0``, where the weights sum to 1."""

    scores: Callable[[Array], Array]  # (units, parameters)
    weights: Array
    analytic: Callable[[Array, Array], Array] | None = None  # the Jacobian, given the weights
    losses: Callable[[Array], Array] | None = None  # whose gradients are the scores

    def jacobian(self, theta: Array, strict: bool = False) -> Array:
        if self.analytic is not None:
            return self.analytic(theta, self.weights)
        matrix = np.array([self.weights @ part for part in partials(self.scores, theta, strict)]).T
        return matrix if self.losses is None else (matrix + matrix.T) / 2

    def _at(self, theta: Array) -> Point:
        scores = self.scores(theta)
        loss = None if self.losses is None else self.weights @ self.losses(theta)
        spread = scores.T * self.weights @ scores
        return Point(self.weights @ scores, lambda: self.jacobian(theta), loss, spread)

    def solve(self, start: Array) -> Array:
        """Return a checked root. If Newton's method fails, SciPy finds it a better start."""
        with np.errstate(all="ignore"):
            scale = np.sqrt(self.weights @ self.scores(start) ** 2)
            if not np.isfinite(scale).all():
                raise NoSolutionError("they are not finite at the start")
            with suppress(NoSolutionError):
                return self._checked(newton(self._at, start), scale)
            return self._checked(newton(self._at, self._better_start(start, scale)), scale)

    def _better_start(self, start: Array, scale: Array) -> Array:
        weights, losses = self.weights, self.losses
        if losses is not None:
            found = optimize.minimize(lambda theta: weights @ losses(theta), start).x
        else:
            scale = np.where(scale > 0, scale, 1)
            found = optimize.root(lambda t: weights @ self.scores(t) / scale, start, method="lm").x
        return found if np.isfinite(found).all() else start

    def _checked(self, theta: Array, scale: Array) -> Array:
        scores = self.scores(theta)
        allowed = 1e-5 * np.sqrt(self.weights @ scores**2) + 1e-13 * scale
        if not (np.abs(self.weights @ scores) <= allowed).all():
            raise NoSolutionError("their mean stays away from zero")
        return theta

    def bread(self, theta: Array) -> Array:
        """Return the inverse Jacobian at a solution, which must be isolated."""
        jacobian = self.jacobian(theta, strict=True)
        solve, rank = inverse(jacobian) if np.isfinite(jacobian).all() else (jacobian, 0)
        if rank < len(theta):
            raise ValueError(
                f"The Jacobian is singular at the solution (rank {rank} of {len(theta)}), so the "
                "equations do not identify every parameter. Remove redundant parameters or "
                "collinear columns; the equations must also be smooth."
            )
        if self.losses is not None and inverse_root(jacobian).shape[1] < len(theta):
            raise ValueError("The search ended at a saddle or a maximum. Try another theta0.")
        return solve
