"""Targeting reports, the value of a rule, and EffectLearner."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

from skrand import (
    GLM,
    ArmKFold,
    DifferenceInMeans,
    EffectLearner,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    make_effect_pipeline,
    plot,
    policy_value,
    targeting_effects,
)
from skrand.design.design import Design
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, least_coverage
from tests.trials import trial

N = 400
ROW = np.arange(N)
X, y, z = experiment(N)
DESIGNS = {
    "complete": (ROW % 2, {}),
    "unequal strata": (1 * (ROW % 4 <= ROW // 200), {"strata": ROW // 200}),
    "pairs": (ROW % 2, {"strata": ROW // 2}),
    "clusters": (ROW // 5 % 2, {"clusters": ROW // 5}),
}
ESTIMATORS = {
    "plain": DifferenceInMeans(),
    "pooled": ModelAssisted(interaction=False),
    "shrunk": ModelAssisted(GLM(shrinkage="auto")),
    "folds": ModelAssisted(cross_fit=3, random_state=0),
    "pipeline": make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()),
    "drop": ModelAssisted(missing="drop"),
    "reweight": ModelAssisted(missing="reweight"),
}


def numbers(report):
    parts = report.groups, report.qini, report.autoc, report.gain([0.1, 0.45])
    return np.vstack([np.column_stack([x.effect, x.conf_int]) for x in parts])


def test_estimates_are_weighted_means_of_pseudo_outcomes():
    report = targeting_effects(X[:, 0], None, y, z, groups=4)
    means = np.array([y[z == 0].mean(), y[z == 1].mean()])
    t = (np.diff(means) + np.where(z, 2, -2) * (y - means[z]))[np.argsort(-X[:, 0])]
    curve = np.cumsum(t) / (ROW + 1) - t.mean()
    assert_allclose(report.groups.effect, t.reshape(4, -1).mean(axis=1))
    assert_allclose(report.autoc.effect, curve.mean())
    assert_allclose(report.qini.effect, np.mean(curve * (ROW + 1) / N))
    assert_allclose(report.gain([0, 0.25]).effect, [0, t[:100].sum() / N])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_treating_all_gains_the_average_effect(name, design):
    estimator, (arm, groups) = ESTIMATORS[name], DESIGNS[design]
    outcome = np.where(ROW % 9, y, np.nan) if name in ("drop", "reweight") else y
    groups = groups | {
        "sample_weight": np.random.default_rng(0).uniform(0.5, 2, N) * (ROW % 31 > 0)
    }
    found = policy_value(1, X, outcome, arm, estimator=estimator, **groups)
    fit = sklearn.clone(estimator).fit(X, outcome, arm, **groups)
    assert_allclose([found.effect, found.std_error], [[fit.effect_], [fit.std_error_]], 1e-6)
    for ranking in (X[:, 0].round(), EffectLearner()):
        first, second = (
            targeting_effects(
                ranking, X, outcome + shift, arm, estimator=estimator, random_state=0, **groups
            )
            for shift in (0, 100)
        )
        assert_allclose(numbers(first), numbers(second), 1e-5, 1e-7)


def test_ties_share_their_weight_so_row_order_never_matters():
    score, order = X[:, 0].round(), np.random.default_rng(0).permutation(N)
    shuffled = targeting_effects(score[order], X[order], y[order], z[order])
    assert_allclose(numbers(targeting_effects(score, X, y, z)), numbers(shuffled))


@pytest.mark.parametrize("outcome", [y, 1.0 * (ROW < 6)], ids=["normal", "rare"])
def test_a_constant_score_gains_nothing_over_chance(outcome):
    report = targeting_effects(np.full(N, 0.1), X, outcome, z)
    for each in (report.qini, report.autoc):
        assert (each.effect.item(), each.p_value.item(), *each.conf_int[0]) == (0, 1, 0, 0)
    assert report.groups.equality_test().p_value == pytest.approx(1)
    assert_allclose(pickle.loads(pickle.dumps(report)).gain(1).effect, report.groups.effect[0])


def redraws(design, count):
    arm, groups = DESIGNS[design]
    drawn = Design.of(arm, 2, groups.get("strata"), groups.get("clusters"))
    return drawn.redraw(np.random.default_rng(0), count), groups


@pytest.mark.parametrize("design", DESIGNS)
def test_a_fixed_score_is_covered(design):
    (arms, groups), effects, covered = redraws(design, 100), X[:, 0] + X[:, 1] ** 2, []
    t, rule = effects[np.argsort(-X[:, 0])], X[:, 1] > 0
    truth = [*t.reshape(5, -1).mean(axis=1), t @ (0.5 - (ROW + 0.5) / N) / N, effects @ rule / N]
    for arm in arms:
        data = X, y + arm * effects, arm
        report = targeting_effects(X[:, 0], *data, **groups)
        parts = report.groups, report.qini, policy_value(rule, *data, **groups)
        low, high = np.vstack([x.conf_int for x in parts]).T
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered, axis=0).min() >= least_coverage(100)


def test_a_learned_ranking_finds_no_order_in_constant_effects():
    (arms, groups), learner = redraws("clusters", 60), EffectLearner(DecisionTreeRegressor())
    reports = [
        targeting_effects(learner, X, y + arm, arm, random_state=0, **groups) for arm in arms
    ]
    assert np.mean([x.qini.p_value > 0.05 for x in reports]) >= least_coverage(60)
    assert "earlier folds" in " ".join(str(reports[0]).split())


def test_several_arms_and_named_columns():
    X, y, z = experiment(600, arms=3)
    table = pd.DataFrame({"x": X[:, 0], "y": y, "arm": np.array(["control", "a", "b"])[z]})
    table["rule"] = np.where(X[:, 0] > 0, "b", "a")
    both = policy_value("rule", table, "y", "arm", baseline="a")
    apart = [policy_value(rule, table, "y", "arm").effect for rule in ("rule", "a")]
    assert_allclose(both.effect, apart[0] - apart[1])
    report = targeting_effects("x", table, "y", "arm")
    assert report.qini.labels.tolist() == ["Qini: a vs control", "Qini: b vs control"]
    assert len(plot.targeting(report).collections) == 2
    assert len(targeting_effects(EffectLearner(), table, "y", "arm").groups) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: targeting_effects(np.append(np.nan, y[1:]), X, y, z), "ranking is missing"),
        (lambda: targeting_effects(y, X, y, z), "'ranking'.* is the outcome"),
        (lambda: targeting_effects(y[1:], X, y, z), "unequal lengths"),
        (lambda: targeting_effects(Ridge(), X, y, z), "inside EffectLearner"),
        (lambda: targeting_effects(X[:, 0], X, y, z).gain(20), "between 0 and 1"),
        (lambda: targeting_effects(X[:, 0], X, y, z, estimator=IndividualEffects()), "in means"),
        (lambda: policy_value(z * 2, X, y, z), "2, which names no arm"),
        (lambda: policy_value(z, X, y, z), "is the treatment itself"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("arms", [2, 3])
def test_a_linear_learner_is_the_linear_working_model(arms):
    X, y, z = experiment(N, arms=arms)
    design = {"strata": ROW // 100, "sample_weight": np.linspace(0.5, 2, N)}
    fits = [each.fit(X, y, z, **design) for each in (EffectLearner(), IndividualEffects())]
    assert_allclose(fits[0].predict(X), fits[1].predict(X))


def test_a_search_tunes_the_learner():
    X, y, z = experiment(3000)
    learner, grid = EffectLearner(Ridge()), {"model__alpha": [1, 1e7]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(learner, grid, cv=ArmKFold(random_state=0))
        search.fit(X, y + z * X[:, 1], z=z)
    assert search.best_params_ == {"model__alpha": 1} and 0.7 < search.best_score_ < 1.3


def test_the_hillstrom_mailing_agrees_with_grf():
    table = trial("hillstrom").query("arm != 'mens'").drop(columns=["conversion", "spend"])
    report = targeting_effects("womens", table, "visit", table.pop("arm") == "womens")
    assert_allclose([*report.qini.effect, *report.autoc.effect], [0.00779, 0.0207], rtol=0.02)


@pytest.mark.parametrize("design", ["complete", "unequal strata"])
def test_uneven_loss_is_no_heterogeneity(design):
    (arm, groups), rng = DESIGNS[design], np.random.default_rng(0)
    y = np.where((X[:, 0] > 0) & (ROW % 3 > 0), np.nan, 3 * arm + 0.01 * rng.normal(size=N))
    estimator = DifferenceInMeans(missing="drop")
    report = targeting_effects(X[:, 0], None, y, arm, estimator=estimator, **groups)
    assert_allclose(report.groups.effect, 3, atol=0.02)


def test_an_unadjusted_learner_ignores_the_level_of_y():
    first, second = (EffectLearner(adjustment=None).fit(X, y + c, z) for c in (0, 100))
    assert_allclose(first.predict(X + 1), second.predict(X + 1), atol=1e-8)


def test_scores_are_matched_to_arms_and_rows_by_label():
    arm, scores = np.array(["control", "a", "b"])[ROW % 3], pd.DataFrame({"a": X[:, 0], "b": ROW})
    first, second = (targeting_effects(scores[list(x)], None, y, arm) for x in ("ab", "ba"))
    assert_allclose(first.qini.effect, second.qini.effect)
    with pytest.raises(ValueError, match="indexes of y and ranking differ"):
        targeting_effects(scores["a"][::-1], None, pd.Series(y), z)


def test_a_flexible_learner_warns_on_its_own_rows():
    learner = EffectLearner(DecisionTreeRegressor(max_depth=3)).fit(X, y, z)
    learner.predict(X + 1)
    with pytest.warns(ValidityWarning, match="targeting_effects"):
        learner.predict(X)
