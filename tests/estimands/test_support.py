"""Limits count what an estimate rests on, and rows that leave keep the design."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import (
    GLM,
    ComplierEffect,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    RatioOfMeans,
    SurvivalEffect,
    attrition_bounds,
    make_effect_pipeline,
    simulate,
)
from skrand.exceptions import ValidityWarning
from tests.populations import least_coverage, results

quiet = pytest.mark.filterwarnings("ignore::skrand.exceptions.SkrandWarning")


def test_a_sparse_ratio_is_a_comparison_of_those_who_have_a_denominator():
    rng, z = np.random.default_rng(0), np.arange(600) % 2
    orders = 1.0 * (np.arange(600) < 12)
    y = orders * rng.normal(50, 5, 600)
    fit = RatioOfMeans().fit(None, y, z, denominator=orders)
    welch = stats.ttest_ind(y[1:12:2], y[:12:2], equal_var=False)
    assert_allclose(fit.effect_ / fit.std_error_, welch.statistic)
    assert fit.df_ <= 10
    with pytest.warns(ValidityWarning, match="rests on one unit"):
        lone = RatioOfMeans().fit(None, y[9:], z[9:], denominator=orders[9:])
    assert np.isinf(lone.conf_int_).all()


def test_a_rare_flags_slope_has_the_degrees_of_freedom_of_those_who_hold_it():
    z, flag = np.arange(500) < 100, np.isin(np.arange(500), [0, 1, 2, 3, *range(100, 150)])
    fit = IndividualEffects().fit(flag[:, None], np.random.default_rng(0).normal(size=500), z)
    assert 3 <= fit.df_[1] < 5 and fit.df_[0] > 100
    assert_allclose(fit.heterogeneity_test().p_value, fit.p_value_[1])


def test_a_shift_by_the_treatment_received_only_shifts_anderson_and_rubins_interval():
    rng, z = np.random.default_rng(0), np.arange(900) < 120
    taken, y = z & (rng.random(900) < 0.4), rng.lognormal(size=900)
    fits = [ComplierEffect().fit(None, y + b * taken, z, received=taken) for b in (0, 40)]
    assert_allclose(
        fits[1].conf_int_ - 40, fits[0].conf_int_, atol=0.01 * np.ptp(fits[0].conf_int_)
    )
    edge = ComplierEffect(confidence_level=1 - fits[0].p_value_).fit(None, y, z, received=taken)
    assert np.abs(edge.conf_int_).min() < 1e-7


def test_lone_units_of_a_third_arm_leave_the_other_comparison_alone():
    site = np.append(np.arange(600) // 100, [0, 1, 2, *[3, 4, 5] * 10])
    z = np.append(np.arange(600) % 2, [2] * 33)
    y = np.random.default_rng(0).normal(size=633) + 3 * (z == 1) * (site == 0)
    three = DifferenceInMeans().fit(None, y, z, strata=site)
    two = DifferenceInMeans().fit(None, y[:600], z[:600], strata=site[:600])
    assert_allclose(three.std_error_[0], two.std_error_, 0.01)


def test_a_lone_unit_in_a_noisy_stratum_is_covered():
    site, z = np.arange(240) // 60, np.append(np.arange(60) < 1, np.arange(180) % 2)
    y = np.random.default_rng(0).normal(size=240) * np.where(site, 1, 4)
    found = simulate(DifferenceInMeans(), None, y, z, strata=site, n_draws=300, random_state=0)
    assert found["coverage"] >= least_coverage(300) and found["width"] < 1.3 * 3.92 * found["sd"]


def sites(n=1200):
    rng = np.random.default_rng(0)
    site, z = np.arange(n) % 3, (np.arange(n) // 3 % 4 > np.arange(n) % 3) * 1
    x = rng.normal(size=n)
    y = 4 * site + site * z + x + rng.normal(size=n)
    y[rng.random(n) < np.where(site == z, 0.5, 0.1)] = np.nan
    return pd.DataFrame({"x": x, "y": y, "z": z, "site": site})


@quiet
def test_dropping_weighs_each_cells_mean_by_its_assigned_share():
    table = sites()
    fit = DifferenceInMeans(missing="drop").fit(table, "y", "z", strata="site")
    cells = table.groupby(["z", "site"]).y
    assert_allclose(fit.arm_means_, cells.mean().groupby("z").mean())
    # hc2 treats the cells' factors as weights, whose leverage differs by a term in 1 / n^2.
    assert_allclose(fit.std_error_**2, (cells.var() / cells.count()).sum() / 9, 1e-3)


@quiet
@pytest.mark.parametrize("strata", ["site", "block"])
def test_a_stream_drops_rows_as_a_frame_does(strata):
    table = sites().assign(block=np.arange(1200) // 12, w=1 + np.arange(1200) % 5 / 7)
    table = table[["x", "y", "z", strata, "w"]]
    with dask.config.set(scheduler="sync"):
        fits = [
            ModelAssisted(missing="drop").fit(X, "y", "z", strata=strata, sample_weight="w")
            for X in (table, dd.from_pandas(table, npartitions=3))
        ]
    assert_allclose(results(fits[0]), results(fits[1]), 1e-8)


@quiet
def test_reweighting_knows_the_strata():
    fit = ModelAssisted(missing="reweight").fit(sites(12_000), "y", "z", strata="site")
    assert abs(fit.effect_ - 1) < 3 * fit.std_error_ < 0.12


def test_a_stratum_that_loses_a_whole_arm_is_named():
    table = sites().fillna(0)
    table.loc[(table.site == 1) & (table.z == 0), "y"] = np.nan
    with pytest.warns(ValidityWarning) as caught:
        DifferenceInMeans(missing="drop").fit(table, "y", "z", strata="site")
    assert any("no outcome at all in 1 of the strata" in str(x.message) for x in caught)


def test_each_large_stratum_has_its_own_curve():
    rng, site, z = np.random.default_rng(0), np.arange(1200) // 400, np.arange(1200) % 2
    death, end = rng.exponential(1 + site), rng.exponential(np.where(site == z, 1, 9))
    y, event, estimator = np.minimum(death, end), death <= end, SurvivalEffect(horizon=1)
    each = [
        estimator.fit(None, y[own], z[own], event=event[own]).arm_means_
        for own in site == np.arange(3)[:, None]
    ]
    assert_allclose(
        estimator.fit(None, y, z, event=event, strata=site).arm_means_, np.mean(each, 0)
    )


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_time_that_misses_the_horizon_by_rounding_is_at_it(dtype):
    visits, z = np.tile([1, 6, 6, 9], 40), np.arange(160) // 80
    fit = SurvivalEffect(horizon=0.6, measure="probability")
    fit.fit(None, (visits * 0.1).astype(dtype), z, event=visits < 9)
    assert_allclose(fit.arm_means_, 0.25)


@quiet
def test_imputed_outcomes_of_covariates_of_few_clusters_are_covered():
    rng, school = np.random.default_rng(0), np.arange(300) // 10
    X, y = rng.normal(size=(30, 5))[school], rng.normal(size=30)[school] + rng.normal(size=300) / 2
    estimators = [make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted())]
    estimators += [IndividualEffects(adjustment=None)]
    found = simulate(estimators, X, y, school % 2, clusters=school, n_draws=150, random_state=0)
    assert found["coverage"].mean() >= 0.94 and found["coverage"][0] >= least_coverage(150)


@quiet
@pytest.mark.parametrize("model", [None, GLM("binomial")], ids=str)
def test_many_small_levels_cost_little(model):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"centre": [f"c{k}" for k in rng.zipf(1.3, 400) % 70]})
    y = 1.0 * (rng.random(400) < 0.5)
    estimators = [DifferenceInMeans(), ModelAssisted(model)]
    found = simulate(estimators, X, y, np.arange(400) % 2, n_draws=15, random_state=0)
    assert found["mean_std_error"][1] < 1.2 * found["mean_std_error"][0]


def test_worst_case_bounds_without_gaps_have_the_default_interval_for_rare_events():
    y, z = 1.0 * np.isin(np.arange(900), [0, *range(100, 120)]), np.arange(900) < 100
    found = attrition_bounds(y, z, method="worst_case", bounds=(0, 1))
    assert_allclose(found.conf_int, DifferenceInMeans().fit(None, y, z).conf_int_)


def test_a_large_stratum_that_ends_before_the_horizon_is_reported():
    rng = np.random.default_rng(0)
    stratum, z = np.repeat([0, 1], 300), np.arange(600) % 2
    time, end = rng.exponential(3, 600), np.where(stratum, 9, 0.5)
    with pytest.warns(ValidityWarning, match="In 2 large cells"):
        SurvivalEffect(horizon=2).fit(
            None, np.minimum(time, end), z, event=time < end, strata=stratum
        )


def test_loss_that_differs_between_small_strata_is_reported():
    rng, row = np.random.default_rng(0), np.arange(1200)
    y, fit = rng.normal(size=1200), DifferenceInMeans(missing="drop").fit
    fit(None, np.where(rng.random(1200) < 0.4, np.nan, y), row % 2, strata=row // 12)
    lost = rng.random(1200) < np.where(row // 12 % 2, 0.1, 0.7)
    with pytest.warns(ValidityWarning, match="Loss differs between small strata"):
        fit(None, np.where(lost, np.nan, y), row % 2, strata=row // 12)
