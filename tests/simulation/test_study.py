import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.tree import ExtraTreeRegressor

from skrand import GLM, DifferenceInMeans, ModelAssisted, compare, simulate
from skrand.datasets import make_heterogeneous, make_no_effect
from skrand.numerics import progress as bars
from tests.populations import experiment, results

X, y, z = experiment()


def test_figures_agree_with_neymans_formula_and_with_the_draws():
    outcomes = pd.DataFrame({"control": y, "treated": y + 0.3 + X[:, 1]})
    table = simulate(DifferenceInMeans(), None, outcomes, z, n_draws=1000, random_state=0)
    effects = outcomes["treated"] - outcomes["control"]
    assert_allclose(table["truth"], effects.mean())
    assert abs(table["bias"]) < 3 * table["bias_mcse"]
    assert (
        abs(table["sd"] - np.sqrt(outcomes.var().sum() / 60 - effects.var() / 120))
        < 3 * table["sd_mcse"]
    )
    draws = table.draws.to_pandas()
    expected = {
        "rmse": np.sqrt(((draws.effect - effects.mean()) ** 2).mean()),
        "mean_std_error": draws.std_error.mean(),
        "coverage": ((draws.lower < effects.mean()) & (effects.mean() < draws.upper)).mean(),
        "width": (draws.upper - draws.lower).mean(),
        "power": (draws.p_value < 0.05).mean(),
    }
    assert_allclose([table[name][0] for name in expected], list(expected.values()))
    assert_allclose(table["sd_mcse"], table["sd"] / np.sqrt(2000), 0.15)


def test_results_do_not_depend_on_n_jobs():
    estimators = [ModelAssisted(ExtraTreeRegressor(), cross_fit=2), ModelAssisted()]
    tables = [simulate(estimators, X, y, z, n_draws=8, random_state=0, n_jobs=n) for n in (1, 2)]
    assert_array_equal(tables[0].draws["effect"], tables[1].draws["effect"])
    assert not hasattr(estimators[1], "effect_")


def test_the_control_comes_first_among_several_arms():
    labels = np.array(["b", "c", "a"])[np.arange(120) % 3]
    outcomes = y[:, None] * [1, 2, 3]
    table = simulate(
        DifferenceInMeans(control="c", scale="ratio"), None, outcomes, labels, n_draws=5
    )
    assert list(table["term"]) == ["a vs c", "b vs c"]
    assert_allclose(table["truth"], [2, 3])


def test_failed_and_warned_fits_are_counted():
    events = np.arange(120) < 2
    estimators = {"log": DifferenceInMeans(scale="log"), "glm": ModelAssisted(GLM("binomial"))}
    table = simulate(estimators, X[:, :0], events, z, n_draws=40, random_state=0)
    assert 0 < table["failed"][0] == table["warned"][1] == np.isnan(table.draws["effect"]).sum()
    assert "failed fits" in str(table) and "SeparationWarning" in str(table)


@pytest.mark.parametrize(
    ("terminal", "notebook", "progress", "shown"),
    [
        (False, False, "auto", False),
        (True, False, "auto", True),
        (False, True, "auto", True),
        (False, False, True, True),
        (True, False, False, False),
    ],
)
def test_progress_shows_only_where_someone_watches(
    monkeypatch, terminal, notebook, progress, shown
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(bars, "QUIET_SECONDS", 0)
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    simulate(DifferenceInMeans(), None, y, z, n_draws=3, progress=progress)
    assert ("draw" in stream.getvalue()) == shown


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcomes": X}, "3 columns, but z has 2 arms"),
        ({"outcomes": np.column_stack([y, y * np.nan])}, "outcomes is missing for 120 units"),
        ({"n_draws": 1}, "at least 2"),
        ({"estimators": Ridge()}, "skrand's estimators"),
        ({"estimators": ModelAssisted(scale="risk")}, "scale='risk' is not supported"),
        ({"estimators": [ModelAssisted(control=k) for k in (0, 1)]}, "different controls"),
    ],
)
def test_errors(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(
            **{"estimators": ModelAssisted(), "X": X, "outcomes": y, "z": z, "n_draws": 3} | change
        )


def test_the_papers_populations_resemble_its_unadjusted_rows():
    for make, seed, published in ((make_heterogeneous, 8994, 2.308), (make_no_effect, 18, 1.093)):
        relative = (outcomes := make(random_state=seed)[1]) / outcomes.mean(axis=0)
        assert_allclose(relative.sum(axis=1).std(), published, 0.1)


def test_compare_tabulates_each_fit():
    estimators = {"plain": DifferenceInMeans(scale="ratio"), "linear": ModelAssisted(scale="ratio")}
    table = compare(estimators, X, y, z)
    plain, linear = (estimator.fit(X, y, z) for estimator in estimators.values())
    assert_allclose([table[name][1] for name in table.columns[1:6]], results(linear))
    assert_allclose(table["sample_size_gain"], [0, 1 / (1 - linear.variance_reduction_) - 1])
    assert table.title == "Comparison of estimators: ratio, 1 vs 0"
    assert "scale" in compare([plain, ModelAssisted()], X, y, z).columns
