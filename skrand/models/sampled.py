"""Cross-fit on a bounded sample of rows that are not in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.design import Design, cell_counts
from skrand.models.crossfit import CrossFit
from skrand.models.diagnostics import tamed
from skrand.models.features import Features
from skrand.models.outcomes import fit_outcome_models
from skrand.numerics import Array
from skrand.numerics.codes import scrambled
from skrand.numerics.parallel import on_workers
from skrand.numerics.progress import shown
from skrand.numerics.rows import Block, Sample
from skrand.numerics.sums import Span

_REPEATS = 20  # rows for each distinct one, from which the covariates count as discrete
_COMMON = 50  # equal rows in every arm, among which no learner can single a unit out
_SPLIT = 4  # draws in each arm of a stratum, from which it may be split


def _keys(rows: Sample | Block, whole: Array, seed: int) -> Array:
    """Hash what was randomized: a small stratum, a cluster, or else the row's covariates."""
    if rows.cluster is None:
        keys = np.full(len(rows.X), seed, dtype=np.uint64)
        for column in rows.X.T:
            keys = scrambled(column + 0.0, keys)
    else:
        keys = scrambled(rows.cluster, seed)
    if rows.stratum is None:
        return keys
    # A model that has seen a unit's partner knows the unit's arm.
    return np.where(whole[rows.stratum], scrambled(rows.stratum.astype(np.int64), seed), keys)


def _training(keys: Array, arm: Array, n_folds: int, of_units: bool) -> list[Array]:
    """Return the rows that each fold's models learn from."""
    distinct, codes = np.unique(keys, return_inverse=True)
    common = np.zeros(len(keys), dtype=bool)
    # With few distinct rows, a fold would hold the only examples of its own. So every model learns
    # from the common ones, and only the rare ones are held out.
    if of_units and _REPEATS * len(distinct) <= len(keys):
        common = cell_counts(arm, codes, arm.max() + 1).min(axis=1)[codes] >= _COMMON
    if common.all():
        return [common]
    return [common | (keys % np.uint64(n_folds) != fold) for fold in range(n_folds)]


@dataclass
class SampledFolds:
    """Each outcome's models. A row's fold follows from a hash, in whatever order rows come."""

    fitted: list[CrossFit]
    spans: list[Span]
    whole: Array  # the strata that stay in one fold
    seed: int

    @classmethod
    def fit(
        cls,
        features: Sequence[Features],
        sample: Sample,
        arm: Array,
        experiment: Experiment,
        interaction: bool,
        n_folds: int,
        seed: int,
        n_jobs: int | None,
    ) -> SampledFolds:
        arms, whole = experiment.arms, experiment.design.assigned.min(axis=1) < _SPLIT
        outcomes = np.atleast_2d(sample.y)
        training = _training(_keys(sample, whole, seed), arm, n_folds, sample.cluster is None)
        if min(np.bincount(arm[keep], minlength=len(arms)).min() for keep in training) < 2:
            raise ValueError(
                "The sample leaves some fold too few units of an arm to learn from. Use a GLM."
            )
        design, fitted = Design.of(arm, len(arms)), []
        for own, y in zip(features, outcomes):
            work = partial(
                fit_outcome_models,
                own,
                sample.X,
                Experiment(None, y, arms, design),
                interaction,
                None,
            )
            folds = shown(on_workers(work, training, n_jobs), len(training), "fold")
            fitted.append(CrossFit(list(folds)))
        return cls(fitted, [Span.of(y) for y in outcomes], whole, seed)

    def predict(self, block: Block) -> Array:
        """Return each row's predictions, by outcome and arm."""
        first, X = self.fitted[0].folds, block.X
        folds = _keys(block, self.whole, self.seed) % np.uint64(len(first))
        values = np.empty((block.size, len(self.fitted), len(first[0].arms)))
        for fold in np.unique(folds).tolist():
            for j, (fitted, span) in enumerate(zip(self.fitted, self.spans)):
                values[folds == fold, j] = tamed(fitted.folds[fold].predict(X[folds == fold]), span)
        return values.reshape(block.size, -1)


def with_predictions(splits: Sequence[SampledFolds], block: Block) -> Block:
    """Return the block with the splits' mean predictions in place of its covariates."""
    return block.replace(X=np.mean([split.predict(block) for split in splits], axis=0))
