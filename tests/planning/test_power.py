import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import DifferenceInMeans, ModelAssisted, assign, solve_power
from skrand.exceptions import ValidityWarning
from tests.populations import experiment
from tests.trials import estimands

X, y, z = experiment(2000)
UNIT = np.arange(2000)


@estimands("power")
def test_agreement_with_r(entry):
    options = entry["options"]
    given = {"confidence_level": 1 - options["sig.level"], "power": options.get("power")}
    if "p1" in options:  # R pools the rates under the null; skrand's interval does not
        given, tolerance = (
            given | {"rate": options["p1"], "effect": options["p2"] - options["p1"]},
            0.02,
        )
    else:
        given, tolerance = (
            given | {"sd": options.get("sd", 1), "effect": options.get("delta", options.get("d"))},
            1e-5,
        )
    if options["solve_for"] != "n":
        sizes = np.array([options.get("n1", options.get("n")), options.get("n2", options.get("n"))])
        given |= {"n_units": sizes.sum(), "shares": sizes / sizes.sum()}
    plan = solve_power(**given)
    found = {"n": plan.n_units, "power": plan.power, "delta": plan.effect}[options["solve_for"]]
    assert_allclose(
        found,
        math.ceil(2 * entry["estimate"]) if options["solve_for"] == "n" else entry["estimate"],
        tolerance,
    )


@pytest.mark.parametrize(
    ("estimator", "outcome", "effect", "options"),
    [
        (ModelAssisted(), y, 0.3, {}),
        (ModelAssisted(scale="lift"), y, 0.04, {"shares": [0.5, 0.3, 0.2]}),
        (ModelAssisted(scale="odds_ratio"), y > 5, 1.8, {"strata": UNIT // 4}),
        (DifferenceInMeans(scale=lambda a, b: a / b), y, 1.05, {"clusters": UNIT // 5}),
    ],
)
def test_the_three_solutions_are_inverses(estimator, outcome, effect, options):
    plan = solve_power(estimator, X, outcome, effect=effect, power=0.8, **options)
    below = solve_power(estimator, X, outcome, effect=effect, n_units=plan.n_units - 1, **options)
    back = solve_power(estimator, X, outcome, n_units=plan.n_units, power=plan.power, **options)
    assert below.power < 0.8 <= plan.power < 0.81
    assert_allclose([back.effect, back.std_error], [effect, plan.std_error], 1e-6)
    assert plan.n_clusters == (math.ceil(plan.n_units / 5) if "clusters" in options else None)


def test_a_planned_experiment_has_its_power():
    plan, rng, found = (
        solve_power(ModelAssisted(), X, y, effect=0.4, power=0.8),
        np.random.default_rng(0),
        [],
    )
    for _ in range(600):
        rows, arms = (
            rng.choice(2000, plan.n_units, replace=False),
            assign(plan.n_units, random_state=rng),
        )
        found.append(ModelAssisted().fit(X[rows], y[rows] + 0.4 * arms, arms).p_value_ < 0.05)
    assert stats.binomtest(sum(found), 600, 0.8).pvalue > 0.001
    plain = solve_power(None, None, y, effect=0.4, power=plan.power)
    assert f"saves {plain.n_units - plan.n_units} units" in str(plan)


def test_useless_covariates_save_nothing():
    noise = np.random.default_rng(1).normal(size=(300, 25))
    assert solve_power(ModelAssisted(), noise, y[:300], effect=0.5, power=0.8).units_saved < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": 1, "effect": 1}, "exactly two"),
        ({"sd": 1, "effect": 1, "power": 80}, "between 0 and 1"),
        ({"sd": 1, "effect": 1, "power": 0.01}, "Ask for more"),
        ({"sd": 1, "effect": 0, "power": 0.8}, "No number of units"),
        ({"sd": 1, "effect": 1, "n_units": 3}, "too few"),
        ({"sd": 1, "effect": 1, "power": 0.8, "shares": [0.5, 0.6]}, "sum to one"),
        ({"rate": 0.9, "n_units": 20, "power": 0.8}, "No possible effect"),
        ({"rate": 0.9, "effect": 0.2, "power": 0.8}, "No possible mean"),
        ({"effect": 1, "power": 0.8}, "one of sd= and rate="),
        ({"y": 0 * y, "effect": 1, "power": 0.8}, "does not vary"),
        ({"y": y, "sd": 1, "effect": 1, "power": 0.8}, "only without data"),
        ({"X": X, "y": X[:, 0], "effect": 1, "power": 0.8}, "is the outcome itself"),
        ({"estimator": ModelAssisted(), "sd": 1, "effect": 1, "power": 0.8}, "need past data"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        solve_power(**options)


def test_the_sequential_interval_has_waudby_smiths_width_and_agrees_with_its_p_value():
    result = ModelAssisted().fit(X, y - 0.17 * z, z).result_
    widths = [
        np.ptp(result.sequential(n).conf_int) / (2 * result.std_error[0])
        for n in (1000, 2000, 4000)
    ]
    assert round(widths[1], 2) == 3.04 and widths[1] == min(widths)
    looked = result.sequential(2000)
    assert (looked.p_value[0] < 0.05) == (
        looked.conf_int[0, 0] > 0
    ) and looked.p_value > result.p_value


def test_peeking_keeps_the_error_rate():
    rng, ever = np.random.default_rng(0), []
    for _ in range(60):
        outcome = rng.exponential(size=2000)
        looks = [
            DifferenceInMeans().fit(None, outcome[:n], UNIT[:n] % 2).result_
            for n in range(200, 2001, 75)
        ]
        ever.append(
            [
                min(look.p_value for look in looks) < 0.05,
                min(look.sequential(2000).p_value for look in looks) < 0.05,
            ]
        )
    fixed, sequential = np.mean(ever, axis=0)
    assert sequential <= 0.05 < fixed


def test_sequential_with_corrections_and_too_early():
    result = ModelAssisted().fit(X, np.column_stack([y, y > 5]), z).result_
    both = result.corrected().sequential(2000)
    assert_allclose(both.conf_int, result.sequential(2000).corrected().conf_int)
    assert_allclose(both.p_value, np.minimum(2 * result.sequential(2000).p_value, 1))
    for refused in (lambda: both.corrected("fdr"), both.joint_test):
        with pytest.raises(ValueError, match="not supported with sequential"):
            refused()
    with pytest.warns(ValidityWarning, match="can be trusted from 100"):
        ModelAssisted().fit(X[:60], y[:60], z[:60]).result_.sequential(2000)
