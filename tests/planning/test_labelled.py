import numpy as np
import pandas as pd
import pytest

import skrand
from skrand import GLM, DifferenceInMeans, ModelAssisted, assign, check_assignment, solve_power
from tests.populations import experiment

PLAN = {"new": 0.1, "control": 0.9}
X, y, z = experiment(90)
FIT = DifferenceInMeans().fit(None, y, np.array(["control", "low", "high"])[np.arange(90) % 3])


@pytest.mark.parametrize(
    ("call", "given"),
    [
        (lambda x: assign(50, arms=["control", "new"], shares=x, random_state=0), PLAN),
        (lambda x: assign(50, shares=x, random_state=0), PLAN),
        (lambda x: assign(50, shares=x, random_state=0), {1: 0.1, 0: 0.9}),
        (lambda x: check_assignment(None, ["new"] + ["control"] * 9, shares=x)["p_value"], PLAN),
        (lambda x: solve_power(rate=0.2, effect=0.05, power=0.8, shares=x).n_units, PLAN),
        (lambda x: FIT.contrast(x).effect, {"low": -1, "high": 1}),
        (lambda x: str(skrand.compare(x, X, y, z)), {"a": ModelAssisted()}),
        (lambda x: skrand.ImputedOutcomes(x).fit(X, y, z).get_feature_names_out(), {"a": GLM()}),
    ],
)
def test_a_series_means_what_its_dict_does(call, given):
    assert np.array_equal(call(pd.Series(given)), call(given))


@pytest.mark.parametrize(("arms", "rare"), [(["b", "a"], "a"), ([2, 1], 1), ([1, 0], 1)])
def test_a_default_index_counts_by_position_unless_it_holds_the_arms(arms, rare):
    assert (assign(50, arms=arms, shares=pd.Series([0.9, 0.1])) == rare).sum() == 5


def test_a_repeated_label_is_refused():
    with pytest.raises(ValueError, match="repeats a label"):
        FIT.contrast(pd.Series([1, 1, -1], ["low", "low", "high"]))
