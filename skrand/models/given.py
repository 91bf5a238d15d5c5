"""Give a learner as much of the user's table as it takes, and the encoding of the rest."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dtypes import DType
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning

from skrand.data.columns import Column
from skrand.data.covariates import Encoder, as_dense, header, read_columns
from skrand.models.adapters import Model, predict_mean
from skrand.models.steps import parts
from skrand.numerics import Array, Matrix
from skrand.numerics.tables import take

_TRIAL_ROWS = 200


@dataclass(frozen=True)
class Form:
    """The encoded table, with some of the user's columns put back."""

    encoder: Encoder
    backend: nw.Implementation | None  # None for an array
    whole: dict[int, DType]  # the columns of integers or booleans
    levels: dict[int, nw.Series]  # for labels that stay: a null, then each label, in their dtype
    gaps: bool  # whether numbers keep their missing values

    def transform(self, X: Matrix) -> Matrix:
        columns = read_columns(as_dense(X))
        return self.build(columns, self.encoder.build(columns, X.shape[0]))

    def build(self, columns: list[Column], matrix: Array) -> Matrix:
        named = list[tuple[str, Matrix]]()
        for recipe, own in self.encoder.spans():
            j, column = recipe.position, columns[recipe.position]
            if j in self.levels:
                # The dtype of fit keeps each level's code. An unseen level is missing.
                series = self.levels[j][recipe.codes(column) + 1]
                named.append((series.name, nw.maybe_reset_index(series).to_native()))
            elif recipe.labels is None and self.gaps and column.missing is not None:
                values = np.where(column.missing, np.nan, matrix[:, own.start])
                named.append((self.encoder.names[own.start], values))
            else:
                width = 1 if recipe.labels is None and self.gaps else recipe.width
                block = matrix[:, own.start : own.start + width]
                if j in self.whole and (block == column.values[:, None]).all():
                    block = _narrowed(column, self.whole[j])[:, None]
                named += zip(self.encoder.names[own], block.T)
        if self.backend is None:
            return np.column_stack([values for _, values in named])
        if len(dict(named)) < len(named):
            raise ValueError("Two columns have one name. Rename one of them.")
        return nw.from_dict(dict(named), backend=self.backend.to_native_namespace()).to_native()

    def notes(self, columns: list[Column]) -> list[str]:
        """Return the encoder's notes, but for the columns that stay as they are."""
        stay = [f"Column {columns[j].name!r} " for j in self.levels]
        stay += [f"Column {x.name!r} has " for x in columns if self.gaps and not x.labels]
        gaps = [
            f"Column {x.name!r} has {x.missing.sum():,} missing values, left to the learner."
            for j, x in enumerate(columns)
            if x.missing is not None and not x.missing.all()
            if j in self.levels or (self.gaps and not x.labels)
        ]
        return [note for note in self.encoder.notes if not note.startswith(tuple(stay))] + gaps


def _narrowed(column: Column, dtype: DType) -> Array:
    """Return whole numbers as such, since a learner may take them for codes."""
    narrow = column.values.astype(bool if dtype == nw.Boolean else np.int64)
    return narrow if (narrow == column.values).all() else column.values


def best_form(
    model: Model, X: Matrix, y: Array, encoder: Encoder, columns: list[Column], matrix: Array
) -> Form | None:
    """Return the fullest form that the learner takes; None for the encoded array.

    Tags do not say who takes a frame or its categories, so a few rows are tried.
    """
    rows = _trial_rows(columns)
    few = [
        column._replace(values=column.values[rows], missing=_at(column, rows)) for column in columns
    ]
    trusted = all(type(part).__module__.startswith("sklearn.") for part in parts(model))
    for form in _forms(X, encoder, columns):
        if trusted and not (
            form.levels or form.gaps or encoder.flags or any(x.labels for x in few)
        ):
            return form
        # A learner that would read the codes 1, 2, 3 as amounts fails on words.
        worded = replace(form, levels={j: _worded(x) for j, x in form.levels.items()})
        trials = (worded, form) if form.levels else (form,)
        if all(takes(model, each.build(few, matrix[rows]), y) for each in trials):
            return form
    return None


def _at(column: Column, rows: Array) -> Array | None:
    return None if column.missing is None else column.missing[rows]


