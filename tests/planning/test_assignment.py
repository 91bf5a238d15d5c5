import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from skrand import DifferenceInMeans, assign, check_assignment, make_blocks
from skrand.design.assignments import _by_coins
from skrand.exceptions import ValidityWarning
from tests.populations import experiment
from tests.trials import estimands, roles

small_strata = pytest.mark.filterwarnings("ignore:.*strata are too small")


@small_strata
@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=30),
    st.lists(st.integers(0, 7), min_size=1, max_size=4),
    st.integers(0, 99),
)
def test_counts_are_as_near_the_shares_as_can_be(sizes, parts, seed):
    shares, strata = np.array([1, *parts]) / (1 + sum(parts)), np.repeat(range(len(sizes)), sizes)
    z = assign(len(strata), arms=len(shares), shares=shares, strata=strata, random_state=seed)
    counts = np.array(
        [np.bincount(z[strata == s], minlength=len(shares)) for s in range(len(sizes))]
    )
    assert np.abs(counts - np.outer(sizes, shares)).max() < 1 - 1e-9
    assert np.abs(counts.sum(axis=0) - len(z) * shares).max() < 1 - 1e-9


@small_strata
def test_each_units_chance_is_its_share():
    rng, shares = np.random.default_rng(0), [0.5, 0.2, 0, 0.3]
    z = np.array(
        [
            assign(7, arms=4, shares=shares, strata=list("aabbbcd"), random_state=rng)
            for _ in range(3000)
        ]
    )
    assert_allclose((z[..., None] == np.arange(4)).mean(axis=0), [shares] * 7, atol=0.03)
    assert not (z == 2).any()


