"""factor_effects against closed forms, least squares and re-drawn assignments."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from skrand import (
    GLM,
    ComplierEffect,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    RatioOfMeans,
    SurvivalEffect,
    factor_effects,
    make_effect_pipeline,
)
from skrand.exceptions import ValidityWarning
from tests.trials import trial

AVERAGES = pytest.mark.parametrize("average", ["equal", "assigned"])
PLAIN, AB = DifferenceInMeans(), ["a", "b"]
ROWS = np.array([[-0.5, -0.5, 0.5, 0.5], [-0.5, 0.5, -0.5, 0.5], [1, -1, -1, 1]])


def two_by_two(sizes=(40, 40, 40, 40)):
    rng = np.random.default_rng(0)
    a, b = np.divmod(rng.permutation(np.repeat(range(4), sizes)), 2)
    x, e = rng.normal(size=(2, len(a)))
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": 10 + a + 2 * b + a * b + x + e})


def test_equal_is_neymans_contrast_of_cell_means_whatever_their_sizes():
    table = two_by_two((60, 15, 20, 45))
    cells = table.groupby(AB)["y"]
    result = factor_effects(PLAIN, table, "y", AB, order=2)
    assert_allclose(result.effect, ROWS @ cells.mean())
    assert_allclose(result.cov, ROWS @ np.diag(cells.var() / cells.size()) @ ROWS.T)
    assert "averaged equally" in " ".join(str(result).split())
    ratios = factor_effects(DifferenceInMeans(scale="ratio"), table, "y", AB, order=2)
    assert_allclose(ratios.effect, np.exp(ROWS @ np.log(cells.mean())))


@AVERAGES
def test_recoding_one_factor_leaves_the_others_main_effect(average):
    table = two_by_two()
    first, second = (
        factor_effects(PLAIN, x, "y", AB, order=2, average=average)
        for x in (table, table.assign(b=1 - table.b))
    )
    signs = np.array([1, -1, -1])
    assert_allclose(second.effect, first.effect * signs)
    assert_allclose(second.cov, first.cov * np.outer(signs, signs), atol=1e-12)


def test_the_reference_is_declared_or_the_control_or_first_when_sorted():
    table = two_by_two()
    words = table.a.map({0: "old", 1: "new"})

    def label(a, **options):
        return factor_effects(DifferenceInMeans(**options), table.assign(a=a), "y", AB).labels[0]

    assert label(words) == "a (old vs new)"
    assert label(words, control="old") == "a (new vs old)"
    assert label(pd.Categorical(words, ["old", "new"], ordered=True)) == "a (new vs old)"
    assert label(words.replace("old", "placebo")) == "a (new vs placebo)"
    assert label(2 + 8 * table.a) == "a (10 vs 2)"
    with pytest.raises(ValueError, match="no factor's reference"):
        label(words, control="olde")


CASES = {
    "adjusted": (ModelAssisted(), "y", {}),
    "outcomes": (DifferenceInMeans(scale="lift"), ["y", "d"], {"strata": "s"}),
    "weights": (ModelAssisted(), "y", {"sample_weight": "w"}),
    "clusters": (DifferenceInMeans(), "y", {"clusters": "c"}),
    "dropped": (DifferenceInMeans(missing="drop"), "gaps", {"strata": "s"}),
    "reweighted": (ModelAssisted(missing="reweight"), "gaps", {}),
    "ratio": (RatioOfMeans(), "y", {"denominator": "d"}),
    "survival": (SurvivalEffect(horizon=11), "y", {"event": "e"}),
    "pipeline": (
        make_effect_pipeline(StandardScaler(), ImputedOutcomes(GLM()), ModelAssisted()),
        "y",
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_both_averages_agree_with_the_estimator_fitted_by_hand(case):
    estimator, y, columns = CASES[case]
    table, rng = two_by_two(), np.random.default_rng(1)
    cell = 2 * table.a + table.b
    place = table.groupby(AB).cumcount()
    table = table.assign(s=place % 2, c=100 * cell + place // 2, e=(place % 5 > 0) * 1)
    table = table.assign(w=rng.uniform(1, 2, 160), d=rng.uniform(1, 2, 160))
    table["gaps"] = table.y.where(rng.random(160) > 0.1)
    table = table[["x", *AB, *np.atleast_1d(y), *columns.values()]]

    def by_hand(z):
        return estimator.fit(table.drop(columns=AB), y, z, **columns).result_

    assigned = factor_effects(estimator, table, y, AB, order=2, average="assigned", **columns)
    for j, name in enumerate(AB):
        assert_allclose(assigned.conf_int[j::3], by_hand(table[name]).conf_int)
    equal = factor_effects(estimator, table, y, AB, order=2, **columns)
    assert_allclose(equal.conf_int[2::3], assigned.conf_int[2::3])
    if case != "outcomes":
        cells = by_hand(cell)
        assert_allclose(equal.effect, ROWS[:, 1:] @ cells.effect)
        assert_allclose(equal.cov, ROWS[:, 1:] @ cells.cov @ ROWS[:, 1:].T, atol=1e-12)
    for result in equal, assigned:
        assert_allclose(result.cov.diagonal(), result.std_error**2)
        assert np.linalg.eigvalsh(result.cov).min() > 0
        assert (result.corrected().p_value >= result.p_value - 1e-9).all()
        assert 0 <= result.joint_test().p_value <= 1


@pytest.mark.parametrize("size", [1, 5])
def test_the_strata_levels_do_not_reach_the_correlation(size):
    table = two_by_two()
    block = table.groupby(AB).cumcount() // size
    first, second = (
        factor_effects(PLAIN, None, y, table[AB], order=2, average="assigned", strata=block)
        for y in (table.y, table.y + 7 * np.sin(block))
    )
    assert_allclose(first.cov, second.cov)


def test_npk_agrees_with_blocked_least_squares():
    table, names = trial("npk"), ["nitrogen", "phosphate", "potassium"]
    result = factor_effects(
        PLAIN, table, "yield", names, order=2, average="assigned", strata="block"
    )
    n, p, k = (table[names] - 0.5).to_numpy().T
    model = np.column_stack([n, p, k, n * p, n * k, p * k, pd.get_dummies(table.block)])
    assert_allclose(result.effect, np.linalg.lstsq(model.astype(float), table["yield"])[0][:6])
    assert round(result.effect[0], 2) == 5.62
    with pytest.raises(ValueError, match=r'nitrogen=0, phosphate=0, potassium=1.*"assigned"'):
        factor_effects(PLAIN, table, "yield", names, strata="block")


def test_a_conjoint_study_agrees_with_differences_of_marginal_means():
    rng = np.random.default_rng(0)
    profiles = pd.DataFrame(rng.integers(4, size=(1500, 7))).add_prefix("f")
    y = 1 * (rng.random(1500) < 0.3 + 0.1 * profiles.f0)
    result = factor_effects(PLAIN, None, y, profiles, average="assigned")
    means = np.array([y.groupby(profiles[name]).mean() for name in profiles])
    assert_allclose(result.effect, (means[:, 1:] - means[:, :1]).ravel())
    with pytest.raises(ValueError, match=r'16,384 combinations.*"assigned"'):
        factor_effects(PLAIN, None, y, profiles)
    with pytest.raises(ValueError, match="conjoint"):
        factor_effects(PLAIN, None, y, profiles, average="assigned", clusters=profiles.index // 5)


@AVERAGES
def test_redrawn_assignments_cover_and_have_the_reported_correlation(average):
    rng, n = np.random.default_rng(0), 240
    base = rng.normal(size=(n, 1)) * [2.5, 0.7, 0.7, 0.7]  # unequal spreads correlate the effects
    outcomes = base + np.array([0, 0.3, 0.5, 1.2])
    truth, results = ROWS @ outcomes.mean(axis=0), []
    for _ in range(150):
        cell = rng.permutation(np.arange(n) % 4)
        factors, y = {"a": cell // 2, "b": cell % 2}, outcomes[np.arange(n), cell]
        results.append(factor_effects(PLAIN, None, y, factors, order=2, average=average))
    low, high = np.array([x.conf_int for x in results]).T
    assert ((truth > low.T) & (truth < high.T)).mean(axis=0).min() > 0.9
    # Neyman's covariance: the cells' own variances, without the unidentified correction.
    expected = ROWS @ np.diag(outcomes.var(axis=0, ddof=1) / 60) @ ROWS.T
    assert_allclose(np.mean([x.cov for x in results], axis=0), expected, rtol=0.15)


@pytest.mark.parametrize("sizes", [(60, 15, 15, 60), (10, 10, 10, 0)])
def test_dependent_factors_get_a_warning_with_assigned(sizes):
    with pytest.warns(ValidityWarning, match="go together"):
        factor_effects(PLAIN, two_by_two(sizes), "y", AB, average="assigned")


def test_aliased_effects_are_named():
    a, b, c = np.array(list(product([0, 1], repeat=3)) * 3).T
    y = np.random.default_rng(0).normal(size=24)

    def fit(order, **factors):
        return factor_effects(PLAIN, None, y, factors, order=order, average="assigned")

    with pytest.raises(ValueError, match="follows from"):
        fit(1, a=a, b=1 - a)
    with pytest.warns(ValidityWarning, match="c with a x b"):
        fit(1, a=a, b=b, c=a ^ b)
    with pytest.raises(ValueError, match="c with a x b"):
        fit(2, a=a, b=b, c=a ^ b)
    with pytest.raises(ValueError, match="aliases the interactions"):
        fit(2, a=a, b=b, c=c, d=a ^ b ^ c)
    assert len(fit(1, a=a, b=b, c=c, d=a ^ b ^ c)) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 3}, "order must be"),
        ({"average": "mean"}, "average"),
        ({"factors": ["a", "bb"]}, "Did you mean 'b'"),
        ({"factors": ["a", "a"]}, "more than once"),
        ({"factors": []}, "must be a table"),
        ({"factors": ["a"], "order": 2}, "needs two factors"),
        ({"factors": {"a": [0, 1] * 4}}, "8"),
        ({"factors": two_by_two()[AB][::-1]}, "indexes"),
        ({"strata": "a"}, "both a factor and strata"),
        ({"z": "a"}, "takes no z"),
        ({"event": "x"}, "unexpected keyword"),
        ({"X": two_by_two().assign(b=1)}, "only one level"),
        ({"X": two_by_two().replace({"b": {0: np.nan}})}, "factor 'b'"),
        ({"X": two_by_two((9, 9, 0, 9))}, "'a=1, b=0' has no unit.*\"assigned\""),
        ({"estimator": IndividualEffects()}, "compares arms"),
        ({"estimator": ComplierEffect(), "received": "a"}, "own compliers"),
    ],
)
def test_bad_input(change, message):
    arguments = {"estimator": PLAIN, "X": two_by_two(), "y": "y", "factors": AB} | change
    with pytest.raises((ValueError, TypeError), match=message):
        factor_effects(**arguments)
