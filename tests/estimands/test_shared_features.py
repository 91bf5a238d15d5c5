"""What every estimand gets from the path gives the right numbers, not only finite ones."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

import skrand
from skrand import (
    GLM,
    ComplierEffect,
    DifferenceInMeans,
    ImputedOutcomes,
    IndividualEffects,
    ModelAssisted,
    RatioOfMeans,
    SurvivalEffect,
    make_effect_pipeline,
    simulate,
    subgroup_effects,
)
from skrand.data import reading
from tests.populations import experiment, least_coverage, results


def test_each_arm_of_several_has_the_complier_effect_of_its_own_pair():
    (_, y, z), rng = experiment(600, arms=3), np.random.default_rng(1)
    taken = rng.random(600) < 0.1 + 0.35 * z
    fit = ComplierEffect(variance="hc2").fit(None, y, z, received=taken)
    for arm in (1, 2):
        own = np.isin(z, (0, arm))
        pair = ComplierEffect(variance="hc2").fit(None, y[own], z[own], received=taken[own])
        assert_allclose(fit.conf_int_[arm - 1], pair.conf_int_)
        assert_allclose(fit.compliance_[arm - 1], pair.compliance_)


def test_unit_effects_of_several_arms_are_differences_of_weighted_least_squares():
    X, y, z = experiment(300, arms=3)
    w, D = np.random.default_rng(1).uniform(0.3, 3, 300), np.column_stack([np.ones(300), X])
    fit = IndividualEffects().fit(X, y, z, sample_weight=w)
    coefs, errors = [], []
    for own in (z == arm for arm in range(3)):
        hat = np.linalg.solve(D[own].T * w[own] @ D[own], D[own].T * w[own])
        coefs.append(hat @ y[own])
        residuals = (y[own] - D[own] @ coefs[-1]) / (1 - (D[own] * hat.T).sum(axis=1))
        errors.append(np.square(hat * residuals).sum(axis=1))
    assert_allclose(fit.coef_, np.ravel(np.subtract(coefs[1:], coefs[0])))
    assert_allclose(fit.std_error_**2, np.ravel(np.add(errors[1:], errors[0])))
    assert_allclose(fit.predict(X), D @ fit.coef_.reshape(2, -1).T)
    assert fit.predict_interval(X).shape == (300, 2, 2) and fit.heterogeneity_test().df == 6


def test_a_column_that_defines_the_subgroups_joins_their_intercepts():
    X, y, z = experiment(400)
    table = pd.DataFrame({"x": X[:, 0], "old": 1.0 * (X[:, 1] > 0), "y": y, "z": z})
    found = subgroup_effects(IndividualEffects(), table, "y", "z", by="old")
    own = IndividualEffects().fit(table[table.old == 1].drop(columns="old"), "y", "z")
    assert found.labels[2:].tolist() == ["1.0: intercept", "1.0: x"]
    assert_allclose(found.conf_int[2:], own.conf_int_)


@pytest.mark.parametrize(
    ("estimator", "role"),
    [(RatioOfMeans, "denominator"), (ComplierEffect, "received"), (SurvivalEffect, "event")],
)
@pytest.mark.filterwarnings("ignore::skrand.exceptions.ValidityWarning")
def test_reweighting_removes_the_bias_of_dropping(estimator, role):
    (X, y, z), rng = experiment(40_000), np.random.default_rng(1)
    y, other = np.abs(y), 1.0 * (rng.random(len(y)) < 0.5 + 0.4 * z * (role == "received"))
    y = y * other if role == "denominator" else y
    options = {"horizon": 6} if role == "event" else {}
    whole = estimator(**options).fit(X, y, z, **{role: other})
    lost = rng.random(len(y)) < 1 / (1 + np.exp(1 - X[:, 0] * z))
    y, given = np.where(lost, np.nan, y), {role: np.where(lost, np.nan, other)}
    found = estimator(missing="reweight", **options).fit(X, y, z, **given)
    dropped = estimator(missing="drop", **options).fit(None, y, z, **given)
    assert abs(found.effect_ - whole.effect_) < 3 * found.std_error_
    assert abs(dropped.effect_ - whole.effect_) > 4 * dropped.std_error_


@pytest.mark.parametrize("missing", ["drop", "reweight"])
def test_imputed_outcomes_of_a_linear_model_change_nothing_with_missing_outcomes(missing):
    X, y, z = experiment(300, p=2)
    y[::7] = np.nan
    last = ModelAssisted(missing=missing)
    piped = make_effect_pipeline(StandardScaler(), ImputedOutcomes(GLM()), last).fit(X, y, z)
    assert_allclose(piped.effect_, ModelAssisted(missing=missing).fit(X, y, z).effect_)


def test_simulate_knows_each_estimands_truth():
    (X, y, z), rng = experiment(300), np.random.default_rng(1)
    orders, w = rng.integers(1, 4, (300, 2)), rng.uniform(0.5, 2, 300)
    taken = rng.random((300, 1)) < [0.1, 0.8]
    outcomes = np.abs(y)[:, None] + taken * (1 + X[:, :1] ** 2)
    table = simulate(
        [RatioOfMeans(), ComplierEffect(), SurvivalEffect(horizon=6)],
        X,
        outcomes,
        z,
        denominator=orders,
        received=taken,
        event=np.ones(300),
        sample_weight=w,
        n_draws=200,
        random_state=0,
    )
    truths = [
        np.diff(w @ outcomes / (w @ orders)),
        np.diff(w @ outcomes) / np.diff(w @ taken),
        np.diff(w @ np.minimum(outcomes, 6)) / w.sum(),
    ]
    assert_allclose(table["truth"], np.ravel(truths))
    assert table["coverage"].min() >= least_coverage(200)
    with pytest.raises(TypeError, match="Use RatioOfMeans"):
        simulate(ModelAssisted(), X, outcomes, z, denominator=orders)


def test_redraws_subgroups_and_searches_read_their_input_once(monkeypatch):
    reads, original = [], reading.Batch.read
    monkeypatch.setattr(reading.Batch, "read", lambda *x, **k: reads.append(1) or original(*x, **k))
    data, estimator = experiment(), ModelAssisted(cross_fit=2)
    skrand.randomization_test(estimator, *data, n_draws=5)
    simulate(estimator, *data, n_draws=5)
    subgroup_effects(estimator, *data, by=np.arange(120) % 2)
    skrand.ModelAssistedCV([GLM(), GLM(shrinkage="auto")]).fit(*data)
    assert len(reads) == 4


@pytest.mark.parametrize("by", [None, np.arange(400) // 100], ids=["whole", "subgroups"])
def test_memory_is_quadratic_in_the_number_of_outcomes(by):
    y, z, peaks = np.random.default_rng(0).normal(size=(400, 160)), np.arange(400) % 2, []
    for count in (80, 160):
        tracemalloc.start()
        if by is None:
            DifferenceInMeans().fit(None, y[:, :count], z)
        else:
            subgroup_effects(DifferenceInMeans(), None, y[:, :count], z, by=by)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]


def test_too_many_entries_are_refused_and_many_are_fitted_one_by_one(monkeypatch):
    y, z = np.random.default_rng(0).normal(size=(8, 10_001)), np.arange(8) % 2
    with pytest.raises(ValueError, match=r"10,001 entries .* limit is 10,000"):
        DifferenceInMeans().fit(None, y, z)
    together = DifferenceInMeans().fit(None, y[:, :5], z)
    monkeypatch.setattr("skrand.analysis.path._MOST_SHARED", 0)
    apart = DifferenceInMeans().fit(None, y[:, :5], z)
    assert_allclose(results(apart), results(together))
    assert_allclose(apart.result_.cov, together.result_.cov)


def test_effects_shows_only_its_documented_members():
    result = DifferenceInMeans().fit(*experiment()).result_
    for name in (name for name in dir(result) if not name.startswith("_")):
        member = getattr(result, name)
        assert member.__doc__ if callable(member) else name in skrand.Effects.__doc__
    assert not any(hasattr(result, name) for name in ("value", "pivot", "wald", "noting", "rows"))


def test_rows_of_weight_zero_leave_a_pipelines_steps_too():
    X, y, z = experiment(300)
    kept, pipeline = (
        np.arange(300) % 5 > 0,
        make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()),
    )
    expected = results(pipeline.fit(X[kept], y[kept], z[kept]))
    found = pipeline.fit(X, np.where(kept, y, 9999), z, sample_weight=kept)
    assert_allclose(results(found), expected)


def test_a_level_that_leaves_with_its_rows_is_no_modifier():
    X, y, z = experiment(300)
    table = pd.DataFrame({"x": X[:, 0], "town": np.array(list("pqr"))[np.arange(300) % 3]})
    kept = (table.town != "p").to_numpy()
    found = IndividualEffects().fit(table, y, z, sample_weight=kept)
    assert_allclose(
        found.conf_int_, IndividualEffects().fit(table[kept], y[kept], z[kept]).conf_int_
    )
    groups = subgroup_effects(IndividualEffects(), table, y, z, by=kept & (np.arange(300) < 200))
    with pytest.raises(ValueError, match="different terms"):
        groups.equality_test()


class Logged(ModelAssisted):
    def fit(self, X, y, z, **design):
        return super().fit(X, np.log(y), z, **design)


def test_redraws_call_a_subclasss_own_fit():
    X, y, z = experiment()
    options = {"n_draws": 5, "random_state": 0}
    for call, key in (
        (simulate, lambda x: x["sd"]),
        (skrand.randomization_test, lambda x: x.statistic),
    ):
        own, plain = (
            call(Logged(), X, y, z, **options),
            call(ModelAssisted(), X, np.log(y), z, **options),
        )
        assert_allclose(key(own), key(plain))


def test_what_was_measured_afterwards_defines_no_subgroups():
    X, y, z = experiment(outcome="binary")
    with pytest.raises(ValueError, match="by is the outcome"):
        subgroup_effects(ModelAssisted(missing="drop"), X, np.append(np.nan, y[1:]), z, by=y)
    with pytest.raises(ValueError, match="by is the outcome"):
        subgroup_effects(SurvivalEffect(horizon=1), None, np.exp(X[:, 0]), z, event=y, by=y)


def test_a_refused_stream_cannot_be_fitted_to_its_rest():
    _, y, z = experiment(60_000)
    reader = pa.table({"y": y, "z": z}).to_reader(5000)
    with sklearn.config_context(working_memory=0.01), pytest.raises(ValueError, match="in memory"):
        skrand.randomization_test(DifferenceInMeans(), reader, "y", "z")
    with pytest.raises(ValueError, match="made anew"):
        DifferenceInMeans().fit(reader, "y", "z")
