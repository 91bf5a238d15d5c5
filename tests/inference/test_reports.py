"""Arms, contrasts, margins and planned looks, alone and in chains."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import (
    ComplierEffect,
    DifferenceInMeans,
    IndividualEffects,
    ModelAssisted,
    RatioOfMeans,
    SurvivalEffect,
    subgroup_effects,
)
from skrand.inference.looks import Planned
from tests.trials import trial

N = 360
rng, ROW = np.random.default_rng(0), np.arange(N)
X = rng.normal(size=(N, 2))
z = ROW // 2 % 3
y = X[:, 0] + 0.3 * z + rng.normal(size=N)
Y = pd.DataFrame({"early": y, "late": y + rng.normal(size=N)})
rare, half = 1.0 * (rng.random(N) < 0.05 + 0.05 * z), rng.random(N) < 0.5
DESIGNS = {"complete": {}, "blocks": {"strata": ROW // 6}, "clusters": {"clusters": ROW // 2}}
FITS = {
    "mean": lambda **d: ModelAssisted().fit(X, y, z, **d),
    "skewed lift": lambda **d: ModelAssisted(scale="lift").fit(X, np.exp(y), z, **d),
    "rare odds": lambda **d: DifferenceInMeans(scale="odds_ratio").fit(None, rare, z, **d),
    "outcomes": lambda **d: ModelAssisted().fit(X, Y.assign(rare=rare), z, **d),
    "ratio": lambda **d: RatioOfMeans().fit(X, Y, z, denominator=1 + ROW % 5, **d),
    "complier": lambda **d: ComplierEffect().fit(X, y, z, received=(z > 0) * half, **d),
    "time": lambda **d: SurvivalEffect(horizon=1).fit(X, np.exp(y), z, event=half, **d),
}
every_fit = pytest.mark.parametrize("name", FITS)
every_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=list(DESIGNS))


def plain(outcome=y, arms=z, **design):
    return DifferenceInMeans().fit(None, outcome, arms, **design).result_


def test_an_arm_has_the_one_sample_t_interval():
    expected = [stats.ttest_1samp(np.exp(y[z == k]), 0).confidence_interval() for k in range(3)]
    arms = plain(np.exp(y)).arms()
    assert_allclose(arms.conf_int, expected)
    assert "p_value" not in arms.to_pandas()


def test_a_rare_rate_has_jeffreys_interval():
    found = plain(np.arange(80) < 1, np.arange(80) % 2).arms().conf_int
    assert found[1, 0] == 0
    assert_allclose(found[0], stats.beta(1.5, 39.5).interval(0.95), rtol=0.05)
    assert_allclose(found[1, 1], stats.beta(0.5, 40.5).ppf(0.975), rtol=0.05)


@every_fit
@every_design
def test_pairs_and_arms_agree_with_the_fit(name, design):
    fit = FITS[name](**design)
    result = pickle.loads(pickle.dumps(fit.result_))
    pairs, first = result.contrast("pairwise"), np.arange(len(result) // 2 * 3) % 3 < 2
    assert_allclose(pairs.effect[first], result.effect)
    assert_allclose(pairs.cov[np.ix_(first, first)], result.cov, atol=1e-12)
    if name != "complier":  # whose contrasts take the delta method
        assert_allclose(pairs.conf_int[first], result.conf_int)
    assert_allclose(result.arms().effect, np.ravel(fit.arm_means_))
    assert (np.ptp(result.arms().corrected().conf_int) > np.ptp(result.arms().conf_int)).all()


@every_design
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_an_average_of_outcomes_is_the_effect_on_their_average(design, missing):
    outcomes = Y.where(Y["early"].index.to_series() % 25 > 0, axis=0) if missing == "drop" else Y
    estimator = DifferenceInMeans(missing=missing)
    both = estimator.fit(None, outcomes, z, **design).result_
    direct = estimator.fit(None, outcomes.mean(axis=1), z, **design).result_
    weights, close = {"early": 0.5, "late": 0.5}, 1e-7 if missing == "raise" else 0.02
    for view in (lambda x: x, lambda x: x.arms(), lambda x: x.contrast("pairwise")):
        found = view(both).contrast(weights, over="outcome")
        assert_allclose(found.effect, view(direct).effect)
        assert_allclose(np.diff(found.conf_int), np.diff(view(direct).conf_int), rtol=close)


@every_design
def test_a_difference_of_subgroups_is_their_equality_test(design):
    two = {name: x[z < 2] for name, x in design.items()}
    result = subgroup_effects(DifferenceInMeans(), None, y[z < 2], z[z < 2], by=half[z < 2], **two)
    found = result.contrast({True: 1, False: -1}, over="subgroup")
    assert_allclose(found.p_value, result.equality_test().p_value, rtol=0.05)
    assert_allclose(np.diff(result.arms().effect)[::2], result.effect)


def test_a_subgroup_without_an_estimate_stays_blank():
    with pytest.warns(UserWarning, match="No estimate"):
        result = subgroup_effects(DifferenceInMeans(), None, Y, z, by=ROW < 2)
    for view in (result.arms(), result.contrast("pairwise").corrected().tested(0.1, "less")):
        assert np.isnan(view.conf_int[:, 0]).tolist() == ([False] * 3 + [True] * 3) * 2
    with pytest.raises(ValueError, match="'True' lacks an estimate"):
        result.contrast("pairwise", over="subgroup")


@every_fit
@pytest.mark.parametrize("rule", ["one", "max-t", "looks", "any time"])
def test_a_margin_at_the_limit_has_the_p_value_of_the_level(name, rule):
    result = FITS[name]().result_
    result = result.corrected() if rule == "max-t" else result
    if rule in ("looks", "any time"):
        result = result.sequential(500, looks=[200, N] if rule == "looks" else None)
    low, high = result.conf_int[0]
    for margin, side in ((low, "greater"), (high, "less"), ((low, 10 * abs(high)), "equivalent")):
        tested = result.tested(margin, side)
        assert_allclose(tested.p_value[0], 0.025, rtol=1e-5)
        assert_allclose(tested.conf_int, result.conf_int)
    assert_allclose(result.tested(high).p_value[0], 0.05, rtol=1e-5)


@pytest.mark.parametrize("side", ["two-sided", "greater", "less"])
def test_a_margin_gives_welchs_test(side):
    expected = stats.ttest_ind(y[z == 1] - 0.1, y[z == 0], equal_var=False, alternative=side)
    assert_allclose(plain().tested(0.1, side).p_value[0], expected.pvalue)


@pytest.mark.parametrize(
    ("looks", "final", "limits"),
    [
        ([50, 100], False, [2.9626, 1.9686]),
        ([20, 40, 60, 80, 100], False, [4.8769, 3.3570, 2.6803, 2.2898, 2.0310]),
        ([30, 55, 90, 100], False, [3.9286, 2.8079, 2.1120, 2.0597]),
        ([100 / 3, 200 / 3, 120], False, [3.7103, 2.5114, 2.0084]),
        ([100 / 3, 200 / 3, 85], True, [3.7103, 2.5114, 1.9767]),
        ([99, 100], False, [1.9725, 2.0454]),
        ([4, 100], False, [stats.norm.isf(2 * stats.norm.sf(5 * stats.norm.isf(0.0125))), 1.9600]),
    ],
)
def test_planned_limits_are_rpacts(looks, final, limits):
    for k, limit in enumerate(limits, 1):
        schedule = Planned.of(100, "units", looks[:k], final and k == len(looks))
        assert_allclose(schedule.critical(np.array([np.inf]), 0.05), limit, atol=2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.contrast({1: 1, 7: -1}), "No arm is labelled 7"),
        (lambda r: r.contrast({1: 1}), "sum to zero"),
        (lambda r: r.contrast({1: np.nan, 0: 1}), "finite numbers"),
        (lambda r: r.contrast("all"), "pairwise"),
        (lambda r: r.contrast({"a": 1}, over="outcome"), "several outcomes"),
        (lambda r: r.contrast("pairwise").contrast("pairwise"), "another contrast"),
        (lambda r: r.contrast("pairwise").arms(), "before contrast"),
        (lambda r: r.arms().joint_test(), "before arms"),
        (lambda r: r.tested(1).contrast("pairwise"), "before tested"),
        (lambda r: r.tested(1, "equivalent"), "a pair"),
        (lambda r: r.tested((1, -1), "equivalent"), "a pair"),
        (lambda r: r.sequential(500, looks=[100, 200]), "rests on 360 units"),
        (lambda r: r.sequential(500, looks=[400, N]), "rising order"),
        (lambda r: r.sequential(300, looks=[300, N]), "no later look"),
        (lambda r: r.sequential(500, final=True), "needs looks"),
        (lambda r: FITS["rare odds"]().result_.tested(-1), "no possible odds ratio"),
        (lambda r: IndividualEffects().fit(X, y, z).result_.arms(), "a value of each arm"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(plain())


def test_the_doses_of_a_trial_in_bowel_syndrome():
    table = trial("ibs_dose")
    result, doses = plain(table["pain_relief"], table["dose"]), table.groupby("dose")["pain_relief"]
    assert_allclose(result.arms().effect, doses.mean())
    assert len(result.contrast("pairwise").corrected()) == 10
    trend = result.contrast(dict(zip(range(5), range(-2, 3))))
    assert_allclose(trend.std_error**2, np.arange(-2, 3) ** 2 @ doses.sem() ** 2)


def test_rates_that_never_differ_may_still_differ_by_an_event():
    result = plain(np.c_[rare, rare]).contrast([-1, 1], over="outcome")
    assert (result.conf_int[:, 1] > 2 / 120).all()


def test_outcomes_without_events_share_the_error_against_a_margin():
    result = plain(np.zeros((N, 5)))
    alone, together = (x.tested(0.04, "less") for x in (result, result.corrected("holm")))
    assert_allclose(together.p_value, np.minimum(10 * alone.p_value, 0.5))
    assert ((together.p_value < 0.025) == (together.conf_int[:, 1] < 0.04)).all()


def test_each_pair_has_the_higher_dose_first():
    doses = np.array(["placebo", "5 mg", "10 mg"])[z]
    assert plain(y, doses).contrast("pairwise").labels[-1] == "10 mg vs 5 mg"
