"""Adjust only for what every arm can estimate.

If a direction of X varies in one arm alone, or rests on one draw of an arm, that arm fits those
units exactly while the others extrapolate, and neither shows in the variance. Such directions are
projected out in the metric of X's covariance, so the coding of the columns does not matter. A few
values far from the rest, such as a code of 999, do the same harm, and are filled in.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from skrand.data.checks import checkable
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.design.influence import SATURATED
from skrand.exceptions import Finding, LeverageWarning, listing
from skrand.models.adapters import is_unpenalised, ridge_weight
from skrand.models.diagnostics import plausible
from skrand.models.features import Features, Prepared
from skrand.models.likelihood import Products
from skrand.models.outcomes import OutcomeModels, fit_outcome_models
from skrand.models.regressors import GLM
from skrand.models.survey import Survey
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root, whiten
from skrand.numerics.rows import Block
from skrand.numerics.sums import Keyed, Largest, add, cross_product, outer_products, symmetric

_FLAT = 1e-7  # an arm's variance in a direction, over that of all rows
_MOST_ISOLATED = 50
_GAP = 2  # between isolated values and the rest, in ranges of the rest


@dataclass
class Filling:
    """Replaces the values of some columns that lie outside a range."""

    columns: Array
    low: Array
    high: Array
    fill: Array
    counts: Array
    tied: Array  # whether the values repeat, as codes do

    def outside(self, X: Array) -> Array:
        values = X[:, self.columns]
        return (values < self.low) | (values > self.high)

    def only(self, kept: Array) -> Filling | None:
        """Keep some of the columns."""
        parts = self.columns, self.low, self.high, self.fill, self.counts, self.tied
        return Filling(*(part[kept] for part in parts)) if kept.any() else None

    def __call__(self, X: Array) -> Array:
        X = X.copy(order="K")
        X[:, self.columns] = np.where(self.outside(X), self.fill, X[:, self.columns])
        return X


@dataclass
class Projection:
    """Takes some directions out of X, and leaves its mean."""

    mean: Array
    scores: Array  # (columns, directions)
    slopes: Array  # (directions, columns)
    removed: Array  # the share of each column's variance

    def __call__(self, X: Array) -> Array:
        X = X - (X - self.mean) @ self.scores @ self.slopes
        flat = self.removed > 1 - 1e-9  # what is left of them is rounding error
        X[:, flat] = self.mean[flat]
        return X


def repaired(prepared: Prepared, experiment: Experiment, interaction: bool, fill: bool) -> Prepared:
    """Fill in codes if asked, then leave out directions until every arm can estimate the rest."""
    features, survey, design = prepared.features, prepared.survey, experiment.design
    if survey is None:  # cross-fitting keeps a flexible learner unbiased
        return prepared

    def after(repair: Callable[[Array], Array], before: Prepared) -> Prepared:
        X = experiment.mapped(before.X, repair)
        repairs = (*before.features.repairs, repair)
        survey = Survey(experiment.rows(X), experiment.origin(X), design.n_arms)
        return replace(before, features=replace(features, repairs=repairs), X=X, survey=survey)

    findings, names = [], features.names
    isolated, sources = isolated_values(survey) if fill else None, None
    if isolated is not None and features.head is not None:
        # Steps such as splines make isolated values of their own, which are no codes.
        sources = _isolated_as_given(experiment)
        far = np.any([np.zeros(design.n_units, dtype=bool), *sources.values()], axis=0)
        isolated = isolated.only(~isolated.outside(prepared.X)[~far].any(axis=0))
    if isolated is not None:
        trial = features if experiment.y.ndim == 1 else replace(features, model=GLM())
        outcomes = fit_outcome_models(trial, prepared.X, experiment, interaction, survey=survey)
        if (codes := codes_among(isolated, survey, outcomes)) is not None:
            coded, count = [names[j] for j in codes.columns], codes.counts.sum()
            if sources is not None:
                rows = codes.outside(prepared.X).any(axis=1)
                counts = {name: (own & rows).sum() for name, own in sources.items()}
                coded, count = [name for name in counts if counts[name]], sum(counts.values())
            prepared = after(codes, prepared)
            findings.append(_filled_in(coded, count))
    # A penalty lets an arm take more columns than it has units, and then none is supported.
    smallest = min(design.sizes.tolist())
    penalised = not is_unpenalised(features.model)
    wide = penalised and 2 * survey.basis.shape[1] > smallest
    removed, n_directions = np.zeros(len(names)), 0
    ridge = ridge_weight(features.model, smallest) if penalised else 0.0
    while interaction and not wide:
        assert prepared.survey is not None
        if (found := unsupported(prepared.survey, ridge)) is None:
            break
        prepared = after(found, prepared)
        removed = removed + found.removed
        n_directions += len(found.slopes)
    if n_directions:
        columns = [names[j] for j in np.flatnonzero(removed >= min(0.3, 0.99 * removed.max()))]
        message = (
            f"Some arm has one {design.drawn} or none from which to estimate {n_directions} of the "
            f"slopes (column {listing(columns)}), so no arm was adjusted for them."
        )
        # A few missing values are no fault of the data, and their flags are not the user's.
        if features.encoder is not None and set(columns) <= set(features.encoder.flags):
            findings.append(Finding(message))
        else:
            way_out = "Merge rare levels, or leave such columns out."
            findings.append(Finding(f"{message} {way_out}", LeverageWarning))
    return replace(prepared, findings=(*prepared.findings, *findings)) if findings else prepared


def without_codes(experiment: Experiment) -> tuple[Array, list[Finding]]:
    """Return the encoded covariates, with the codes filled in as a linear model would have them."""
    encoder, X = experiment.encoded()
    survey = Survey(experiment.rows(X), experiment.origin(X), len(experiment.arms))
    if (isolated := isolated_values(survey)) is None:
        return X, []
    features = Features(GLM(), True, encoder.names, encoder)
    outcomes = fit_outcome_models(features, X, experiment, True, survey=survey)
    if (codes := codes_among(isolated, survey, outcomes)) is None:
        return X, []
    return codes(X), [_filled_in([encoder.names[j] for j in codes.columns], codes.counts.sum())]


def _filled_in(columns: Sequence[object], count: int) -> Finding:
    return Finding(
        f"Column {listing(columns)} has values so far from the rest ({count:,} in all) that they "
        "lead to impossible predictions, so they were replaced by the mean. If they are codes such "
        "as 999, set them to missing.",
        LeverageWarning,
    )


def _isolated_as_given(experiment: Experiment) -> dict[str, Array]:
    """Mark the rows with an isolated value, for each of the user's columns that has any."""
    X, names = checkable(as_table(experiment.X), np.atleast_2d(experiment.y)[0])
    found = isolated_values(Survey(experiment.rows(X), experiment.origin(X), len(experiment.arms)))
    return dict(zip((names[j] for j in found.columns), found.outside(X).T)) if found else {}


