"""The variance that a design gives to any estimate, from each unit's influence on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skrand.design.clusters import cluster_totals
from skrand.design.covariance import Covariance
from skrand.design.design import Design
from skrand.design.influence import Fitting, Influence, Totals, corrected_residuals, unit_totals
from skrand.design.scattered import scattered_totals
from skrand.design.tails import Powers, Tails
from skrand.numerics import Array
from skrand.numerics.rows import LocalRows, Rows

# The power of 1 - leverage that divides a squared residual.
LEVERAGE_POWER = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}


def _block_totals(design: Design, power: int, by_arm: bool, parts: list[Influence]) -> Totals:
    own = parts[0].block.arm * by_arm
    each = [
        cluster_totals(x, power, own) if design.clustered else unit_totals(x, power) for x in parts
    ]
    if len(each) == 1:
        return each[0]
    return each[0]._replace(values=np.concatenate([part.values for part in each]))


def draw_totals(
    design: Design, influence: Rows[list[Influence]], power: int, means: Array | None = None
) -> Rows[Totals]:
    """Total the influence by draw, with the estimates of all the list's entries side by side."""
    if design.clustered and not influence.in_memory:
        return scattered_totals(influence, power, means is not None)
    rows = influence.map(partial(_block_totals, design, power, means is not None))
    if design.clustered and design.stratified:  # few values, dear to compute, and needed twice
        found = rows.sum(lambda part: [(part.arm, part)])
        return LocalRows(found)
    return rows


def covariance(
    design: Design,
    influence: Rows[list[Influence]],
    method: str,
    population: str = "finite",
    means: Array | None = None,
    n_plain: int = 0,
) -> Covariance:
    """Estimate the covariance of d estimates over repeated assignments.

    ``method`` is one of hc0 to hc3, "neyman", "published", or "welch": Neyman's variance with
    degrees of freedom. ``means`` tells, by outcome and arm, which estimates are arm means. The last
    ``n_plain`` are unadjusted means, which ride along in the same passes to get Neyman's variance.
    """
    power = LEVERAGE_POWER.get(method, 0)
    corrected = method in LEVERAGE_POWER
    arms = range(design.n_arms)
    own = slice(-n_plain or None)
    cells = None
    if design.complete and corrected and means is not None and not n_plain:
        scatter = influence.sums(partial(_unit_scatter, design, power, means))
    else:
        totals = draw_totals(design, influence, power, means)
        centres = None
        if power and design.stratified:
            totals = totals.map(partial(_without_intercept, design, power, own))
        elif n_plain and corrected and not design.stratified:
            totals = totals.map(partial(_with_intercept, design, n_plain))
        if design.stratified or not corrected:
            sums = totals.sums(partial(cell_sums, len(design.counts)))
            cells = np.array([sums[arm] for arm in arms])  # (arms, d, strata)
        if cells is not None and means is not None and design.small.any():
            centres = np.sum([cells[k, means[:, k]] / design.loadings[:, k] for k in arms], axis=0)
            centres = centres / design.assigned.sum(axis=1)
        scatter = totals.sums(partial(_scatter, design, cells, centres, means))
    scatters, fits, powers = zip(*(scatter[arm] for arm in arms))
    parts = np.array(scatters)
    leverage = np.array([fit.leverage for fit in fits])

    # Each parameter beyond an arm's mean costs a degree of freedom.
    spent = leverage - 1 if corrected else np.zeros(design.n_arms)
    dfs = _arm_dfs(design) * (1 - spent / (design.sizes - 1))
    expected = None
    if design.clustered and corrected:
        exact = np.array([_cluster_df(fit) for fit in fits])
        dfs = np.minimum(dfs, exact) if design.stratified else exact
        if means is not None and not design.stratified:
            expected = np.zeros_like(parts)
            expected[arms, means, means] = [fit.expected for fit in fits]
    if cells is not None and design.partial:
        parts += _absent_draws(design, cells)
    if cells is not None and design.small.any():
        parts = np.concatenate([parts, [between_small_strata(design, cells.sum(axis=0))]])
        kept = 1 - spent.sum() / (design.n_units - design.n_arms)
        dfs = np.append(dfs, (design.small.sum() - 1) * kept)

    if method == "hc1":
        parts[:, own, own] *= _hc1_factor(design, leverage.sum())
    elif method == "published":
        parts *= (design.sizes[::-1] / design.sizes)[:, None, None]
    dfs = np.maximum(dfs, 1.0) if corrected or method == "welch" else np.full(len(dfs), np.inf)
    tails = None if means is None else Tails.of(means, powers, design.draws, design.loadings)
    result = Covariance(parts, dfs, expected, tuple(fit.n_saturated for fit in fits), tails)
    if cells is not None and population == "super" and design.stratified:
        # The strata's sizes are random too. Small strata already carry their differences.
        large = cells.sum(axis=0)[:, ~design.small]
        result = result.plus(large / design.assigned[~design.small].sum(axis=1) @ large.T)
    return result.set_aside(n_plain) if n_plain else result


def _without_intercept(design: Design, power: int, own: slice, totals: Totals) -> Totals:
    """Undo the correction for an arm's mean, since the cells' means get their own."""
    values = totals.values.copy()
    values[own] *= ((1 - design.loadings[:, totals.arm]) ** (power / 2))[totals.stratum]
    return totals._replace(values=values)


def _with_intercept(design: Design, count: int, totals: Totals) -> Totals:
    """Correct the last estimates, which have no model, for their arm's mean."""
    values = totals.values.copy()
    values[-count:] /= np.sqrt(1 - totals.sizes / design.totals[totals.arm])
    return totals._replace(values=values)


