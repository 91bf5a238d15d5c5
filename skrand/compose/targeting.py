"""targeting_effects."""

import numbers
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skrand.analysis.path import analyse
from skrand.analysis.weighted import WeightedMeans
from skrand.compose.forward import N_FOLDS, forward
from skrand.compose.pipeline import fit_transformers
from skrand.compose.rules import GainInput, per_unit
from skrand.data.experiment import Experiment
from skrand.data.naming import split_columns
from skrand.data.vectors import read_outcome
from skrand.design.design import Seed, generator
from skrand.estimands import targeting
from skrand.estimands.targeting import Curve, Ranking, Targeting
from skrand.estimators.assisted import ModelAssisted
from skrand.estimators.docstrings import documented
from skrand.estimators.learner import EffectLearner
from skrand.inference.effects import Effects, estimates_of
from skrand.inference.report import notes_of, rows_of, shown_order
from skrand.inference.table import Row, Table, from_rows
from skrand.models.adapters import Model, describe_model, is_native
from skrand.models.plans import ModelPlan
from skrand.models.steps import seeded
from skrand.numerics import Array
from skrand.numerics.tables import with_columns

_MEASURES = (
    "Qini is the mean gain over random targeting, across all shares treated. AUTOC weighs the top "
    "of the ranking more, and covers less where a few units or events carry it; lead with Qini."
)
_FIXED = (
    "Estimated: the effects in the order of this score, among these units. The intervals hold if "
    "the score was made without their outcomes."
)
_LEARNED = (
    f"Estimated: the average true value of {N_FOLDS - 1} rankings, each on its own fold and "
    "learned from the earlier folds alone. It is not the value of a model fitted to all rows, "
    "nor of the best ranking. The first fold only trains, and the others count as strata."
)


@dataclass(frozen=True, eq=False, repr=False)
class TargetingReport:
    """The result of ``targeting_effects``."""

    groups: Effects
    qini: Effects
    autoc: Effects
    _estimand: Targeting = field(repr=False)
    _found: WeightedMeans = field(repr=False)

    def gain(self, shares: ArrayLike) -> Effects:
        """Return what treating the best share of the units adds to the mean outcome of all.

        Parameters
        ----------
        shares : float or array-like
            Each between 0 and 1. Treating all gains the average effect.

        Returns
        -------
        effects : Effects
        """
        values = np.atleast_1d(np.asarray(shares, dtype=float))
        if values.ndim > 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
            raise ValueError(f"shares must lie between 0 and 1, such as 0.2; got {shares!r}.")
        curves = [(f"best {100 * q:.4g}%", partial(targeting.gain, q)) for q in values.tolist()]
        found = replace(self._estimand, curves=curves).effects(self._found).estimates
        title = "Gain in the mean outcome of all units, from treating the best"
        return Effects(
            replace(found, setting=estimates_of(self.qini).setting._replace(title=title))
        )

    def _table(self) -> Table:
        parts, rows = [estimates_of(x) for x in (self.groups, self.qini, self.autoc)], list[Row]()
        order = list[int]()
        for part in parts:
            order += [len(rows) + j for j in shown_order(part)]
            for entry, row in zip(part.entries, rows_of(part)):
                rows.append({"measure": entry.subgroup, "term": entry.term, **row})
        title = "Targeting: the effect in each group, best first, and what the order gains"
        return from_rows(rows, title, notes_of(parts[0]), order=order)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


