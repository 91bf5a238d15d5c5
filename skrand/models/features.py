"""Prepare the covariates for a model, once, on all rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from skrand.data.columns import is_dask
from skrand.data.covariates import (
    MAX_COLUMNS,
    Encoder,
    as_table,
    column_names,
    numeric_matrix,
    numeric_part,
)
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.models.adapters import (
    check_model,
    holds_pipeline,
    ignores_outcome,
    is_native,
    is_parametric,
    seeded,
)
from skrand.numerics import Array


@dataclass
class Features:
    """The part of a model that ignores outcomes, fitted; and the rest of it, unfitted.

    Covariates are fixed, so nothing is lost by fitting the first part on every arm and fold.
    """

    model: Any
    parametric: bool
    encoder: Encoder | None = None
    head: Pipeline | None = None
    last_name: str = ""
    names: list[str] = field(default_factory=list)

    @classmethod
    def fit(
        cls, model: Any, experiment: Experiment, random_state: Any, encode: bool = False
    ) -> tuple[Features, Any]:
        """Return the features and their matrix. ``encode`` also encodes for a Pipeline."""
        check_model(model)
        X = experiment.X
        if is_dask(X):
            if not is_native(model):
                raise ValueError(
                    f"On Dask the model must be a GLM or NonlinearLeastSquares; {model!r} is not "
                    "supported. Call compute() on the inputs if they fit in memory."
                )
            names = column_names(X)
            return cls(model, True, Encoder(names), names=names), X
        X = as_table(X)
        if not is_native(model):
            model = seeded(model, generator(random_state))
        self = cls(model, is_parametric(model))
        if encode or not holds_pipeline(model):
            self.encoder, X = Encoder.fit(X)
            self.names = self.encoder.names
            experiment.check_leaks(X, self.names)
        else:
            experiment.check_leaks(*numeric_part(X)[::-1])
        return self, self._split_pipeline(X) if isinstance(model, Pipeline) else X

    def _split_pipeline(self, X: Any) -> Any:
        *steps, (self.last_name, last) = _flat_steps(self.model)
        if not all(ignores_outcome(step) for _, step in steps):
            self.model = Pipeline([*steps, (self.last_name, last)])
            return X
        self.model = last
        if steps:
            self.head = Pipeline(steps)
            X = self.head.fit_transform(X)
        self.parametric = is_parametric(last) and X.shape[-1] <= MAX_COLUMNS
        if self.parametric:
            self.names = column_names(X)
            return numeric_matrix(X)
        return X

    def transform(self, X: Any) -> Any:
        if self.encoder is not None:
            X = self.encoder.transform(X)
        if self.head is not None:
            X = self.head.transform(X)
        return numeric_matrix(X) if self.parametric and self.last_name else X

    def whole(self, fitted: Any) -> Any:
        """Put a fitted model back behind the steps that were split off."""
        if not self.last_name or isinstance(self.model, Pipeline):
            return fitted
        return Pipeline([*([] if self.head is None else self.head.steps), (self.last_name, fitted)])

    @property
    def notes(self) -> list[str]:
        return [] if self.encoder is None else self.encoder.notes


def _flat_steps(pipeline: Pipeline) -> list[tuple[str, Any]]:
    *steps, (name, last) = pipeline.steps
    if isinstance(last, Pipeline):
        return steps + [(f"{name}-{inner}", step) for inner, step in _flat_steps(last)]
    return list(pipeline.steps)


def with_arms(X: Any, arm: Any, n_arms: int) -> Any:
    """Append an indicator for each arm but the control. ``arm`` is one code, or one a row."""
    indicators: Array = np.broadcast_to(np.eye(n_arms)[arm, 1:], (X.shape[0], n_arms - 1))
    if isinstance(X, np.ndarray):
        return np.column_stack([X, indicators])
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_matrix(indicators)], format="csr")
    frame = nw.from_native(X, eager_only=True)
    columns = (
        nw.new_series(f"__arm_{k}", indicators[:, k - 1].copy(), backend=frame.implementation)
        for k in range(1, n_arms)
    )
    return frame.with_columns(*columns).to_native()
