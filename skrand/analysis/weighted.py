"""Means of the potential outcomes under weights that were fixed before the assignment.

Each is the mean over all units of w_a h_a, plus the design's mean of w_a (y - h_a) in arm a, summed
over the arms. The residuals are centred in their arm, so a constant added to y changes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from skrand.analysis.estimand import Analysis, Columns, Options
from skrand.analysis.means import by_row
from skrand.analysis.tilt import untilted
from skrand.design.clusters import cluster_starts
from skrand.design.influence import Influence, with_overfit
from skrand.design.tails import ArmTail, Powers, Tails
from skrand.design.variance import LEVERAGE_POWER, Request, covariance
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import wald
from skrand.inference.observed import Support
from skrand.inference.options import check_choice
from skrand.inference.scales import DIFFERENCE
from skrand.inference.setting import Entry
from skrand.models.adjustment import Adjustments
from skrand.models.diagnostics import saturation_findings
from skrand.models.outcomes import OutcomeModels
from skrand.numerics import Array
from skrand.numerics.rows import Block
from skrand.numerics.sums import add

# From row numbers, as they were before any rows left, to (arms, estimates, rows) weights.
Weights: TypeAlias = Callable[[Array], Array]


class _All(NamedTuple):
    """Means over all units, by arm and estimate: of w, of w h, and of w times h's gradient."""

    weight: Array
    predicted: Array
    gradients: tuple[Array, ...]


class _Own(NamedTuple):
    """Sums over one arm, with a each unit's share of it. A last row of w is all ones."""

    weight: Array
    residual: Array  # of a w e
    gradient: Array | None
    loadings: Array  # the second, third and fourth powers of a w, by draw
    moments: Array  # the number of draws, and the second and third powers of their residuals


