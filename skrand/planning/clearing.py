"""The limit that ``compare_arms`` would give, for thousands of possible experiments at once.

Each function takes the treated arm and then the control. ``side`` is 1 for the upper limit and -1
for the lower, on the scale of inference. Tests hold the results to those of ``fit``.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from skrand.design.tails import credited
from skrand.inference.intervals import quantile
from skrand.inference.rates import FEW_EVENTS, reach, worth
from skrand.inference.scales import Scale
from skrand.numerics import Array, Factor
from skrand.planning.replicates import Arm

_INVERSE_DFS = np.linspace(0, 1, 257)


def degrees(arms: Sequence[Arm], pulls: Sequence[Factor]) -> Array:
    terms = [pull**2 * arm.guide for arm, pull in zip(arms, pulls)]
    return np.square(sum(terms)) / sum(term**2 / arm.df for arm, term in zip(arms, terms))


def critical(df: Array, alpha: float) -> Array:
    """Interpolate Student's quantile, which is dear."""
    with np.errstate(divide="ignore"):
        known = np.log(quantile(1 / _INVERSE_DFS, alpha))
    return np.exp(np.interp(1 / df, _INVERSE_DFS, known))


def std_error(arms: Sequence[Arm], pulls: Sequence[Factor]) -> Array:
    return np.sqrt(sum(pull**2 * arm.variance for arm, pull in zip(arms, pulls)))


def lean(arms: Sequence[Arm], pulls: Sequence[Factor]) -> Array:
    """Return ``Tails.lean``."""
    treated, control = arms
    count = treated.draws + control.draws
    first, second = (pull / arm.draws for arm, pull in zip(arms, pulls))
    squares = first * first * treated.draws, second * second * control.draws
    pooled = np.sqrt((treated.second + control.second) / count * sum(squares))
    cubes = first * squares[0] + second * squares[1]
    skew = (treated.third + control.third) / count * cubes / pooled**3
    return credited(skew) * np.maximum(pooled, std_error(arms, pulls)) / 6


def are_rare(arms: Sequence[Arm], rows: Array) -> Array:
    treated, control = (n * np.minimum(arm.mean, 1 - arm.mean) for arm, n in zip(arms, rows))
    return np.minimum(treated, control) < FEW_EVENTS - 1e-9


def sizes(arms: Sequence[Arm], rows: Array) -> Array:
    """Return the number of independent units that each arm is worth."""
    rates, variances, draws = np.array([(x.mean, x.variance, x.draws) for x in arms]).T.swapaxes(
        0, 1
    )
    return worth(rates, variances, rows, draws).T


def mover_limit(
    rates: Sequence[Array], sizes: Iterable[Array], scale: Scale, q: float, side: int
) -> Array:
    """Return a limit of ``Mover`` for uncorrelated arms."""
    moves = (reach(rate, n, scale, q, way) for rate, n, way in zip(rates, sizes, (side, -side)))
    return scale.linked(rates[0]) - scale.linked(rates[1]) + side * np.hypot(*moves)