def _trial_rows(columns: list[Column]) -> Array:
    """Return a few rows, among which are every level and each column's gaps."""
    n = len(columns[0].values)
    rows = [np.linspace(0, n - 1, min(n, _TRIAL_ROWS)).astype(int)]
    for column in columns:
        marks = column.values if column.labels else None, column.missing
        rows += [np.unique(x, return_index=True)[1] for x in marks if x is not None]
    return np.unique(np.concatenate(rows))


def _worded(levels: nw.Series) -> nw.Series:
    words = [None, *(f"level {k}" for k in range(1, len(levels)))]
    series = nw.new_series(levels.name, words, nw.String, backend=levels.implementation)
    return series if levels.dtype in (nw.String, nw.Object) else series.cast(nw.Categorical)


def _forms(X: Matrix, encoder: Encoder, columns: list[Column]) -> Iterator[Form]:
    """Yield the forms that differ from the encoded array, the fullest first."""
    used = [(recipe, columns[recipe.position]) for recipe, _ in encoder.spans()]
    has_gaps = any(recipe.flags_missing and recipe.labels is None for recipe, _ in used)
    choices = (True, False) if has_gaps else (False,)
    names = [*encoder.names, *(x.name for recipe, x in used if recipe.labels)]
    if header(X) and len(set(names)) == len(names) and len(set(encoder.given)) == len(columns):
        frame = nw.from_native(X, eager_only=True)
        series, levels = list(frame.iter_columns()), {}
        for recipe, column in used:
            if recipe.labels:
                codes, first = np.unique(recipe.codes(column), return_index=True)
                firsts = series[recipe.position][np.append(first[codes >= 0], 0)]
                levels[recipe.position] = firsts.shift(1).alias(column.name)
        dtypes = {j: x.dtype for j, x in enumerate(series) if columns[j].missing is None}
        whole = {j: x for j, x in dtypes.items() if x.is_integer() or x == nw.Boolean}
        kinds = sorted({columns[j].kind for j in levels})
        for size in range(len(kinds), -1, -1):
            for kept in combinations(kinds, size):
                own = {j: x for j, x in levels.items() if columns[j].kind in kept}
                yield from (Form(encoder, frame.implementation, whole, own, x) for x in choices)
    if has_gaps:
        yield Form(encoder, None, {}, {}, True)


def takes_sparse(model: Model, X: Matrix, y: Array) -> bool:
    """Tell whether X is sparse, and the learner takes it so."""
    if not sparse.issparse(X) or X.ndim != 2:
        return False
    X = X.tocsr()
    if np.isinf(X.data).any():  # the encoder names the column
        return False
    gaps = np.searchsorted(X.indptr, np.flatnonzero(np.isnan(X.data))[:1], "right") - 1
    return takes(model, take(X, np.append(np.arange(min(X.shape[0], _TRIAL_ROWS)), gaps)), y)


def takes(model: Model, X: Matrix, y: Array) -> bool:
    """Try a learner on made-up outcomes, so that the choice learns nothing of the real ones."""
    outcomes = np.atleast_2d(y)[0]
    made_up = np.resize([np.nanmin(outcomes), np.nanmax(outcomes)], X.shape[0])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", FitFailedWarning)  # a search would lose some candidates
        try:
            trial = clone(model)
            trial.fit(own_copy(X), made_up)
            return bool(np.isfinite(predict_mean(trial, X)).all())
        except Exception:  # a learner may raise anything
            return False


def without_empty(X: Matrix) -> Matrix:
    """Fill the columns that have no value in these rows, which some learners refuse."""
    if isinstance(X, np.ndarray):
        return np.where(np.isnan(X).all(axis=0), 0.0, X)
    frame = nw.from_native(X, eager_only=True)
    empty = [
        x.name for x in frame.iter_columns() if x.dtype.is_float() and np.isnan(x.to_numpy()).all()
    ]
    return frame.with_columns(nw.lit(0.0).alias(x) for x in empty).to_native() if empty else X


def own_copy(X: Matrix) -> Matrix:
    """Return rows that a step may change in place. Arrow's cannot be changed."""
    if isinstance(X, np.ndarray):
        return X.copy(order="K")
    return X.copy() if hasattr(X, "copy") else X.clone() if hasattr(X, "clone") else X
