"""Find weights that are no sampling weights: counts of rows, and chances of assignment."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from skrand.data.identifiers import some_rows
from skrand.design.balance import ALARM, beyond_chance, imbalance, tail_bound, within_strata
from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances

_MOST_ROWS = 100_000  # that a check reads


def weight_findings(
    name: str,
    weights: Array,
    design: Design,
    outcomes: list[Array],
    covariates: Callable[[Array], Array],
) -> Iterator[Finding]:
    """Check unequal weights, as they were given. ``covariates`` fetches rows of X."""
    n = len(weights)
    rows = np.arange(n) if n <= _MOST_ROWS else some_rows(n, _MOST_ROWS)
    # Within declared clusters, a count and its repeated rows give the same totals.
    if not design.clustered and _are_counts(weights, rows, design, outcomes, covariates):
        yield Finding(
            f"{name} looks like counts of units: it holds whole numbers, and the rows list each "
            "outcome once for each group. Weights are not counts, so the interval is far too "
            "wide. Pass the counts to skrand.effects_from_summary(z, units=counts, mean=y), with "
            "an sd of zeros unless y is 0 or 1. Or give each unit a row: repeat every column, as "
            "in np.repeat(y, counts), and leave out sample_weight.",
            ValidityWarning,
        )
        return
    rows = rows[weights[rows] > 0]
    if not len(rows):
        return
    stratum, cluster = (
        x if x is None else first_appearances(x[rows])[1] for x in (design.stratum, design.cluster)
    )
    design = Design.of(design.arm[rows], design.n_arms, stratum, cluster)
    if design.n_arms < 2 or not design.sizes.all():
        return
    weights = weights[rows] / weights[rows].max()
    if cluster is not None:
        weights = np.bincount(cluster, weights) / np.bincount(cluster)
    if design.stratified and _follow_shares(np.log(weights), design):
        yield Finding(
            f"{name} follows each stratum's chance of assignment, far beyond chance. strata= "
            "already weighs by the inverse of that chance, and doing so twice biases the effect. "
            "Keep strata=, and leave that factor out of the weights.",
            ValidityWarning,
        )
    elif _differ_by_arm(weights, design):
        yield Finding(
            f"{name} differs between the arms far beyond chance, and weights that the assignment "
            "changed bias the effect. Use weights that were fixed before it. For unequal chances "
            'of treatment pass strata=, for lost outcomes missing="reweight", and for counts '
            "use effects_from_summary, or repeat the rows with np.repeat.",
            ValidityWarning,
        )


def _joint(codes: Array, columns: Array | list[Array]) -> Array:
    """Number the distinct combinations of some codes and further columns."""
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1]
    return codes


def _pairs(codes: Array) -> int:
    sizes = np.bincount(codes)
    return int(sizes.dot(sizes - 1)) // 2


def _are_counts(
    weights: Array,
    rows: Array,
    design: Design,
    outcomes: list[Array],
    covariates: Callable[[Array], Array],
) -> bool:
    """Tell a table of frequencies from units, among which some would have equal rows."""
    if (weights[rows] % 1).any():
        return False
    rows = rows[some_rows(len(rows), 4096)]
    weights, arm = weights[rows], design.arm[rows].astype(np.intp)
    outcome = _joint(0 * rows, [y[rows] for y in outcomes])
    tie = _pairs(outcome) / (len(rows) * (len(rows) - 1) / 2)
    if not tie or not outcome.any():
        return False
    cell = _joint(arm, [] if design.stratum is None else [design.stratum[rows]])
    for group in (cell, _joint(cell, covariates(rows).T)):
        if _pairs(_joint(group, [outcome])):
            continue
        # Units that expect k equal pairs have none with a chance of about exp(-k), or less.
        if tie * _pairs(group) > -np.log(ALARM):
            return True
        # A small table cannot beat chance, but as few units would hardly carry such weights.
        full = len(rows) >= 0.75 * (cell.max() + 1) * (outcome.max() + 1)
        if group is cell and full and np.bincount(cell).min() > 1 and _as_counts(weights, outcome):
            return True
    # If the groups were left out, each arm has each outcome equally often and in a regular
    # order, and only the weights tell which outcome is the common one.
    runs = np.diff(np.flatnonzero(np.diff(outcome, prepend=-1, append=-1)))
    table = np.bincount(outcome * design.n_arms + arm)
    if table.min() < 2 or np.ptp(table) or np.ptp(runs) or len(np.unique(weights)) <= len(table):
        return False
    return bool(stats.kruskal(*(weights[outcome == k] for k in np.unique(outcome))).pvalue < ALARM)


def _as_counts(weights: Array, outcome: Array) -> bool:
    """Three units in an arm often differ by chance, so they need larger weights."""
    return bool(weights.mean() >= (5 if outcome.max() == 1 or len(weights) >= 8 else 50))


def _interaction(values: Array, design: Design) -> Array:
    """Take from each draw's value what a term for its stratum and one for its arm explain."""
    arms = np.arange(1, design.n_arms)[:, None] == design.draw_arm
    centred = within_strata(design, np.vstack([values, arms]))
    left = centred[0] - np.linalg.lstsq(centred[1:].T, centred[0], rcond=None)[0].dot(centred[1:])
    return left * (np.abs(left) > 1e-6)  # rounding errors can line up with the cells


def _follow_shares(logs: Array, design: Design) -> bool:
    """Tell whether log weights move with the log of their cell's share.

    A factor for each arm or stratum cannot unbalance the arms, so stabilising changes nothing.
    """
    stratum, n = design.strata_of_draws(), design.draws.sum(axis=1)
    shares = _interaction(np.log(design.draws[stratum, design.draw_arm]), design)
    logs = _interaction(logs, design)
    variance = np.bincount(stratum, shares**2).dot(np.bincount(stratum, logs**2) / (n - 1).clip(1))
    largest = np.zeros(len(n))
    np.maximum.at(largest, stratum, np.abs(shares))
    return bool(
        tail_bound(logs.dot(shares), variance, np.abs(logs * largest[stratum]).max()) < ALARM
    )


def _differ_by_arm(weights: Array, design: Design) -> bool:
    arm = design.draw_arm
    totals, squares = np.bincount(arm, weights), np.bincount(arm, weights**2)
    # Inverse chances that stand in for strata are right, and give the arms equal totals. A
    # weight that is constant in each arm cancels.
    if np.ptp(totals) ** 2 < 16 * squares.sum():
        return False
    if np.allclose(weights, (totals / np.bincount(arm))[arm], atol=0):
        return False
    return bool(beyond_chance(imbalance(design, within_strata(design, weights[None])), 1)[0])
