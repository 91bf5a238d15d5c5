import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skrand import (
    DifferenceInMeans,
    IndividualEffects,
    ModelAssisted,
    SurvivalEffect,
    check_assignment,
    compare,
    plot,
    randomization_test,
    simulate,
    solve_power,
)
from tests.populations import experiment

X, y, z = experiment()
ODD = "_<b> & $x_$"  # as mathematics it would not parse, and a legend would hide it


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def texts(labels):
    return [label.get_text().replace(r"\$", "$") for label in labels]


@pytest.mark.parametrize(
    ("scale", "axis", "null"), [("ratio", "log", 1), ("difference", "linear", 0)]
)
def test_effects(ax, scale, axis, null):
    table = compare({ODD: DifferenceInMeans(scale=scale), "b": ModelAssisted(scale=scale)}, X, y, z)
    assert plot.effects(table, ax=ax) is ax
    assert (ax.get_xscale(), ax.lines[0].get_xdata()[0]) == (axis, null)
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0].T, [table["lower"], table["upper"]]
    )
    assert texts(ax.get_yticklabels()) == [ODD, "b"]


def test_fifty_entries_are_grouped_by_outcome_and_do_not_overlap():
    _, _, z = experiment(240, arms=6)
    outcomes = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 10))).add_prefix(ODD)
    fit = DifferenceInMeans().fit(None, outcomes, z)
    ax = plot.effects(fit)
    ax.figure.canvas.draw()
    labels = ax.get_yticklabels()
    assert texts(labels)[::6] == list(outcomes) and texts(labels)[1] == "1 vs 0"
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], fit.result_.conf_int)
    boxes = [label.get_window_extent() for label in labels]
    assert all(upper.y0 >= lower.y1 - 0.5 for upper, lower in itertools.pairwise(boxes))
    plt.close(ax.figure)


def test_effects_needs_one_scale():
    with pytest.raises(ValueError, match="one scale"):
        plot.effects(compare([ModelAssisted(), ModelAssisted(scale="log")], X, y, z))


def test_fit(ax):
    labels = np.where(z, ODD, "control")
    fit = ModelAssisted().fit(X, y, labels)
    assert plot.fit(fit, X, y, labels, ax=ax) is ax
    assert_allclose(ax.lines[0].get_data(), [fit.predict_outcomes(X)[z == 0, 0], y[z == 0]])
    assert texts(ax.get_legend().get_texts())[:2] == ["arm control", f"arm {ODD}"]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_individual_effects(ax, frame):
    table = frame({"level": np.where(X[:, 1] > -1, "usual", "rare"), ODD: X[:, 0]})
    fit = IndividualEffects().fit(table, y, z)
    assert plot.individual_effects(fit, table, ODD, ax=ax) is ax
    grid, curve = ax.lines[1].get_data()
    assert_allclose(curve, fit.coef_[:2].sum() + fit.coef_[2] * grid)
    ax.clear()
    plot.individual_effects(fit, table, "level", ax=ax)
    assert texts(ax.get_yticklabels()) == ["rare", "usual"]
    assert_allclose(np.diff(ax.lines[1].get_xdata()), fit.coef_[1])


def test_survival(ax):
    fit = SurvivalEffect(horizon=6).fit(None, y, np.where(z, ODD, "control"), event=np.ones(120))
    times, survival = plot.survival(fit, ax=ax).lines[1].get_data()
    assert_allclose(survival, [np.mean(y[z == 1] > time) for time in times], atol=1e-12)
    assert texts(ax.get_legend().get_texts())[1:] == [f"arm {ODD}", "horizon (6)"]


def test_power(ax):
    plan = solve_power(ModelAssisted(), X, y, effect=0.5, power=0.8)
    sizes, power = plot.power(plan, ax=ax).lines[0].get_data()
    assert_allclose(np.interp(plan.n_units, sizes, power), 0.8, atol=0.01)


def test_balance(ax):
    checks = check_assignment(pd.DataFrame({"a": X[:, 0], ODD: X[:, 1] + z}), z)
    assert_allclose(plot.balance(checks, ax=ax).lines[1].get_xdata(), checks["difference"][:0:-1])
    assert texts(ax.get_yticklabels()) == [ODD, "a"]


def test_sequence(ax):
    X, y, z = experiment(600)
    looks = [ModelAssisted().fit(X[:n], y[:n], z[:n]).result_.sequential(600) for n in (300, 600)]
    assert_allclose(
        plot.sequence(looks, ax=ax).lines[1].get_data(), [[300, 600], [x.effect[0] for x in looks]]
    )


def test_draws_of_a_simulation(ax):
    assert plot.draws(simulate({ODD: ModelAssisted()}, X, y, z, n_draws=20), ax=ax) is ax
    assert ax.patches[0].get_data().values.sum() == 20
    assert texts(ax.get_legend().get_texts()) == [ODD, "true effect"]


def test_draws_of_a_test(ax):
    result = randomization_test(ModelAssisted(), X, y, z, n_draws=99)
    assert plot.draws(result, ax=ax).lines[0].get_xdata()[0] == result.statistic


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        plot.effects(compare([ModelAssisted()], X, y, z))
