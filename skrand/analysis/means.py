"""Assisted arm means of one or more columns, with their joint covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrand.analysis.averages import Averages, assisted_influence, averages, linear_averages
from skrand.analysis.estimand import Columns, Options
from skrand.analysis.precision import plain_influence, plain_request, unadjusted_covariance
from skrand.analysis.tilt import UNTILTED, correction, needs_correction
from skrand.analysis.variances import choose_variance, sharpened
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import Influence, from_columns, with_overfit
from skrand.design.variance import LEVERAGE_POWER, Request, covariance, covariances
from skrand.exceptions import Finding, SeparationWarning
from skrand.inference.limits import ArmMeans
from skrand.inference.observed import Observed, Support
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.diagnostics import extrapolation_findings, saturation_findings
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows


class Wording(NamedTuple):
    """The name of an estimate, and sentences on what it estimates."""

    title: str
    sentences: tuple[str, ...]


UNADJUSTED = Wording(
    "Unadjusted estimate", ("Estimated: the average effect, from each arm's own mean.",)
)
_ASSISTED = Wording(
    "Model-assisted estimate",
    ("Estimated: the average effect, whether or not the model is right.",),
)


class Means(NamedTuple):
    """Each column's mean in each arm. They come first in ``covariance``, column by column."""

    columns: Columns
    adjustments: Adjustments
    options: Options
    method: str  # the variance that was used
    wording: Wording  # of the means themselves
    found: list[Averages]  # for each column
    values: Array  # (columns, arms)
    covariance: Covariance
    influence: Callable[[Block], list[Influence]]  # of a block of ``adjustments.rows``
    unadjusted: Array | None = None  # the covariance of the arms' own means, if there is a model
    conditional: tuple[Array, Array] | None = None  # see ``ArmMeans``

    def arms(self) -> ArmMeans:
        """Return the first column's means, with the covariance of all the columns."""
        experiment, events, found = self.columns.experiment, self.columns.events, self.found[0]
        design, spread = experiment.design, self.covariance
        support = Support.under(design, self.columns.draws)
        observed = Observed.of(found.outcomes, found.observed, found.observed_sd, design, support)
        if self.options.variance == "auto" and np.count_nonzero(support.few):
            spread = spread.scaled(np.resize(support.inflation(), spread.size))
        if events is not None:
            constant = (events.counts == 0) | (found.observed < 1e-12 * events.width)
            observed = observed._replace(width=events.width, event=events.size, constant=constant)
        if len(self.found) > 1:
            observed = observed._replace(width=None)
            spread = spread.guided_by_first(len(experiment.arms))
        return ArmMeans(
            experiment.arms,
            self.values[0],
            spread,
            observed,
            self.options.variance,
            conditional=self.conditional,
        )

    def findings(self) -> list[Finding]:
        """Report the fit of each column's models."""
        experiment, parts, each = self.columns.experiment, self.adjustments.parts, []
        for j, found in enumerate(self.found):
            part = parts[min(j, len(parts) - 1)]
            each.append(list(part.findings))
            if part.predictor is not None:
                each[j] += saturation_findings(self.covariance.n_saturated, experiment)
                if found.predictions is not None:
                    each[j] += extrapolation_findings(found.predictions, found.range, experiment)
        # A second column often never varies in an arm, and that is no fault of the data.
        return each[0] + [
            finding._replace(message=f"For {name}: {finding.message}")
            for name, own in zip(self.columns.names[1:], each[1:])
            for finding in own
            if finding not in each[0] and finding.category is not SeparationWarning
        ]

    def removed(self, error: Array, gradient: Array) -> Array:
        """Return the share of variance that the model removed from functions of the means."""
        if self.unadjusted is None:
            return np.zeros(len(error))
        before = (gradient.dot(self.unadjusted) * gradient).sum(axis=1)
        return 1 - np.divide(error**2, before, out=np.ones(len(error)), where=before > 0)

    def by_row(self, gradient: Array) -> Array:
        return by_row(self.columns.experiment, self.adjustments.rows.map(self.influence), gradient)

    def by_outcome(self) -> Iterator[Means]:
        """Split the means of outcomes that were fitted together."""
        n_arms, whole = self.values.shape[1], self.adjustments
        for j, part in enumerate(whole.by_column()):
            own = slice(j * n_arms, (j + 1) * n_arms)
            yield self._replace(
                columns=Columns(self.columns.experiment.outcome(j)),
                adjustments=Adjustments([part], part.rows, whole.model),
                found=self.found[j : j + 1],
                values=self.values[j : j + 1],
                covariance=self.covariance.of_outcome(j),
                influence=partial(_influence_alone, part, self.found[j], self.options),
                unadjusted=None if self.unadjusted is None else self.unadjusted[own, own],
            )


