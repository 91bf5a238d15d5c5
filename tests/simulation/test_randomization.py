import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    make_effect_pipeline,
    randomization_test,
)
from skrand.exceptions import ValidityWarning
from tests.populations import experiment

every_side = pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])


@every_side
def test_fishers_exact_test(alternative):
    y, z = [1, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0], np.repeat([0, 1], 6)
    result = randomization_test(DifferenceInMeans(), None, y, z, alternative=alternative)
    assert (result.exact, result.n_draws) == (True, 924)
    assert_allclose(result.p_value, stats.fisher_exact([[4, 2], [1, 5]], alternative).pvalue)


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_scipys_permutation_test(alternative):
    y, z = np.round(experiment(11)[1]), np.arange(11) < 4  # with ties

    def welch(a, b, axis):
        variance = a.var(axis, ddof=1) / 4 + b.var(axis, ddof=1) / 7
        return (a.mean(axis) - b.mean(axis)) / np.sqrt(variance)

    expected = stats.permutation_test((y[z], y[~z]), welch, alternative=alternative)
    result = randomization_test(DifferenceInMeans(), None, y, z, alternative=alternative)
    assert_allclose([result.statistic, result.p_value], [expected.statistic, expected.pvalue])


def test_pairs_of_clusters_against_scipy():
    y = experiment(24)[1]
    clusters, means = np.arange(24) // 2, y.reshape(6, 2, 2).mean(axis=2)
    expected = stats.permutation_test(
        tuple(means.T), lambda a, b: stats.ttest_rel(b, a).statistic, permutation_type="samples"
    )
    result = randomization_test(
        DifferenceInMeans(), None, y, clusters % 2, strata=clusters // 2, clusters=clusters
    )
    assert_allclose([result.statistic, result.p_value], [expected.statistic, expected.pvalue])


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")
def test_the_size_is_exact():
    X, y, _ = experiment(8, 1)
    assignments = [np.isin(range(8), treated) for treated in itertools.combinations(range(8), 4)]
    tests = [randomization_test(ModelAssisted(), X, y, z, alternative="less") for z in assignments]
    assert_allclose(sorted(test.p_value for test in tests), np.arange(1, 71) / 70)


@pytest.mark.filterwarnings("ignore::skrand.exceptions.LeverageWarning")
@pytest.mark.parametrize(
    "estimator", [DifferenceInMeans(), ModelAssisted(), ModelAssisted(variance="hc0")]
)
def test_the_fast_path_equals_the_general_one(estimator, monkeypatch):
    X, y, z = experiment(40)
    X[:, 1], z[:8] = np.arange(40) % 8 == 0, 0  # some assignments make it constant in an arm
    fast = randomization_test(estimator, X + 1e4, y, z, n_draws=150, random_state=0)
    monkeypatch.setattr(type(estimator), "_batch", lambda *_: None)
    general = randomization_test(estimator, X + 1e4, y, z, n_draws=150, random_state=0)
    assert_allclose(fast.null_distribution, general.null_distribution, 1e-8)


@pytest.mark.parametrize(
    ("estimator", "arms"),
    [
        (make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()), 2),
        (ModelAssisted(), 3),
        (IndividualEffects(), 2),
    ],
)
def test_a_sampled_p_value_counts_the_observed_assignment(estimator, arms):
    X, y, z = experiment(arms=arms)
    tests = [
        randomization_test(estimator, X, y + 5 * z, z, n_draws=19, random_state=0, n_jobs=n)
        for n in (1, 2)
    ]
    assert (tests[0].p_value, tests[0].exact) == (0.05, False)
    assert_array_equal(tests[0].null_distribution, tests[1].null_distribution)


def test_a_failed_refit_counts_as_extreme():
    y, z = [1, 0, 0, 0, 5, 6, 0, 0], np.repeat([0, 1], 4)
    with pytest.warns(ValidityWarning, match="10 of 70 refits failed"):
        result = randomization_test(
            DifferenceInMeans(scale="log"), None, y, z, alternative="greater"
        )
    assert result.p_value == (10 + (result.null_distribution >= result.statistic - 1e-9).sum()) / 70


def test_several_effects_have_no_side():
    with pytest.raises(ValueError, match="for several effects"):
        randomization_test(ModelAssisted(), *experiment(arms=3), alternative="less")
