"""Visits with dropout: against R, closed forms and invariances."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import skrand
from skrand import GLM, DifferenceInMeans, ModelAssisted, ModelAssistedCV
from skrand.exceptions import LeverageWarning, ValidityWarning
from skrand.inference.rates import worth
from tests.trials import ABSENT, SHARED, trial

VISITS = ["a", "b", "c"]


def visits(n=300, seed=0):
    """Return X, three visits with an effect of 1, the same after dropout, and the arms."""
    rng, z = np.random.default_rng(seed), np.arange(n) % 2
    X = rng.normal(size=(n, 2))
    full = X[:, :1] + np.cumsum(rng.normal(size=(n, 3)), axis=1) + z[:, None]
    y, gone = full.copy(), np.zeros(n, dtype=bool)
    for t in (1, 2):
        gone |= rng.random(n) < expit(-1.5 + 0.5 * (1 - 2 * z) * (full[:, t - 1] - z))
        y[gone, t] = np.nan
    return X, pd.DataFrame(full, columns=VISITS), pd.DataFrame(y, columns=VISITS), z


@pytest.mark.parametrize(
    ("name", "weighted"),
    [
        ("antidepressant/visits/mmrm", -2.9246),
        ("antidepressant/visits/each_arm", -2.9246),
        ("arthritis/visits/mmrm", 0.3760),
        ("actg175/visits/each_arm", 68.8004),
    ],
)
def test_real_trials_are_near_mixed_models(name, weighted):
    if not SHARED.exists():
        pytest.skip(ABSENT)
    entries = json.loads((SHARED / "trials/ref/ranks_and_times.json").read_text())["entries"]
    (entry,) = (x for x in entries if x["id"] == name)
    data = trial(name.split("/")[0]).query(f"{entry['treatment']} < 2")
    columns = (data[entry[role]] for role in ("covariates", "outcome", "treatment"))
    fit = ModelAssisted(missing="dropout").fit(*columns)
    assert abs(fit.effect_[-1] - entry["estimate"]) < 0.15 * entry["std.error"]
    assert_allclose(fit.effect_[-1], weighted, 1e-3)
    assert_allclose(fit.std_error_[-1], entry["std.error"], 0.03)


@pytest.mark.parametrize("kind", [DifferenceInMeans, ModelAssisted])
def test_visits_that_no_unit_missed_get_the_plain_fit(kind):
    X, full, y, z = visits()
    plain, same = kind().fit(X, full, z), kind(missing="dropout").fit(X, full, z)
    assert_allclose(same.result_.cov, plain.result_.cov, 1e-12)
    assert_allclose(same.conf_int_, plain.conf_int_, 1e-12)
    assert_allclose(kind(missing="dropout").fit(X, y, z).conf_int_[0], plain.conf_int_[0])


def test_the_means_are_those_of_the_backward_recursion():
    X, _, y, z = visits()
    fit = DifferenceInMeans(missing="dropout").fit(X, y, z)
    for arm in (0, 1):
        table = np.column_stack([X, y])[z == arm]
        seen, chance = ~np.isnan(table), {1: np.ones(len(table))}
        for t in (2, 3, 4):
            rows, chance[t] = seen[:, t - 1], chance[t - 1].copy()
            if not seen[:, t].all():
                past = (table[rows, :t] - table[rows, :t].mean(0)) / table[rows, :t].std(0)
                model = LogisticRegression(tol=1e-10).fit(past, seen[rows, t])
                chance[t][rows] *= model.predict_proba(past)[:, 1]
        q = table[:, 4]
        for t in (4, 3, 2):
            past, rows = np.column_stack([np.ones(len(q)), table[:, :t]]), seen[:, t]
            root = chance[t][rows] ** -0.5
            q = past @ np.linalg.lstsq(past[rows] * root[:, None], q[rows] * root, rcond=None)[0]
        assert_allclose(fit.arm_means_[2, arm], q.mean(), 1e-5)


def test_it_removes_the_bias_of_dropping():
    X, full, y, z = visits(20_000)
    truth = ModelAssisted().fit(X, full, z).effect_
    assert_allclose(ModelAssisted(missing="dropout").fit(X, y, z).effect_, truth, atol=0.05)
    assert_allclose(DifferenceInMeans(missing="dropout").fit(None, y, z).effect_, 1, atol=0.1)
    assert DifferenceInMeans(missing="drop").fit(None, y, z).effect_[2] > truth[2] + 0.3


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ValidityWarning")
def test_each_stratum_stands_for_itself():
    rng, z, strata = np.random.default_rng(0), np.arange(400) % 2, np.arange(400) // 100
    y = rng.normal(size=(400, 2))
    y[rng.random(400) < 0.1 + 0.15 * strata * z, 1] = np.nan
    fit = DifferenceInMeans(missing="dropout").fit(None, y, z, strata=strata)
    # A constant first visit predicts nothing, which leaves the mean of the strata's means.
    y[:, 0] = 1
    flat = DifferenceInMeans(missing="dropout").fit(None, y, z, strata=strata)
    cells = pd.Series(y[:, 1]).groupby([z, strata]).mean().to_numpy().reshape(2, 4)
    assert_allclose(flat.arm_means_[1], cells.mean(axis=1))
    assert abs(fit.effect_[1] - flat.effect_[1]) < 0.05


def test_arms_and_contrasts_share_the_joint_covariance():
    X, _, y, z = visits()
    result = ModelAssisted(missing="dropout").fit(X, y, z).result_
    arms, weights = result.arms(), np.array([0, 0.5, 0.5])
    assert_allclose(np.diff(arms.effect.reshape(3, 2)).ravel(), result.effect)
    rows = np.kron(np.eye(3), [-1, 1])
    assert_allclose(rows @ arms.cov @ rows.T, result.cov, 0.02)
    mean = result.contrast({"b": 0.5, "c": 0.5}, over="outcome")
    assert_allclose(mean.std_error**2, weights @ result.cov @ weights)
    assert result.cov[1, 2] > 0.5 * result.std_error[1:].prod()


def test_a_gap_keeps_the_later_visits_and_the_summary_counts():
    X, full, _, z = visits()
    y = full.copy()
    y.loc[:19, "b"] = y.loc[290:, "c"] = np.nan
    fit = ModelAssisted(missing="dropout").fit(X, y, z)
    text = " ".join(str(fit.summary()).split())
    assert "150 at 'a', 140 at 'b', 145 at 'c'" in text and "missed visit: 20" in text
    assert "at random given the arm, the covariates and the unit's earlier visits" in text
    y.loc[1, "c"] += 15
    moved = ModelAssisted(missing="dropout").fit(X, y, z).effect_ - fit.effect_
    assert_allclose(moved, [0, 0, 0.1], atol=0.02)


@pytest.mark.parametrize(
    "estimator",
    [
        ModelAssisted(GLM("binomial"), missing="dropout", scale="odds_ratio"),
        ModelAssisted(LogisticRegression(), missing="dropout", scale="odds_ratio", random_state=0),
        ModelAssistedCV([GLM("binomial")], missing="dropout", scale="odds_ratio", random_state=0),
        skrand.make_effect_pipeline(
            skrand.ImputedOutcomes(GLM("binomial")),
            ModelAssisted(missing="dropout", scale="odds_ratio"),
        ),
    ],
)
def test_models_of_binary_visits(estimator):
    X, _, y, z = visits(600)
    y = (y > 0.5).where(y.notna()).astype(float)
    linear = ModelAssisted(missing="dropout", scale="odds_ratio").fit(X, y, z)
    assert_allclose(estimator.fit(X, y, z).conf_int_, linear.conf_int_, 0.1)


def test_errors_name_the_way_out():
    X, _, y, z = visits()
    estimator = ModelAssisted(missing="dropout")
    with pytest.raises(ValueError, match='visits in order, ModelAssisted takes missing="dropout"'):
        ModelAssisted().fit(X, y, z)
    with pytest.raises(ValueError, match="Visit 'c' was seen for 0 units of arm 1"):
        estimator.fit(X, y.assign(c=y["c"].where(z == 0)), z)
    with pytest.raises(ValueError, match=r"Visit 'c': In arm 0, .* too few"):
        estimator.fit(X, y.assign(c=y["c"].dropna()[:8]), z)
    with pytest.raises(ValueError, match="predicted visits"):
        ModelAssisted(missing="dropout", variance="sharp").fit(X, y, z)
    with pytest.raises(ValueError, match="only for average effects on visits"):
        skrand.EffectLearner(missing="dropout").fit(X, y["c"], z)


def test_a_long_table_is_told_to_pivot():
    _, full, _, z = visits()
    unit, y, z = np.arange(300).repeat(3), full.to_numpy().ravel(), z.repeat(3)
    with pytest.warns(ValidityWarning, match='pivot.*missing="dropout"'):
        ModelAssisted().fit(unit[:, None], y, z)
    with pytest.warns(ValidityWarning, match="pivot it"):
        DifferenceInMeans(missing="dropout").fit(None, y, z, clusters=unit)


@pytest.mark.parametrize("model", [None, DecisionTreeRegressor(max_depth=2)])
def test_a_unit_that_left_is_not_predicted_from_a_code(model):
    X, _, y, z = visits()
    row, fit = y["b"].isna().argmax(), ModelAssisted(model, missing="dropout", random_state=0).fit
    X[row, 0] = np.delete(X[:, 0], row).mean()
    expected = fit(X, y, z).effect_
    X[row, 0] = -999
    with pytest.warns(LeverageWarning, match="codes such as 999"):
        assert_allclose(fit(X, y, z).effect_, expected, atol=1e-8 if model is None else 0.05)


def test_a_rate_predicted_outside_its_range_gets_limits_as_wide_as_its_variance():
    """Every level from 0 to 1 is left open by a variance above a single unit's."""
    sizes = worth(np.array([1.0, 0.1]), np.array([1.0, 0.001]), *np.full((2, 2), 90.0))
    assert_allclose(sizes, [0.25, 90])


def test_an_extreme_value_that_the_first_visit_bears_out_is_kept():
    X, _, y, z = visits()
    row = y["b"].isna().argmax()
    X[row, 0] += 100
    y.loc[row, "a"] += 100
    assert "codes" not in str(ModelAssisted(missing="dropout").fit(X, y, z).summary())
