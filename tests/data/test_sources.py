"""Lazy tables and Dask give the in-memory result, in few passes."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

from skrand import (
    GLM,
    ComplierEffect,
    DifferenceInMeans,
    ModelAssisted,
    ModelImputed,
    NonlinearLeastSquares,
    RatioOfMeans,
    SurvivalEffect,
    assign,
    check_assignment,
    compare,
)
from skrand.data import census, lazy, sources
from skrand.numerics import progress
from tests.populations import experiment, results

N = 3000


def make_log():
    rng, (X, y, _) = np.random.default_rng(0), experiment(N, outcome="count")
    user = rng.integers(300, size=N)
    return pd.DataFrame(
        {
            "x": X[:, 0],
            "age": np.where((np.arange(N) < 200) | (X[:, 1] > 1), np.nan, X[:, 2]),
            "shop": np.where(np.arange(N) >= N - 300, "new", rng.choice(["a", "b", None], N)),
            "spend": y,
            "bought": y > 5,
            "orders": rng.poisson(2, N),
            "opened": (user % 2 == 1) & (rng.random(N) < 0.6),
            "weight": rng.choice([1, 2.5], N),
            "arm": np.where(user % 2, "new", "control"),
            "user": [f"u{number}" for number in user],
            "number": user + 2**60,
            "pair": user // 2,
            "country": np.where(user % 10 < 3, "fr", "de"),
        }
    )


LOG = make_log()
OPEN = {
    "polars": lambda folder: pl.scan_parquet(folder / "*.parquet"),
    "duckdb": lambda folder: duckdb.read_parquet(str(folder / "*.parquet")),
    "pyarrow": ds.dataset,
    "dask": dd.read_parquet,
}


@pytest.fixture(autouse=True)
def no_room():
    with sklearn.config_context(working_memory=0.001):
        yield


@pytest.fixture
def write(tmp_path):
    """Write some columns as uneven files, one of them empty."""

    def written(*columns):
        table = pa.Table.from_pandas(LOG[list(columns)], preserve_index=False)
        for j, (start, end) in enumerate([(0, 200), (200, 200), (200, 2700), (2700, N)]):
            pq.write_table(table[start:end], tmp_path / f"{j}.parquet")
        return tmp_path

    return written


@pytest.fixture
def passes(monkeypatch):
    made = []
    monkeypatch.setattr(sources, "advance", lambda count: made.extend([1] * count))
    return made


def named(y, design):
    return dict.fromkeys([*np.ravel(y), "arm", *np.ravel(list(design.values()))])


@pytest.mark.parametrize("source", OPEN)
@pytest.mark.parametrize(
    ("estimator", "y", "design"),
    [
        (DifferenceInMeans(), "spend", {"clusters": "user"}),
        (ModelAssisted(), ["spend", "bought"], {}),
        (
            ModelAssisted(population="super"),
            ["spend", "bought"],
            {"clusters": "number", "strata": "country"},
        ),
        (
            ModelAssisted(GLM("poisson"), scale="lift"),
            ["spend", "orders"],
            {"sample_weight": "weight"},
        ),
        (
            ModelAssisted(GLM("binomial"), variance="hc2"),
            "bought",
            {"clusters": "user", "strata": "pair"},
        ),
        (ModelAssisted(GLM(shrinkage="auto")), "spend", {"clusters": "number"}),
        (ModelImputed(GLM("poisson"), interaction=False), "spend", {"clusters": "user"}),
        (
            RatioOfMeans(),
            "spend",
            {"denominator": "orders", "clusters": "user", "sample_weight": "weight"},
        ),
        (ComplierEffect(GLM("poisson")), "spend", {"received": "opened", "strata": "country"}),
    ],
    ids=lambda value: " ".join(str(value).split())[:30],
)
def test_each_source_gives_the_result_in_memory(source, estimator, y, design, write):
    columns = ["x", "age", "shop", *named(y, design)]
    fit = clone(estimator).fit(OPEN[source](write(*columns)), y, "arm", **design)
    expected = clone(estimator).fit(LOG[columns], y, "arm", **design)
    for name in ("effect_", "std_error_", "conf_int_", "df_"):
        assert_allclose(getattr(fit, name), getattr(expected, name), 1e-8, err_msg=name)
    assert_allclose(fit.variance_reduction_, expected.variance_reduction_, atol=1e-8)
    assert fit.summary().notes == expected.summary().notes
    if hasattr(fit, "predict"):
        assert_allclose(fit.predict(LOG[columns][:9]), expected.predict(LOG[columns][:9]), 1e-6)


@pytest.mark.parametrize("source", OPEN)
@pytest.mark.parametrize("design", [{}, {"clusters": "user", "strata": "country"}], ids=list)
def test_check_assignment(source, design, write):
    columns, options = (
        ["x", "shop", *named("age", design)],
        design | {"y": "age", "shares": [0.5, 0.5]},
    )
    found, expected = (
        check_assignment(x, "arm", **options) for x in (OPEN[source](write(*columns)), LOG[columns])
    )
    assert_allclose(found["p_value"], expected["p_value"], 1e-8)
    assert found.notes == expected.notes


@pytest.mark.parametrize(
    ("model", "y", "design", "most"),
    [
        (None, "spend", {}, 3),
        (
            None,
            ["spend", "bought"],
            {"clusters": "user", "strata": "country", "sample_weight": "weight"},
            3,
        ),
        (None, "spend", {"strata": "country"}, 4),
        (GLM("binomial"), "bought", {}, 7),
        (GLM("poisson"), "spend", {"clusters": "user"}, 7),
        (GLM("negative_binomial"), "spend", {}, 15),
        (NonlinearLeastSquares(), "spend", {}, 15),
    ],
)
def test_passes(model, y, design, most, passes, tmp_path):
    log = pd.concat([LOG] * 80)[["x", *named(y, design)]]
    log["x"] += np.random.default_rng(0).normal(size=len(log)) / 9
    pq.write_table(pa.Table.from_pandas(log, preserve_index=False), tmp_path / "log.parquet")
    fit = ModelAssisted(model).fit(ds.dataset(tmp_path), y, "arm", **design)
    assert len(passes) <= most and len(log) > 2 * census.SAMPLE_ROWS
    expected = ModelAssisted(model).fit(log, y, "arm", **design)
    assert_allclose(
        [fit.arm_means_.T[0], fit.std_error_], [expected.arm_means_.T[0], expected.std_error_], 1e-8
    )


@pytest.mark.parametrize("design", [{}, {"clusters": "user"}], ids=list)
def test_a_learner_is_cross_fitted_whatever_the_order_of_the_rows(design, monkeypatch, write):
    columns = ["x", *named("spend", design)]
    original, rng = lazy.ArrowTable.frames, np.random.default_rng(0)

    def shuffled(*arguments):
        table = pa.concat_tables(x for x in original(*arguments) if len(x)).take(rng.permutation(N))
        yield from (table[:700], table[700:])

    monkeypatch.setattr(lazy.ArrowTable, "frames", shuffled)
    source = ds.dataset(write(*columns))
    exact, linear = (
        ModelAssisted(model, random_state=0).fit(source, "spend", "arm", **design)
        for model in (DecisionTreeRegressor(), Ridge())
    )
    expected = ModelAssisted().fit(LOG[columns], "spend", "arm", **design)
    assert_allclose(
        results(ModelAssisted().fit(source, "spend", "arm", **design)), results(expected)
    )
    assert_allclose(linear.conf_int_, expected.conf_int_, atol=0.2 * expected.std_error_)
    assert exact.std_error_ > expected.std_error_  # it would be zero on the rows that it has seen


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda *data: ModelAssisted(variance="jackknife").fit(*data), "working_memory"),
        (lambda *data: ModelAssisted(make_pipeline(Ridge())).fit(*data), "working_memory"),
        (lambda *data: SurvivalEffect(horizon=1).fit(*data, event="bought"), "rows in memory"),
        (lambda X, y, z: ModelAssisted().fit(X, "spent", z), "Did you mean 'spend'"),
        (lambda X, y, z: ModelAssisted().fit(X, LOG[y], z), "names a column"),
        (lambda X, y, z: ModelAssisted().fit(X, X.select(y), z), "y is a lazy table"),
    ],
)
def test_what_a_stream_cannot_do_is_refused(work, message):
    with pytest.raises((ValueError, TypeError), match=message):
        work(pl.from_pandas(LOG[["x", "spend", "bought", "arm"]]).lazy(), "spend", "arm")


def test_mistakes_are_found_in_a_stream():
    log = pl.from_pandas(LOG[["x", "spend", "arm", "pair"]]).lazy()
    with pytest.raises(ValueError, match="treatment varies inside 150 clusters"):
        ModelAssisted().fit(log, "spend", "arm", clusters="pair")
    with pytest.raises(ValueError, match="'copy' of X is the outcome"):
        ModelAssisted().fit(log.with_columns(copy="spend"), "spend", "arm")
    assert len(compare([DifferenceInMeans(), ModelAssisted()], log, "spend", "arm")) == 2


def test_a_long_fit_shows_its_passes(monkeypatch, capsys):
    monkeypatch.setattr(progress, "watched", lambda: True)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    ModelAssisted().fit(LOG[["x", "spend", "arm"]], "spend", "arm")
    assert not capsys.readouterr().err
    ModelAssisted().fit(pl.from_pandas(LOG[["x", "spend", "arm"]]).lazy(), "spend", "arm")
    assert "passes" in capsys.readouterr().err


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas, pa.table])
def test_a_large_frame_is_read_in_place(frame):
    log = pd.concat([LOG[["x", "age", "orders", "shop", "spend"]]] * 40, ignore_index=True)
    log["arm"] = assign(log, arms=["control", "new"], random_state=[1, 2])
    fits = [ModelAssisted(model).fit(frame(log), "spend", "arm") for model in (None, Ridge(1e-6))]
    assert_allclose(results(fits[0]), results(fits[1]), 1e-6)
