"""Pooling the strata that lack an arm."""

import numpy as np
import pandas as pd
import pytest

from skrand import DifferenceInMeans, merge_strata


@pytest.mark.parametrize(
    ("strata", "z", "merged"),
    [
        ("aabb", "0101", "aabb"),
        ("aabccd", "010110", "aacccc"),
        ("aaabbcd", "0110111", "aaabbbb"),
        ("aaabbc", "012012", "aaabbb"),
        ("aabb", "0011", "aaaa"),
    ],
)
def test_pools_in_any_order_of_rows(strata, z, merged):
    for step in (1, -1):
        assert "".join(merge_strata(list(strata[::step]), list(z[::step]))) == merged[::step]


def test_the_smallest_stratum_has_the_fewest_clusters():
    strata, z, clusters = [1, 1, 1, 2, 2, 2, 2, 3], [0, 1, 1, 0, 0, 1, 1, 1], list("abcddeef")
    assert merge_strata(strata, z, clusters=clusters).tolist() == [1, 1, 1, 2, 2, 2, 2, 2]
    assert merge_strata(strata, z).tolist() == [1, 1, 1, 2, 2, 2, 2, 1]


def test_the_refusal_leads_to_crossed_strata_that_fit_accepts():
    strata = pd.DataFrame({"site": list("aaaaaaaabb"), "sex": [0, 0, 0, 0, 1, 1, 1, 1, 0, 1]})
    z, y = np.arange(10) % 2, np.arange(10.0) // 2 + 3 * (np.arange(10) % 2)
    with pytest.raises(ValueError, match=r"skrand\.merge_strata\(strata, z\)"):
        DifferenceInMeans().fit(None, y, z, strata=strata)
    fit = DifferenceInMeans().fit(None, y, z, strata=merge_strata(strata, z))
    assert fit.effect_ == pytest.approx(3)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_many_tiny_centres_keep_the_level_of_the_test(n_arms):
    """Pooling only the centres that lack an arm rejects 19% of the time with two arms."""
    rng, centre = np.random.default_rng(0), np.arange(40 * (n_arms + 1)) // (n_arms + 1)
    y, p_values = rng.normal(0, 2, 40)[centre] + rng.normal(size=len(centre)), []
    for _ in range(1000):
        z = rng.permutation(len(y)) % n_arms
        fit = DifferenceInMeans().fit(None, y, z, strata=merge_strata(centre, z))
        p_values.append(fit.result_.p_value[0])
    assert 0.025 < np.mean(np.array(p_values) < 0.05) < 0.075


def test_large_centres_stay_apart_from_many_tiny_ones():
    sizes, rng = [3] * 40 + [60] * 3, np.random.default_rng(0)
    centre, z = np.repeat(np.arange(43), sizes), rng.permutation(300) % 2
    assert merge_strata(centre, z)[-120:].tolist() == centre[-120:].tolist()


def test_strata_too_large_to_lack_an_arm_keep_their_own_shares():
    centre = np.repeat(np.arange(10), [40] * 6 + [4] * 4)
    z = np.r_[np.arange(240) % 40 < np.repeat([10, 30] * 3, 40), np.arange(16) // 4 % 2]
    assert merge_strata(centre, z)[:240].tolist() == centre[:240].tolist()
