"""Test the covariates' balance against what the design's own randomness gives."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from skrand.design.assignments import shuffled
from skrand.design.balance import (
    arm_loadings,
    beyond_chance,
    comparing_loadings,
    difference_factors,
    tail_bound,
)
from skrand.design.design import Design, differences
from skrand.design.influence import Influence, Totals
from skrand.design.variance import cell_sums, draw_totals
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances
from skrand.numerics.linalg import inverse_root
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Moments, Span
from skrand.planning.heavy import Heaviest

_FEW_DRAWS, _REDRAWS = 2000, 1999  # with so few draws, re-draws replace the chi-squared law
_BATCHES = np.diff(np.linspace(0, _REDRAWS, 11).astype(int))
# With more draws they replace it only in its tail, and where the sum of the draws' fourth moments
# is as large as that of 50 rare events for each degree of freedom.
_TAIL, _UNEVEN = 0.05, 1 / 50


class Balance(NamedTuple):
    """The joint test, and an entry for each column."""

    p_value: float
    weak: bool  # whether there are too few draws for the test to have its full size
    differences: Array  # from the control, in standard deviations; the largest among the arms
    p_values: Array
    alarming: Array


def balance(design: Design, rows: Rows[Block], columns: Callable[[Block], Array]) -> Balance:
    """Hansen and Bowers' (2008) test, with the exact covariance of the differences."""
    moments = rows.sum(lambda block: Moments.of(columns(block), None))
    spread = np.sqrt(moments.squares / max(moments.count - 1, 1))
    scale = np.where(spread > 1e-13 * np.abs(moments.mean), spread, np.inf)
    standard = rows.map(lambda b: [[Influence(b, ((columns(b).T - moments.mean) / scale).T)]])
    totals = draw_totals(design, standard, 0, False).map(lambda sets: sets[0])
    arms = design.n_arms - 1
    n = design.draws.sum(axis=1)
    centres = totals.sum(lambda part: cell_sums(len(n), part)) / n
    loadings = comparing_loadings(design)
    factors, signs = difference_factors(design), differences(design.n_arms).T

    def centred(part: Totals) -> tuple[Array, Array]:
        stratum = (
            np.zeros(part.values.shape[1], dtype=np.intp) if part.stratum is None else part.stratum
        )
        values = part.values - centres[:, stratum]
        return values * (np.abs(values) > 1e-9), stratum

    def terms(part: Totals) -> tuple[Array, Array, Span]:
        values, stratum = centred(part)
        blocks = [
            [values * factors[stratum, a, b] @ values.T for b in range(arms)] for a in range(arms)
        ]
        largest = Span.of(np.abs(values) * loadings.max(axis=1)[stratum])
        gaps = np.outer(signs[part.arm], values @ loadings[stratum, part.arm])
        return gaps, np.block(blocks), largest

    gaps, covariance, largest = totals.sum(terms)
    width, root = gaps.shape[1], inverse_root(covariance)
    roots = [inverse_root(covariance[j::width, j::width]) for j in range(width)]
    ranks = np.array([each.shape[1] for each in (root, *roots)])

    def statistics(gaps: Array) -> Array:
        parts = [
            gaps.reshape(len(gaps), len(root)) @ root,
            *(gaps[..., j] @ x for j, x in enumerate(roots)),
        ]
        return np.array([np.square(part).sum(axis=1) for part in parts])

    def fourths(part: Totals) -> tuple[Array, Heaviest]:
        values, stratum = centred(part)
        chances, own = (design.draws / n[:, None])[stratum], loadings[stratum]
        fourth = np.zeros((1 + width, len(stratum)))
        for k, sign in enumerate(signs):
            squares = statistics(sign[:, None] * values.T[:, None]) * own[:, k] ** 2
            fourth += chances[:, k] * squares**2
        return fourth.sum(axis=1), Heaviest(fourth[0], chances, own, values.T).trimmed()

    def counted(batches: Iterator[Array]) -> Array:
        extreme = sum((statistics(x) >= observed * (1 - 1e-9)).sum(axis=1) for x in batches)
        share = (1 + extreme) / (1 + _REDRAWS)
        return np.where(extreme, share, np.minimum(share, p))

    observed = statistics(gaps[None])
    p = np.where(ranks > 0, special.chdtrc(np.maximum(ranks, 1), observed[:, 0]), 1.0)
    if n.sum() <= _FEW_DRAWS:
        parts = totals.sum(lambda part: [(*centred(part), np.full(part.values.shape[1], part.arm))])
        p = counted(_shuffles(*(np.concatenate(each, axis=-1) for each in zip(*parts))))
    elif p.min() < _TAIL:
        fourth, heaviest = totals.sum(fourths)
        if (doubtful := (p < _TAIL) & (fourth > _UNEVEN * ranks)).any():
            found = counted(heaviest.redrawn(covariance, root, fourth[0], _BATCHES))
            p = np.where(doubtful, found, p)
    alarming = beyond_chance(
        tail_bound(gaps, covariance.diagonal().reshape(gaps.shape), largest.high), width
    )
    widest = gaps[np.abs(gaps).argmax(axis=0), range(width)] * n.sum() / design.n_units
    weak = design.n_assignments() < 200 or root.shape[1] >= arms * (n.sum() - len(n))
    return Balance(float(p[0]), bool(weak), widest, p[1:], alarming)


def _shuffles(values: Array, stratum: Array, arm: Array) -> Iterator[Array]:
    """Yield batches of differences between the arms, under the design's own re-draws."""
    order = np.lexsort((*values.round(6), arm))  # the same re-draws for rows in any order
    values, stratum, arm = values[:, order], first_appearances(stratum[order])[1], arm[order]
    draws, rng = Design.of(arm, arm.max() + 1, stratum), np.random.default_rng(0)
    for count in _BATCHES:
        yield arm_loadings(draws, shuffled(arm, stratum, rng, count)) @ values.T
