"""Total influence by cluster when a cluster's units lie in many blocks.

The leverage correction w' (I - QQ')^(-k/2) e needs only w'e, Q'w, Q'e and Q'Q, and those add.
"""

from typing import NamedTuple

import numpy as np

from skrand.design.influence import SATURATED, Fitting, Influence, Totals, side_by_side
from skrand.numerics import Array
from skrand.numerics.rows import LocalRows, Rows
from skrand.numerics.sums import Keyed, add, outer_products, symmetric

_CHUNK_VALUES = 2_000_000


class _Sums(NamedTuple):
    """One estimator's sums by cluster. Blocks add."""

    values: Keyed
    loadings: Keyed | None = None  # Q'w for each estimate, then w'w for the one that sets the df
    residuals: Keyed | None = None
    grams: Keyed | None = None


def _sums(part: Influence, own: int) -> _Sums:
    cluster, hat = part.block.cluster, part.hat
    assert cluster is not None
    values = Keyed.of(cluster, part.values(part.residuals))
    if hat is None:
        return _Sums(values)
    slope = np.maximum(hat.slope, 1e-100)
    root = np.sqrt(hat.score / slope)
    basis, loadings = hat.basis * (root * slope), part.loadings / root
    products = [
        (x[:, None] * basis).reshape(-1, len(cluster))
        for x in (loadings, np.atleast_2d(part.residuals * root))
    ]
    products[0] = np.vstack([products[0], loadings[own] ** 2])
    return _Sums(values, *(Keyed.of(cluster, x) for x in (*products, outer_products(basis))))


def scattered_totals(
    influence: Rows[list[list[Influence]]], power: int, by_arm: bool
) -> Rows[list[Totals]]:
    """Return each arm's clusters. The moments are those of the arm's own mean, if ``by_arm``."""

    def of_block(sets: list[list[Influence]]) -> tuple[Keyed, tuple[tuple[_Sums, ...], ...]]:
        block = sets[0][0].block
        assert block.cluster is not None
        ones, own = np.ones(block.size), block.arm * by_arm
        rows = [block.weighted(ones), *([] if block.stratum is None else [ones, block.stratum])]
        sums = tuple(tuple(_sums(part, own) for part in parts) for parts in sets)
        return Keyed.of(block.cluster, np.array(rows)), sums

    def of_arm(arm: int, sizes: Keyed, sets: tuple[tuple[_Sums, ...], ...]) -> list[Totals]:
        weights, *rest = sizes.merged()[1]
        stratum = np.round(rest[1] / rest[0]).astype(np.intp) if rest else None
        corrected = ([_corrected(part, power, arm * by_arm) for part in parts] for parts in sets)
        return [
            side_by_side([Totals(arm, stratum, values, weights, fit) for values, fit in parts])
            for parts in corrected
        ]

    found = influence.sums(of_block)
    return LocalRows([(arm, of_arm(arm, *found.pop(arm))) for arm in list(found)])


def _corrected(sums: _Sums, power: int, own: int) -> tuple[Array, Fitting]:
    values, fit = sums.values.merged()[1], Fitting()
    if sums.loadings is None or sums.residuals is None or sums.grams is None:
        return values, fit
    loadings, residuals, grams = (
        x.merged()[1] for x in (sums.loadings, sums.residuals, sums.grams)
    )
    step = max(_CHUNK_VALUES // len(grams), 1)
    for part in (slice(start, start + step) for start in range(0, values.shape[1], step)):
        hats, vectors = np.linalg.eigh(symmetric(grams[:, part]))
        w, e = (
            x.T.reshape(len(hats), -1, hats.shape[1]) @ vectors
            for x in (loadings[:-1, part], residuals[:, part])
        )
        saturated = hats > SATURATED
        safe = np.where(hats > 1e-100, hats, np.inf)
        gain = np.expm1(-power / 2 * np.log1p(-np.where(saturated, 0, hats))) - saturated * bool(
            power
        )
        values[:, part] += np.einsum("gmq,gkq->mkg", e * (gain / safe)[:, None], w).reshape(
            len(values), -1
        )
        projected = np.einsum("gqr,gr->gq", vectors, w[:, own] * (1 + gain))
        squares = loadings[-1, part] + (w[:, own] ** 2 * gain * (2 + gain) / safe).sum(axis=1)
        overlaps = (projected**2).sum(axis=1)
        count = int(saturated.any(axis=1).sum()) * bool(power)
        moments = (squares - overlaps).sum(), squares.dot(squares - 2 * overlaps)
        fit = add(fit, Fitting(hats.sum(), count, *moments, projected.T @ projected))
    return values, fit