def isolated_values(survey: Survey) -> Filling | None:
    """Find a few values far from the rest of their column, if there are any."""
    n = round(survey.n)
    far = survey.reach**2 > max(min(16, n / 8), n / 2500) * survey.variance
    if not np.count_nonzero(far) or n < 20:
        return None
    far &= (survey.span.high - survey.span.low != 1) | (survey.origin + survey.span.low != 0)
    if not far.any():  # they are indicators
        return None
    columns = np.flatnonzero(far)
    most = int(np.clip(n // 20, 3, _MOST_ISOLATED))

    def extremes(block: Block) -> Largest:
        values = block.X[:, columns].T
        return Largest.of(np.array([-values, values]), most + 1)

    # Each side's values, from the innermost outward.
    sides = np.sort(survey.rows.sum(extremes).values, axis=2)
    limits = np.full((2, len(columns)), np.inf)
    counts = np.zeros(len(columns), dtype=int)
    tied = np.zeros(len(columns), dtype=bool)
    for side, j in np.ndindex(2, len(columns)):
        values, opposite = sides[side, j], -sides[1 - side, j, 0]
        inner = values[:-1] - opposite
        gaps = np.flatnonzero((inner > 0) & (np.diff(values) > _GAP * inner))
        if len(gaps):
            limits[side, j] = values[gaps[0] : gaps[0] + 2].mean()
            counts[j] += most - gaps[0]
            tied[j] |= not np.diff(values[gaps[0] + 1 :]).all()
    found = counts > 0
    if not found.any():
        return None
    low, high = -limits[0, found], limits[1, found]
    return Filling(columns[found], low, high, np.zeros(found.sum()), counts[found], tied[found])


def codes_among(isolated: Filling, survey: Survey, outcomes: OutcomeModels) -> Filling | None:
    """Keep the isolated values that lead to predictions far outside the outcomes.

    Where every arm holds a repeated value, the models bend to it, so the other rows' trend decides.
    Values that are real, and predict the outcome, stay as they are.
    """
    origin, columns = survey.origin, isolated.columns
    low, high = plausible(reduce(add, (arm.span for arm in survey.products)))

    def terms(block: Block) -> tuple[Products, Array]:
        outside = isolated.outside(block.X)
        means = np.array([outcomes.mean(block, arm).T for arm in range(len(outcomes.arms))])
        wild = ((means < low) | (means > high)).any(axis=0).reshape(block.size, -1).any(axis=1)
        weight = block.weighted(np.where(outside.any(axis=1), 0.0, 1.0))
        return Products.of(origin, block.replace(weight=weight)), outside[wild].sum(axis=0)

    by_arm, counts = zip(*survey.rows.sums(terms).values())
    arms = [sums for sums in by_arm if sums.gram[0, 0] > 0]
    wild = np.sum(counts, axis=0) > 0
    whole = reduce(add, arms)
    ends = np.array([survey.span.low, survey.span.high])[:, columns]
    for sums in arms:
        n, basis = sums.gram[0, 0], whiten(sums.gram, origin).basis
        slopes = np.atleast_2d(sums.products.dot(basis).dot(basis.T) / n)[:, 1 + columns]
        for end in ends - sums.gram[0, 1 + columns] / n:
            trend = sums.level[..., 0] + sums.products[..., 0] / n + (slopes * end).T
            wild = wild | (isolated.tied & ((trend < low) | (trend > high)).any(axis=1))
    if not wild.any():
        return None
    fill = origin[columns] + whole.gram[0, 1 + columns] / whole.gram[0, 0]
    return replace(isolated, fill=fill).only(wild)


def unsupported(survey: Survey, ridge: float) -> Projection | None:
    """Find the directions that some arm cannot estimate from two or more draws.

    A direction in which ``ridge`` outweighs all the data stays, since it can hardly be fitted.
    """
    basis = survey.basis
    if basis.shape[1] == 1 or survey.steady:
        return None
    grams = np.array([basis.T @ arm.gram @ basis for arm in survey.products])
    directions = []
    for gram in grams / grams[:, :1, :1]:
        values, vectors = np.linalg.eigh(gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]))
        directions += list(vectors.T[values < _FLAT])
    if not directions:
        roots = [inverse_root(gram) for gram in grams]
        find = _lone if survey.rows.in_memory else _spread_out
        work = partial(find, survey.origin, basis @ roots)
        for arm, lone in survey.rows.sums(work).items():
            lone = _saturated(lone) if isinstance(lone, Keyed) else lone
            directions += [(roots[arm] @ vector)[1:] for vector in lone]
    if not directions:
        return None
    matrix = np.array(directions).T
    left, values, _ = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), full_matrices=False)
    scores = basis[1:, 1:] @ left[:, values > 1e-3]
    if ridge:
        lengths, vectors = np.linalg.eigh(scores.T @ scores)
        scores = scores @ vectors[:, ridge * lengths < 1.5 * survey.n]
        if not scores.size:
            return None
    slopes = scores.T @ (survey.gram[1:, 1:] / survey.n - np.outer(survey.mean, survey.mean))
    removed = (slopes**2).sum(axis=0) / np.where(survey.reach > 0, survey.variance, np.inf)
    return Projection(survey.origin + survey.mean, scores, slopes, removed)


