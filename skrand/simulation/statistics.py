"""An estimator's statistics over the assignments of a randomization test."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from skrand.analysis.means import assisted_means
from skrand.analysis.path import Recipe
from skrand.analysis.tilt import is_tilted
from skrand.data.experiment import Experiment
from skrand.design.assignments import every_assignment, shuffled_quickly
from skrand.design.design import Design, generator
from skrand.design.variance import LEVERAGE_POWER
from skrand.estimands.mean import Mean
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import studentise
from skrand.inference.joint import wald_test
from skrand.inference.scales import DIFFERENCE, FunctionScale
from skrand.models.adapters import Model, plain_family
from skrand.models.families import Family
from skrand.models.plans import ArmMeansOnly, ModelPlan
from skrand.models.support import isolated_values
from skrand.models.survey import Survey
from skrand.numerics import Array
from skrand.numerics.parallel import recorded_warnings
from skrand.simulation.batch import Batch, linear_batch
from skrand.simulation.glm_batch import glm_batch
from skrand.simulation.redraws import chunk_sizes, reassigned, refit, run_chunks

Chunk = Array | tuple[int, int]  # assignments of the draws, or a seed and how many to draw


def plan_chunks(
    design: Design, n_draws: int, rng: np.random.Generator
) -> tuple[list[Chunk], list[int], bool]:
    """Return the assignments in chunks, the chunks' sizes, and whether they are all there are."""
    exact = design.n_assignments() <= n_draws
    largest = min(500, 2_000_000 // design.n_units)
    if not exact:
        sizes = chunk_sizes(n_draws, largest)
        return list(zip(rng.integers(2**62, size=len(sizes)).tolist(), sizes)), sizes, False
    sizes = chunk_sizes(int(design.n_assignments()), largest, least=32)
    every = every_assignment(design.draws, design.strata_of_draws())
    return [np.array(list(itertools.islice(every, size))) for size in sizes], sizes, True


def statistics_of(result: Estimates) -> Array:
    """Return each outcome's studentised statistic for no effect; Wald's if it has several."""
    outcomes = np.array([entry.outcome for entry in result.entries])
    if len(set(outcomes)) == len(result):
        return result.studentised
    rows = (np.eye(len(result))[outcomes == name] for name in dict.fromkeys(outcomes))
    return np.array([wald_test(result, result.value - result.null, own).statistic for own in rows])


def batch_for(recipe: Recipe, experiment: Experiment, method: str) -> Batch | None:
    """Return a fast way to refit an estimator over many assignments, if there is one."""
    (estimand, plan, options, average), design = recipe, experiment.design
    plain = options.population == "finite" and not (design.weighted or design.partial)
    plain = plain and not design.borrowing.any()
    if not (isinstance(estimand, Mean) and average is assisted_means and plain):
        return None
    scale = estimand.scale
    if method not in ("hc0", "hc2", "hc3") or experiment.has_gaps:
        return None
    if scale != DIFFERENCE and (isinstance(scale, FunctionScale) or np.min(experiment.y) < 0):
        return None
    if isinstance(plan, ArmMeansOnly) or experiment.X is None:
        return linear_batch(design, np.empty((design.n_units, 0)), LEVERAGE_POWER[method], scale)
    if not (isinstance(plan, ModelPlan) and plan.interaction):
        return None
    if (family := plain_family(plan.model)) is None:
        return None
    X = experiment.encoded()[1]
    # A batch finds rare directions, but it does not fill in codes, shrink or correct a tilt.
    survey = Survey(experiment.rows(X), experiment.origin(X), design.n_arms)
    n_slopes = survey.basis.shape[1] - 1
    crowded = 4 * (n_slopes - 1) > design.draws.sum(axis=0).min() or is_tilted(design, n_slopes)
    if (crowded and plan.variance == "auto") or isolated_values(survey):
        return None
    if type(family) is Family:
        return linear_batch(design, X, LEVERAGE_POWER[method], scale)
    return glm_batch(design, X, LEVERAGE_POWER[method], scale, family)


@dataclass
class Redraws:
    """Refits one estimator over fixed assignments, to outcomes that no assignment changes."""

    estimator: Model
    recipe: Recipe
    experiment: Experiment
    batch: Batch | None
    chunks: list[Chunk]
    sizes: list[int]
    n_jobs: int | None
    progress: bool | str

    def observed(self, y: Array) -> Array:
        """Return the observed statistics by the same route as the others, so that ties stay."""
        return self._statistics(y, self.experiment.design.draw_arm[None])[0]

    def estimate(self, y: Array, dose: Array) -> tuple[float, float]:
        """Return the observed effect for each unit of the dose, and its standard error."""
        design, uptake = self.experiment.design, 1.0
        with recorded_warnings():
            result = self._result(y, design.draw_arm)
        if "received" in self.experiment.columns:  # the refit gives the intention to treat
            given = np.bincount(design.arm, np.nan_to_num(dose))
            uptake = np.diff(given / design.sizes).item() or 1.0
        error = result.error.item() or np.nanstd(y) or 1.0
        return result.value.item() / uptake, error / abs(uptake)

    def statistics(self, y: Array) -> Array:
        """Return the (assignments, outcomes) statistics; NaN where a refit fails."""
        return np.concatenate(
            run_chunks(
                partial(self._statistics, y), self.chunks, self.sizes, self.n_jobs, self.progress
            )
        )

    def moments(self, y: Array, dose: Array) -> tuple[Array, Array]:
        """Return the effects on y and the dose, and their covariance; the observed ones first."""
        work = partial(self._moments, np.array([y, dose]))
        observed = self.experiment.design.draw_arm[None]
        parts = [
            work(observed),
            *run_chunks(work, self.chunks, self.sizes, self.n_jobs, self.progress),
        ]
        effects, covariance = (np.concatenate(each) for each in zip(*parts))
        return effects, covariance

    def _assignments(self, chunk: Chunk) -> Array:
        if not isinstance(chunk, tuple):
            return chunk
        design = self.experiment.design
        return shuffled_quickly(design.draw_arm, design.draw_stratum, generator(chunk[0]), chunk[1])

    def _result(self, y: Array, arm: Array) -> Estimates:
        own = self.experiment
        experiment = reassigned(own, own.design.by_row(arm), y, own.columns)
        return refit(self.estimator, self.recipe, experiment)[0]

    def _statistics(self, y: Array, chunk: Chunk) -> Array:
        assignments, outcomes = self._assignments(chunk), np.atleast_2d(y)
        count = len(outcomes) * len(self.recipe.estimand.parts())
        found = np.full((len(assignments), count), np.nan)
        for j, outcome in enumerate(outcomes if self.batch else ()):
            assert self.batch is not None
            found[:, j] = _batched(*self.batch(assignments, outcome[None]))
        with recorded_warnings():
            for draw in np.flatnonzero(np.isnan(found).any(axis=1)):
                try:
                    found[draw] = statistics_of(self._result(y, assignments[draw]))
                except Exception:  # a learner may raise anything
                    found[draw] = np.nan
        return found

    def _moments(self, columns: Array, chunk: Chunk) -> tuple[Array, Array]:
        assert self.batch is not None
        assignments = self._assignments(chunk)
        effects, covariance = self.batch(assignments, columns)
        # Full fits at three effects give the line and the parabola. Odd ones leave no arm constant.
        steps = np.array([-1.13, 0.37, 1.71]) * (columns[0].std() or 1) / (columns[1].std() or 1)
        with recorded_warnings():
            for draw in np.flatnonzero(np.isnan(effects).any(axis=(1, 2))):
                try:
                    fits = [
                        self._result(columns[0] - b * columns[1], assignments[draw]) for b in steps
                    ]
                except ValueError:
                    continue
                slope, level = np.polyfit(steps, [fit.value.item() for fit in fits], 1)
                square, line, constant = np.polyfit(
                    steps, [fit.error.item() ** 2 for fit in fits], 2
                )
                effects[draw, :, 0] = (level, -slope)
                covariance[draw] = [[constant, -line / 2], [-line / 2, square]]
        return effects[..., 0], covariance


def _batched(effects: Array, covariance: Array) -> Array:
    effects = effects[:, 0]
    unsure = ~np.isfinite(effects.sum(axis=1) + covariance.sum(axis=(1, 2)))
    covariance[unsure] = np.eye(effects.shape[1])
    if effects.shape[1] == 1:
        return np.where(unsure, np.nan, studentise(effects[:, 0], np.sqrt(covariance[:, 0, 0])))
    values, vectors = np.linalg.eigh(covariance)
    values[unsure | (values[:, 0] < 1e-9 * values[:, -1])] = np.nan
    return (np.square(effects[:, None] @ vectors)[:, 0] / values).sum(axis=1)
