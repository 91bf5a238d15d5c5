"""Several outcomes in one fit."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    ModelAssistedCV,
    ModelBased,
    ModelImputed,
    compare,
    make_effect_pipeline,
)
from skrand.exceptions import LeverageWarning
from skrand.numerics.rows import LocalRows
from tests.populations import experiment, results
from tests.trials import estimands, rows_of, trial

pytestmark = pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")

X, y, _ = experiment(240, outcome="count")
Y = np.column_stack([y, y + np.random.default_rng(1).poisson(4, 240), np.exp(X[:, 1] / 3 + y / 20)])
UNIT = np.arange(240)
Z = UNIT // 2 % 3
DESIGNS = {
    "complete": {},
    "strata": {"strata": UNIT // 100},
    "clusters in small strata": {"clusters": UNIT // 2, "strata": UNIT // 6},
}
TREE = DecisionTreeRegressor(max_depth=2, min_samples_leaf=5)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "estimator",
    [
        DifferenceInMeans(scale="lift"),
        DifferenceInMeans(variance="jackknife", random_state=0),
        ModelAssisted(),
        ModelAssisted(interaction=False, population="super"),
        ModelAssisted(GLM("poisson"), scale="ratio"),
        ModelAssisted(TREE, random_state=0),
        ModelImputed(GLM("poisson")),
        ModelBased(GLM("poisson"), scale="log"),
        ModelAssistedCV([GLM(), GLM("poisson"), TREE], random_state=0),
        make_effect_pipeline(StandardScaler(), ModelAssisted()),
        make_effect_pipeline(ImputedOutcomes(GLM("poisson")), ModelAssisted()),
    ],
    ids=lambda estimator: " ".join(str(estimator).split())[:50],
)
def test_each_entry_equals_its_own_fit(estimator, design):
    fit = clone(estimator).fit(X, Y, Z, **DESIGNS[design])
    assert fit.effect_.shape == (3, 2) and fit.conf_int_.shape == (3, 2, 2)
    assert np.linalg.eigvalsh(fit.result_.cov).min() > 0
    for j in range(3):
        own, entries = (
            clone(estimator).fit(X, Y[:, j], Z, **DESIGNS[design]),
            slice(2 * j, 2 * j + 2),
        )
        for name in (
            "effect_",
            "conf_int_",
            "p_value_",
            "df_",
            "arm_means_",
            "variance_reduction_",
        ):
            assert_allclose(getattr(fit, name)[j], getattr(own, name), 1e-7, err_msg=name)
        assert_allclose(fit.result_.cov[entries, entries], own.result_.cov, 1e-7)
        assert_allclose(
            fit.contrast([0, -1, 1]).conf_int[j], own.contrast([0, -1, 1]).conf_int, 1e-7
        )
        if "Imputed" not in str(getattr(estimator, "steps", "")):
            assert_allclose(fit.predict(X[:5])[:, j], own.predict(X[:5]), atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "estimator", [DifferenceInMeans(), ModelAssisted(), ModelImputed(variance="neyman")], ids=str
)
def test_the_covariance_gives_the_variance_of_a_sum(estimator, design):
    both, total = (clone(estimator).fit(X, y, Z, **DESIGNS[design]) for y in (Y, Y.sum(axis=1)))
    adding = np.tile(np.eye(2), 3)
    assert_allclose(adding @ both.result_.cov @ adding.T, total.result_.cov, 1e-7, 1e-12)


def test_linear_fits_share_their_passes(monkeypatch):
    passes, original = [], LocalRows.sums
    monkeypatch.setattr(LocalRows, "sums", lambda *given: passes.append(1) or original(*given))
    ModelAssisted().fit(X, Y[:, 0], Z)
    alone = len(passes)
    ModelAssisted().fit(X, np.tile(Y[:, :1], 10), Z)
    assert len(passes) == 2 * alone


def test_a_code_is_judged_for_each_outcome():
    coded = X.copy()
    coded[0, 0] = 200
    outcomes = np.column_stack([y, y + 10 * coded[:, 0]])
    with pytest.warns(LeverageWarning, match="Outcome 'y0': Column 'x0'"):
        fit = ModelAssisted().fit(coded, outcomes, Z)
    assert_allclose(fit.effect_[1], ModelAssisted().fit(coded, outcomes[:, 1], Z).effect_)


@estimands("several_outcomes")
def test_agreement_with_r(entry):
    estimator = DifferenceInMeans(variance="neyman", control=entry["control"])
    fit = estimator.fit(rows_of(entry), entry["outcome"], entry["treatment"])
    result, arms = fit.result_, fit.arms_.tolist()[1:]
    order = [
        j * len(arms) + arms.index(arm)
        for arm in entry["treated"]
        for j in range(len(entry["outcome"]))
    ]
    assert_allclose(result.effect[order], entry["estimate"], 1e-10)
    assert_allclose(result.cov[np.ix_(order, order)], entry["details"]["vcov"]["values"], 1e-9)
    assert_allclose(result.corrected("holm").p_value[order], entry["details"]["p_holm"], 1e-8)
    corrected = result.corrected()
    assert_allclose(corrected.p_value[order], entry["p.value"], atol=2e-5)
    critical = (corrected.conf_int[:, 1] - result.effect) / result.std_error
    assert_allclose(critical, entry["details"]["critical_value"], 5e-5)


def test_hillstrom_takes_one_call_and_prints_one_narrow_table():
    table = trial("hillstrom")
    fit = ModelAssisted(control="none", scale="lift").fit(
        table, ["visit", "conversion", "spend"], "arm"
    )
    assert fit.effect_.shape == (3, 2)
    for shown in (fit.summary(), fit.result_.corrected()):
        assert max(map(len, str(shown).splitlines())) <= 100


TABLE = {
    "age": X[:, 0],
    "orders": y,
    "revenue": Y[:, 1],
    "variant": Z % 2,
    "a": UNIT // 120,
    "b": UNIT % 2,
}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "estimator",
    [ModelAssisted(), make_effect_pipeline(StandardScaler(), ModelAssisted())],
    ids=["plain", "pipeline"],
)
def test_columns_by_name(frame, estimator):
    table = frame(TABLE)
    fit = clone(estimator).fit(table, ["orders", "revenue"], "variant", strata=["a", "b"])
    given = X[:, :1], Y[:, :2], Z % 2
    expected = clone(estimator).fit(*given, strata=UNIT // 120 * 2 + UNIT % 2)
    assert_allclose(fit.conf_int_, expected.conf_int_)
    assert fit.outcome_names_.tolist() == ["orders", "revenue"]
    assert "Covariates: 'age'." in fit.summary().notes
    assert_allclose(fit.predict(table), expected.predict(X[:, :1]))
    assert_allclose(fit.score(table, ["orders", "revenue"], "variant"), expected.score(*given))
    shown = compare([estimator], table, ["orders", "revenue"], "variant", strata=["a", "b"])
    assert_allclose(shown["effect"], fit.effect_)


def test_names_and_labels_are_told_apart():
    table = pd.DataFrame(TABLE)
    labels = np.where(UNIT % 2, "a", "b").tolist()
    fits = [
        DifferenceInMeans().fit(table, "orders", "variant", strata=s) for s in (labels, "b", ["b"])
    ]
    assert len({tuple(results(fit)) for fit in fits}) == 1
    with pytest.raises(
        ValueError, match=r"y='Revenu' is not a column of X\. Did you mean 'revenue'"
    ):
        ModelAssisted().fit(table, ["orders", "Revenu"], "variant")
    with pytest.raises(TypeError, match="X is not a data frame"):
        ModelAssisted().fit(X, "revenue", Z)
    with pytest.raises(ValueError, match="both z and y"):
        ModelAssisted().fit(table, "variant", "variant")


def test_errors_name_the_outcome():
    with pytest.raises(ValueError, match="Outcome 'y1': The log scale"):
        ModelAssisted(scale="log").fit(X, np.column_stack([y, -y]), Z)
    with pytest.raises(ValueError, match="Several outcomes are not supported"):
        IndividualEffects().fit(X, Y, Z % 2)


def test_a_result_is_immutable_and_holds_no_rows():
    X, y, z = experiment(20_000)
    fit = ModelAssisted().fit(X, np.column_stack([y, y**2]), z)
    assert len(pickle.dumps(fit)) < 20_000
    with pytest.raises(AttributeError):
        fit.result_.effect = 0
    for name in ("effect", "std_error", "p_value", "df", "conf_int", "cov", "labels"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(fit.result_, name)[0] = 0
    assert fit.result_.to_pandas()["outcome"].tolist() == ["y0", "y1"]
    assert_allclose(fit.result_.to_polars()["lower"], fit.conf_int_[:, 0])
