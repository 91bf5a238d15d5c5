"""Every function that takes columns by name gives what it gives for their values."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import skrand
from skrand import GLM, ModelAssisted
from tests.populations import experiment

X, y, z = experiment()
TABLE = pd.DataFrame(X, columns=list("abc")).assign(y=y, z=z, block=np.arange(len(y)) % 2)
FRAMES = {"pandas": pd.DataFrame.copy, "polars": pl.from_pandas, "pyarrow": pa.Table.from_pandas}
SEED = {"random_state": 0}


def piped():
    return skrand.make_effect_pipeline(skrand.ImputedOutcomes(GLM()), ModelAssisted())


CALLS = {
    "predict": lambda X, y, z, s: ModelAssisted().fit(X, y, z, strata=s).predict(X[:5]),
    "score": lambda X, y, z, s: piped().fit(X, y, z, strata=s).score(X, y, z, strata=s),
    "individual": lambda X, y, z, s: skrand.IndividualEffects().fit(X, y, z, strata=s).coef_,
    "compare": lambda X, y, z, s: skrand.compare(piped(), X, y, z, strata=s)["std_error"],
    "simulate": lambda X, y, z, s: skrand.simulate(
        ModelAssisted(), X, y, z, strata=s, n_draws=3, **SEED
    )["bias"],
    "test": lambda X, y, z, s: (
        (
            skrand.randomization_test(ModelAssisted(), X, y, z, strata=s, n_draws=9, **SEED)
        ).null_distribution
    ),
    "check": lambda X, y, z, s: skrand.check_assignment(X, z, y=y, strata=s)["p_value"],
    "assign": lambda X, y, z, s: skrand.assign(X, strata=s, **SEED),
}
frames = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


@frames
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_names_equal_values(frame, call):
    assert_allclose(call(frame(TABLE), "y", "z", "block"), call(X, y, z, TABLE["block"].to_numpy()))


@frames
def test_planning_by_name(frame):
    target, past = {"effect": 1, "power": 0.8}, frame(TABLE.drop(columns=["z", "block"]))
    assert skrand.solve_power(None, past, "y", **target) == skrand.solve_power(None, X, y, **target)


@frames
def test_the_covariates_are_listed_by_name(frame):
    fit = ModelAssisted().fit(frame(TABLE), "y", "z", strata="block")
    assert fit.feature_names_in_.tolist() == ["a", "b", "c"]
    assert "Covariates: 'a', 'b', 'c'." in fit.summary().notes


def test_a_table_without_covariates_is_unadjusted_in_memory_or_not():
    table = pl.from_pandas(TABLE[["y", "z"]])
    expected = skrand.DifferenceInMeans().fit(None, y, z).conf_int_
    for source in (table, table.lazy()):
        assert_allclose(ModelAssisted().fit(source, "y", "z").conf_int_, expected)


LEVELS = ["low", "middle", "high"]
SIZE = np.array(LEVELS)[np.arange(len(y)) % 3]


@pytest.mark.parametrize(
    "by", [pd.Categorical(SIZE, LEVELS, ordered=True), pl.Series(SIZE, dtype=pl.Enum(LEVELS))]
)
def test_subgroups_keep_a_declared_order(by):
    result = skrand.subgroup_effects(skrand.DifferenceInMeans(), None, y, z, by=by)
    assert [label.split(":")[0] for label in result.labels] == LEVELS


def test_what_is_not_supported_says_so():
    with pytest.raises(ValueError, match="RatioOfMeans needs denominator="):
        skrand.simulate(skrand.RatioOfMeans(), X, y, z)
    with pytest.raises(ValueError, match="Several outcomes are not supported"):
        skrand.solve_power(None, TABLE, ["y", "a"], effect=1, power=0.8)


def test_an_outcome_defines_no_part_of_the_design():
    table = TABLE.assign(y=y > np.median(y))
    with pytest.raises(ValueError, match="both y and strata"):
        ModelAssisted().fit(table, "y", "z", strata="y")
    with pytest.raises(ValueError, match="by is the outcome itself"):
        skrand.subgroup_effects(ModelAssisted(), table, "y", "z", by="y")


def test_a_slice_of_the_header_names_outcomes():
    fit = ModelAssisted().fit(TABLE, TABLE.columns[2:4], "z")
    assert fit.outcome_names_.tolist() == ["c", "y"]
