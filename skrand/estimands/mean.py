"""The effect on an outcome's mean."""

from dataclasses import dataclass

from skrand.analysis.arms import compared
from skrand.analysis.estimand import Analysis, Estimand, Potential
from skrand.analysis.means import Means
from skrand.data.experiment import Experiment
from skrand.inference.scales import DIFFERENCE, Scale
from skrand.numerics import Array


@dataclass(frozen=True)
class Mean(Estimand[Means]):
    scale: Scale = DIFFERENCE

    outcomes = "together"

    def effects(self, means: Means) -> Analysis:
        self.scale.check_means(means.found[0].observed, means.values[0], means.columns.experiment)
        return compared(means, means.arms(), self.scale, means.wording)

    def truth(self, potential: Potential) -> Array:
        return self.scale.effects(potential.means(self.columns)[0])

    def sharp_null(self, experiment: Experiment) -> tuple["Mean", Array | None]:
        return self, experiment.design.arm * 1.0 if self.scale == DIFFERENCE else None
