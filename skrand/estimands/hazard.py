"""The hazard ratio, with the covariate-adjusted log-rank test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skrand.analysis.arms import concluded
from skrand.analysis.estimand import Analysis, Columns, Estimand, Potential
from skrand.analysis.means import Means
from skrand.analysis.pairs import Pairs
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.design import Design, generator
from skrand.estimands.kaplan_meier import check_times, figure_curves
from skrand.estimands.risk_sets import RiskSets
from skrand.exceptions import Finding
from skrand.inference.contrasts import Labelled
from skrand.inference.estimates import Estimates
from skrand.inference.logrank import LogRank, Score, Test
from skrand.inference.scales import Axis
from skrand.inference.setting import Entry, Setting
from skrand.numerics import Array

AXES = {"ratio": Axis("hazard ratio", exponentiated=True), "log": Axis("log hazard ratio")}
_NO_VALUES = (
    "A hazard ratio compares two arms, and neither has a value of its own. Use SurvivalEffect for "
    "each arm's survival, or plot.survival for the curves."
)
_NO_SUMS = (
    "The hazard ratio of two arms is the quotient of their ratios to the control only if hazards "
    "are proportional, so the one contrast that is supported is an arm against the control. Refit "
    "with another control=, or use SurvivalEffect, which takes any contrast."
)
_SMALL_STRATUM = 30  # draws
_REDRAWS = 200


@dataclass(frozen=True)
class Hazard(Estimand[Means]):
    """The root of Breslow's score, moved by the adjusted mean of its residuals."""

    stratify: bool
    axis: Axis
    may_weigh: bool = True  # whether the path averages with the design that ``columns`` returns

    roles = ("event",)
    outcomes = "one"

    def columns(self, experiment: Experiment) -> Columns:
        design, arms = experiment.held("A hazard ratio").design, experiment.arms
        time, event = experiment.y, experiment.columns["event"]
        check_times(time, experiment.places)
        weight, stratum = self._weights(design), design.stratum if self.stratify else None
        sets = RiskSets.of(time, event, design.arm, weight, stratum)
        counts = sets.n_events.sum(axis=1).astype(int)
        curves = figure_curves(experiment)
        if stratum is not None and self.may_weigh and design.borrowing.any():
            # A lone draw borrows the variance of other strata, so their columns need one scale.
            shares = design.assigned / design.assigned.sum(axis=1, keepdims=True)
            design = design.reweighted((1 - np.square(shares).sum(axis=1))[stratum])
            experiment = replace(experiment, design=design)
        # The path averages with the design's weights, and the score sums with its own.
        units, averaging = design.totals[design.arm], design.row_weights()
        units = units * (1 if weight is None else weight) / (1 if averaging is None else averaging)
        y, tests = np.empty((len(arms) - 1, len(time))), []
        for arm in range(1, len(arms)):
            score = sets.score(arm)
            if not len(score.odds):
                raise ValueError(_no_events(arms[0], arms[arm], counts[0] + counts[arm], stratum))
            tests.append(Test(score, score.root()))
            b = tests[-1].centre
            y[arm - 1] = sets.residuals(arm, b) * units / score.information(b)
        return Columns(
            experiment.derived(y if len(y) > 1 else y[0]),
            tuple(f"arm {arm!r} against the control" for arm in arms[1:]),
            by_arm={"events": counts},
            attributes={"_curves": curves},
            kept=tests,
        )

    def _weights(self, design: Design) -> Array | None:
        """Give each stratum the arms' overall shares, unless it has risk sets of its own."""
        if self.stratify or design.stratum is None:
            return design.mass
        weight = (design.loadings * design.assigned.sum(axis=0))[design.stratum, design.arm]
        return weight if design.mass is None else weight * design.mass

    def effects(self, means: Means) -> Analysis:
        experiment, pairs = means.columns.experiment, Pairs.of(means)
        labels, within = experiment.arms, self.stratify and experiment.design.stratified
        given = pairs.difference, pairs.error, pairs.plain, pairs.inflation
        tests = [
            Test.adjusted(*x, within) for x in zip(cast(list[Test], means.columns.kept), *given)
        ]
        value, error = np.array([(test.root + test.shift, test.error) for test in tests]).T
        tests = [x._replace(factor=np.inf) if alone else x for x, alone in zip(tests, pairs.lone)]
        covariance = _rescaled(means.covariance.transform(pairs.gradient), error)
        estimates = Estimates(
            tuple(Entry(f"{arm} vs {labels[0]}") for arm in labels[1:]),
            value,
            np.zeros(len(value)),
            error,
            replace(covariance, most_dfs=pairs.df),
            LogRank(tests, pairs.df),
            self.axis,
            self._setting(means, within),
            arms=Labelled(labels, _NO_VALUES, _NO_SUMS),
        ).noting(after=[*pairs.findings, *_unbounded(value, labels)])
        # The share removed is the models' own, before any floor. An infinite ratio is unadjusted.
        removed = np.where(np.isfinite(value), means.removed(pairs.error, pairs.gradient), 0)
        return concluded(means, estimates, pairs.gradient, removed, pairs.mix)

    def _setting(self, means: Means, within: bool) -> Setting:
        experiment = means.columns.experiment
        kind = "marginal hazard ratio, of the arms as wholes"
        kind = "hazard ratio within strata, each with its own baseline hazard" if within else kind
        adjusted = means.unadjusted is not None
        sentences = [
            f"Estimated: the {kind}, with Breslow's rule for ties.",
            "If hazards are not proportional, it is an average over follow-up, which depends on "
            "the censoring and on the arms' shares.",
            f"The p-value is the {'covariate-adjusted ' * adjusted}log-rank test's, with the "
            "design's variance, and the interval inverts that test.",
            f"Assumed: within an arm{' and a stratum' * within}, censoring is unrelated to the "
            "time of the event.",
        ]
        if self.stratify and not within:
            sentences.append("There is one stratum, so stratify=True changes nothing.")
        if len(experiment.arms) > 2:
            sentences.append(
                "Each ratio compares one arm with the control. The quotient of two is those arms' "
                "hazard ratio only if hazards are proportional."
            )
        sentences += [means.adjustments.model] * adjusted
        title = f"{self.axis.words.capitalize()} against arm {experiment.labels().tolist()[0]!r}"
        setting = means.options.setting(
            experiment.design, title, sentences, means.method, means.findings()
        )
        return setting._replace(n_events=int(means.columns.by_arm["events"].sum()))

    def truth(self, potential: Potential) -> Array:
        design, y, event = potential.experiment.design, potential.y, potential.columns["event"]
        mass, others = potential.mass, range(1, len(y))
        check_times(y.min(axis=0), None)
        stratum = design.stratum if self.stratify else None
        moves = any((x != x[0]).any() for x in (y, event, mass))
        if stratum is not None and moves and design.assigned.sum(axis=1).min() < _SMALL_STRATUM:
            # A small stratum's risk sets vary with the assignment, so average the score over those.
            rng, scores = generator(0), []
            for _ in range(_REDRAWS):
                own = design.redraw(rng, 1)[0], np.arange(design.n_units)
                sets = RiskSets.of(y[own], event[own], own[0], mass[own], stratum)
                scores.append([sets.score(arm) for arm in others])
            pooled = [Score(*map(np.hstack, zip(*each))).merged() for each in zip(*scores)]
            return self.axis.back(np.array([score.root() for score in pooled]))
        shares = design.assigned.sum(axis=0)[:, None]
        if stratum is not None:
            shares = (design.assigned.T / design.assigned.sum(axis=1))[:, stratum]
            stratum = np.tile(stratum, len(y))
        arm = np.arange(len(y)).repeat(design.n_units)
        sets = RiskSets.of(y.ravel(), event.ravel(), arm, (mass * shares).ravel(), stratum)
        return self.axis.back(np.array([sets.score(arm).root() for arm in others]))