def cell_sums(n_strata: int, totals: Totals) -> Array:
    if totals.stratum is None:
        return totals.values.sum(axis=1, keepdims=True)
    return np.array([np.bincount(totals.stratum, row, n_strata) for row in totals.values])


def _scatter(
    design: Design, cells: Array | None, centres: Array | None, means: Array | None, totals: Totals
) -> tuple[Array, Fitting, Powers | None]:
    """Return Neyman's variance within the cells; without strata, CR2 for clusters."""
    arm, stratum, deviations = totals.arm, totals.stratum, totals.values
    if cells is None:
        scatter = deviations.dot(deviations.T)
    elif stratum is None:
        share = totals.sizes / design.totals[arm]
        deviations = deviations - share * cells[arm]
        scatter = (deviations / (1 - share)).dot(deviations.T)
    else:
        n = design.assigned[:, arm]
        deviations = deviations - (cells[arm] / n).take(stratum, axis=1)
        factor = np.where(design.small, 0, n / np.maximum(n - 1, 1))
        scatter = (deviations * factor[stratum]).dot(deviations.T)
    if means is None:
        return scatter, totals.fit, None
    own = means[:, arm]
    loading = design.loadings[0 if stratum is None else stratum, arm]
    residuals = deviations[own] / loading
    if centres is not None and stratum is not None:
        around = totals.values[own] / loading - centres.take(stratum, axis=1)
        residuals = np.where(design.small[stratum], around, residuals)
    return scatter, totals.fit, Powers.of(residuals)


def _unit_scatter(
    design: Design, power: int, means: Array, parts: list[Influence]
) -> tuple[Array, Fitting, Powers | None]:
    """The same for a large A/B test's common case, without the rows that would hold only zeros."""
    part, arm = parts[0], parts[0].block.arm
    if len(parts) > 1 or not part.alone:
        return _scatter(design, None, None, means, _block_totals(design, power, True, parts))
    loading = design.loadings[0, arm]
    scatter = np.zeros((means.size,) * 2)
    factor, fit = corrected_residuals(replace(part, residuals=part.loadings[arm] / loading), power)
    if fit.n_saturated:
        return _scatter(design, None, None, means, _block_totals(design, power, True, parts))
    powers = Powers.of(np.atleast_2d(part.residuals * factor))
    scatter[arm :: design.n_arms, arm :: design.n_arms] = powers.second * loading**2
    return scatter, fit, powers


def _absent_draws(design: Design, cells: Array) -> Array:
    """Return the scatter of draws without rows, whose totals are zero."""
    n = design.assigned
    factor = (n - design.draws) / (n * np.maximum(n - 1, 1)) * ~design.small[:, None]
    return cells * factor.T[:, None] @ cells.transpose(0, 2, 1)


def between_small_strata(design: Design, strata: Array) -> Array:
    """Return the covariance that small strata add, from every stratum's (..., d, strata) totals."""
    totals, shares = strata[..., design.small], design.shares[design.small]
    if len(shares) == 1:
        # With no other small stratum to compare it to, compare it to the whole experiment.
        return totals @ totals.swapaxes(-1, -2) / (1 - shares[0]) ** 2
    shares = shares / shares.sum()
    deviations = totals - shares * totals.sum(axis=-1, keepdims=True)
    if shares.max() < 0.5 - 1e-9:  # Pashley and Miratrix (2021)
        factors = 1 / (1 - 2 * shares)
        factors /= 1 + factors @ shares**2
    else:  # Exact for two equal strata, and conservative for two unequal ones.
        factors = 1 / (1 - shares) ** 2 / (2 if np.ptp(shares) < 1e-9 else 1)
    return deviations * factors @ deviations.swapaxes(-1, -2)


def _arm_dfs(design: Design) -> Array:
    """Degrees of freedom of each arm's variance, were all outcomes equally variable."""
    if design.complete and not design.weighted:
        return design.sizes - 1.0
    large = ~design.small
    if not large.any():
        return np.ones(design.n_arms)
    masses, n = design.masses[large], design.assigned[large]
    # A cell is worth masses^2 / squares draws, and spends one on its mean.
    variance = design.loadings[large] ** 2 * masses
    spread = design.loadings[large] ** 4 * design.squares[large] * n / (n - 1)
    return variance.sum(axis=0) ** 2 / np.maximum(spread.sum(axis=0), 1e-300)


def _cluster_df(fit: Fitting) -> float:
    spread = fit.spread + np.square(fit.products).sum()
    return fit.expected**2 / spread if spread > 0 else np.inf


def _hc1_factor(design: Design, rank: float) -> float:
    n, n_draws = design.n_units, design.draws.sum()
    if design.stratified:
        return (n - design.n_arms) / (n - rank)
    return (n - 1) / (n - rank) * n_draws / (n_draws - 1)


def paired_quantiles(
    samples: Sequence[Array], opposite: bool = False, weights: Sequence[Array] | None = None
) -> Array:
    """Return the covariance matrix of two samples when their quantiles are paired.

    No joint distribution has a larger covariance or, if ``opposite``, a smaller one.
    """
    values, levels = [], []
    for k, sample in enumerate(samples):
        order = np.argsort(-sample if opposite and k else sample)
        mass = np.cumsum(np.ones(len(sample)) if weights is None else weights[k][order])
        values.append(sample[order])
        levels.append(mass / mass[-1])
    edges = np.union1d(*levels)
    pairs = [value[level.searchsorted(edges)] for value, level in zip(values, levels)]
    return np.cov(pairs, aweights=np.diff(edges, prepend=0), ddof=0)
