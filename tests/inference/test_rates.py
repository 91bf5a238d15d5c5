"""Rates with few events get Jeffreys' limits, joined by MOVER."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skrand import GLM, DifferenceInMeans, ModelAssisted, SurvivalEffect, simulate
from tests.populations import least_coverage

LINKS = {"difference": lambda x: x, "log": np.log, "logit": special.logit}


def table(events, sizes):
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes)])
    return None, y, np.repeat(range(len(sizes)), sizes)


@pytest.mark.parametrize("scale", LINKS)
def test_limits_are_movers(scale):
    events, sizes = np.array([12, 2]), np.array([300, 200])
    rates, link = events / sizes, LINKS[scale]
    x, n = rates * (sizes - 1), sizes - 1  # the size that an unbiased variance implies
    (l0, l1), (u0, u1) = (link(stats.beta.ppf(q, x + 0.5, n - x + 0.5)) for q in (0.025, 0.975))
    m0, m1 = link(rates)
    expected = m1 - m0 + np.array([-np.hypot(m1 - l1, u0 - m0), np.hypot(u1 - m1, m0 - l0)])
    assert_allclose(DifferenceInMeans(scale=scale).fit(*table(events, sizes)).conf_int_, expected)


@pytest.mark.parametrize("scale", LINKS)
@pytest.mark.parametrize("events", [(1, 15), (9, 4), (499, 480)])
def test_the_p_value_is_the_level_at_which_a_limit_reaches_no_effect(events, scale):
    data = table(events, (500, 500))
    p = DifferenceInMeans(scale=scale).fit(*data).p_value_
    limits = DifferenceInMeans(scale=scale, confidence_level=1 - p).fit(*data).conf_int_
    assert np.abs(limits).min() < 1e-7


def test_a_named_variance_keeps_welchs_interval():
    _, y, z = table((12, 2), (300, 200))
    welch = stats.ttest_ind(y[z == 1] * 1.0, y[z == 0] * 1.0, equal_var=False)
    found = DifferenceInMeans(variance="hc2").fit(None, y, z).conf_int_
    assert_allclose(found, welch.confidence_interval())


@pytest.mark.filterwarnings("ignore::skrand.exceptions.SkrandWarning")
@pytest.mark.parametrize("design", ["complete", "pairs", "clusters"])
def test_rare_rates_cover_without_excess_width(design):
    rng, row = np.random.default_rng(0), np.arange(800)
    X = np.sort(rng.normal(size=(800, 1)), axis=0)
    y = 1.0 * (rng.random(800) < special.expit(X[:, 0] - 3.5))
    groups = {"pairs": {"strata": row // 2}, "clusters": {"clusters": row // 10}}.get(design, {})
    z = groups.get("clusters", row) % 2
    estimators = [DifferenceInMeans(), ModelAssisted(GLM("binomial"))]
    found = simulate(estimators, X, y, z, n_draws=200, random_state=0, **groups)
    assert found["coverage"].min() >= least_coverage(200)
    assert (found["width"] < 1.4 * 3.92 * found["sd"]).all()


def test_no_events_among_few_who_are_followed_allow_a_real_risk():
    time = np.tile(np.append(np.linspace(0.1, 0.2, 280), np.full(20, 3.0)), 2)
    fit = SurvivalEffect(horizon=1, measure="probability")
    fit.fit(None, time, np.arange(600) // 300, event=np.zeros(600))
    # A risk of 10% leaves 20 units without an event 12% of the time.
    assert -1 < fit.conf_int_[0] < -0.1 and 0.1 < fit.conf_int_[1] < 1


def test_a_huge_ratio_of_skewed_outcomes_is_found():
    rng, z = np.random.default_rng(0), np.arange(3000) % 2
    y = (rng.random(3000) < 0.05) * rng.lognormal(size=3000) * np.where(z, 200, 1)
    assert DifferenceInMeans(scale="ratio").fit(None, y, z).conf_int_[0] > 10


def test_events_in_one_cluster_are_no_evidence():
    """Whichever arm holds that cluster has all the events, so the exact p-value is 1."""
    cluster = np.arange(1000) // 50
    y = (np.arange(1000) < 25) * 1.0
    assert DifferenceInMeans().fit(None, y, cluster % 2, clusters=cluster).p_value_ > 0.1
