"""The mean outcome under a rule that names an arm for each unit, less that under another."""

from dataclasses import dataclass

import numpy as np

from skrand.analysis.estimand import Analysis, Estimand, Potential
from skrand.analysis.weighted import WeightedMeans
from skrand.inference.setting import Entry
from skrand.numerics import Array

_SENTENCES = (
    "Estimated: the mean outcome if each unit got the rule's arm, less that under the baseline.",
    "Assumed: both were fixed without these units' outcomes.",
)


@dataclass(frozen=True)
class Policy(Estimand[WeightedMeans]):
    rule: Array  # each unit's arm, as is the next
    baseline: Array
    n_arms: int

    outcomes = "each"

    def effects(self, found: WeightedMeans) -> Analysis:
        return found.of(self._weights, [Entry("rule vs baseline")], "Value of a rule", _SENTENCES)

    def truth(self, potential: Potential) -> Array:
        return potential.weighted(self._weights)

    def _weights(self, rows: Array) -> Array:
        arms = np.arange(self.n_arms)[:, None, None]
        return 1.0 * (self.rule[rows] == arms) - (self.baseline[rows] == arms)
