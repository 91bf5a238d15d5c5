"""What a user can combine, and the one list of what is refused.

``python -m tests.combinations`` prints the manual's table of those refusals.
"""

import itertools
import random
from typing import NamedTuple

from skrand.estimators.base import REGISTERED

FACTORS = {
    "estimator": sorted(estimator.__name__ for estimator in REGISTERED),
    "design": ["complete", "unequal strata", "pairs", "clusters", "blocked clusters"],
    "arms": [2, 3],
    "outcomes": [1, 2],
    "weights": ["none", "sampling", "some zero"],
    "missing": ["raise", "drop", "reweight", "dropout"],
    "call": ["fit", "subgroup_effects", "randomization_test", "simulate"],
    "model": ["default", "shrunk", "auto", "learner", "inner pipeline", "effect pipeline"],
    "source": ["arrays", "pandas", "polars", "lazy", "arrow stream", "streamed", "dask"],
}
_STREAMS = {"streamed", "dask"}
_PREDICTING = {"ModelImputed", "ModelBased"}
_SUMS = {"DifferenceInMeans", "ModelAssisted", "RatioOfMeans", "ComplierEffect", *_PREDICTING}
_OF_MEANS = {"DifferenceInMeans", "ModelAssisted", "ModelAssistedCV"}
_ONE_OUTCOME = {x.__name__ for x, estimand in REGISTERED.items() if estimand.outcomes == "one"}


def others(factor, *values):
    return set(FACTORS[factor]) - set(values)


def named(names):
    return ", ".join(f"`{name}`" for name in sorted(names))


class Refusal(NamedTuple):
    what: str
    why: str
    message: str  # a pattern in the error
    cells: list  # each holds, for some factors, the values that are refused together

    def holds(self, cell):
        return any(all(cell.get(k) in values for k, values in x.items()) for x in self.cells)


REFUSALS = [
    Refusal(
        f"Several outcomes in {named(_ONE_OUTCOME)}",
        "Each time has its own events, and each outcome its own working model.",
        "Several outcomes are not supported",
        [{"estimator": _ONE_OUTCOME, "outcomes": {2}}],
    ),
    Refusal(
        f'`missing="reweight"` in {named(_PREDICTING)}',
        "Reweighting corrects predictions by residuals, which makes them `ModelAssisted`.",
        "what ModelAssisted does",
        [{"estimator": _PREDICTING, "missing": {"reweight"}}],
    ),
    Refusal(
        f'`missing="dropout"` in any estimator but {named(_OF_MEANS)}',
        "Earlier visits predict a later one's mean, and residuals correct that prediction.",
        "only for average effects on visits",
        [{"estimator": others("estimator", *_OF_MEANS), "missing": {"dropout"}}],
    ),
    Refusal(
        f'`model="auto"` in {named(_PREDICTING)}',
        "Boosting is biased unless its residuals correct it, which makes them `ModelAssisted`.",
        "as in ModelAssisted",
        [{"estimator": _PREDICTING, "model": {"auto"}}],
    ),
    Refusal(
        f"A learner in {named(_PREDICTING)}, in subgroups that leave a stratum without an arm",
        "The jackknife compares the arms within each stratum.",
        "jackknife needs every arm",
        [
            {
                "estimator": _PREDICTING,
                "model": {"learner"},
                "call": {"subgroup_effects"},
                "design": {"pairs", "blocked clusters"},
            }
        ],
    ),
    Refusal(
        f"On a stream or Dask: {named(others('estimator', *_SUMS))}, pipelines, "
        f'`missing="reweight"` or `"dropout"`, subgroups, re-draws, and a learner in '
        f"{named(_PREDICTING)}",
        "A stream yields sums over rows. These need the rows' order, or to find a unit again "
        "after a fit.",
        "working_memory|Dask",
        [
            {"source": _STREAMS} | cell
            for cell in (
                {"estimator": others("estimator", *_SUMS)},
                {"model": {"effect pipeline"}},
                {"model": {"inner pipeline"}, "estimator": _SUMS - {"DifferenceInMeans"}},
                {"missing": {"reweight", "dropout"}},
                {"call": others("call", "fit")},
                {"estimator": _PREDICTING, "model": {"learner"}},
            )
        ],
    ),
    Refusal(
        "On a stream or Dask: several outcomes that have gaps, or in any estimator but "
        "`DifferenceInMeans` and `ModelAssisted`",
        "Outcomes that are fitted apart get their correlation from each unit's influence on both.",
        "working_memory|Dask",
        [
            {"source": _STREAMS, "outcomes": {2}} | cell
            for cell in (
                {"missing": {"drop"}},
                {"estimator": _SUMS - {"DifferenceInMeans", "ModelAssisted"}},
            )
        ],
    ),
]


def refusals(cell):
    return [refusal for refusal in REFUSALS if refusal.holds(cell)]


def possible(cell):
    """In ``simulate``, the columns of ``outcomes`` are the arms."""
    return (cell.get("call"), cell.get("outcomes")) != ("simulate", 2)


def pairs(cell):
    return set(itertools.combinations([(k, cell[k]) for k in FACTORS if k in cell], 2))


def cells():
    """Cover every pair of values, in a cell that works wherever the pair allows one."""
    rng, found = random.Random(0), []
    every = [
        dict(zip(names, values))
        for names in itertools.combinations(FACTORS, 2)
        for values in itertools.product(*(FACTORS[name] for name in names))
    ]
    left = set().union(*(pairs(start) for start in every if possible(start)))

    def completed(start):
        cell = dict(start)
        for name in rng.sample(list(FACTORS), len(FACTORS)):
            options = [cell | {name: x} for x in rng.sample(FACTORS[name], len(FACTORS[name]))]
            if name not in cell:
                cell = max(
                    filter(possible, options),
                    key=lambda x: (-len(refusals(x)), len(pairs(x) & left)),
                )
        return cell

    for start in sorted(every, key=lambda x: -len(FACTORS[min(x)]) * len(FACTORS[max(x)])):
        if pairs(start) <= left:
            cell = min((completed(start) for _ in range(3)), key=lambda x: len(refusals(x)))
            found.append(cell)
            left -= pairs(start) if refusals(cell) else pairs(cell)
    # Each line of the list is tried too, so that none outlives its cause.
    for line in (line for refusal in REFUSALS for line in refusal.cells):
        found.append(completed({name: min(values) for name, values in line.items()}))
    return found


def table():
    lines = [f"| {refusal.what} | {refusal.why} |" for refusal in REFUSALS]
    return "\n".join(["| refused | reason |", "|---|---|", *lines])


if __name__ == "__main__":
    print(table())