def test_tossing_coins_gives_every_assignment_the_same_chance():
    rng = np.random.default_rng(0)
    draws = [_by_coins(np.array([2, 1, 2]), rng) for _ in range(3000)]
    counts = np.unique(draws, axis=0, return_counts=True)[1]
    assert len(counts) == 30 and stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "stored"),
    [
        ({}, "0111011100001010"),
        ({"arms": 3, "shares": [0.5, 0.3, 0.2]}, "2002110210001010"),
        ({"strata": np.arange(16) % 3}, "1010101110000101"),
        ({"clusters": np.arange(16) // 2, "strata": np.arange(16) // 6}, "1100111100001100"),
    ],
)
def test_a_seed_gives_the_same_assignment_in_every_release(options, stored):
    assert "".join(map(str, assign(16, random_state=42, **options))) == stored


def test_labels_shares_by_label_and_columns_by_name():
    table = pd.DataFrame({"school": np.arange(60) // 3, "town": np.arange(60) // 15})
    z = assign(
        table,
        arms=["old", "new"],
        shares={"new": 0.2, "old": 0.8},
        strata="town",
        clusters="school",
    )
    assert (z == "new").reshape(4, 15).sum(axis=1).tolist() == [3] * 4
    assert (z.reshape(20, 3) == z[::3, None]).all()
    with pytest.warns(ValidityWarning, match="20 of 20 strata are too small"):
        assign(table, arms=4, strata="school")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": [1, 1]}, "sum to one"),
        ({"shares": [1.5, -0.5]}, "at least 0"),
        ({"shares": [0.2, 0.3, 0.5]}, "one share for each"),
        ({"arms": ["a", "b"], "shares": {"a": 0.5, "c": 0.5}}, "shares has the labels"),
        ({"arms": ["a", "a"]}, "distinct labels"),
        ({"strata": [0, 1]}, "unequal lengths"),
        ({"strata": np.arange(8) % 2, "clusters": np.arange(8) // 2}, "stratum varies inside"),
    ],
)
def test_bad_plans(options, message):
    with pytest.raises(ValueError, match=message):
        assign(8, **options)


@pytest.mark.parametrize(("n", "size"), [(101, 2), (1503, 4), (5, 3)])
def test_every_unit_has_a_block(n, size):
    X = pd.DataFrame(experiment(n)[0]).assign(kind=np.array(["a", "b", None])[np.arange(n) % 3])
    counts = np.bincount(make_blocks(X, size=size))
    assert len(counts) == n // size and counts.min() >= size


def test_blocks_find_twins_whatever_the_units_and_the_codes():
    X = np.tile(experiment(500)[0], (2, 1)) * [1, 1e6, 1e-6]
    X[[0, 500], 0] = 9999
    blocks = make_blocks(X)
    assert np.mean(blocks[:500] == blocks[500:]) > 0.99


def test_blocks_shorten_the_interval():
    X, noise, _ = experiment(400)
    y, blocks = 3 * X[:, 1] + noise, make_blocks(X, size=4)
    z = assign(400, strata=blocks, random_state=0)
    blocked, ignored = (DifferenceInMeans().fit(None, y, z, strata=s) for s in (blocks, None))
    assert blocked.std_error_ < 0.6 * ignored.std_error_


def p_values(table):
    return dict(zip(table["check"], table["p_value"]))


@estimands("sample_ratio")
def test_sample_ratio_agrees_with_r(entry):
    options = entry["options"]
    shares = dict(zip(options["levels"], np.divide(options["shares"], sum(options["shares"]))))
    table = check_assignment(None, *roles(entry, "treatment"), shares=shares)
    assert_allclose(p_values(table)["sample ratio"], entry["p.value"], 1e-9)


@pytest.mark.parametrize(
    ("z", "options", "expected"),
    [
        ([0, 2] * 150, {"shares": [1 / 3] * 3}, stats.chisquare([150, 0, 150]).pvalue),
        ([0, 2] * 15, {"shares": [1 / 3] * 3}, 6 * (2 / 3) ** 30),
        (["a"] * 12, {"shares": {"a": 0.5, "b": 0.5}}, 2 / 2**12),
        (
            [0] * 90 + [1] * 10,
            {"shares": [0.5, 0.5], "clusters": np.r_[np.arange(90) // 9, 10:20]},
            1,
        ),
    ],
)
def test_empty_arms_count_and_clusters_count_once(z, options, expected):
    assert_allclose(check_assignment(None, z, **options)["p_value"], expected)


UNIT = np.arange(120)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"strata": UNIT // 2},
        {"clusters": UNIT // 10},
        {"arms": 3, "strata": UNIT // 30, "clusters": UNIT // 5},
    ],
    ids=list,
)
def test_the_balance_test_has_its_size(design):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 2)) + rng.normal(size=(12, 2))[UNIT // 10]
    groups = {name: codes for name, codes in design.items() if name != "arms"}
    found = [
        check_assignment(X, assign(120, random_state=rng, **design), **groups)["p_value"][0]
        for _ in range(150)
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.001


def test_large_samples_take_the_exact_variance_of_a_difference():
    X, _, z = experiment(3000)
    table = check_assignment(X, z)
    gaps = (X[z == 1].mean(axis=0) - X[z == 0].mean(axis=0)) / X.std(axis=0, ddof=1)
    assert_allclose(table["difference"][1:], gaps)
    assert_allclose(table["p_value"][1:], 2 * stats.norm.sf(np.abs(gaps) * 750**0.5))


def test_the_verdict():
    X, y, z = experiment(3000, 30)
    X[:, 0] += z * (2.1 / 750**0.5 - X[z == 1, 0].mean() + X[z == 0, 0].mean())
    table = check_assignment(X, z, y=np.where(X[:, 1] > 1, np.nan, y), shares=[0.5, 0.5])
    assert p_values(table)["x0"] < 0.05 and table.attrs["passed"] and "no sign" in table.notes[-1]
    X[:, 0] += 0.3 * z
    table = check_assignment(X, z, y=np.where(z * X[:, 1] > 1, np.nan, y), shares=[0.45, 0.55])
    for words in ("do not match the plan", "lose different shares", "Column 'x0'"):
        assert words in table.notes[-1]
    assert "less often than its level" in str(check_assignment(X[:6], [0, 1] * 3))
