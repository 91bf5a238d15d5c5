"""Mistakes that the data reveal: covariates and cluster sizes that know the assignment."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NoReturn

import numpy as np
from scipy import sparse

from skrand.data.columns import Column, read_column
from skrand.data.covariates import each_column
from skrand.design.balance import beyond_chance, draw_deviations, imbalance, within_strata
from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.numerics import Array, Matrix

_MOST_LEVELS = 100  # checked for each column, or in all for a sparse matrix


def checkable(X: Matrix, y: Array) -> tuple[Array, list[str]]:
    """Return as numbers what can be read of a table that a Pipeline will prepare by itself."""
    if sparse.issparse(X):
        X = sparse.csc_array(X)
        filled = np.diff(X.indptr)
        likely = np.lexsort((-filled, filled != np.count_nonzero(y)))[:_MOST_LEVELS]
        return X[:, likely].toarray(), [f"x{j}" for j in likely]
    return as_numbers(readable(X), X.shape[0])


def readable(X: Matrix) -> list[Column]:
    """Return the columns that hold numbers or labels."""
    if X is None or sparse.issparse(X):
        return []
    if len(X.shape) == 1:
        X = X.to_frame() if hasattr(X, "to_frame") else X[:, None]
    columns = []
    for data, name in each_column(X) if len(X.shape) == 2 else []:
        with suppress(TypeError, ValueError):  # lists and the like are the Pipeline's business
            columns.append(read_column(data, name).as_dates())
    return columns


def as_numbers(columns: Sequence[Column], n_rows: int) -> tuple[Array, list[str]]:
    found = {name: x for column in columns for name, x in _as_numbers(column).items()}
    return np.array(list(found.values())).reshape(len(found), n_rows).T, list(found)


def _as_numbers(column: Column) -> dict[str, Array]:
    if column.labels:
        with suppress(TypeError, ValueError):
            numbers = np.array(column.labels, dtype=float)[column.values]
            column = Column(column.name, "number", numbers, column.missing)
    if column.labels:
        counts = np.bincount(column.values[column.values >= 0])
        common = [j for j in np.argsort(-counts)[:_MOST_LEVELS] if counts[j] > 1]
        return {f"{column.name}={column.labels[j]}": column.values == j for j in sorted(common)}
    values = column.floats()
    known = np.isfinite(values)
    if known.all() or not known.any():
        return {column.name: values} if known.all() else {}
    filled = np.where(known, values, values[known].mean())
    return {column.name: filled, f"{column.name} missing": ~known}


def check_leaks(X: Array, names: Sequence[str], outcomes: Iterable[Array], design: Design) -> None:
    """Refuse a covariate that is an outcome or the treatment."""
    for outcome in outcomes:
        # A row or two clear nearly every column. Labels may name an event or its absence.
        for values in (outcome, 1 - outcome) if outcome[0] in (0, 1) else (outcome,):
            for j in (np.abs(X[0] - values[0]) <= 1e-7 * abs(values[0])).nonzero()[0]:
                if not np.allclose(X[:64, j], values[:64], rtol=1e-7, atol=0):
                    continue
                if np.abs(X[:, j] - values).max() < 1e-6 * np.ptp(values):
                    refuse_leak(names[j], "outcome")
    arm = design.arm
    controls = X[:64][arm[:64] == 0]
    for j in (controls == controls[:1]).all(axis=0).nonzero()[0]:
        level = np.empty(design.n_arms)
        level[arm] = X[:, j]
        if np.ptp(level) and (X[:, j] == level[arm]).all():
            refuse_leak(names[j], "treatment")


def refuse_leak(column: str, role: str) -> NoReturn:
    raise ValueError(
        f"Column {column!r} of X is the {role} itself. Leave it out: covariates must be "
        "measured before the assignment."
    )


def unbalanced(design: Design, X: Array, suspects: Array) -> list[int]:
    """Return those of some columns that differ between the arms far beyond chance."""
    step, found = max(2_000_000 // len(X), 1), []
    for start in range(0, len(suspects), step):
        columns = suspects[start : start + step]
        chances = imbalance(design, draw_deviations(design, X[:, columns].T.astype(float)))
        found += columns[beyond_chance(chances, X.shape[1])].tolist()
    return found


def imbalance_findings(names: Sequence[str]) -> Iterator[Finding]:
    if names:
        yield Finding(
            f"Column {listing(names)} differs between the arms far beyond chance. If it was "
            "measured after the assignment, adjusting for it biases the effect: leave it out. If "
            "the chance of treatment varied with it, pass those groups as strata=; if whole "
            "groups were assigned, pass them as clusters=.",
            ValidityWarning,
        )


def cluster_size_findings(design: Design, arms: Sequence[object]) -> Iterator[Finding]:
    if design.cluster is not None:
        yield from unequal_sizes(design, np.bincount(design.cluster), arms)


def unequal_sizes(design: Design, sizes: Array, arms: Sequence[object]) -> Iterator[Finding]:
    if len(arms) < 2:
        return
    # Logs keep one huge cluster from hiding a difference among the rest.
    if not beyond_chance(imbalance(design, within_strata(design, np.log(sizes)[None])), 1)[0]:
        return
    means = np.bincount(design.draw_arm, sizes) / design.draws.sum(axis=0)
    found = ", ".join(f"{mean:.3g} in arm {arm!r}" for arm, mean in zip(arms, means))
    yield Finding(
        f"The groups in clusters= differ in size between the arms far beyond chance (mean rows: "
        f"{found}). If the rows are events that the treatment can create, such as orders, an "
        "average over rows is no treatment effect, and adjustment biases it. Total the events to "
        "one row for each cluster, and use RatioOfMeans for an amount per event.",
        ValidityWarning,
    )