def _influence_alone(
    part: Adjustment, found: Averages, options: Options, block: Block
) -> list[Influence]:
    own = assisted_influence(part, found, options.sampling(Columns(part.experiment)))
    return [with_overfit(own(block), options.overfit(part.experiment))]


def assisted_means(columns: Columns, adjustments: Adjustments, options: Options) -> Means:
    """Add each arm's mean residual to its model's mean prediction."""
    experiment, parts, first = columns.experiment, adjustments.parts, adjustments.parts[0]
    population = options.population
    method = choose_variance(options, experiment, first, ("neyman", "published", "sharp"))
    method = "neyman" if method == "published" else method  # for assisted means they are the same
    counted = method in LEVERAGE_POWER
    found = [linear_averages(part, counted) or averages(part, counted) for part in parts]
    design = first.experiment.design
    if counted and needs_correction(first, design, options.variance):
        found = [replace(x, correction=correction(part)) for x, part in zip(found, parts)]
        adjustments = adjustments.noting(UNTILTED)
    functions = [assisted_influence(*each, options.sampling(columns)) for each in zip(parts, found)]
    if found[0].predicted.ndim == 2:
        found = [found[0].of_outcome(j) for j in range(len(found[0].predicted))]
    values = np.array([each.assisted for each in found])
    overfits = [options.overfit(part.experiment) for part in parts]

    def of_block(block: Block) -> list[Influence]:
        blocks = [block] if len(functions) == 1 else map(block.of_outcome, range(len(functions)))
        return [with_overfit(f(own), x) for f, own, x in zip(functions, blocks, overfits)]

    influence, plain = adjustments.rows.map(of_block), None
    request = Request(method, np.arange(values.size).reshape(values.shape))
    simple = design.complete and not design.weighted and len(columns.names) == 1
    if method == "jackknife":
        spread = first.jackknife(
            _assisted, values[0], population, options.random_state, options.n_jobs
        )
    elif first.predictor and design is experiment.design and not simple:
        # The unadjusted covariance shares the passes, which are dear on a stream.
        own = np.array([each.observed for each in found])
        both = adjustments.rows.map(lambda b: [of_block(b), [plain_influence(design, own, b)]])
        spread, other = covariances(design, both, [request, plain_request(design, own)], population)
        plain = other.matrix
    else:
        spread = covariance(design, influence, request, population)
    if method == "sharp":
        spread = sharpened(spread, influence)
    if first.predictor and plain is None:
        plain = unadjusted_covariance(columns, design, found, population)
    wording = _ASSISTED if first.predictor else UNADJUSTED
    return Means(
        columns, adjustments, options, method, wording, found, values, spread, of_block, plain
    )


def _assisted(predictions: Array, residual: Array, weights: Array | None) -> Array:
    return np.average(predictions, axis=0, weights=weights) + residual


def by_row(experiment: Experiment, influence: Rows[list[Influence]], gradient: Array) -> Array:
    """Return how far each of the whole experiment's rows moves functions of some estimates."""

    def of_block(parts: list[Influence]) -> list[tuple[Array | None, Array]]:
        values = np.concatenate([part.values(part.residuals) for part in parts])
        return [(parts[0].block.index, gradient[:, : len(values)] @ values)]

    places = experiment.places
    result = np.zeros((len(gradient), (experiment.whole or experiment).design.n_units))
    for index, values in influence.sum(of_block):
        result[:, index if places is None else places[index]] = values
    return result


def joint_covariance(experiment: Experiment, influence: Array, population: str) -> Covariance:
    """Return the design's covariance of estimates, from what ``by_row`` gave for each."""
    own = influence if experiment.places is None else influence[:, experiment.places]
    rows = experiment.rows(own.T).map(from_columns)
    return covariance(experiment.design, rows, Request("welch"), population)
