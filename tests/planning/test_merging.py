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
