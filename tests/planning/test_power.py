import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import DifferenceInMeans, ModelAssisted, assign, solve_power
from skrand.design.tails import Powers, Tails
from skrand.exceptions import ValidityWarning
from skrand.planning import clearing
from skrand.planning.replicates import Arm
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


@pytest.mark.parametrize(
    ("scale", "rate", "treated", "effect"),
    [("difference", 0.02, 0.2, 0.18), ("ratio", 0.25, 0.05, 0.2), ("difference", 0.97, 0.8, -0.17)],
)
def test_power_for_rare_events_is_that_of_every_table_fitted(scale, rate, treated, effect):
    estimator, arm, exact = DifferenceInMeans(scale=scale), np.repeat([0, 1], [20, 60]), 0
    for a, b in np.ndindex(21, 61):
        chance = stats.binom.pmf(a, 20, rate) * stats.binom.pmf(b, 60, treated)
        if chance > 1e-4 and (scale == "difference" or a * b):
            events = np.r_[np.arange(20) < a, np.arange(60) < b]
            exact += chance * (estimator.fit(None, events, arm).p_value_ < 0.05)
    plan = solve_power(estimator, rate=rate, effect=effect, n_units=80, shares=[0.25, 0.75])
    assert_allclose(plan.power, exact, atol=0.005)


@pytest.mark.parametrize("pulls", [(1.0, -1.0), (-2.0, 0.5)])
def test_the_allowance_for_skew_is_that_of_fit(pulls):
    samples = np.split(np.random.default_rng(0).lognormal(size=200), [20])
    powers = [Powers.of((x - x.mean())[None]) for x in samples]
    n = np.array([[20.0, 180.0]])
    arms = [Arm(0, 0.02, k - 1, k, x.second, x.third, 1) for k, x in zip(n[0], powers)]
    tails = Tails.of(np.array([[0, 1]]), powers, n, 1 / n)
    expected = tails.lean(np.array([pulls]), np.array([clearing.std_error(arms, pulls)]))
    assert expected.all()
    assert_allclose(clearing.lean(arms, pulls)[0], expected)


@pytest.mark.parametrize(("effect", "spread", "sizes"), [(-1.5, 1.2, 1), (0.8, 0.4, [5, 10, 30])])
def test_power_is_reached_with_skew_and_in_few_whole_clusters(effect, spread, sizes):
    rng, shares = np.random.default_rng(0), [0.8, 0.2]
    values, sizes = rng.lognormal(0, spread, 3000), np.resize(sizes, 3000)
    clusters = np.arange(3000).repeat(sizes)
    plan = solve_power(
        y=values[clusters], clusters=clusters, effect=effect, power=0.8, shares=shares
    )
    found = 0
    for _ in range(1000):
        chosen = rng.integers(3000, size=plan.n_clusters)
        own = np.arange(len(chosen)).repeat(sizes[chosen])
        arm = assign(len(chosen), shares=shares, random_state=rng)[own]
        outcome = values[chosen][own] + plan.effect * arm
        found += DifferenceInMeans().fit(None, outcome, arm, clusters=own).p_value_ < 0.05
    assert abs(found / 1000 - plan.power) < 0.05


def test_few_clusters_are_planned_whole():
    plan = solve_power(y=y, clusters=UNIT // 20, effect=1, power=0.8)
    fewer = solve_power(y=y, clusters=UNIT // 20, effect=1, n_units=plan.n_units - 20)
    assert plan.n_units == 20 * plan.n_clusters and fewer.power < 0.8 <= plan.power


def test_a_model_on_few_heavy_tailed_units_is_a_rough_plan():
    past = np.exp(X[:, 0] + np.random.default_rng(0).normal(size=2000) / 2)
    with pytest.warns(ValidityWarning, match="only 20 units"):
        solve_power(ModelAssisted(), X, past, effect=1, n_units=40)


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


def test_rare_events_in_clusters_reach_their_power():
    rng, cluster = np.random.default_rng(0), np.arange(3000) // 5
    rates = rng.beta(2, 18, 600)[cluster]
    past = rng.random(3000) < rates
    plan = solve_power(y=past, clusters=cluster, effect=0.1, n_units=300)

    def rejects():
        own, z = cluster[:300], rng.permutation(60)[cluster[:300]] % 2
        y = rng.random(300) < rng.beta(2, 18, 60)[own] + 0.1 * z
        return DifferenceInMeans().fit(None, y, z, clusters=own).p_value_ < 0.05

    assert_allclose(np.mean([rejects() for _ in range(600)]), plan.power, atol=0.07)
