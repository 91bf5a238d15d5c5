"""QuantileEffect against R, NumPy, invariances and re-drawn assignments."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skrand
from skrand import QuantileEffect
from skrand.inference.effects import estimates_of
from tests.trials import ABSENT, SHARED, trial


def data(n=300, arms=2):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, 2)), np.arange(n) % arms
    return X, np.exp(1 + 0.6 * X[:, 0] + 0.2 * z + 0.3 * rng.normal(size=n)), z


def test_r_on_real_trials():
    if not SHARED.exists():
        pytest.skip(ABSENT)
    entries = json.loads((SHARED / "trials" / "ref" / "ranks_and_times.json").read_text())
    for entry in (x for x in entries["entries"] if x["method"] == "quantile"):
        rows, arm = trial(entry["id"].split("/")[0]), entry["treatment"]
        rows = rows[rows[arm].isin([entry["control"], entry["treated"]])]
        fit = QuantileEffect(control=entry["control"], **entry["options"])
        fit.fit(None, rows[entry["outcome"]], rows[arm])
        assert_allclose(fit.effect_, entry["estimate"], 1e-8)
        # R's limits are not rounded outward; the note holds those that are.
        limits = re.search(r"limits (\S+) and (\S+) after", entry["note"]).groups()
        assert_allclose(fit.conf_int_, np.array(limits, dtype=float), 1e-5)


def test_arms_have_woodruffs_limits_and_weights_count():
    _, y, z = data()
    own = QuantileEffect(quantile=0.7).fit(None, y, z).result_.arms()
    levels = 0.7 + np.array([0, -1, 1]) * 1.9760 * np.sqrt(0.21 / 149)  # t on 149 df
    expected = [np.quantile(y[z == k], levels, method="inverted_cdf") for k in (0, 1)]
    assert_array_equal(np.column_stack([own.effect, own.conf_int]), expected)
    w = np.arange(300) % 5
    fit = QuantileEffect(quantile=0.7).fit(None, y, z, sample_weight=w)
    copies = [y[z == k].repeat(w[z == k]) for k in (0, 1)]
    assert_array_equal(fit.arm_means_, [np.quantile(x, 0.7, method="inverted_cdf") for x in copies])


def test_a_ratio_is_the_difference_of_the_logs():
    X, y, z = data()
    ratio, logs = QuantileEffect(scale="ratio").fit(X, y, z), QuantileEffect().fit(X, np.log(y), z)
    assert_allclose(np.log(ratio.conf_int_), logs.conf_int_)
    assert_allclose(ratio.p_value_, logs.p_value_)
    assert logs.variance_reduction_ > 0.3


def test_a_pairwise_contrast_is_the_fit_with_that_control():
    X, y, z = data(arms=3)
    pairs = QuantileEffect().fit(X, y.round(1), z).result_.contrast("pairwise")
    other = QuantileEffect(control=1).fit(X, y.round(1), z).result_
    for name in ("effect", "conf_int", "p_value", "std_error"):
        assert_allclose(getattr(pairs, name)[2], getattr(other, name)[1])


def test_a_list_gives_each_fit_with_their_correlation():
    X, y, z = data(4000)
    both = QuantileEffect(quantile=[0.5, 0.75]).fit(None, y, z).result_
    assert both.labels.tolist() == ["q0.5: 1 vs 0", "q0.75: 1 vs 0"]
    assert_array_equal(both.conf_int[1], QuantileEffect(quantile=0.75).fit(None, y, z).conf_int_)
    assert_allclose(both.cov[0, 1] / both.std_error.prod(), 3**-0.5, atol=0.02)
    assert both.joint_test().df == 2
    fit = QuantileEffect(quantile=[0.5, 0.75]).fit(X, np.column_stack([y, -y]), z)
    assert fit.effect_.shape == (4,) and fit.score(X, np.column_stack([y, -y]), z) > 0.3


def test_a_list_in_other_calls():
    X, y, z = data()
    both = QuantileEffect(quantile=[0.5, 0.75])
    test = skrand.randomization_test(both, None, y, z, n_draws=5, random_state=0)
    assert test.p_value.shape == (2,) and not test.n_failed
    with pytest.raises(ValueError, match="Test one"):
        test.confidence_interval()
    table = skrand.simulate(both, None, np.column_stack([y, y + 2]), z, n_draws=2, random_state=0)
    assert_allclose(table["truth"], 2)
    factors = pd.DataFrame({"a": z, "b": np.arange(300) // 2 % 2})
    assert len(skrand.factor_effects(both, None, y, factors)) == 4
    assert len(skrand.subgroup_effects(both, None, y, z, by=X[:, 1] > 0).arms()) == 8


def test_intervals_are_nested_and_agree_with_the_p_values():
    rng, z = np.random.default_rng(0), np.arange(90) % 3
    for _ in range(5):
        y = rng.choice([0.1, 0.3, 1.0, 1.1, 2.5, 2.7, 4.0, 9.9], 90) + 0.2 * (z == 2)
        fit = QuantileEffect().fit(None, y, z).result_
        for result in (fit, fit.contrast({0: -1, 1: 0.5, 2: 0.5})):
            pivot = estimates_of(result).pivot
            limits = [pivot.limits(np.full(len(result), c)) for c in np.linspace(0, 5, 50)]
            outward = np.array(limits) * [-1, 1]
            assert (outward[1:] >= outward[:-1]).all()
            assert_array_equal(result.p_value < 0.05, result.conf_int.prod(axis=1) > 0)


@pytest.mark.parametrize("strata", [None, np.arange(200) // 2])
def test_coverage_at_a_step(strata):
    y = (np.arange(200) + 1) // 2 % 2 if strata is not None else np.arange(200) % 2
    outcomes, z = np.column_stack([y, 3 - y]), np.arange(200) % 2
    table = skrand.simulate(
        QuantileEffect(), None, outcomes, z, strata=strata, n_draws=100, random_state=0
    )
    assert table["coverage"][0] >= 0.93


@pytest.mark.filterwarnings("error")
def test_a_mass_of_ties_gives_no_warning_and_no_joint_test():
    X, y, z = data()
    fit = QuantileEffect(quantile=[0.2, 0.9]).fit(None, y * (y > 3), z)
    assert fit.std_error_[0] == 0 and fit.conf_int_[0].tolist() == [0, 0] and fit.p_value_[0] == 1
    assert np.isfinite(fit.result_.corrected().conf_int).all()
    with pytest.raises(ValueError, match="Use corrected"):
        fit.joint_test()
    groups = skrand.subgroup_effects(QuantileEffect(), None, y.round(), z, by=X[:, 1] > 0)
    with pytest.raises(ValueError, match="Use corrected"):
        groups.equality_test()
    gap = groups.contrast("pairwise", over="subgroup")
    assert_allclose(np.ptp(gap.conf_int), np.ptp(groups.conf_int, axis=1).sum())
    assert QuantileEffect().fit(None, 0 * y, z).conf_int_.tolist() == [0, 0]


def test_an_unbounded_limit_is_infinite_and_explained():
    _, y, z = data(100)
    fit = QuantileEffect(quantile=0.99).fit(None, y, z)
    assert fit.conf_int_.tolist() == [-np.inf, np.inf] and np.isfinite(fit.std_error_)
    assert "cannot bound" in " ".join(str(fit.summary()).split())
    assert np.isfinite(fit.result_.arms().conf_int).tolist() == [[True, False]] * 2


def test_a_result_keeps_few_outcomes():
    _, y, z = data(200_000)
    assert len(pickle.dumps(QuantileEffect().fit(None, y, z))) < y.nbytes / 10


@pytest.mark.parametrize("level", [0, 1, 50, np.nan, "median", None, [], [0.5, 0.5], [[0.5]]])
def test_bad_levels(level):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        QuantileEffect(quantile=level).fit(*data())


def test_a_ratio_needs_positive_quantiles():
    _, y, z = data()
    with pytest.raises(ValueError, match="quantiles above 0"):
        QuantileEffect(scale="ratio").fit(None, y * (y > 9), z)
