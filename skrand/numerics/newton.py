"""The one Newton solver: it finds a root, or a minimum where there is a loss."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skrand.numerics import Array
from skrand.numerics.linalg import descent_inverse, inverse

# Rounding can stop progress sooner; a step this small is still far below the sampling error.
_STALLED = 1e-5


class NoSolutionError(ValueError):
    """Newton's method did not reach a root."""


class Point(NamedTuple):
    """A system of equations at one value of its parameters."""

    value: Array
    jacobian: Callable[[], Array]  # called only at the points that the search accepts
    loss: Any = None
    # Second moments of the units' equations. Without them a parameter's scale is taken as 1.
    spread: Array | None = None


def newton(
    evaluate: Callable[[Array], Point], start: Array, max_iter: int = 100, tolerance: float = 1e-9
) -> Array:
    """Solve ``evaluate(theta).value = 0`` by damped Newton steps.

    The result is returned only if its residual, mapped to the parameters' own scale, vanishes.
    A step below ``tolerance`` is the last; with an exact Jacobian the error left is its square.
    """
    with np.errstate(all="ignore"):
        theta, point = start, evaluate(start)
        for _ in range(max_iter):
            jacobian = point.jacobian()
            if not math.isfinite(point.value.dot(jacobian).dot(point.value)):
                raise NoSolutionError("the equations or their derivatives are not finite")
            solve = inverse(jacobian)[0] if point.loss is None else descent_inverse(jacobian)
            if point.spread is None:
                step = -solve.dot(point.value)
                gauge, size = solve, max(map(abs, step.tolist()))
            else:
                scale = np.sqrt(np.abs((solve @ point.spread * solve).sum(axis=1)))
                gauge = solve / (scale + 1e-4 * np.abs(theta) + 1e-300)[:, None]
                step = -solve @ point.value
                size = np.abs(gauge @ point.value).max()
            if size < tolerance:
                return theta + step
            found = _search(evaluate, theta, point, step, gauge, 2 if size < _STALLED else 50)
            if found is None:
                break
            theta, point = found
    # An exact fit has no spread, so a parameter that is zero has no scale of its own.
    if size < _STALLED or np.abs(step).max() < 1e-14 * np.abs(theta).max():
        return theta
    raise NoSolutionError("Newton's method did not converge")


def _search(
    evaluate: Callable[[Array], Point],
    theta: Array,
    point: Point,
    step: Array,
    gauge: Array,
    tries: int,
) -> tuple[Array, Point] | None:
    """Halve the step until the loss falls or, where that cannot tell, the residual does."""
    for _ in range(tries):
        moved = theta + step
        trial = evaluate(moved)
        if point.loss is None or trial.loss is None:
            change = rounding = 0.0
        else:
            change = trial.loss - point.loss
            rounding = 1e-12 * abs(point.loss)
        if change < -rounding or (
            change <= rounding
            and np.linalg.norm(gauge @ trial.value) < np.linalg.norm(gauge @ point.value)
        ):
            return moved, trial
        step = step / 2
    return None
