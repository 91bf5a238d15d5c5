"""Mistakes that the data reveal are reported, and correct designs are left in peace."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skrand import (
    DifferenceInMeans,
    IndividualEffects,
    ModelAssisted,
    ModelAssistedCV,
    make_effect_pipeline,
)
from skrand.data.checks import cluster_size_findings, unbalanced
from skrand.design.design import Design
from skrand.exceptions import ValidityWarning
from tests.populations import experiment

UNIT = np.arange(600)
DESIGNS = {
    "complete": {},
    "pairs": {"strata": UNIT // 2},
    "clusters": {"clusters": UNIT // 6 * 2 + UNIT % 2},
}
OWN_COLUMNS = make_pipeline(
    FunctionTransformer(lambda X: np.zeros((X.shape[0], 1))), DummyRegressor()
)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "estimator",
    [
        ModelAssisted(),
        ModelAssisted(DecisionTreeRegressor(max_depth=1)),
        ModelAssisted(OWN_COLUMNS),
        ModelAssistedCV([DummyRegressor()]),
        IndividualEffects(),
        make_effect_pipeline(StandardScaler(), ModelAssisted()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_covariate_measured_after_the_treatment_is_named(estimator, design):
    X, y, _ = experiment(600)
    frame = pd.DataFrame({"age": X[:, 0], "visits": X[:, 1] + UNIT % 2})
    with pytest.warns(ValidityWarning, match="Column 'visits' differs.*leave it out") as caught:
        estimator.fit(frame, y, UNIT % 2, **DESIGNS[design])
    assert len(caught) == 1


def test_rows_that_the_treatment_creates():
    rng = np.random.default_rng(0)
    user = np.repeat(UNIT, 1 + rng.poisson(1 + UNIT % 2))
    with pytest.warns(ValidityWarning, match="differ in size.*one row for each cluster"):
        DifferenceInMeans().fit(None, rng.normal(size=len(user)), user % 2, clusters=user)


@pytest.mark.parametrize(
    ("n_strata", "size", "treated"), [(1, 200, 10), (1, 8, 4), (40, 2, 1), (9, 12, 1)]
)
@pytest.mark.parametrize("clustered", [False, True])
def test_no_false_alarms(n_strata, size, treated, clustered):
    rng, draw = np.random.default_rng(0), np.arange(n_strata * size)
    draw = np.repeat(draw, rng.geometric(0.3, len(draw))) if clustered else draw
    n, stratum = len(draw), draw // size
    X = np.column_stack(
        [
            rng.lognormal(0, 2, (n, 10)),
            rng.random((n, 10)) < 0.02,
            rng.normal(size=(n, 5))[draw],
            stratum / 7,
        ]
    )
    cluster, alarms = draw if clustered else None, 0
    for z in Design.of((draw % size < treated) * 1, 2, stratum, cluster).redraw(rng, 1000):
        design = Design.of(z, 2, stratum, cluster)
        alarms += bool(
            unbalanced(design, X, np.arange(26)) or list(cluster_size_findings(design, "ab"))
        )
    assert alarms == 0


X, y, z = experiment(outcome="binary")


@pytest.mark.parametrize(("values", "role"), [(z, "treatment"), (y, "outcome")], ids=["z", "y"])
@pytest.mark.parametrize(
    "form",
    [
        lambda v: pd.DataFrame({"c": np.where(v, "died", "lived")}),
        lambda v: pd.DataFrame({"c": pd.Categorical(v), "notes": [[]] * len(v)}),
        lambda v: pd.DataFrame({"c": [Decimal(int(x)) for x in v]}),
        lambda v: pl.DataFrame({"c": np.where(v, "yes", "no")}),
        lambda v: pd.Series(v > 0, name="c"),
        lambda v: np.column_stack([X, v]).astype(object),
        lambda v: np.column_stack([X, v]).astype(str),
        lambda v: sparse.csr_array(np.column_stack([X, v])),
    ],
)
def test_a_leak_is_found_in_every_type_of_column(values, role, form):
    for estimator in (
        ModelAssisted(OWN_COLUMNS),
        make_effect_pipeline(OWN_COLUMNS[0], ModelAssisted()),
    ):
        with pytest.raises(ValueError, match=f"is the {role} itself"):
            estimator.fit(form(values), y, z)
