"""Mistakes that the data reveal, and sound data that resemble them. Warnings are errors here."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skrand import DifferenceInMeans, ModelAssisted, subgroup_effects
from skrand.data import census
from skrand.exceptions import ExtrapolationWarning, ValidityWarning

pytestmark = pytest.mark.filterwarnings("ignore::skrand.exceptions.LeverageWarning")


def visits(n=120, each=5):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(n), each)
    z = (rng.permutation(n) % 3 == 0)[unit]
    return pd.DataFrame({"unit": unit, "z": z, "y": rng.normal(size=n * each)})


@pytest.mark.parametrize(
    "coded",
    [
        lambda unit: unit,
        lambda unit: np.sqrt(unit + 2.5),
        lambda unit: unit.astype("category"),
        lambda unit: unit.map("u{}".format),
        lambda unit: unit.where(unit.index % 7 > 0),
        lambda unit: unit.where(unit.index % 100 > 0, 7),
    ],
    ids=["whole", "fraction", "category", "text", "gaps", "strays"],
)
def test_identifier_in_shuffled_rows(coded):
    table = visits().sample(frac=1, random_state=0)
    with pytest.warns(ValidityWarning, match="column 'unit' share an arm.*clusters="):
        ModelAssisted().fit(table.assign(unit=coded(table.unit)), "y", "z")


def test_identifier_behind_a_pipeline_and_in_subgroups():
    table = visits()
    model = make_pipeline(OneHotEncoder(max_categories=3), LinearRegression())
    with pytest.warns(ValidityWarning, match="share an arm"):
        ModelAssisted(model).fit(table, "y", "z")
    with pytest.warns(ValidityWarning, match="share an arm"):
        subgroup_effects(ModelAssisted(), table, "y", "z", by=table.index % 2)


def test_identifier_is_judged_by_the_declared_clusters():
    table = visits(each=6)
    ModelAssisted().fit(table, "y", "z", clusters=table.unit)
    with pytest.warns(ValidityWarning, match="clusters are not independent"):
        ModelAssisted().fit(table, "y", "z", clusters=np.arange(720) // 2)


def test_values_share_an_arm_because_their_strata_nearly_do():
    rng = np.random.default_rng(0)
    site = np.repeat([0, 1], 200)
    z = np.r_[rng.permutation(200) < 6, rng.permutation(200) >= 6]
    ModelAssisted().fit(np.arange(400)[:, None] // 2, rng.normal(size=400), z, strata=site)


@pytest.fixture
def stream(monkeypatch):
    monkeypatch.setattr(census, "SAMPLE_ROWS", 5000)
    return lambda table: dd.from_pandas(table, npartitions=6)


def test_neighbouring_visits_in_a_stream(stream):
    with pytest.warns(ValidityWarning, match="column 'unit' share an arm"):
        ModelAssisted().fit(stream(visits(10_000, 3)), "y", "z")


def shoppers(n=6000):
    rng = np.random.default_rng(0)
    day, z = rng.integers(30, size=n), rng.integers(2, size=n)
    return pd.DataFrame({"day": day, "z": z, "y": rng.binomial(1, 0.2, n)})


@pytest.mark.parametrize("form", ["strata", "covariate", "left out", "histogram"])
def test_counts_as_weights(form):
    rows = shoppers()
    if form == "histogram":
        rows = rows.assign(y=rows.pop("day") // 6)
    table = rows.groupby(list(rows)).size().reset_index(name="n")
    table = table.drop(columns="day") if form == "left out" else table
    strata = "day" if form == "strata" else None
    with pytest.warns(
        ValidityWarning, match=r"column 'n'\) looks like counts.*_summary.*np\.repeat"
    ):
        DifferenceInMeans().fit(table, "y", "z", strata=strata, sample_weight="n")


@pytest.mark.parametrize("n", [40, 6000])
def test_whole_survey_weights_are_no_counts(n):
    weights = np.random.default_rng(1).integers(50, 900, n)
    ModelAssisted().fit(shoppers(n), "y", "z", sample_weight=weights)


def sites(n=2000):
    rng = np.random.default_rng(0)
    site = np.arange(n) % 2
    z = rng.random(n) < np.where(site, 0.8, 0.4)
    chance = np.where(z, np.where(site, 0.8, 0.4), np.where(site, 0.2, 0.6))
    return pd.DataFrame({"site": site, "z": z, "y": rng.normal(size=n), "w": 1 / chance})


@pytest.mark.parametrize("stabilised", [False, True])
@pytest.mark.parametrize("spread", [0, 1])
def test_inverse_chances_are_wrong_only_with_their_strata(stabilised, spread):
    table = sites()
    table["w"] *= np.random.default_rng(1).lognormal(0, spread, len(table))
    table["w"] *= np.where(table.z, 0.6, 0.4) if stabilised else 1
    DifferenceInMeans().fit(table, "y", "z", sample_weight="w")
    with pytest.warns(ValidityWarning, match="'w'.*doing so twice"):
        DifferenceInMeans().fit(table, "y", "z", strata="site", sample_weight="w")


def test_inverse_chances_in_a_stream(stream):
    with pytest.warns(ValidityWarning, match="doing so twice"):
        DifferenceInMeans().fit(stream(sites(20_000)), "y", "z", strata="site", sample_weight="w")


def test_a_factor_for_each_arm_cancels_but_weights_that_the_treatment_moved_do_not():
    table, rng = sites(), np.random.default_rng(1)
    DifferenceInMeans().fit(table, "y", "z", strata="site", sample_weight=1 + 4 * table.z)
    with pytest.warns(ValidityWarning, match="sample_weight differs between the arms"):
        DifferenceInMeans().fit(table, "y", "z", sample_weight=rng.poisson(2 + table.z))


def test_a_line_may_overshoot_a_bounded_outcome_but_not_by_a_wild_code():
    rng = np.random.default_rng(0)
    x, z = rng.standard_t(8, (3000, 1)), np.arange(3000) % 2
    y = (3 * x[:, 0] + rng.normal(size=3000)).clip(-1, 1)
    ModelAssisted().fit(x, y, z)
    x[1] = 999
    with pytest.warns(ExtrapolationWarning):
        ModelAssisted(variance="hc3").fit(x, y, z)
