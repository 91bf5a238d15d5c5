"""Prepare the covariates for a model, once, on all rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline

from skrand.data.checks import imbalance_findings
from skrand.data.covariates import (
    Encoder,
    as_dense,
    as_table,
    column_names,
    header,
    is_complete,
    numeric_matrix,
    read_columns,
)
from skrand.data.experiment import Experiment
from skrand.data.profiles import MAX_COLUMNS
from skrand.design.balance import beyond_chance, tail_bound
from skrand.design.design import Seed, generator
from skrand.exceptions import Finding, listing
from skrand.models.adapters import (
    Model,
    check_model,
    holds_pipeline,
    is_native,
    is_parametric,
    is_unpenalised,
)
from skrand.models.exposed import behind
from skrand.models.given import Form, best_form, own_copy, takes_sparse
from skrand.models.named import layout_findings
from skrand.models.regressors import GLM, NonlinearLeastSquares
from skrand.models.steps import flat_steps, ignores_outcome, parts, seeded
from skrand.models.survey import Survey
from skrand.numerics import Array, Matrix
from skrand.numerics.tables import with_columns

_FEW_CELLS = 1_000_000  # up to which a sparse matrix is made dense for a linear model's equations


@dataclass(frozen=True)
class Features:
    """The part of a model that ignores outcomes, fitted; and the rest of it, unfitted.

    Covariates are fixed, so nothing is lost by fitting the first part on every arm and fold.
    """

    model: Model
    parametric: bool
    names: list[str] = field(default_factory=list)
    encoder: Encoder | None = None
    head: Pipeline | None = None
    last_name: str = ""
    repairs: tuple[Callable[[Array], Array], ...] = ()
    form: Form | None = None  # for a learner that takes more than the encoded array

    def transform(self, X: Matrix) -> Matrix:
        if (reader := self.form or self.encoder) is not None:
            X = reader.transform(X)
        if self.head is not None:
            X = self.head.transform(own_copy(X))
        if self.parametric and self.last_name:
            X = numeric_matrix(X)
        for repair in self.repairs:
            X = repair(X)
        return X

    def whole(self, fitted: Model) -> Model:
        """Put a fitted model back behind its steps and encoding, to take the user's table."""
        if self.last_name:
            fitted = behind(fitted, self._repaired) if self.repairs else fitted
            fitted = Pipeline([*(self.head.steps if self.head else []), (self.last_name, fitted)])
        encoded = self.encoder is not None and self.encoder.recipes is not None
        return (
            behind(fitted, self._read)
            if encoded or (self.repairs and not self.last_name)
            else fitted
        )

    def _repaired(self, X: Matrix) -> Matrix:
        if X.shape[1] != len(self.names):  # the arms' indicators follow
            return X
        return replace(self, encoder=None, head=None).transform(numeric_matrix(X))

    def _read(self, X: Any) -> Matrix:
        """Prepare the user's table. Rows that are encoded already pass as they are."""
        assert self.encoder is not None
        X, given = as_dense(as_table(X)), self.encoder.given or self.encoder.names
        if header(X) is None or self.encoder.recipes is None:
            changed = self.encoder.names != given and len(self.encoder.names) == len(given)
            own = X.shape[1] == len(given) and not (changed and is_complete(X))
        elif (
            not (own := column_names(X) == given)
            and set(column_names(X)) >= set(given)
            and column_names(X) != self.encoder.names
        ):
            raise ValueError(f"X must have the columns of fit, in order: {listing(given, 20)}.")
        if not own:
            return X
        return self.encoder.transform(X) if self.last_name else self.transform(X)


@dataclass(frozen=True)
class Prepared:
    """The features, their values for the experiment's rows, and what was noticed on the way."""

    features: Features
    X: Matrix
    findings: tuple[Finding, ...] = ()
    survey: Survey | None = None  # for a parametric model


def prepare(
    model: Model,
    experiment: Experiment,
    random_state: Seed,
    interaction: bool = True,
    cross_fitted: bool = False,
    encode: bool = False,
) -> Prepared:
    """Encode and check the covariates. ``encode`` also encodes for a Pipeline."""
    check_model(model)
    if not is_native(model):
        model = seeded(model, generator(random_state))
    # Only skrand's own models can be fitted a block at a time.
    parametric = is_parametric(model) if experiment.in_memory else is_native(model)
    features = Features(model, parametric)
    X = experiment.X
    findings = list[Finding]()
    if holds_pipeline(model) and not encode:
        X = as_table(experiment.held("A Pipeline as the model").X)
    elif not encode and _stays_sparse(model, X, experiment.y):
        features, X = Features(model, False), X.tocsr()
    else:
        encoder, X = experiment.encoded(lazily=is_native(model))
        features = Features(model, parametric, encoder.names, encoder)

    survey = None
    if features.parametric:
        survey = Survey(experiment.rows(X), experiment.origin(X), len(experiment.arms))
        findings += _screen(experiment, X, features.names, survey)
    elif features.encoder is None:
        findings += experiment.screen_table()
    else:
        findings += experiment.screen(X, features.names)
    if features.encoder is not None:
        moved = _moved_columns(model, features.encoder, X, experiment)
        notes = features.encoder.notes
        if experiment.in_memory and features.encoder.recipes and not (parametric or encode):
            features, X, notes = _as_given(features, features.encoder, X, experiment)
        findings = [*map(Finding, notes), *moved, *findings]
    if isinstance(model, Pipeline):
        features, X = _split_pipeline(features, X, experiment.y)
    if not features.parametric:
        return Prepared(features, X, tuple(findings))

    survey = survey or Survey(experiment.rows(X), experiment.origin(X), len(experiment.arms))
    if not cross_fitted:
        _check_sizes(features.model, survey, experiment, interaction)
    return Prepared(features, X, tuple(findings), survey)


