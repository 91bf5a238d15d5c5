"""The limit that ``compare_arms`` would give, for thousands of possible experiments at once.

Each function takes the treated arm and then the control. ``side`` is 1 for the upper limit and -1
for the lower, on the scale of inference. Tests hold the results to those of ``fit``.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from skrand.inference.intervals import quantile
from skrand.inference.rates import FEW_EVENTS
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
    size = np.clip(2 * np.abs(skew) - 0.2, 0, np.minimum(np.abs(skew), 0.6))
    return np.copysign(size, skew) * np.maximum(pooled, std_error(arms, pulls)) / 6


def are_rare(arms: Sequence[Arm], rows: Array) -> Array:
    treated, control = (n * np.minimum(arm.mean, 1 - arm.mean) for arm, n in zip(arms, rows))
    return np.minimum(treated, control) < FEW_EVENTS - 1e-9


def worth(arms: Sequence[Arm], rows: Array) -> list[Array]:
    """Return ``rates.worth``."""
    sizes = []
    for arm, n in zip(arms, rows):
        spread, most = arm.mean * (1 - arm.mean), n * (1 + n * (0.5 - abs(arm.mean - 0.5)) / 4)
        sizes.append(np.where(spread > 1e-12, np.minimum(spread / arm.variance, most), np.nan))
    if any(n > arm.draws for arm, n in zip(arms, rows)):
        events = [n * (0.5 - abs(arm.mean - 0.5)) for arm, n in zip(arms, rows)]
        effects = sum(np.nan_to_num(k * n / own) for k, n, own in zip(events, rows, sizes))
        pooled = np.maximum(effects, 1e-300) / np.maximum(sum(events), 1e-300)
        each = zip(arms, sizes, rows)
        sizes = [np.minimum(own, np.maximum(n / pooled, arm.draws)) for arm, own, n in each]
    return [
        np.where(np.isnan(own), np.fmin(np.fmax(n * other / m, arm.draws), n), own)
        for arm, own, n, other, m in zip(arms, sizes, rows, sizes[::-1], rows[::-1])
    ]


def mover_limit(
    rates: Sequence[Array], sizes: Sequence[Array], scale: Scale, q: float, side: int
) -> Array:
    """Return a limit of ``Mover`` for uncorrelated arms."""
    moves = []
    for rate, n, way in zip(rates, sizes, (side, -side)):
        end = special.betaincinv(rate * n + 0.5, (1 - rate) * n + 0.5, special.ndtr(way * q))
        moves.append(np.maximum(way * (scale.linked(end) - scale.linked(rate)), 0))
    return scale.linked(rates[0]) - scale.linked(rates[1]) + side * np.hypot(*moves)