class WeightedMeans(NamedTuple):
    """What the path finds for an estimand that weighs the units' outcomes."""

    columns: Columns
    adjustments: Adjustments
    options: Options

    def of(
        self, weights: Weights, entries: Sequence[Entry], title: str, sentences: Sequence[str]
    ) -> Analysis:
        adjustment, experiment = self.adjustments.parts[0], self.columns.experiment
        options, method = self.options, self._method()
        sums = adjustment.rows.sums(partial(self._sums, weights, method in LEVERAGE_POWER))
        own = [sums[arm][0] for arm in range(len(experiment.arms))]
        whole: _All = reduce(add, (each for _, each in sums.values()))
        # How far each arm's mean residual moves the estimates.
        gaps = whole.weight - [x.weight[:-1] for x in own]
        residuals = [x.residual[:-1] + gap * x.residual[-1] for x, gap in zip(own, gaps)]
        value = np.sum(whole.predicted + residuals, axis=0)

        influence = adjustment.rows.map(partial(self._influence, weights, whole, own, gaps))
        spread = covariance(
            adjustment.experiment.design, influence, Request(method), options.population
        )
        powers = np.array([x.loadings for x in own]).T  # (estimates, powers, arms)
        known = powers[:, 0].sum(axis=1) + np.abs(whole.weight).sum(axis=0) == 0
        pivot = wald(value, spread, np.eye(len(value)))
        error = np.where(np.isfinite(pivot.spread), pivot.spread, 0)
        pivot = replace(pivot, spread=np.where(known, 0, pivot.spread))
        if options.variance == "auto":
            usual = experiment.design.effective_draws()
            support = Support.of(powers[:, 0] ** 2 / np.maximum(powers[:, 2], 1e-300), usual, usual)
            lean = [_lean(own, *each) for each in zip(powers, error)]
            pivot = replace(
                pivot, df=np.minimum(pivot.df, support.df(powers[:, 0])), lean=np.array(lean)
            )
        findings = *adjustment.findings, *saturation_findings(spread.n_saturated, experiment)
        sentences = *sentences, self.adjustments.model
        setting = options.setting(experiment.design, title, sentences, method, findings)
        marked = tuple(
            x._replace(constant=zero, known=zero) for x, zero in zip(entries, known.tolist())
        )
        estimates = Estimates(
            marked, value, 0 * value, error, spread, pivot, DIFFERENCE.axis, setting
        )
        joined = partial(by_row, experiment, influence, np.eye(len(value)))
        return Analysis(estimates, value.shape, {"_found": self}, joined)

    def _method(self) -> str:
        adjustment, variance = self.adjustments.parts[0], self.options.variance
        fitted = isinstance(adjustment.outcomes, OutcomeModels) and not adjustment.reweighted
        check_choice(
            "variance", variance, ("auto", "neyman", *(LEVERAGE_POWER if fitted else ())), " here"
        )
        auto = "welch" if not fitted else "hc3" if adjustment.predictor else "hc2"
        return auto if variance == "auto" else variance

    def _weights(self, weights: Weights, block: Block) -> tuple[Array, Array, Array]:
        """Return w, and each unit's share of all units and of its own arm."""
        experiment, ones = self.columns.experiment, np.ones(block.size)
        design = self.adjustments.parts[0].experiment.design
        assert block.index is not None
        w = weights(block.index if experiment.places is None else experiment.places[block.index])
        mass = ones if block.mass is None else block.mass
        return w, mass / design.n_units, block.weighted(ones) / design.totals[block.arm]

    def _sums(self, weights: Weights, fitted: bool, block: Block) -> tuple[_Own, _All]:
        w, mass, share = self._weights(weights, block)
        outcomes = self.adjustments.parts[0].outcomes
        loadings = np.vstack([w[block.arm], np.ones(block.size)]) * share
        gradients, gradient = [], None
        if fitted:
            assert isinstance(outcomes, OutcomeModels)
            fits = [outcomes.linearize(block, arm) for arm in range(len(w))]
            means = [fit.mean for fit in fits]
            gradients = [(each * (mass * fit.slope)) @ fit.columns.T for each, fit in zip(w, fits)]
            gradient = (loadings * fits[block.arm].slope) @ fits[block.arm].columns.T
        else:
            means = [outcomes.mean(block, arm) for arm in range(len(w))]
        residuals = block.y - means[block.arm]
        a, e = loadings[:-1], residuals - residuals.mean()
        if block.cluster is not None:
            starts = cluster_starts(block.cluster)
            a, e = np.add.reduceat(a, starts, axis=1), np.add.reduceat(e, starts)
            e /= np.diff(starts, append=block.size)
        squares = a * a
        powers = [
            np.einsum("ij,ij->i", x, y) for x, y in ((a, a), (squares, a), (squares, squares))
        ]
        moments = np.array([len(e), e @ e, (e * e) @ e])
        predicted = np.array([each @ (mass * mean) for each, mean in zip(w, means)])
        own = _Own(loadings.sum(axis=1), loadings @ residuals, gradient, np.array(powers), moments)
        return own, _All(w @ mass, predicted, tuple(gradients))

    def _influence(
        self, weights: Weights, whole: _All, own: list[_Own], gaps: Array, block: Block
    ) -> list[Influence]:
        (w, mass, share), arm = self._weights(weights, block), block.arm
        adjustment, hat, rest = self.adjustments.parts[0], None, None
        outcomes, loadings = adjustment.outcomes, (w[arm] + gaps[arm][:, None]) * share
        if whole.gradients:
            assert isinstance(outcomes, OutcomeModels)
            local = outcomes.linearize(block, arm)
            root = outcomes.equations[outcomes.owner(arm)].root
            mean, hat, slopes = local.mean, local.hat(root, block), np.zeros(1)
            for k in range(len(w)) if outcomes.pooled else (arm,):
                gradient = own[k].gradient
                assert gradient is not None
                slopes = (
                    slopes + whole.gradients[k] - gradient[:-1] - np.outer(gaps[k], gradient[-1])
                )
            loadings += slopes @ root @ hat.response * hat.score
        else:
            mean = outcomes.mean(block, arm)
        if sampled := self.options.sampling(self.columns):
            each = sum(w[k] * (outcomes.mean(block, k) + x.residual[-1]) for k, x in enumerate(own))
            level = whole.predicted.sum(axis=0) + [x.residual[-1] for x in own] @ whole.weight
            rest = sampled * mass * (each - level[:, None])
        residuals = block.y - mean - own[arm].residual[-1]
        typical = (own[arm].moments[1] / own[arm].moments[0]) ** 0.5
        part = Influence(block, loadings, residuals, rest, hat, typical)
        return [with_overfit(part, self.options.overfit(adjustment.experiment))]


def weighted_means(columns: Columns, adjustments: Adjustments, options: Options) -> WeightedMeans:
    return WeightedMeans(columns, untilted(adjustments, options.variance), options)


def _lean(own: list[_Own], powers: Array, error: float) -> float:
    """Allow for skew as for an average effect, with these loadings in place of equal ones."""
    arms = [
        ArmTail(Powers(x.moments[1:2], x.moments[2:], None), x.moments[0], squares, cubes)
        for x, squares, cubes in zip(own, powers[0], powers[1])
    ]
    tails = Tails(np.arange(len(arms))[None], arms)
    return tails.lean(np.ones((1, len(arms))), np.array([error])).item() if error else 0.0
