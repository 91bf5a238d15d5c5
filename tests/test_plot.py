import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
    subgroup_effects,
)
from skrand.estimators.censored import fitted_curves
from skrand.plot.labels import shortened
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


def test_outcomes_in_different_units_get_their_own_axes_inside_ax(ax):
    fit = DifferenceInMeans().fit(None, np.column_stack([1000 * y, X[:, 0]]), z)
    assert plot.effects(fit.result_.corrected(), ax=ax) is ax
    ax.figure.canvas.draw()
    for panel, limits in zip(ax.figure.axes[::-1], fit.result_.corrected().conf_int, strict=True):
        assert_allclose(panel.collections[0].get_segments()[0][:, 0], limits)
        assert np.ptp(limits) > 0.1 * np.ptp(panel.get_xlim())
        assert_allclose(panel.bbox.bounds, ax.bbox.bounds)
    assert ax.texts[0].get_text() == "Estimate (95% simultaneous interval)"


def test_a_forest_has_its_numbers_and_margin_and_arms_have_no_null(ax):
    result = DifferenceInMeans().fit(None, [1, 3, 4, 8], [0, 0, 1, 1]).result_
    plot.effects(result.tested(-30, "greater"), ax=ax)
    assert texts(ax.texts)[1:] == [
        "4.00 ({:.2f} to {:.2f})".format(*result.conf_int[0]),
        "margin -30",
    ]
    assert ax.get_xlim()[0] < ax.lines[2].get_xdata()[0] == -30
    ax.clear()
    assert_allclose(plot.effects(result.arms(), ax=ax).lines[0].get_xdata(), [2, 6])


def test_shortened_labels_stay_distinct():
    names = [f"{'a' * 40}{i}{'b' * n}{j}{'c' * 40}" for i in "12" for j in "34" for n in (1, 60)]
    assert len(set(shortened(names))) == 8
    assert max(map(len, shortened(names[::4]))) <= 48


LEVELS = ["placebo", "low", "mid", "high"]


@pytest.mark.parametrize(
    ("levels", "column"),
    [
        (["placebo", "0.5 mg", "5 mg", "10 mg", "1,000 mg"], list),
        (LEVELS, lambda x: pd.Series(pd.Categorical(x, LEVELS, ordered=True))),
        (LEVELS, lambda x: pl.Series(x, dtype=pl.Enum(LEVELS))),
    ],
)
def test_tables_and_figures_follow_the_order_of_arms_and_levels(ax, levels, column):
    labels = column([levels[j // 2 % len(levels)] for j in range(120)])
    fit = DifferenceInMeans().fit(None, y, labels)
    assert fit.arms_.tolist() == list(fit.summary()["arm"]) == ["placebo", *sorted(levels[1:])]
    by = subgroup_effects(DifferenceInMeans(), None, y, np.arange(120) % 2, by=labels)
    for table in fit.summary(), fit.result_, fit.result_.arms(), by:
        assert sorted(levels[1:], key=lambda x: str(table).index(f"\n{x} ")) == levels[1:]
    plot.effects(fit, ax=ax)
    assert texts(ax.get_yticklabels()) == [f"{x} vs placebo" for x in levels[1:]]
    means = np.array([y[np.array(list(labels)) == x].mean() for x in levels])
    assert_allclose(ax.lines[1].get_xdata(), means[1:] - means[0])


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_survival_bands_are_greenwoods_and_the_numbers_at_risk_are_counts():
    time, event = np.abs(y).round(1), X[:, 1] > -0.5
    curves = fitted_curves(SurvivalEffect(horizon=1).fit(None, time, z, event=event))
    arm, own = curves.arms[1], z == 1
    expected = stats.ecdf(stats.CensoredData.right_censored(time[own], ~event[own])).sf
    limits = expected.confidence_interval(0.9, method="log-log")
    times = arm.curve.times[1:-2]
    assert_allclose(
        arm.band(0.9)[:, 1:-2], [limits.low.evaluate(times), limits.high.evaluate(times)]
    )
    assert arm.at_risk.tolist() == [np.sum(time[own] >= tick) for tick in curves.ticks]
    assert set(arm.censored) == set(time[own & ~event])


@pytest.mark.parametrize("n_strata", [1, 2])
def test_survival_errors_match_derivatives_in_the_clusters_weights(n_strata):
    rng = np.random.default_rng(1)
    cluster = rng.integers(0, 24, 400)
    arm, stratum, weight = cluster % 2, cluster // 2 % n_strata, rng.uniform(0.5, 2, 400)
    time, event = (rng.exponential(1 + stratum) + 0.1).round(1), rng.random(400) < 0.7
    given = {"event": event, "clusters": cluster, "strata": stratum, "sample_weight": weight}
    found = fitted_curves(SurvivalEffect(horizon=1).fit(None, time, arm, **given)).arms[0]

    def survival(w):
        curves, sizes = [], []
        for own in ((arm == 0) & (stratum == s) for s in range(n_strata)):
            steps = np.unique(time[own & (time <= 1)])
            hazards = [
                w[own & event & (time == t)].sum() / w[own & (time >= t)].sum() for t in steps
            ]
            curves.append(np.prod(1 - np.array(hazards)))
            sizes.append(w[own].sum())
        return np.average(curves, weights=sizes)

    variance = 0
    for rows in (cluster == c for c in range(0, 24, 2)):
        slope = (survival(weight * (1 + 1e-7 * rows)) - survival(weight)) / 1e-7
        variance += slope**2 / (1 - weight[rows].sum() / weight[arm == 0].sum())
    assert_allclose(found.error[found.curve.times <= 1][-1], variance**0.5, rtol=1e-4)


def test_pairs_of_long_labels_are_shortened_on_each_side():
    arms = [f"{'the same start, ' * 4}dose {x}{', the same end' * 4}" for x in "ABC"]
    pairs = [(1, 0), (2, 0), (2, 1)]
    for (i, j), label in zip(pairs, shortened(f"{arms[i]} vs {arms[j]}" for i, j in pairs)):
        left, right = label.split(" vs ")
        assert len(label) <= 100
        assert f"dose {'ABC'[i]}" in left
        assert f"dose {'ABC'[j]}" in right
