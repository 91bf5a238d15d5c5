import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skrand import DifferenceInMeans
from skrand.inference.table import Table


def test_text_is_aligned_with_digits_that_follow_the_error():
    columns = {
        "arm": ["a", "long"],
        "effect": [None, 12345.678],
        "std_error": [None, 23.45],
        "p_value": [None, 1e-9],
    }
    assert str(Table(columns, "Title", ["Note."])).splitlines() == [
        "Title",
        "",
        "arm     effect  std error  p value",
        "----  --------  ---------  -------",
        "a",
        "long  12,345.7       23.4   <0.001",
        "",
        "Note.",
    ]


def test_labels_stay_text():
    labels = ["<b>&", "<b>&", "$x_$\n", "$x_$\n"]
    table = DifferenceInMeans(control="<b>&").fit(None, [1, 3, 4, 8], labels).summary()
    html = table._repr_html_()
    assert "<b>" not in html and "&lt;b&gt;&amp;" in html and "mathjax_ignore" in html
    assert "$x_$\\n" in str(table)


def test_data_frames_hold_full_precision():
    table = DifferenceInMeans().fit(None, [1, 3, 4, 8], [0, 0, 1, 1]).summary()
    for frame in (table.to_pandas(), table.to_polars()):
        assert list(frame.columns) == table.columns
        assert_array_equal(frame["std_error"].to_numpy(), [np.nan, table["std_error"][1]])


def test_a_missing_package_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match="pip install polars"):
        Table({"a": [1]}).to_polars()


def test_a_wide_table_is_split_and_loses_nothing():
    columns = {"estimator": ["a long name for a model"]} | {
        f"quantity {j}": [1e5 + j] for j in range(12)
    }
    lines = str(Table(columns)).splitlines()
    assert max(map(len, lines)) <= 100
    assert sum(line.startswith("a long name") for line in lines) == 2  # 12 x 13 + 2 x 23 columns
    assert all(f"100,0{j:02}" in " ".join(lines) for j in range(12))
