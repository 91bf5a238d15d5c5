"""The effect on censored times: the restricted mean, or survival past a horizon."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from skrand.analysis.arms import compared
from skrand.analysis.estimand import (
    Analysis,
    Columns,
    Estimand,
    Events,
    Potential,
    effective_draws,
)
from skrand.analysis.means import Means, Wording
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.design.losses import loss_classes, pooled_ample
from skrand.estimands.kaplan_meier import (
    Curves,
    check_times,
    figure_curves,
    pseudo_outcomes,
    stands_for,
)
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.scales import Scale
from skrand.numerics import Array


@dataclass(frozen=True)
class Survival(Estimand[Means]):
    """Each arm's Kaplan-Meier estimate, spread over its units as pseudo-outcomes."""

    horizon: float
    restricted_mean: bool  # or else the chance of no event
    scale: Scale

    roles = ("event",)
    outcomes = "one"

    def columns(self, experiment: Experiment) -> Columns:
        design, horizon = experiment.held("A Kaplan-Meier curve").design, self.horizon
        time, event = experiment.y, experiment.columns["event"]
        check_times(time, experiment.places)
        # Times such as 3 * 0.1, or in single precision, miss the horizon by rounding alone.
        time = np.where(np.abs(time - horizon) <= 2e-7 * horizon, horizon, time)
        weights = design.arm_weights()

        def reaches(rows: Array) -> bool:
            last = time[rows].max()
            ends = event[rows][time[rows] == last].all()
            # A last event takes the curve to zero, however many were lost before it.
            return last >= horizon or (ends and event[rows].mean() >= 0.75)

        y, worth = np.empty((2, len(time)))
        ends = np.full(design.n_arms, np.inf)
        classes = list(loss_classes(design, time >= horizon, reaches))
        for rows in classes:
            given = time[rows], event[rows], weights[rows]
            y[rows], curve = pseudo_outcomes(*given, horizon, self.restricted_mean)
            # A mean's variance arises over the whole time, and little of it near the end.
            worth[rows] = stands_for(*given, curve, horizon * (0.6 if self.restricted_mean else 1))
            ends[design.arm[rows[0]]] = min(ends[design.arm[rows[0]]], curve.end)
        if horizon > min(ends):
            arm = experiment.arms[np.argmin(ends)]
            raise ValueError(
                f"horizon={horizon:g} is past the last time of arm {arm!r}, which is censored. The "
                f"largest usable horizon is {float(min(ends))!r}."
            )
        curves = figure_curves(replace(experiment, y=time), classes, horizon)
        short = _short_strata(design, classes, reaches)
        counts = np.bincount(design.arm, event * (time <= horizon)).astype(int)
        # An unseen event would cost a whole probability or, at a random time, this much of a mean.
        size, width = (horizon / 3**0.5, horizon) if self.restricted_mean else (1.0, 1.0)
        return Columns(
            experiment.derived(y),
            draws=effective_draws(experiment, lambda block: worth[block.index]),
            events=Events(counts, size, width),
            by_arm={"events": counts},
            findings=(*_thin_tails(experiment, time >= horizon, horizon, curves), *short),
            attributes={"_curves": curves},
        )

    def effects(self, means: Means) -> Analysis:
        title, what = "Survival probability", "chance of no event by"
        if self.restricted_mean:
            title, what = "Restricted mean time", "mean time without the event, up to"
        sentences = (
            f"Estimated: the effect on the {what} time {self.horizon:g}.",
            "The table counts the events up to then.",
            "Assumed: within an arm (and a stratum that is large enough), censoring is unrelated "
            "to the time of the event.",
        )
        self.scale.check_means(means.found[0].observed, means.values[0], means.columns.experiment)
        return compared(means, means.arms(), self.scale, Wording(title, sentences))

    def truth(self, potential: Potential) -> Array:
        return self.scale.effects(potential.means(self.columns)[0])


def _short_strata(
    design: Design, classes: list[Array], reaches: Callable[[Array], bool]
) -> Iterator[Finding]:
    if count := sum(not reaches(rows) for rows in pooled_ample(design, classes)):
        yield Finding(
            f"In {count} large cells (an arm within a stratum), no unit is followed to the "
            "horizon. Other strata stand in for them, which biases the estimate if their risks "
            "differ. Use an earlier horizon.",
            ValidityWarning,
        )


def _thin_tails(
    experiment: Experiment, reached: Array, horizon: float, curves: Curves
) -> Iterator[Finding]:
    followed = np.bincount(experiment.design.arm, reached)
    by_label = {arm.label: arm.curve for arm in curves.arms}
    for label, count, size in zip(experiment.arms, followed, experiment.design.sizes):
        alive = size * by_label[label].at(np.array(horizon))
        if count < min(10, alive / 3):
            yield Finding(
                f"In arm {label!r}, only {count:.0f} units are followed to the horizon, so the "
                "interval may be too short. Use an earlier horizon.",
                ValidityWarning,
            )