@documented
def targeting_effects(
    ranking: Any,
    X: Any,
    y: Any,
    z: Any,
    *,
    groups: int = 5,
    estimator: Model = None,
    strata: Any = None,
    clusters: Any = None,
    sample_weight: Any = None,
    random_state: Seed = None,
) -> TargetingReport:
    """Judge a ranking of whom to treat, under the experiment's design. A higher outcome is better.

    Parameters
    ----------
    ranking : array-like of shape (n_units,) or (n_units, n_arms - 1), str or EffectLearner
        A score for each unit, highest first, made without these outcomes; or an ``EffectLearner``,
        which is cloned, and judged on folds that come after those that trained it. Columns
        of scores are matched to the arms by name, if they bear their labels, and else in order.
    {units}
    groups : int, default=5
        Into how many equal groups to cut the ranking. Tied units share their places.
    estimator : estimator, default=None
        Sets the adjustment and the inference. If None, ``ModelAssisted()``, or
        ``DifferenceInMeans()`` without X. A ``GLM`` also gets a fixed score's rank as a covariate.
    {weights}
    random_state : int, Generator or RandomState, default=None
        Seeds the folds, which depend on the order of the rows too, and any learner that has no
        seed of its own.

    Returns
    -------
    report : object
        ``groups`` (the average effect in each, best first), ``qini``, ``autoc`` and
        ``gain(shares)``, each an ``Effects``. It prints as a table.

    Examples
    --------
    >>> from skrand import targeting_effects
    >>> from skrand.datasets import load_nsw
    >>> table = load_nsw(as_frame=True).frame.drop(columns="employed78")
    >>> report = targeting_effects("educ", table, "re78", "treat", groups=2)
    >>> report.groups.effect.round(), report.qini.p_value.round(2)
    (array([2698.,  554.]), array([0.06]))
    """
    if not (isinstance(groups, numbers.Integral) and 1 <= groups <= 100):
        raise ValueError(f"groups must be a whole number from 1 to 100; got {groups!r}.")
    given = {"y": y, "z": z, "strata": strata, "clusters": clusters, "sample_weight": sample_weight}
    rng, learned = generator(random_state), isinstance(ranking, EffectLearner)
    control = ranking.control if learned else None
    if learned and estimator is None:
        estimator = ModelAssisted(missing=ranking.missing)
    if learned and X is None:
        raise ValueError("An EffectLearner needs covariates, but X is None. Pass X, or a score.")
    table, steps, recipe, experiment = GainInput.read(
        "targeting_effects", estimator, X, given, rng, control
    )
    n_read = experiment.design.n_units
    if experiment.y.ndim > 1 or recipe.options.population != "finite":
        raise ValueError(
            'targeting_effects takes one outcome, and population="finite": it ranks these units.'
        )
    if learned:
        learner = seeded(clone(ranking), rng)
        if learner.missing == "raise":
            learner.missing = recipe.options.missing
        experiment = replace(
            experiment, findings=(*experiment.findings, *experiment.screen_table())
        )
        experiment, folds, scores, plan = forward(learner, steps, recipe, experiment, rng)
        recipe, sentences = (
            recipe._replace(plan=plan),
            (_LEARNED, f"Ranking: {describe_model(ranking.model)}."),
        )
    else:
        experiment, scores = _scores(
            per_unit(table, given, "ranking", ranking, experiment), experiment
        )
        folds, sentences = [np.arange(len(experiment.y))], (_FIXED,)
    mass = _ranked_mass(experiment, recipe.options.missing)
    rankings = [Ranking.of(score, mass, folds) for score in scores]
    if not learned:
        experiment = fit_transformers(steps, experiment)
        if isinstance(recipe.plan, ModelPlan) and (
            recipe.plan.model is None or is_native(recipe.plan.model)
        ):
            ranks = {f"rank {k}" if k else "rank": x.middles() for k, x in enumerate(rankings)}
            experiment = experiment.with_covariates(with_columns(experiment.X, ranks))
    n_terms = len(experiment.arms) - 1
    estimand = Targeting(
        rankings * (n_terms // len(rankings)), _curves(groups), (*sentences, _MEASURES)
    )
    analysis = analyse(recipe._replace(estimand=estimand), experiment)
    estimates, found = analysis.estimates, analysis.attributes["_found"]
    assert isinstance(found, WeightedMeans)
    estimates = replace(estimates, setting=estimates.setting._replace(n_read=n_read))
    estimates.announce()
    parts = np.split(np.arange(len(estimates)), [groups * n_terms, (groups + 1) * n_terms])
    by_group, qini, autoc = (Effects(estimates.only(index)) for index in parts)
    return TargetingReport(by_group, qini, autoc, estimand, found)


def _ranked_mass(experiment: Experiment, missing: str) -> Array | None:
    """Rank the rows that stay, or else uneven loss would pass for uneven effects."""
    if missing != "drop" or not experiment.has_gaps:
        return experiment.design.mass
    counted = experiment.counted()
    seen, mass = counted.observed().standing_for(counted.design), np.zeros(len(experiment.y))
    mass[seen.places] = 1 if seen.design.mass is None else seen.design.mass
    return mass


def _curves(groups: int) -> list[tuple[str, Curve]]:
    edges = np.linspace(0, 1, groups + 1).tolist()
    cuts: list[tuple[str, Curve]] = [
        (f"{100 * low:.3g}-{100 * high:.3g}%", partial(targeting.group, low, high))
        for low, high in pairwise(edges)
    ]
    return [*cuts, ("Qini", targeting.qini), ("AUTOC", targeting.autoc)]


def _scores(ranking: Any, experiment: Experiment) -> tuple[Experiment, Array]:
    """Read a score for all arms or for each, and note any sign that it knows the assignment."""
    if hasattr(ranking, "fit"):
        raise TypeError(
            "ranking must be a score for each unit, or an EffectLearner; got "
            f"{describe_model(ranking)}. Put the regressor, with any pipeline or search around it, "
            "inside EffectLearner()."
        )
    columns = split_columns(ranking, "ranking") or [("ranking", ranking)]
    if len(columns) not in (1, len(experiment.arms) - 1):
        raise ValueError(
            f"ranking has {len(columns)} columns. Give one, or one for each arm but the control."
        )
    named, treated = {str(name): data for name, data in columns}, experiment.arms[1:]
    if set(named) == set(map(str, treated)):
        columns = [(str(arm), named[str(arm)]) for arm in treated]
    scores = np.array([read_outcome(data, "ranking") for _, data in columns])
    findings = experiment.screen(scores.T, ["ranking"] * len(scores))
    return replace(experiment, findings=(*experiment.findings, *findings)), scores
