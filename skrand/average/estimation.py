"""Assisted arm means of one or more outcomes, with their joint covariance."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skrand.average.comparison import ArmMeans, Observed
from skrand.average.means import Averages, assisted_influence, averages, linear_averages
from skrand.average.precision import plain_influence, unadjusted_covariance
from skrand.average.variances import choose_variance, sharpened
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import Influence, with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.exceptions import Finding
from skrand.models.adjustment import Adjustments
from skrand.models.diagnostics import extrapolation_findings, saturation_findings
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows


class Inference(NamedTuple):
    """How to estimate a variance: the user's arguments of these names."""

    variance: str
    population: str
    random_state: Any
    n_jobs: int | None


@dataclass(frozen=True)
class Means:
    """Each outcome's mean in each arm. They come first in ``covariance``, outcome by outcome."""

    experiment: Experiment
    adjustments: Adjustments
    found: list[Averages]  # for each outcome
    values: Array  # (outcomes, arms)
    covariance: Covariance
    influence: Rows[list[Influence]]
    method: str
    careful: bool
    observed: Observed | None = None  # for pseudo-outcomes, which hide what was observed

    def of_outcome(self, j: int) -> ArmMeans:
        spread = self.covariance if len(self.found) == 1 else self.covariance.of_outcomes(j, j + 1)
        observed = self.observed or Observed.of(self.found[j], self.experiment.design)
        return ArmMeans(self.experiment.arms, self.values[j], spread, observed, self.careful)

    def findings(self, j: int) -> list[Finding]:
        """Report the fit of one outcome's models."""
        parts, found = self.adjustments.parts, self.found[j]
        adjustment = parts[j if len(parts) > 1 else 0]
        findings = list(adjustment.findings)
        if adjustment.predictor is not None:
            findings += saturation_findings(self.covariance.n_saturated, self.experiment)
            if found.predictions is not None:
                findings += extrapolation_findings(
                    found.predictions, found.range, self.experiment.arms
                )
        return findings

    def unadjusted(self, population: str) -> tuple[Array, Array]:
        """Return the arms' own means of each outcome, and their covariance."""
        means = np.array([each.observed for each in self.found])
        design = self.experiment.design
        if self.covariance.unadjusted is not None:
            return means, self.covariance.unadjusted
        if (
            self.adjustments.parts[0].experiment.design is design
            and design.complete
            and not design.weighted
        ):
            return means, np.diag(
                np.ravel([each.observed_sd**2 / (design.sizes - 1) for each in self.found])
            )
        return unadjusted_covariance(self.experiment, population)

    def by_row(self, gradient: Array) -> Array:
        """Return each row's influence on some functions of the estimates."""

        def of_block(parts: list[Influence]) -> list[tuple[Array | None, Array]]:
            values = np.concatenate([part.values(part.residuals) for part in parts])
            return [(parts[0].block.index, gradient[:, : len(values)] @ values)]

        result = np.empty((len(gradient), self.experiment.design.n_units))
        for index, values in self.influence.sum(of_block):
            result[:, index] = values
        return result


def assisted_means(
    experiment: Experiment, adjustments: Adjustments, how: Inference, paired: bool = False
) -> Means:
    """Add each arm's mean residual to its model's mean prediction.

    If the outcomes are ``paired``, one effect will join them.
    """
    parts, first = adjustments.parts, adjustments.parts[0]
    method = choose_variance(how.variance, how.population, experiment, first, assisted=True)
    counted, careful = method in LEVERAGE_POWER, how.variance == "auto"
    found = [linear_averages(part, counted) or averages(part, counted) for part in parts]
    functions = [assisted_influence(*each, how.population == "super") for each in zip(parts, found)]
    if found[0].predicted.ndim == 2:
        found = [found[0].of_outcome(j) for j in range(len(found[0].predicted))]
    values = np.array([each.assisted for each in found])
    overfit = experiment.overfit if careful else None

    def of_block(block: Block) -> list[Influence]:
        blocks = [block] if len(functions) == 1 else map(block.of_outcome, range(len(functions)))
        return [with_overfit(function(own), overfit) for function, own in zip(functions, blocks)]

    influence = adjustments.rows.map(of_block)
    if method == "jackknife":
        spread = first.jackknife(_assisted, values[0], how.population, how.random_state, how.n_jobs)
    else:
        base = "neyman" if method == "sharp" else method
        means = np.arange(values.size).reshape(values.shape)
        design, rows, n_plain = first.experiment.design, influence, 0
        if (
            first.predictor
            and design is experiment.design
            and (paired or design.weighted or not design.complete)
        ):
            plain = partial(plain_influence, design, np.array([x.observed for x in found]))
            n_plain = values.size
            rows = adjustments.rows.map(lambda block: [*of_block(block), plain(block)])
        spread = covariance(design, rows, base, how.population, means, n_plain)
    if method == "sharp":
        spread = sharpened(spread, influence)
    return Means(experiment, adjustments, found, values, spread, influence, method, careful)


def _assisted(predictions: Array, residual: Array, weights: Array | None) -> Array:
    return np.average(predictions, axis=0, weights=weights) + residual
