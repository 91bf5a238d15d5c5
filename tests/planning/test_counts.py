import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import check_assignment


@pytest.mark.parametrize(
    ("counts", "shares"),
    [
        ({"a": 5012, "b": 4988}, [0.5, 0.5]),
        ({"new": 30, "control": 52, "alt": 9}, [0.6, 0.1, 0.3]),
        ({1: 300, 0: 800}, [0.7, 0.3]),
        ({"a": 700, "b": 0}, {"b": 0.5, "a": 0.5}),
        ({"a": 700, "b": 650}, {"a": 0.4, "b": 0.4, "c": 0.2}),
    ],
)
def test_counts_agree_with_their_rows(counts, shares):
    found = check_assignment(None, counts, shares=shares)
    rows = check_assignment(None, np.repeat(list(counts), list(counts.values())), shares=shares)
    assert_allclose(found["p_value"], rows["p_value"])
    assert found.notes[-1] == rows.notes[-1]


def test_billions():
    counts = {"a": 5 * 10**9 + 200_000, "b": 5 * 10**9}
    found = check_assignment(None, counts, shares=[0.5, 0.5])
    assert_allclose(found["p_value"], stats.chisquare(list(counts.values())).pvalue)


@pytest.mark.parametrize(
    ("z", "more", "message"),
    [
        ({"a": 5.5, "b": 4}, {}, "whole numbers"),
        ({"a": -5, "b": 4}, {}, "whole numbers"),
        ({"a": "5,012", "b": 4}, {}, "numeric"),
        ({"a": 0, "b": 0}, {}, "no units"),
        ({"a": 5, "A": 4}, {}, "differ only in case"),
        ({"a": 5, "b": 4}, {"strata": [0, 1]}, "only against shares"),
        ([5012, 4000], {}, "looks like counts"),
        (pd.Series({"a": 5012, "b": 4000}), {}, "looks like counts"),
    ],
)
def test_bad_counts(z, more, message):
    with pytest.raises(ValueError, match=message):
        check_assignment(None, z, shares=[0.5, 0.5], **more)
