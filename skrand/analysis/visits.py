"""Carry each visit forward from the earlier ones, by weighted regressions within an arm.

The regressions are linear, so going forward gives what the usual backward recursion would give for
each visit in turn, with one fit for each visit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from skrand.design.influence import MOST_LEVERAGE, shared_leverage
from skrand.numerics import Array
from skrand.numerics.newton import Point, newton
from skrand.numerics.sums import cross_product

_LEAST_CHANCE = 0.01


class Visit(NamedTuple):
    """One visit's values for each unit."""

    pseudo: Array  # outcomes whose mean is that of all the units, seen or not
    shift: Array  # what the fits hid of the unit's residual; for the variance alone
    weights: Array  # how many units its own outcome stands for
    chances: Array  # of being seen


class Arm(NamedTuple):
    """The rows of one arm."""

    X: Array  # (columns, units)
    y: Array  # (visits, units)
    classes: Array  # (visits, units): codes of the strata that have a level of their own
    base: Array  # the design's weights
    cluster: Array | None


def carried_forward(arm: Arm) -> Iterator[Visit]:
    """Yield each visit in turn."""
    X, y, base = arm.X, arm.y, arm.base / arm.base.mean()
    seen = ~np.isnan(y)
    stayed = np.logical_or.accumulate(seen[::-1])[::-1]
    history, pseudo, shift = np.concatenate([X, y]), y.copy(), np.zeros(y.shape)
    staying, at_risk = np.ones(len(base)), np.ones(len(base), dtype=bool)
    for t, (classes, here) in enumerate(zip(arm.classes, seen)):
        weights = chances = np.ones(len(base))
        if not here.all():
            past = history[: len(X) + t]
            staying = staying * _chance(past, classes, base, at_risk, stayed[t])
            chances = staying * _chance(past, classes, base, stayed[t], here)
            own = base * here / np.maximum(chances, _LEAST_CHANCE)
            target = np.append(X @ base, pseudo[:t] @ base)
            step = _step(past, np.where(here, y[t], 0), own, target, classes, base, arm.cluster)
            slopes, weights = step.slopes[len(X) :], step.weights
            pseudo[t] = step.fitted + slopes @ (pseudo[:t] - past[len(X) :])
            pseudo[t] += weights * step.residuals
            shift[t] = slopes @ shift[:t] + weights * step.residuals * (step.growth - 1)
            history[len(X) + t] = np.where(here, y[t], step.fitted)
        at_risk = stayed[t]
        yield Visit(pseudo[t], shift[t], weights, chances)


def _chance(past: Array, classes: Array, base: Array, at_risk: Array, kept: Array) -> Array:
    """Fit a ridge logistic model of being kept. It knows the rate in each row's class."""
    if kept[at_risk].all():
        return np.ones(len(base))
    if classes.any():
        rates = (np.bincount(classes, kept) + 0.5) / (np.bincount(classes, at_risk) + 1)
        past = np.vstack([past, logit(rates)[classes]])
    rows = past[:, at_risk]
    varies = _varies(rows)
    centre, spread = rows.mean(axis=1)[varies, None], rows.std(axis=1)[varies, None]
    table = np.vstack([np.ones(len(base)), (past[varies] - centre) / spread])
    return expit(_ridge_logistic(table[:, at_risk], kept[at_risk], base[at_risk]) @ table)


def _ridge_logistic(table: Array, flags: Array, weights: Array) -> Array:
    """Return the level, then slopes that have a standard normal prior."""
    penalty, start = np.minimum(np.arange(len(table)), 1.0), np.zeros(len(table))
    start[0] = logit(np.average(flags, weights=weights))

    def evaluate(coef: Array) -> Point:
        eta = coef @ table
        p = expit(eta)
        return Point(
            table @ (weights * (p - flags)) + penalty * coef,
            lambda: cross_product(table, weights * p * (1 - p)) + np.diag(penalty),
            weights @ (np.logaddexp(0, eta) - flags * eta) + penalty @ coef**2 / 2,
        )

    return newton(evaluate, start, tolerance=1e-7)


def _varies(rows: Array) -> Array:
    return np.ptp(rows, axis=1) > 1e-12 * np.abs(rows).max(axis=1)


class _Step(NamedTuple):
    slopes: Array
    fitted: Array
    residuals: Array  # zero for a unit that was not seen
    weights: Array  # of each residual in the mean prediction
    growth: Array  # the factor that undoes the fit's pull on each residual


def _step(
    past: Array,
    y: Array,
    weights: Array,
    target: Array,
    classes: Array,
    base: Array,
    cluster: Array | None,
) -> _Step:
    """Regress a visit on the past and the classes. ``target`` totals the past over all units."""
    totals, due, here = np.bincount(classes, weights), np.bincount(classes, base), weights > 0
    levels = np.array([np.bincount(classes, weights * x) / totals for x in (*past, y)])
    centred, y = past - levels[:-1, classes], y - levels[-1, classes]
    root = _inverse_root(past[:, here], centred[:, here], weights[here])
    if (count := int(here.sum())) - len(totals) - root.shape[1] < min(2, root.shape[1]):
        raise ValueError(
            f"{count:,} units were seen, too few for a regression on {root.shape[1]:,} or more "
            "covariates and earlier visits. Use fewer of either."
        )
    basis = root.T @ centred
    slopes = root @ (basis @ (weights * y))
    explained = slopes @ centred
    implied = (due / totals)[classes] + (target - levels[:-1] @ due) @ root @ basis

    # The design's variance already allows for the level that a class would have had without loss.
    share, planned = weights / totals[classes], base / due[classes]
    if cluster is None:
        leverage = np.einsum("ij,ij->j", basis, basis) * weights
    else:
        leverage = np.zeros(len(y))
        if len(basis):
            own = basis[:, here]
            leverage[here] = shared_leverage(own * weights[here], own, cluster[here], weights[here])
    room = 1 - np.minimum(leverage / np.maximum(1 - share, 1e-12), MOST_LEVERAGE)
    if cluster is not None:
        share, planned = (np.bincount(cluster, x)[cluster].astype(float) for x in (share, planned))
    room *= (1 - np.minimum(share, MOST_LEVERAGE)) / (1 - np.minimum(planned, MOST_LEVERAGE))
    fitted = levels[-1, classes] + explained
    return _Step(slopes, fitted, (y - explained) * here, implied * weights / base, room**-0.5)


def _inverse_root(given: Array, centred: Array, weights: Array) -> Array:
    """Return the columns that whiten the past, without the directions in which it is constant."""
    scale = np.where(_varies(given), given.std(axis=1), np.inf) * weights.sum() ** 0.5
    values, vectors = np.linalg.eigh((centred * weights) @ centred.T / np.outer(scale, scale))
    kept = values > 1e-10
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
