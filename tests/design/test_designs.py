"""Strata, pairs, clusters and several arms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from benchmarks.designs import DESIGNS, finite, resampled, structure, with_effects
from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    ModelAssistedCV,
    ModelBased,
    ModelImputed,
    make_effect_pipeline,
    simulate,
)
from skrand.datasets import make_heterogeneous
from skrand.design.assignments import every_assignment
from skrand.design.design import Design
from tests.populations import experiment, least_coverage, results
from tests.trials import trial


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design[0])
@pytest.mark.parametrize("varying", [False, True])
def test_real_designs_cover(design, varying):
    X, y, z, groups = structure(trial(design[1]), *design[2:])
    assert min(
        finite(X, with_effects(X, y, z) if varying else y, z, groups, 150)
    ) >= least_coverage(150)


@pytest.mark.parametrize("stratified", [False, True])
def test_only_super_covers_when_units_are_resampled(stratified):
    assert (
        resampled("super", stratified, 300)
        >= least_coverage(300)
        > resampled("finite", stratified, 300)
    )


def test_sharp_is_never_wider_than_neyman():
    estimators = [ModelAssisted(variance=variance, scale="log") for variance in ("sharp", "neyman")]
    table = simulate(
        estimators, *make_heterogeneous(200, random_state=0), n_draws=50, random_state=0
    )
    sharp, neyman = table.draws["std_error"].reshape(2, -1)
    assert (sharp < neyman).all()


@pytest.mark.parametrize(
    ("z", "strata"),
    [
        ([0, 0, 1, 1, 1, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1, 1, 1, 1]),
        ([0, 1, 0, 1, 0, 1, 1, 0, 0, 1], [0, 0, 1, 1, 2, 2, 2, 3, 3, 3]),
        ([0, 0, 1, 1, 0, 1, 0, 1, 0, 1, 1], [0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 3]),
    ],
    ids=["unequal shares", "small blocks", "mixed"],
)
def test_effect_and_variance_are_unbiased_over_all_assignments(z, strata):
    y = np.random.default_rng(0).normal(size=len(z))
    assignments = list(
        every_assignment(Design.of(np.array(z), 2, np.array(strata)).draws, np.array(strata))
    )
    fits = np.array(
        [results(DifferenceInMeans().fit(None, y + 2 * z, z, strata=strata)) for z in assignments]
    )
    assert_allclose(fits[:, 0].mean(), 2)
    assert_allclose((fits[:, 1] ** 2).mean(), fits[:, 0].var())


def test_small_blocks_do_not_change_how_large_ones_are_treated():
    _, y, z = experiment(46)
    z[40:], strata = [0, 1] * 3, np.append(np.arange(40) % 2, [2, 2, 3, 3, 4, 4])
    parts = [slice(46), slice(40), slice(40, 46)]
    whole, large, pairs = (
        DifferenceInMeans().fit(None, y[p], z[p], strata=strata[p]) for p in parts
    )
    assert_allclose(
        (46 * whole.std_error_) ** 2, (40 * large.std_error_) ** 2 + (6 * pairs.std_error_) ** 2
    )
    assert_allclose(pairs.p_value_, stats.ttest_rel(y[41::2], y[40::2]).pvalue)


def test_clusters_of_one_are_units():
    X, y, z = experiment(outcome="count")
    fits = [ModelAssisted(GLM("poisson")).fit(X, y, z, clusters=c) for c in (None, np.arange(120))]
    assert_allclose(fits[0].std_error_, fits[1].std_error_)


def test_hc3_of_clusters_is_the_sum_of_squared_deletions():
    X, y, _ = experiment()
    clusters = np.random.default_rng(0).integers(14, size=120)
    z = clusters % 2
    columns = np.column_stack([np.ones(120), z, X])
    kept = [clusters != cluster for cluster in range(-1, 14)]
    whole, *refits = (np.linalg.lstsq(columns[rows], y[rows], rcond=None)[0][1] for rows in kept)
    fit = ModelAssisted(interaction=False).fit(X, y, z, clusters=clusters)
    assert_allclose(fit.std_error_, np.linalg.norm(refits - whole))


def test_memory_does_not_grow_with_a_clusters_square():
    X, y, _ = experiment(40_000)
    clusters = np.arange(40_000) % 8
    tracemalloc.start()
    ModelAssisted(variance="hc2").fit(X, y, clusters % 2, clusters=clusters)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 4


GROUPS = np.arange(240) // 4
WORDS = {
    "within 3 strata": {"strata": GROUPS // 20},
    "60 clusters": {"clusters": GROUPS},
    "30 matched pairs": {"clusters": GROUPS, "strata": GROUPS // 2},
    "between-block": {"clusters": GROUPS, "strata": np.minimum(GROUPS // 2, 5)},
}


@pytest.mark.parametrize("words", WORDS)
@pytest.mark.parametrize(
    "estimator",
    [
        ModelAssisted(GLM("poisson")),
        ModelAssisted(variance="jackknife", random_state=0),
        ModelAssisted(DecisionTreeRegressor(max_depth=1), random_state=0),
        ModelBased(GLM("poisson")),
        ModelImputed(population="super"),
        ModelAssistedCV([GLM(), GLM("poisson")], random_state=0),
        make_effect_pipeline(ImputedOutcomes(GLM("poisson")), ModelAssisted()),
        IndividualEffects(),
    ],
    ids=str,
)
def test_every_estimator_takes_every_design(estimator, words):
    X, y, _ = experiment(240, outcome="count")
    X, z = X - X.mean(axis=0), GROUPS % 2
    fit, linear = (
        estimator.fit(X, y, z, **WORDS[words]),
        ModelAssisted().fit(X, y, z, **WORDS[words]),
    )
    assert words in " ".join(fit.summary().notes)
    assert abs(np.ravel(fit.effect_)[0] - linear.effect_) < linear.std_error_
    assert_allclose(np.ravel(fit.std_error_)[0], linear.std_error_, 0.35)


def test_several_arms():
    _, y, z = experiment(arms=3)
    labels = np.array(["placebo", "low", "high"])[z]
    fit = DifferenceInMeans().fit(None, y, labels)
    assert list(fit.arms_) == ["placebo", "high", "low"] and fit.conf_int_.shape == (2, 2)
    assert_allclose(fit.p_value_[1], stats.ttest_ind(y[z == 1], y[z == 0], equal_var=False).pvalue)
    welch = stats.ttest_ind(y[z == 2], y[z == 1], equal_var=False)
    assert_allclose(fit.contrast({"high": 1, "low": -1}).conf_int, welch.confidence_interval())
    assert_allclose(fit.contrast([-1, 0.5, 0.5]).effect, y[z > 0].mean() - y[z == 0].mean())

    means, weights = np.array([[y[z == k].mean(), stats.sem(y[z == k]) ** -2] for k in range(3)]).T
    cochran = weights @ (means - np.average(means, weights=weights)) ** 2
    normal = DifferenceInMeans(variance="neyman").fit(None, y, labels).joint_test()
    assert_allclose(normal[:3], [cochran, stats.chi2.sf(cochran, 2), 2])
    assert fit.joint_test().p_value > normal.p_value
    two = DifferenceInMeans().fit(None, y[z < 2], z[z < 2])
    assert_allclose(two.joint_test().p_value, two.p_value_)
    with pytest.raises(ValueError, match="sum to zero"):
        fit.contrast([1, 1, 0])
    with pytest.raises(ValueError, match="No arm is labelled 'mid'"):
        fit.contrast({"mid": 1, "low": -1})


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "sharp"},
        {"variance": "published"},
        {"variance": "jackknife", "population": "super"},
    ],
)
def test_unsupported_combinations_say_so(options):
    with pytest.raises(ValueError, match="supported"):
        ModelAssisted(**options).fit(*experiment(), strata=np.arange(120) % 2)
