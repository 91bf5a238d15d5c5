"""Error rates over many outcomes, arms and subgroups, when nothing has an effect."""

import time

import numpy as np
from joblib import Parallel, delayed

from skrand import DifferenceInMeans, ModelAssisted, subgroup_effects
from skrand.design.design import Design

N_DRAWS = 1000


def population(design):
    """Return covariates, ten correlated outcomes, three subgroups, and the design's codes."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(150), rng.integers(2, 11, 150)) if design == "clusters" else None
    draw = np.arange(600) if cluster is None else cluster
    stratum = draw // 60 if design == "strata" else None
    X = rng.normal(size=(len(draw), 3))
    shared = (
        X @ [0.7, 0.4, 0] + 0.7 * rng.normal(size=600)[draw] + 0.5 * rng.normal(size=10)[draw // 60]
    )
    Y = shared[:, None] + rng.normal(size=(len(draw), 10))
    return X, Y, rng.integers(3, size=len(draw)), Design.of(draw % 3, 3, stratum, cluster)


def rejections(name, seed):
    X, Y, by, design = population(name)
    z = design.redraw(np.random.default_rng(seed), 1)[0]
    given = {"strata": design.stratum, "clusters": design.cluster}
    result = ModelAssisted().fit(X, Y, z, **given).result_
    groups = subgroup_effects(ModelAssisted(), X, Y[:, 0], z, by=by, **given)
    each = [result, result.corrected(), result.corrected("holm"), groups.corrected()]
    return [
        *(family.p_value.min() < 0.05 for family in each),
        groups.equality_test().p_value < 0.05,
    ]


def main():
    print("| design | uncorrected | max-t | Holm | max-t over subgroups | equality test |")
    print("|---|---|---|---|---|---|")
    for name in ("complete", "strata", "clusters"):
        rates = np.mean(
            Parallel(-1)(delayed(rejections)(name, seed) for seed in range(N_DRAWS)), axis=0
        )
        print(f"| {name} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)
    Y = np.random.default_rng(0).normal(size=(2000, 100)).cumsum(axis=1)
    result = DifferenceInMeans().fit(None, Y, np.arange(2000) % 2).result_
    start = time.perf_counter()
    assert result.corrected().conf_int.shape == (100, 2)
    print(f"\nmax-t for 100 entries: {time.perf_counter() - start:.2f} seconds")


if __name__ == "__main__":
    main()