def for_second_model(prepared: Prepared, model: Model, experiment: Experiment) -> Prepared:
    """Hand the covariates to another model, which may need them encoded."""
    features = prepared.features
    if features.parametric or (features.form is None and is_complete(prepared.X)):
        return replace(prepared, features=replace(features, model=model))
    try:
        encoder, X = experiment.encoded()
    except (TypeError, ValueError):  # free text and the like, which only the user's steps can read
        note = Finding("X cannot be encoded for a linear model, so only y was adjusted.")
        features = replace(features, model=DummyRegressor())
        return replace(prepared, features=features, findings=(*prepared.findings, note))
    return replace(prepared, features=Features(model, False, encoder.names, encoder), X=X)


def _stays_sparse(model: Model, X: Matrix, y: Array) -> bool:
    if is_native(model) or not sparse.issparse(X):
        return False
    small = np.prod(X.shape) <= _FEW_CELLS and X.shape[-1] <= MAX_COLUMNS
    return not (small and is_parametric(model)) and takes_sparse(model, X, y)


def _as_given(
    features: Features, encoder: Encoder, matrix: Array, experiment: Experiment
) -> tuple[Features, Matrix, list[str]]:
    """Put back what the learner can take, and return the notes on what is still encoded."""
    table = as_dense(as_table(experiment.X))
    columns = read_columns(table)
    form = best_form(features.model, table, experiment.y, encoder, columns, matrix)
    if form is None:
        return features, matrix, encoder.notes
    return replace(features, form=form), form.build(columns, matrix), form.notes(columns)


def _moved_columns(
    model: Model, encoder: Encoder, X: Matrix, experiment: Experiment
) -> list[Finding]:
    findings = list[Finding]()
    for part in parts(model) if encoder.recipes and type(model) is not GLM else ():
        if isinstance(part, NonlinearLeastSquares) and callable(part.mean):
            functions = [f for f in (part.mean, part.jacobian) if f is not None]
            rows = X[:1000, :] if experiment.in_memory else experiment.origin(X)[None]
            theta = np.array(part.theta0, dtype=float).ravel()
            findings += layout_findings(functions, theta, encoder, rows)
    return findings[:1]


def _screen(experiment: Experiment, X: Matrix, names: list[str], survey: Survey) -> list[Finding]:
    """Use the first pass's sums to spare most columns a pass of their own."""
    design, distance = experiment.design, survey.differences()
    loading = design.loadings.max(axis=0)
    # This ignores clusters, and what strata explain.
    variance = (loading[1:, None] + loading[0]) * survey.variance
    if not (experiment.in_memory or design.clustered):  # all rows can say more than a sample
        chances = tail_bound(distance * (survey.reach > 0), variance, survey.reach * loading.max())
        found = np.flatnonzero(beyond_chance(chances, len(names)))
        others = experiment.screen(X, names, found[:0])
        return [*others, *imbalance_findings([names[j] for j in found])]
    large = distance * distance > (16 if design.complete else 4) * variance
    return experiment.screen(X, names, large.any(axis=0).nonzero()[0])


def _split_pipeline(features: Features, X: Matrix, y: Array) -> tuple[Features, Matrix]:
    *steps, (name, last) = flat_steps(features.model)
    if not all(ignores_outcome(step) for _, step in steps):
        return replace(features, model=Pipeline([*steps, (name, last)])), X
    head = Pipeline(steps) if steps else None
    X = X if head is None else head.fit_transform(own_copy(X))
    features = replace(features, model=last, head=head, last_name=name)
    if not (is_parametric(last) and X.shape[-1] <= MAX_COLUMNS) or _stays_sparse(last, X, y):
        return features, X
    return replace(features, parametric=True, names=column_names(X)), numeric_matrix(X)


def _check_sizes(model: Model, survey: Survey, experiment: Experiment, interaction: bool) -> None:
    """Refuse an unpenalised model that would leave no residual."""
    design = experiment.design
    n_units = min(design.sizes.tolist()) if interaction else design.n_units
    n_parameters = survey.basis.shape[1] + (0 if interaction else design.n_arms - 1)
    if isinstance(model, NonlinearLeastSquares):
        n_parameters = np.size(np.asarray(model.theta0)) if callable(model.mean) else n_parameters
        n_parameters += model.fit_intercept is True
    if n_units <= n_parameters and is_unpenalised(model):
        where = f"Arm {experiment.arms[design.sizes.argmin()]!r}" if interaction else "The trial"
        raise ValueError(
            f"{where} has {n_units} units, but the model has {n_parameters} parameters; it needs "
            "more units than parameters. Use fewer covariates or a penalised model, such as "
            'GLM(shrinkage="auto").'
        )


def with_arms(X: Matrix, arm: Array | int, n_arms: int) -> Matrix:
    """Append an indicator for each arm but the control. ``arm`` is one code, or one a row."""
    indicators: Array = np.broadcast_to(np.eye(n_arms)[arm, 1:], (X.shape[0], n_arms - 1))
    return with_columns(X, {f"__arm_{k}": x for k, x in enumerate(indicators.T, 1)})
