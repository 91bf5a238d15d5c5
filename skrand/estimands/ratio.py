"""The effect on sum(y) / sum(denominator)."""

from dataclasses import dataclass

import numpy as np

from skrand.analysis.arms import compared
from skrand.analysis.estimand import (
    Analysis,
    Columns,
    Estimand,
    Potential,
    effective_draws,
)
from skrand.analysis.means import Means, Wording
from skrand.data.experiment import Experiment
from skrand.inference.scales import DIFFERENCE, Scale
from skrand.numerics import Array

_WORDING = Wording(
    "Ratio of means", ("Estimated: the effect on the sum of y over the sum of the denominator.",)
)


@dataclass(frozen=True)
class Ratio(Estimand[Means]):
    scale: Scale

    roles = ("denominator",)
    outcomes = "each"

    def columns(self, experiment: Experiment) -> Columns:
        both = experiment.beside("denominator")
        return Columns(both, ("y", "denominator"), effective_draws(both, lambda block: block.y[1]))

    def effects(self, means: Means) -> Analysis:
        experiment, (y, d) = means.columns.experiment, means.values
        plain, counted = (each.observed for each in means.found)
        for label, total, adjusted in zip(experiment.arms, counted, d):
            if total <= 0 or adjusted <= 0:
                found = "sum to zero" if total <= 0 else f"have an adjusted mean of {adjusted:.3g}"
                raise ValueError(
                    f"The denominators of arm {label!r} {found}, so it has no ratio. Estimate the "
                    "effects on y and on the denominator apart, as two outcomes."
                )
        self.scale.check_means(plain / counted, y / d, experiment)
        jacobian = np.hstack([np.diag(1 / d), np.diag(-y / d**2)])
        return compared(means, means.arms().through(y / d, jacobian), self.scale, _WORDING)

    def truth(self, potential: Potential) -> Array:
        y, d = potential.means(self.columns)
        return self.scale.effects(y / d)

    def sharp_null(self, experiment: Experiment) -> tuple["Ratio", Array | None]:
        dose = experiment.design.arm * experiment.columns["denominator"]
        return self, dose if self.scale == DIFFERENCE else None
