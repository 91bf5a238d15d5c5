"""factor_effects."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skrand.analysis.estimand import Analysis
from skrand.analysis.path import about, analyse, check_entries
from skrand.compose.aliasing import dependence_findings
from skrand.compose.crossing import Crossing, Factor, crossings, factor_names, read_factors
from skrand.compose.marginals import Marginal, join_marginals
from skrand.compose.pipeline import fit_transformers, last_step, used_columns
from skrand.data.arms import MAX_ARMS
from skrand.data.batches import check_lengths
from skrand.data.experiment import Experiment
from skrand.data.naming import by_name, without
from skrand.data.roles import read_groups
from skrand.data.sources import collected
from skrand.estimators.arms import ArmsEstimator
from skrand.estimators.base import read, recipe_of
from skrand.estimators.docstrings import documented
from skrand.exceptions import Finding, listing
from skrand.inference.contrasts import contrast
from skrand.inference.effects import Effects
from skrand.inference.estimates import Estimates
from skrand.inference.options import check_choice
from skrand.numerics import Array

_AVERAGES = {
    "equal": "averaged equally over the levels of the other factors, whatever the cells' sizes",
    "assigned": "averaged over the other factors as they were assigned",
}
_ASSIGNED = 'Use average="assigned", which needs only the levels of one factor at a time.'


class _Input(NamedTuple):
    """The arguments, with the columns that they name taken out of X."""

    estimator: Any
    X: Any
    given: dict[str, Any]
    named: tuple[str, ...]


@documented
def factor_effects(
    estimator: Any,
    X: Any,
    y: Any,
    factors: Any,
    *,
    order: int = 1,
    average: str = "equal",
    strata: Any = None,
    clusters: Any = None,
    **columns: Any,
) -> Effects:
    """Estimate the main effects of a factorial experiment, and their two-way interactions.

    Each level is compared with its factor's first: in an ordered categorical's order, else the
    estimator's ``control`` or the label "control" or "placebo", else the first when sorted, with
    numbers by size ("5 mg" before "10 mg"). An interaction is a difference of two such differences;
    on a ratio scale, a ratio of ratios.

    Parameters
    ----------
    estimator : estimator
        Any of skrand's estimators that compares arms, or an ``EffectPipeline`` that ends in one.
        It is cloned.
    X : array-like, data frame or sparse matrix of shape (n_units, n_features), or None
        Covariates measured before the assignment. Any other argument may name a column of a data
        frame, and that column is then no covariate.
    y : array-like of shape (n_units,) or (n_units, n_outcomes), str or list of str
        Outcomes.
    factors : data frame, dict or array of shape (n_units, n_factors), or list of str
        A column for each randomized factor, or the names of those columns in X.
    order : {1, 2}, default=1
        2 adds the interaction of every two factors.
    average : {"equal", "assigned"}, default="equal"
        How the other factors are averaged over. ``"equal"`` fits every combination as an arm, so
        each stratum needs them all; on a ratio scale it averages their logs. ``"assigned"`` takes
        each factor, or pair, as the treatment in turn. It allows empty combinations, and needs
        factors that were assigned independently of each other.
    {design}
    {columns}

    Returns
    -------
    effects : Effects
        For each outcome, the main effects and then the interactions, with their joint covariance.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, factor_effects
    >>> factors = {"price": [0, 0, 0, 0, 1, 1, 1, 1], "photo": [0, 0, 1, 1, 0, 0, 1, 1]}
    >>> y = [1, 3, 3, 5, 2, 4, 8, 10]
    >>> result = factor_effects(DifferenceInMeans(), None, y, factors, order=2)
    >>> result.labels.tolist()
    ['price (1 vs 0)', 'photo (1 vs 0)', 'price (1 vs 0) x photo (1 vs 0)']
    >>> result.effect
    array([3., 4., 4.])
    """
    check_choice("average", average, _AVERAGES)
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"order must be 1 (main effects) or 2 (with interactions); got {order!r}.")
    last, names = _comparing(estimator), factor_names(factors)
    if "z" in columns:
        raise TypeError("factor_effects takes no z: the factors are the treatment.")
    given = {"y": y, "strata": strata, "clusters": clusters} | columns
    used = used_columns(estimator, recipe_of(last), given | {"factors": names})
    X = collected(X, "factor_effects", used)
    found = read_factors(X, factors, given, last.control)
    if order > len(found):
        raise ValueError(f"order=2 needs two factors, but there is only {found[0].name!r}.")
    if "received" in recipe_of(last).estimand.roles and (average, order) != ("assigned", 1):
        raise ValueError(
            "Each comparison has its own compliers, so their effects cannot be averaged or "
            'subtracted. Use average="assigned" and order=1.'
        )
    X, given, named = by_name(X, given)
    data = _Input(estimator, without(X, names), given, tuple(dict.fromkeys([*named, *names])))

    estimates = (_equal if average == "equal" else _assigned)(data, found, int(order))
    estimates = _described(estimates, order, average)
    estimates.announce()
    return Effects(estimates)


def _comparing(estimator: Any) -> ArmsEstimator:
    last = last_step(estimator)
    if not isinstance(last, ArmsEstimator):
        raise TypeError(
            "factor_effects needs an estimator that compares arms, such as DifferenceInMeans or "
            f"ModelAssisted; got {type(last).__name__}."
        )
    return last


def _equal(data: _Input, factors: list[Factor], order: int) -> Estimates:
    cells = Crossing(tuple(factors))
    _check_arms(cells, data.given, _ASSIGNED if len(factors) > 1 else "")
    weights = cells.contrasts(1) | (cells.contrasts(2) if order == 2 else {})
    return _contrasted(_fit(data, cells)[1].estimates, cells, weights)


def _assigned(data: _Input, factors: list[Factor], order: int) -> Estimates:
    singles, pairs = crossings(factors, 1), crossings(factors, 2) if order == 2 else []
    for crossing in singles:
        _check_arms(crossing, data.given, "Merge rare levels, or strata with skrand.merge_strata.")
    for crossing in pairs:
        _check_arms(crossing, data.given, "Their interaction cannot be estimated; use order=1.")
    marginals = list(_marginals(data, singles))
    findings = list(dependence_findings(factors, marginals[0].design, order))
    marginals += _marginals(data, pairs)
    check_entries(sum(len(marginal.estimates) for marginal in marginals))
    return join_marginals(marginals).noting(findings)


def _marginals(data: _Input, treatments: list[Crossing]) -> Iterator[Marginal]:
    for crossing in treatments:
        weights = crossing.contrasts(len(crossing.factors))
        with about(f"Factor {crossing.name!r}"):
            experiment, analysis = _fit(data, crossing)
            estimates = _contrasted(analysis.estimates, crossing, weights)
        rows = np.array(list(weights.values()))
        n_outcomes = len(estimates) // len(rows)
        influence = np.kron(np.eye(n_outcomes), rows[:, 1:]) @ analysis.influence()
        rows = np.tile(rows, (n_outcomes, 1))
        yield Marginal(crossing.name, estimates, experiment.design, influence, rows)


def _fit(data: _Input, crossing: Crossing) -> tuple[Experiment, Analysis]:
    """Run the path with the crossing as the treatment."""
    estimator, arms = clone(data.estimator), list[Hashable](crossing.arms())
    last = last_step(estimator)
    recipe, z = recipe_of(last), np.array(arms, dtype=object)[crossing.codes()]
    experiment = read(last, recipe, data.X, data.given | {"z": z}, arms).held("factor_effects")
    experiment = fit_transformers(estimator, replace(experiment, named=data.named))
    return experiment, analyse(recipe, experiment)


def _contrasted(estimates: Estimates, crossing: Crossing, weights: dict[str, Array]) -> Estimates:
    if len(crossing.factors) > 1:
        arms = crossing.arms()
        by_label = {name: dict(zip(arms, row.tolist())) for name, row in weights.items()}
        return contrast(estimates, by_label, "arm")
    # One factor's effects are the estimator's own, on any scale.
    names = list(weights) * (len(estimates) // len(weights))
    entries = tuple(entry._replace(term=name) for entry, name in zip(estimates.entries, names))
    return replace(estimates, entries=entries)


def _check_arms(crossing: Crossing, given: dict[str, Any], way_out: str) -> None:
    """Refuse combinations that cannot be arms, in the words of a factorial experiment."""
    kind = "combination" if len(crossing.factors) > 1 else "level"
    if crossing.n_arms > MAX_ARMS:
        raise ValueError(
            f"{crossing.name!r} has {crossing.n_arms:,} {kind}s, and the limit is {MAX_ARMS}. "
            f"{way_out}"
        )
    codes, arms = crossing.codes(), np.array(crossing.arms(), dtype=object)
    groups = {x: read_groups(given[x], x) for x in ("strata", "clusters") if given[x] is not None}
    check_lengths({"factors": len(codes)} | {role: len(x[1]) for role, x in groups.items()})
    drawn, draws = "unit", codes
    if "clusters" in groups:
        first, cluster = np.unique(groups["clusters"][1], True, True)[1:]
        drawn, draws = "cluster", codes[first]
        if mixed := [
            x.name for x in crossing.factors if (x.codes != x.codes[first][cluster]).any()
        ]:
            raise ValueError(
                f"Factor {listing(mixed)} varies inside the clusters, but clusters= is for groups "
                "that were assigned together. If each row was randomized on its own, as a "
                "conjoint study's profiles are, leave clusters= out. In a split-plot design, "
                "analyse the factors of whole plots with clusters=, and the others with strata=."
            )
    counts = np.bincount(draws, minlength=len(arms))
    for few, words in (counts == 0, f"no {drawn}"), (counts == 1, f"only one {drawn}"):
        if few.any():
            raise ValueError(
                f"The {kind} {listing(arms[few], 3)} has {words}, and each needs two. {way_out}"
            )
    if "strata" in groups:
        labels, stratum = groups["strata"]
        held = np.zeros((len(labels), len(arms)), dtype=bool)
        held[stratum, codes] = True
        for j, arm in np.argwhere(~held)[:1]:
            raise ValueError(
                f"Stratum {labels[j]!r} has no unit with {arms[arm]!r}; in all, "
                f"{(~held.all(axis=1)).sum():,} of {len(labels):,} strata lack a {kind}. {way_out}"
            )


def _described(estimates: Estimates, order: int, average: str) -> Estimates:
    setting, words = estimates.setting, estimates.axis.words
    sentences = [f"Factors: each level against its factor's first, {_AVERAGES[average]}."]
    linear = words == "difference"
    if average == "equal" and not linear:
        sentences.append("The average is taken on the scale of inference: for a ratio, of logs.")
    if order == 2:
        kind = "ratio of ratios" if estimates.axis.exponentiated else "difference of differences"
        sentences.append(
            f"An interaction is a {kind}: the first factor's effect at the second's level, "
            "against its effect at the second's reference."
        )
    title = f"{setting.title.partition(':')[0]}: {words}, by factor"
    setting = setting._replace(title=title, estimand=(*map(Finding, sentences), *setting.estimand))
    return replace(estimates, setting=setting)
