import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import assign, check_assignment
from skrand.exceptions import ValidityWarning
from skrand.planning import heavy


def from_counts(counts):
    cell = np.repeat(range(np.size(counts)), np.ravel(counts))
    return {"z": cell % 2, "strata": cell // 2}


@pytest.mark.parametrize(
    "counts",
    [
        [[500, 500]] * 19 + [[500, 300]],
        [[1200, 800], [800, 1200]],
        [[500, 500]] * 20 + [[30, 0]],
        [[60, 40], [40, 60]] * 10,  # none is remarkable alone
    ],
)
def test_a_wrong_ratio_within_strata_is_found(counts):
    given = from_counts(counts)
    table = check_assignment(None, **given, y=np.ones(np.sum(counts)), shares=[0.5, 0.5])
    assert not table.attrs["passed"] and "furthest from the plan" in table.notes[1]


@pytest.mark.filterwarnings("ignore:The shares fit")
@pytest.mark.parametrize(("n", "share"), [(30, 0.01), (200, 0.01), (60, 0.1), (20, 0.5)])
def test_the_sample_ratio_keeps_its_level(n, share):
    failed = [
        k
        for k in range(21)
        if check_assignment(None, np.arange(n) < k, shares=[1 - share, share])["p_value"][0] < 0.003
    ]
    assert 0 < stats.binom.pmf(failed, n, share).sum() <= 0.003


def test_shares_in_another_order_are_named():
    shares = [0.5, 0.4, 0.1]
    z = assign(1000, arms=["control", "low", "high"], shares=shares)
    with pytest.warns(ValidityWarning, match="another order.*'high': 0.1, 'low': 0.4"):
        assert not check_assignment(None, z, shares=shares).attrs["passed"]


@pytest.mark.parametrize(("kept", "tolerance"), [(10_000, 0.4), (20, 0.7)])
def test_a_rare_flag_in_a_small_arm_has_its_hypergeometric_tail(kept, tolerance, monkeypatch):
    monkeypatch.setattr(heavy, "_KEPT", kept)
    unit = np.arange(5000)
    table = check_assignment((unit < 50)[:, None], (unit >= 46) & (unit < 146))
    assert_allclose(table["p_value"], stats.hypergeom.sf(3, 5000, 50, 100), tolerance)


def test_re_drawn_balance_is_the_same_for_rows_in_any_order():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.lognormal(0, 2, 30_000), "s": np.arange(30_000) % 4})
    table["z"] = assign(table, arms=3, shares=[0.9, 0.09, 0.01], strata="s", random_state=0)
    table.loc[table["z"].idxmax(), "x"] = table["x"].max()
    found = [check_assignment(x, "z", strata="s")["p_value"] for x in (table, table[::-1])]
    assert_allclose(*found)
    assert 0.003 < found[0][0] < 0.05  # the largest two values have a chance of 2% to land there


def test_attrition_in_a_few_clusters_is_judged_by_re_draws():
    school = np.repeat(range(60), 30)
    y = np.where((school < 30) & (np.arange(1800) % 2 == 0), np.nan, 1.0)
    table = check_assignment(None, school < 4, y=y, clusters=school)
    assert_allclose(table["p_value"], 2 * stats.hypergeom.pmf(4, 60, 30, 4), 0.2)