def _rescaled(covariance: Covariance, error: Array) -> Covariance:
    """Keep the correlations and the degrees of freedom, with these standard errors."""
    variance = covariance.matrix.diagonal()
    flat = variance <= 1e-14 * error**2
    scaled = covariance.scaled(np.divide(error**2, variance, out=0 * error, where=~flat))
    return scaled.plus(np.diag(error**2 * flat)) if flat.any() else scaled


def _no_events(control: object, arm: object, count: int, stratum: Array | None) -> str:
    start = f"Arms {control!r} and {arm!r} have no events"
    if not count:
        return f"{start}, so there is no hazard ratio. Check that event= is 1 for an event."
    where = "" if stratum is None else " in the same stratum"
    way_out = "Check the times in y." if stratum is None else "Use stratify=False."
    return f"{start} while both are at risk{where}, so there is no hazard ratio. {way_out}"


def _unbounded(value: Array, arms: Sequence[object]) -> Iterator[Finding]:
    for j in np.flatnonzero(np.isinf(value)).tolist():
        lacking, other = (arms[j + 1], arms[0]) if value[j] < 0 else (arms[0], arms[j + 1])
        yield Finding(
            f"Arm {lacking!r} has no events while arm {other!r} is at risk, so the hazard ratio is "
            f"{'0' if value[j] < 0 else 'infinite'} and only one limit is informative. That limit "
            "and the p-value are not adjusted for covariates, and the standard error has no "
            "meaning."
        )
