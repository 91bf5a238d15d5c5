"""The effect on censored times: the restricted mean, or survival past a horizon."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skrand.analysis.arms import compared
from skrand.analysis.estimand import Analysis, Columns, Events, Outcomes, Potential
from skrand.analysis.means import Means, Wording
from skrand.data.experiment import Experiment
from skrand.estimands.kaplan_meier import Curve, pseudo_outcomes
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.scales import Scale
from skrand.numerics import Array


@dataclass(frozen=True)
class Survival:
    """Each arm's Kaplan-Meier estimate, spread over its units as pseudo-outcomes."""

    horizon: float
    restricted_mean: bool  # or else the chance of no event
    scale: Scale

    roles: ClassVar[tuple[str, ...]] = ("event",)
    outcomes: ClassVar[Outcomes] = "one"

    def columns(self, experiment: Experiment) -> Columns:
        design, horizon = experiment.held("A Kaplan-Meier curve").design, self.horizon
        time, event = experiment.y, experiment.columns["event"]
        if time.min() < 0:
            row = time.argmin() if experiment.places is None else experiment.places[time.argmin()]
            raise ValueError(f"Times cannot be negative, but y is {time.min():g} at row {row}.")
        weights, y, curves = design.row_weights(), np.empty(len(time)), []
        for index in design.members():
            weight = np.ones(len(index)) if weights is None else weights[index]
            y[index], curve = pseudo_outcomes(
                time[index], event[index], weight, horizon, self.restricted_mean
            )
            curves.append(curve.thinned())
        ends = [curve.times[-1] if curve.survival[-1] > 0 else np.inf for curve in curves]
        if horizon > min(ends):
            arm = experiment.arms[np.argmin(ends)]
            raise ValueError(
                f"horizon={horizon:g} is past the last time of arm {arm!r}, which is censored. The "
                f"largest usable horizon is {float(min(ends))!r}."
            )
        counts = np.bincount(design.arm, event * (time <= horizon)).astype(int)
        # An unseen event would cost a whole probability or, at a random time, this much of a mean.
        size, width = (horizon / 3**0.5, horizon) if self.restricted_mean else (1.0, 1.0)
        return Columns(
            experiment.derived(y),
            events=Events(counts, size, width),
            findings=tuple(_thin_tails(experiment, horizon, curves)),
            attributes={"_curves": curves},
        )

    def effects(self, means: Means) -> Analysis:
        title, what = "Survival probability", "chance of no event by"
        if self.restricted_mean:
            title, what = "Restricted mean time", "mean time without the event, up to"
        sentences = (
            f"Estimated: the effect on the {what} time {self.horizon:g}.",
            "The table counts the events up to then.",
            "Assumed: within an arm, censoring is unrelated to the time of the event.",
        )
        self.scale.check_means(means.found[0].observed, means.values[0], means.columns.experiment)
        return compared(means, means.arms(), self.scale, Wording(title, sentences))

    def truth(self, potential: Potential) -> Array:
        return self.scale.effects(potential.means(self.columns)[0])


def _thin_tails(experiment: Experiment, horizon: float, curves: list[Curve]) -> Iterator[Finding]:
    followed = np.bincount(experiment.design.arm, experiment.y >= horizon)
    for label, count, size, curve in zip(
        experiment.arms, followed, experiment.design.sizes, curves
    ):
        alive = size * curve.survival[curve.times.searchsorted(horizon, side="right") - 1]
        if count < min(10, alive / 3):
            yield Finding(
                f"In arm {label!r}, only {count:.0f} units are followed to the horizon, so the "
                "interval may be too short. Use an earlier horizon.",
                ValidityWarning,
            )
