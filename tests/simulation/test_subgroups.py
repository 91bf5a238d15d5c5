import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ttest_ind
from sklearn.base import clone

from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    make_effect_pipeline,
    subgroup_effects,
)
from skrand.design.design import Design
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, least_coverage
from tests.trials import estimands, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")

X, y, z = experiment(240, outcome="count")
UNIT = np.arange(240)
BY = np.random.default_rng(1).choice(["north", "south", "west"], 240)


@estimands("subgroups")
def test_agreement_with_r(entry):
    estimator = DifferenceInMeans(variance="hc2", control=entry["control"])
    design = {"strata": entry["strata"], "clusters": entry["cluster"], "by": entry["by"]}
    result = subgroup_effects(
        estimator, rows_of(entry), entry["outcome"], entry["treatment"], **design
    )
    names = result.to_pandas()["subgroup"].tolist()
    order = [names.index(str(level)) for level in entry["details"]["levels"]]
    assert_allclose(result.effect[order], entry["estimate"], 1e-10)
    assert_allclose(result.std_error[order], entry["std.error"], 1e-9)
    assert_allclose(result.conf_int[order, 0], entry["conf.low"], 1e-8)
    test = result.equality_test()
    assert_allclose(
        [test.statistic, test.df], [entry["details"]["chisq"], entry["details"]["chisq_df"]], 1e-8
    )


@pytest.mark.parametrize(
    "estimator", [DifferenceInMeans(), ModelAssisted(GLM("poisson"), scale="ratio")], ids=str
)
def test_each_subgroup_equals_its_own_fit_in_order(estimator):
    table, outcomes = pd.DataFrame({"x": X[:, 0], "region": BY}), np.column_stack([y, y**0.5])
    result = subgroup_effects(estimator, table, outcomes, z, by="region", strata=UNIT % 2)
    assert result.labels[[0, 1, 3]].tolist() == [
        "y0: north: 1 vs 0",
        "y0: south: 1 vs 0",
        "y1: north: 1 vs 0",
    ]
    for j, level in enumerate(np.unique(BY)):
        rows = level == BY
        own = clone(estimator).fit(X[rows, :1], outcomes[rows], z[rows], strata=UNIT[rows] % 2)
        assert_allclose(result.conf_int[j::3], own.conf_int_)
        assert_allclose(result.cov[j::3, j::3], own.result_.cov)


@pytest.mark.parametrize(
    "design",
    [
        {"clusters": UNIT // 6},
        {"strata": UNIT // 2},
        {"strata": UNIT // 8},
        {"strata": UNIT // 12, "clusters": UNIT // 3},
    ],
    ids=["clusters span", "pairs are split", "strata lack an arm", "both"],
)
def test_the_covariance_is_that_of_re_drawn_assignments(design):
    rng, cluster = np.random.default_rng(0), design.get("clusters")
    outcome = rng.normal(size=240) + rng.normal(size=40)[UNIT // 6]
    arms = Design.of(
        (UNIT if cluster is None else cluster) % 2, 2, design.get("strata"), cluster
    ).redraw(rng, 300)
    fits = [subgroup_effects(DifferenceInMeans(), None, outcome, z, by=BY, **design) for z in arms]
    true, mean = (
        np.cov([fit.effect for fit in fits], rowvar=False),
        np.mean([fit.cov for fit in fits], axis=0),
    )
    assert_allclose(mean, true, atol=0.25 * true.max())
    assert np.mean([fit.equality_test().p_value > 0.05 for fit in fits]) > least_coverage(300)


def test_subgroups_that_share_clusters_share_their_degrees_of_freedom():
    # Equal clusters, split evenly: the exact test is Welch's, on each cluster's difference.
    cluster, by, rng = UNIT // 10, UNIT % 2, np.random.default_rng(0)
    outcome, arm = rng.normal(size=240) + 3 * rng.normal(size=24)[cluster], cluster % 2
    result = subgroup_effects(DifferenceInMeans(), None, outcome, arm, by=by, clusters=cluster)
    gaps = np.bincount(cluster, outcome * (2 * by - 1))
    exact, test = ttest_ind(gaps[1::2], gaps[::2], equal_var=False), result.equality_test()
    assert_allclose(test.statistic, exact.statistic**2)
    assert 11 <= test.df_denominator <= 22


def test_a_subgroup_that_is_too_small_is_named():
    by = np.where(UNIT < 3, "tiny", BY)
    with pytest.warns(ValidityWarning, match="Subgroup 'tiny': No estimate"):
        result = subgroup_effects(ModelAssisted(), X, y, z, by=by)
    rest = subgroup_effects(ModelAssisted(), X[3:], y[3:], z[3:], by=by[3:])
    assert np.isnan(result.conf_int[2]).all() and "nan" not in str(result)
    for method in ("max-t", "holm", "fdr"):
        assert_allclose(
            result.corrected(method).conf_int[[0, 1, 3]], rest.corrected(method).conf_int
        )
    assert_allclose(result.equality_test(), rest.equality_test())


def test_a_pipeline_and_several_columns():
    pipeline = make_effect_pipeline(ImputedOutcomes(GLM("poisson")), ModelAssisted())
    by = pd.DataFrame({"a": UNIT % 2, "b": UNIT // 120})
    result, linear = (subgroup_effects(e, X, y, z, by=by) for e in (pipeline, ModelAssisted()))
    assert result.labels[1] == "0, 1: 1 vs 0"
    assert (np.abs(result.effect - linear.effect) < linear.std_error).all()


def test_bad_input():
    with pytest.raises(ValueError, match="Cut it into a few groups"):
        subgroup_effects(ModelAssisted(), X, y, z, by=X[:, 0])
    with pytest.raises(ValueError, match="at least two subgroups"):
        ModelAssisted().fit(X, y, z).result_.equality_test()
    with pytest.warns(ValidityWarning, match="'by=.*differs between the arms"):
        subgroup_effects(DifferenceInMeans(), None, y, z, by=z ^ (UNIT % 6 == 0))
