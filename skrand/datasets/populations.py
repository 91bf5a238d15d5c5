"""The simulated populations of Qu, Du and Li, with both potential outcomes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skrand.numerics import Array


def _population(
    outcomes: Callable[..., list[Array]], n_units: int, treated: float, random_state: Any
) -> tuple[Array, Array, Array]:
    n_treated = round(treated * n_units)
    if not 0 < n_treated < n_units:
        raise ValueError(f"treated={treated!r} of {n_units} units leaves an arm empty.")
    rng = np.random.default_rng(random_state)
    X = rng.normal(size=(n_units, 2))
    noise = 3 * rng.normal(size=(2, n_units))
    counts = np.maximum(np.round(np.column_stack(outcomes(*X.T, noise))), 0)
    return X, counts, rng.permutation(np.arange(n_units) < n_treated).astype(int)


def make_heterogeneous(
    n_units: int = 1000, *, treated: float = 0.5, random_state: Any = None
) -> tuple[Array, Array, Array]:
    """Draw the paper's population of heavy-tailed counts whose effects vary.

    The outcome is 6 + exp(1 + x1 + x2) under control and 11 + exp(3 - x1**2 - x2) under treatment,
    plus normal noise of standard deviation 3, rounded to a nonnegative integer.

    Parameters
    ----------
    n_units : int, default=1000
        The size of the population.
    treated : float, default=0.5
        The share of units that z treats.
    random_state : int or Generator, default=None
        8994 gives a population that was selected for resembling the paper's unpublished one.

    Returns
    -------
    X : ndarray of shape (n_units, 2)
        Standard normal covariates.
    outcomes : ndarray of shape (n_units, 2)
        Each unit's outcome under control and under treatment.
    z : ndarray of shape (n_units,)
        One complete randomization.

    Examples
    --------
    >>> from skrand.datasets import make_heterogeneous
    >>> X, outcomes, z = make_heterogeneous(100, random_state=0)
    >>> y = outcomes[range(100), z]
    >>> y.shape, int(z.sum())
    ((100,), 50)
    """

    def outcomes(x1: Array, x2: Array, noise: Array) -> list[Array]:
        return [6 + np.exp(1 + x1 + x2) + noise[0], 11 + np.exp(3 - x1**2 - x2) + noise[1]]

    return _population(outcomes, n_units, treated, random_state)


def make_no_effect(
    n_units: int = 1000, *, treated: float = 0.5, random_state: Any = None
) -> tuple[Array, Array, Array]:
    """Draw the paper's population of heavy-tailed counts that the treatment does not change.

    The outcome is 10 + exp(1 + x1 - x2 / 2) plus normal noise of standard deviation 3, rounded to
    a nonnegative integer.

    Parameters
    ----------
    n_units : int, default=1000
        The size of the population.
    treated : float, default=0.5
        The share of units that z treats.
    random_state : int or Generator, default=None
        18 gives a population that was selected for resembling the paper's unpublished one.

    Returns
    -------
    X, outcomes, z : ndarray
        As in ``make_heterogeneous``; the two columns of outcomes are equal.

    Examples
    --------
    >>> from skrand.datasets import make_no_effect
    >>> X, outcomes, z = make_no_effect(100, random_state=0)
    >>> bool((outcomes[:, 0] == outcomes[:, 1]).all())
    True
    """

    def outcomes(x1: Array, x2: Array, noise: Array) -> list[Array]:
        return 2 * [10 + np.exp(1 + x1 - x2 / 2) + noise[0]]

    return _population(outcomes, n_units, treated, random_state)
