import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skrand import (
    GLM,
    ComplierEffect,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    make_effect_pipeline,
    randomization_test,
)
from skrand.exceptions import ValidityWarning
from skrand.simulation import randomization, statistics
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


DRAW = np.repeat(np.arange(60), np.arange(60) % 4 + 1)
DESIGNS = {
    "complete": lambda k: (np.arange(150), {}),
    "strata": lambda k: (np.arange(150), {"strata": np.minimum(np.arange(150) // 7, 3)}),
    "blocks": lambda k: (np.arange(150), {"strata": np.arange(150) // k}),
    "small and large": lambda k: (np.arange(150), {"strata": np.minimum(np.arange(150) // k, 9)}),
    "clusters": lambda k: (DRAW, {"clusters": DRAW}),
    "blocked clusters": lambda k: (DRAW, {"clusters": DRAW, "strata": np.minimum(DRAW // k, 5)}),
}


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "estimator",
    [
        DifferenceInMeans(),
        DifferenceInMeans(scale="lift"),
        ModelAssisted(),
        ModelAssisted(variance="hc2"),
        ModelAssisted(variance="hc0"),
    ],
    ids=str,
)
def test_the_batched_path_runs_and_equals_full_fits(estimator, design, arms, monkeypatch):
    (X, y, _), (draw, groups) = experiment(150), DESIGNS[design](arms)
    fits, original = [], statistics.refit
    monkeypatch.setattr(statistics, "refit", lambda *given: fits.append(1) or original(*given))
    given, options = (
        (estimator, X + 1e4, y, draw % arms),
        groups | {"n_draws": 12, "random_state": 0},
    )
    fast = randomization_test(*given, **options)
    assert not fits
    monkeypatch.setattr(randomization, "batch_for", lambda *_: None)
    assert_allclose(
        fast.null_distribution, randomization_test(*given, **options).null_distribution, 1e-7
    )
    assert len(fits) == 12


@pytest.mark.filterwarnings("ignore::skrand.exceptions.LeverageWarning")
@pytest.mark.parametrize("design", [{}, {"clusters": np.arange(40) // 2}], ids=list)
def test_assignments_with_a_rare_direction_get_a_full_fit(design, monkeypatch):
    X, y, _ = experiment(40)
    X[:, 1], z = np.arange(40) % 8 == 0, np.arange(40) // 2 % 2
    fast = randomization_test(
        ModelAssisted(variance="hc3"), X, y, z, n_draws=39, random_state=0, **design
    )
    monkeypatch.setattr(randomization, "batch_for", lambda *_: None)
    full = randomization_test(
        ModelAssisted(variance="hc3"), X, y, z, n_draws=39, random_state=0, **design
    )
    assert_allclose(fast.null_distribution, full.null_distribution, 1e-8)
    assert_allclose(fast.confidence_interval(0.8), full.confidence_interval(0.8), atol=2e-3)


def welch(y, z):
    a, b = (np.where(z == arm, y, np.nan) for arm in (1, 0))
    variance = sum(np.nanvar(x, axis=-1, ddof=1) / np.isfinite(x).sum(axis=-1) for x in (a, b))
    return (np.nanmean(a, axis=-1) - np.nanmean(b, axis=-1)) / np.sqrt(variance)


EVERY = np.array([np.isin(range(10), treated) for treated in itertools.combinations(range(10), 4)])
SKEWED = np.random.default_rng(0).lognormal(0, 2, 10)


@every_side
@pytest.mark.parametrize("row", [0, 77, 150])
def test_the_interval_equals_a_brute_force_inversion(row, alternative):
    z, orient = (
        EVERY[row],
        {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative],
    )
    y, grid = SKEWED + 2 * z, np.linspace(-30, 30, 3001)
    statistics = orient(welch((y - grid[:, None] * z)[:, None], EVERY))
    kept = grid[(statistics >= statistics[:, row, None] - 1e-9).mean(axis=1) > 0.05]
    limits = randomization_test(
        DifferenceInMeans(), None, y, z, alternative=alternative
    ).confidence_interval()
    assert_allclose(limits.clip(-30, 30), kept[[0, -1]], atol=0.02)


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("estimator", "n", "design"),
    [
        (ModelAssisted(), 10, {}),
        (ModelAssisted(), 16, {"strata": np.arange(16) // 2}),
        (DifferenceInMeans(), 19, {"clusters": np.arange(19) % 10}),
        (ModelAssisted(), 29, {"clusters": np.arange(29) % 16, "strata": np.arange(29) % 16 // 2}),
        (
            ComplierEffect(),
            12,
            {"received": np.arange(12) % 2 * (np.arange(12) > 1), "n_draws": 39},
        ),
    ],
)
def test_the_limits_are_where_the_test_starts_to_reject(estimator, n, design):
    X, y, _ = experiment(n, 1)
    given, design = (estimator, X, y, np.arange(n) % 2), design | {"random_state": 0}
    low, high = randomization_test(*given, **design).confidence_interval(0.8)
    step = 2e-3 * (high - low)
    for null, kept in (
        (low - step, False),
        (low + step, True),
        (high - step, True),
        (high + step, False),
    ):
        assert (randomization_test(*given, null=null, **design).p_value > 0.2) == kept


def test_the_interval_covers_a_very_skewed_outcome():
    limits = np.array(
        [
            randomization_test(DifferenceInMeans(), None, SKEWED + 2 * z, z).confidence_interval()
            for z in EVERY
        ]
    )
    assert np.mean((limits[:, 0] <= 2) & (limits[:, 1] >= 2)) >= 0.95


def test_too_few_assignments_give_an_infinite_interval():
    with pytest.warns(ValidityWarning, match="these 20 assignments cannot reject"):
        limits = randomization_test(
            DifferenceInMeans(), None, SKEWED[:6], [0, 1] * 3
        ).confidence_interval()
    assert limits.tolist() == [-np.inf, np.inf]


def test_westfall_and_young():
    z, y = (
        EVERY[0],
        np.random.default_rng(0).normal(size=(10, 3)).cumsum(axis=1)
        + np.outer(EVERY[0], [3, 1, 2]),
    )
    every = np.abs(welch(y.T[:, None], EVERY))
    order, expected = np.argsort(-every[:, 0]), np.zeros(3)
    for rank, j in enumerate(order):
        expected[j] = max(np.mean(every[order[rank:]].max(axis=0) >= every[j, 0] - 1e-9), *expected)
    assert_allclose(randomization_test(DifferenceInMeans(), None, y, z).p_value, expected)


def test_one_of_several_arms():
    X, y, z = experiment(arms=3)
    picked, alone = (
        randomization_test(
            ModelAssisted(), X[rows], y[rows], z[rows], treated=2, null=0.5, random_state=0
        )
        for rows in (z >= 0, z != 1)
    )
    assert picked.p_value == alone.p_value
    for options, message in (({"null": 1}, "treated="), ({"treated": 0}, "other than the control")):
        with pytest.raises(ValueError, match=message):
            randomization_test(ModelAssisted(), X, y, z, **options)
    with pytest.raises(ValueError, match="not supported"):
        randomization_test(ModelAssisted(scale="ratio"), X, y, z, treated=1, null=2)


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
