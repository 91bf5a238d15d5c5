"""Numerical derivatives of users' functions.

``scipy.differentiate`` starts from one absolute step for all parameters, which overflows an
exponential mean with earnings in dollars. Here each parameter finds a step of its own.
"""

from collections.abc import Callable, Iterator

import numpy as np

from skrand.numerics import Array


def partials(
    function: Callable[[Array], Array], theta: Array, strict: bool = False
) -> Iterator[Array]:
    """Yield the derivative of ``function`` in each parameter, to about ten digits.

    The function's first axis runs over units; any other axis may mix units of measurement.
    If ``strict``, a function that jumps at ``theta`` is an error.
    """
    for j in range(len(theta)):
        with np.errstate(all="ignore"):
            derivative, error = _partial(function, theta, j)
        if strict and error > 0.05:
            raise ValueError(
                f"The equations have no derivative in parameter {j} at the solution, so the "
                "sandwich does not apply. Smooth them; quantiles and other steps are not supported."
            )
        yield derivative


def _partial(function: Callable[[Array], Array], theta: Array, j: int) -> tuple[Array, float]:
    def difference(step: float) -> tuple[Array, Array]:
        up, down = theta.copy(), theta.copy()
        up[j] += step
        down[j] -= step
        above = function(up)
        return (above - function(down)) / (up[j] - down[j]), above

    step = 1e-3 * max(abs(theta[j]), 1e-2)
    best, least, shrinking = None, np.inf, False
    for _ in range(16):
        coarse, _ = difference(step)
        fine, level = difference(step / 2)
        estimate = fine + (fine - coarse) / 3  # Richardson's extrapolation
        size = np.abs(fine).sum(axis=0)
        change = size * step / (np.abs(level).sum(axis=0) + size * step + 1e-300)
        signal = np.max(change)
        # A column that barely moves beside the others holds only rounding error.
        moves = ~(change <= 1e-6 * signal)
        error = np.max(np.abs(fine - coarse).sum(axis=0) / size, where=moves, initial=0)
        error = error if np.isfinite(estimate).all() else np.nan
        if best is None or error <= least:
            best, least = estimate, error if np.isfinite(error) else np.inf
        if signal < 1e-5 and not shrinking and np.isfinite(error) and step < 1e9:
            step *= 30  # the change is lost in rounding
            least = np.inf
        elif error < 1e-5 or (shrinking and signal < 1e-8):
            break
        else:
            step /= 10
            shrinking = True
    assert best is not None
    return best, least
