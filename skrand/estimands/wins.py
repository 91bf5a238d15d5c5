"""The chance that a treated unit's outcome is above a control's, ties counting half."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import logit

from skrand.analysis.arms import concluded, describe
from skrand.analysis.estimand import Analysis, Columns, Estimand, Potential
from skrand.analysis.means import Means, Wording
from skrand.analysis.pairs import Pairs
from skrand.data.experiment import Experiment
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.contrasts import Labelled
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import Wald
from skrand.inference.scales import DIFFERENCE, Axis
from skrand.inference.setting import Entry
from skrand.inference.wins import WinLimits, credited_draws
from skrand.numerics import Array

_WORDING = Wording(
    "Comparison of ranks",
    (
        "Estimated: the chance that a treated unit's outcome is above that of a control, ties "
        "counting half; no effect is 0.5, or odds of 1. It is not the share of units that gain.",
    ),
)
_NO_VALUES = (
    "A win probability belongs to two arms, so an arm has no value of its own. For each arm's mean "
    "or median, use ModelAssisted or QuantileEffect."
)
_NO_SUMS = (
    "Win probabilities are not transitive, so those against the control do not give this contrast. "
    "To compare two treated arms, refit with one of them as control=; to pool arms, give them one "
    'label. factor_effects needs average="assigned" and order=1.'
)
_OVERLAP = 3  # draws' worth of the rarer result, which an adjustment needs
_THIN = Finding(
    "Arms that barely overlap were compared without adjustment, which is erratic there."
)


@dataclass(frozen=True)
class Wins(Estimand[Means]):
    """A unit's placement is the share of the other arm below it. Each comparison has a column."""

    axis: Axis

    outcomes = "each"
    reads_order = True

    def columns(self, experiment: Experiment) -> Columns:
        design = experiment.held("A win probability").design
        levels, level = np.unique(experiment.y, return_inverse=True)
        weights = design.row_weights()

        def distribution(arm: int) -> tuple[Array, Array]:
            """Return the arm's share at each level, and below it with ties counting half."""
            own = design.arm == arm
            mass = np.bincount(level[own], None if weights is None else weights[own], len(levels))
            total = mass.cumsum()
            return mass / total[-1], (total - mass / 2) / total[-1]

        at_control, below_control = distribution(0)
        in_control = below_control[level]
        y, wins = np.empty((design.n_arms - 1, len(level))), np.empty(design.n_arms - 1)
        for k in range(design.n_arms - 1):
            at, below = distribution(k + 1)
            # Other arms count only through a shared model, and must favour neither of the two.
            part = np.where(design.arm == 0, 1.0, np.where(design.arm == k + 1, 0.0, 0.5))
            y[k] = part * below[level] + (1 - part) * in_control
            # Both sums, so that arms without overlap give exactly 0 or 1, and like arms 0.5.
            won, lost = (at * below_control).sum(), (at_control * below).sum()
            wins[k] = won / (won + lost)
        return Columns(
            experiment.derived(y if len(y) > 1 else y[0]),
            tuple(f"arm {arm!r}" for arm in experiment.arms[1:]),
            kept=wins,
        )

    def effects(self, means: Means) -> Analysis:
        design, arms, pairs = means.columns.experiment.design, means.arms(), Pairs.of(means)
        wins, draws = cast(Array, means.columns.kept), arms.observed.support.draws
        error, gradient = pairs.error * np.sqrt(pairs.inflation), pairs.gradient
        apart, shift = (wins == 0) | (wins == 1), pairs.difference - (2 * wins - 1)
        findings, stretch = list(_apart(arms.arms, apart)), np.ones(len(wins))
        if means.unadjusted is not None:
            # Near 0 or 1 the log odds would magnify a model's noise without bound.
            rarer = np.minimum(wins, 1 - wins) * np.minimum(draws[0], draws[1:])
            thin = ~apart & (rarer < _OVERLAP) & (np.abs(wins - 0.5) > 0.35)
            stretch = np.divide(pairs.plain, error, out=stretch, where=thin & (error > 0))
            error, shift = error * stretch, shift * ~thin
            findings += [_THIN] * bool(thin.any())
        # Placements lie in 0 to 1, so a smaller error is rounding, of the variance or of them.
        noise = 1e-14 * (gradient**2 @ arms.covariance.matrix.diagonal()) + 1e-24
        flat = apart | (error**2 <= noise)
        slope = np.divide(1, wins * (1 - wins), out=np.zeros(len(wins)), where=~apart)
        value = logit(wins) + slope * np.where(np.abs(shift) < 1e-12, 0, shift)
        error, slope = error * ~flat, slope * ~flat
        moved = gradient * (slope * stretch)[:, None]
        covariance = replace(arms.covariance, expected=means.covariance.expected).transform(moved)
        wald = Wald(value, 0.0, np.where(pairs.lone, np.inf, error * slope), pairs.df)
        each = zip(arms.arms[1:], (flat & (value == 0)).tolist(), apart.tolist())
        estimates = Estimates(
            tuple(Entry(f"{x} vs {arms.arms[0]}", constant=c, known=k) for x, c, k in each),
            value,
            np.zeros(len(value)),
            error * slope,
            replace(covariance, most_dfs=pairs.df) if pairs.findings else covariance,
            WinLimits(wald, flat, credited_draws(value, draws, design.assigned)),
            self.axis,
            describe(means, replace(DIFFERENCE, axis=self.axis), _WORDING),
            arms=Labelled(arms.arms, _NO_VALUES, _NO_SUMS, scalable=False),
        ).noting(after=[*findings, *pairs.findings])
        # The share of variance removed is that of the placements, without the slope.
        return concluded(means, estimates, moved, means.removed(error, gradient), pairs.mix)

    def truth(self, potential: Potential) -> Array:
        return self.axis.back(logit(potential.means(self.columns).diagonal(1).clip(0, 1)))


def _apart(arms: Sequence[object], apart: Array) -> Iterator[Finding]:
    for k in np.flatnonzero(apart).tolist():
        yield Finding(
            f"The outcomes of arms {arms[k + 1]!r} and {arms[0]!r} do not overlap, so the standard "
            "error is zero and says nothing. The interval is Wilson's on the smaller arm, without "
            "adjustment; randomization_test gives an exact p-value.",
            ValidityWarning,
        )
