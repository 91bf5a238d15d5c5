"""Cross-fit on a bounded sample of rows that are not in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.models.crossfit import CrossFit
from skrand.models.diagnostics import tamed
from skrand.models.features import Features
from skrand.models.outcomes import fit_outcome_models
from skrand.numerics import Array
from skrand.numerics.codes import scrambled
from skrand.numerics.parallel import on_workers
from skrand.numerics.rows import Block, Sample
from skrand.numerics.sums import Span

_REPEATS = 20  # rows for each distinct one, from which no learner can single a unit out


def _keys(X: Array, cluster: Array | None, seed: int) -> Array:
    """Hash what was randomized: the cluster or, since a row has no name, its covariates."""
    if cluster is not None:
        return scrambled(cluster, seed)
    keys = np.full(len(X), seed, dtype=np.uint64)
    for column in X.T:
        keys = scrambled(column + 0.0, keys)
    return keys


@dataclass
class SampledFolds:
    """Each outcome's models. A row's fold follows from a hash, in whatever order rows come."""

    fitted: list[CrossFit]
    spans: list[Span]
    seed: int
    n_rows: int

    @classmethod
    def fit(
        cls,
        features: Sequence[Features],
        sample: Sample,
        arm: Array,
        arms: list[Any],
        interaction: bool,
        n_folds: int,
        seed: int,
        n_jobs: int | None,
    ) -> SampledFolds:
        keys = _keys(sample.X, sample.cluster, seed)
        outcomes = np.atleast_2d(sample.y)
        training = [keys % np.uint64(n_folds) != fold for fold in range(n_folds)]
        # With few distinct rows, a fold would hold the only examples of its own.
        if sample.cluster is None and _REPEATS * len(np.unique(keys)) <= len(keys):
            training = [np.ones(len(keys), dtype=bool)]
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
            fitted.append(CrossFit(list(on_workers(work, training, n_jobs))))
        return cls(fitted, [Span.of(y) for y in outcomes], seed, len(keys))

    def predicted(self, block: Block) -> Block:
        """Return the block with its predictions, by outcome and arm, in place of its covariates."""
        first, X = self.fitted[0].folds, block.X
        folds = _keys(X, block.cluster, self.seed) % np.uint64(len(first))
        values = np.empty((block.size, len(self.fitted), len(first[0].arms)))
        for fold in np.unique(folds).tolist():
            for j, (fitted, span) in enumerate(zip(self.fitted, self.spans)):
                values[folds == fold, j] = tamed(fitted.folds[fold].predict(X[folds == fold]), span)
        return block.replace(X=values.reshape(block.size, -1))
