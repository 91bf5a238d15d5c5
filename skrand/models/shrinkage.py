"""GLMs whose slopes shrink by as much as the data call for.

Standardised slopes get a normal prior, in which the arms' slopes are correlated: one ridge on what
they share, and another on each arm's departure from it. Marginal likelihood chooses both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skrand.design.clusters import by_cluster
from skrand.models.equations import IndexEquations
from skrand.models.families import Binomial, Family, NegativeBinomial, Poisson
from skrand.models.likelihood import Products
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root
from skrand.numerics.newton import Point, newton
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import cross_product

_DEPARTURES = 0.0, 0.01, 0.05, 0.2, 0.5, 1.0  # shares of a slope's prior variance
_SIGNALS = np.geomspace(1e-3, 1e7, 81)  # a slope's prior variance, over that of its estimate
_LARGEST_LOGIT = 4.0  # prior variance; under separation the likelihood would take any


class Layout(NamedTuple):
    """The columns: ``copies`` sets of ``width`` slopes, then indicators, which are not shrunk."""

    width: int
    copies: int = 1
    clustered: bool = False

    @property
    def slopes(self) -> slice:
        return slice(1, 1 + self.width * self.copies)


@dataclass
class Prior:
    """The directions in which the coefficients may move, and the ridge on them."""

    basis: Array
    penalty: Array


class _Working(NamedTuple):
    """The weighted linear problem that approximates the likelihood at some coefficients."""

    loss: float
    score: Array
    information: Array
    squares: float  # Pearson's
    excess: Array  # the two moments that give a negative binomial's dispersion


def _working(fit: IndexEquations, block: Block) -> _Working:
    family = fit.family
    columns = block.centred(fit.origin)
    y = block.y
    eta = fit.coef.dot(columns)
    mean, slope = family.curve(eta)
    score, residuals = family.score(mean), y - mean
    if isinstance(family, NegativeBinomial):
        loss = (y + 1 / family.dispersion) * np.log1p(family.dispersion * mean) - y * eta
    else:
        loss = residuals**2 / 2 if type(family) is Family else family.cumulant(eta, mean) - y * eta
    pulls = block.weighted(score * residuals)
    return _Working(
        block.weighted(loss).sum(),
        columns.dot(pulls),
        cross_product(columns, block.weighted(slope * score)),
        pulls.dot(residuals / np.maximum(slope, 1e-12)),
        block.weighted(np.array([residuals**2 - y, mean**2])).sum(axis=1),
    )


def fit_shrunk(rows: Rows[Block], family: Family, origin: Array, layout: Layout) -> IndexEquations:
    """Choose the prior at the present fit, refit under it, and repeat."""
    rows = rows.kept()
    sums = rows.sum(partial(Products.of, origin))
    family.check(float(sums.span.low), float(sums.span.high))
    n = sums.gram[0, 0]
    current = Poisson() if isinstance(family, NegativeBinomial) else family
    mean = np.clip(
        sums.level[0] + sums.products[0] / n, family.bounds[0] + 1e-12, family.bounds[1] - 1e-12
    )
    fit = IndexEquations(current, origin, np.eye(len(origin) + 1)[0] * current.link(mean))
    free = np.delete(np.eye(len(origin) + 1), layout.slopes, axis=1)
    scales = _inverse_sds(sums.gram, free, layout, origin)
    level = fit.coef
    found = rows.sum(partial(_working, fit))
    worth = 1.0
    if sums.span.low == sums.span.high:
        fit.basis = free
        fit.set_information(found.information)
        return fit
    for step in range(3):
        prior = _likeliest(found, fit.coef - level, free, scales, layout, n, worth, family)
        fit, found = _maximised(rows, fit, prior, level, found)
        if step == 2:
            break
        before = worth
        worth = _worth(rows, fit) if layout.clustered else 1.0
        if isinstance(family, NegativeBinomial) and found.excess[0] > 1e-3 * found.excess[1]:
            fit.family = NegativeBinomial(found.excess[0] / found.excess[1])
            found = rows.sum(partial(_working, fit))
        if type(family) is Family and worth == before:
            break
    fit.root = prior.basis @ inverse_root(
        prior.basis.T @ (found.information + prior.penalty) @ prior.basis
    )
    return fit


def _inverse_sds(gram: Array, free: Array, layout: Layout, origin: Array) -> Array:
    """Return 1 over each column's standard deviation within the arms; 0 if it is constant."""
    root = free @ inverse_root(free.T @ gram @ free)
    squares, within = (
        values[layout.slopes].reshape(layout.copies, -1).sum(axis=0) / gram[0, 0]
        for values in (gram.diagonal(), gram.diagonal() - np.square(gram @ root).sum(axis=1))
    )
    varies = within > 1e-12 * squares + (1e-15 * origin[: layout.width]) ** 2
    return np.where(varies, within, np.inf) ** -0.5