def _lone(origin: Array, roots: Array, block: Block) -> list[Array]:
    """Return the directions in which one draw has all of the arm's leverage."""
    columns = roots[block.arm].T.dot(block.centred(origin)) * np.sqrt(block.weighted(1.0))
    leverage = np.einsum("ij,ij->j", columns, columns)
    if block.cluster is None:
        return list(columns.T[leverage > SATURATED])
    found = []
    for cluster in np.flatnonzero(np.bincount(block.cluster, leverage) > SATURATED):
        values, vectors = np.linalg.eigh(cross_product(columns[:, block.cluster == cluster], 1.0))
        found += list(vectors.T[values > SATURATED])
    return found


def _spread_out(origin: Array, roots: Array, block: Block) -> list[Array] | Keyed:
    """The same for a block that may hold only part of a cluster."""
    if block.cluster is None:
        return _lone(origin, roots, block)
    columns = roots[block.arm].T.dot(block.centred(origin)) * np.sqrt(block.weighted(1.0))
    return Keyed.of(block.cluster, outer_products(columns))


def _saturated(products: Keyed) -> list[Array]:
    grams = symmetric(products.merged()[1])
    values, vectors = np.linalg.eigh(grams[np.einsum("gii->g", grams) > SATURATED])
    return list(vectors.swapaxes(1, 2)[values > SATURATED])