def _priors(scales: Array, layout: Layout, size: int) -> Iterator[tuple[Array, Array]]:
    """Yield a root of each prior covariance of the coefficients, and its left inverse."""
    varies = np.flatnonzero(scales)
    columns = np.eye(len(scales))[:, varies]
    for departure in _DEPARTURES if layout.copies > 1 else (0.0,):
        values, vectors = np.linalg.eigh(1 - departure + departure * np.eye(layout.copies))
        vectors = vectors[:, values > 1e-9]
        values = np.sqrt(values[values > 1e-9])
        root, inverse = np.zeros((2, size, len(values) * len(varies)))
        root[layout.slopes] = np.kron(vectors * values, columns * scales[varies])
        inverse[layout.slopes] = np.kron(vectors / values, columns / scales[varies])
        yield root, inverse.T


def _likeliest(
    found: _Working,
    coef: Array,
    free: Array,
    scales: Array,
    layout: Layout,
    n: float,
    worth: float,
    family: Family,
) -> Prior:
    """Maximise the restricted marginal likelihood, with each row counted for its ``worth``."""
    information = found.information
    products = found.score + information @ coef
    fixed = free @ inverse_root(free.T @ information @ free)
    explained = information @ fixed
    total = found.squares + coef @ (found.score + products) - np.square(products @ fixed).sum()
    information = information - explained @ explained.T
    products = products - explained @ (products @ fixed)
    freedom = max(n * worth - free.shape[1], 1)
    best = (np.inf, free[:, :0], free.T[:0])
    for root, inverse in _priors(scales, layout, len(coef)) if scales.any() else ():
        values, vectors = np.linalg.eigh(root.T @ information @ root)
        values = np.maximum(values, 0)
        squares = np.square(products @ root @ vectors)
        variances = _SIGNALS / values.mean()
        variances = (
            np.minimum(variances, _LARGEST_LOGIT) if isinstance(family, Binomial) else variances
        )
        gains = variances[:, None] * values
        left = np.maximum(
            total - variances * (squares / (1 + gains)).sum(axis=1), 1e-12 * abs(total) + 1e-300
        )
        costs = freedom * np.log(left) + np.log1p(gains).sum(axis=1)
        if costs.min() < best[0] - 1e-9:
            sd = variances[costs.argmin()] ** 0.5
            best = costs.min(), root * sd, inverse / sd
    # A trace of ridge on the differences between the arms' levels keeps one without events finite.
    trace = 0.0 if type(family) is Family else 1e-8 * found.information[0, 0]
    levels = free[:, 1:] @ (np.eye(free.shape[1] - 1) - 1 / free.shape[1]) @ free[:, 1:].T
    return Prior(np.hstack([free, best[1]]), best[2].T @ best[2] + trace * levels)


def _maximised(
    rows: Rows[Block], fit: IndexEquations, prior: Prior, level: Array, found: _Working
) -> tuple[IndexEquations, _Working]:
    basis, penalty, last = prior.basis, prior.penalty, [found]
    basis = basis @ inverse_root(basis.T @ (found.information + penalty) @ basis)

    def at(phi: Array) -> IndexEquations:
        return IndexEquations(fit.family, fit.origin, level + basis @ phi, prior.basis, penalty)

    def evaluate(phi: Array) -> Point:
        sums = last[0] = rows.sum(partial(_working, at(phi)))
        pull, hessian = penalty @ basis @ phi, basis.T @ (sums.information + penalty) @ basis
        return Point(
            (pull - sums.score) @ basis, lambda: hessian, sums.loss + pull @ basis @ phi / 2
        )

    if type(fit.family) is Family:
        phi = (found.score + found.information @ (fit.coef - level)) @ basis
        evaluate(phi)
    else:
        start = (fit.coef - level) @ found.information @ basis
        phi = newton(evaluate, start, max_iter=200, tolerance=1e-7 * max(found.squares, 1) ** 0.5)
    return at(phi), last[0]


def _worth(rows: Rows[Block], fit: IndexEquations) -> float:
    """Return how many independent rows each row is worth: 1 over the clusters' design effect."""

    def residuals(block: Block) -> Array:
        mean = fit.predict(block)
        pulls = block.weighted(fit.family.score(mean) * (block.y - mean))
        return np.array([pulls, pulls * pulls])

    totals, squares = by_cluster(rows, residuals)
    return min(float(squares.sum() / totals.dot(totals)), 1.0) if totals.any() else 1.0
