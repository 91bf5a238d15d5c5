"""Fits on a Dask cluster of two worker processes, which these tests start on loopback."""

import os
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from skrand import (
    GLM,
    DifferenceInMeans,
    IndividualEffects,
    ModelAssisted,
    ModelAssistedCV,
    ModelBased,
    ModelImputed,
    NonlinearLeastSquares,
    randomization_test,
    simulate,
)
from tests.populations import experiment, results

pytestmark = pytest.mark.xdist_group("dask")

X, y, z = experiment(600, outcome="count")
z[:50] = 1
STRATA = np.arange(600) % 4
CHUNKS = (50, 0, 300, 250)  # the first holds one arm, and the second is empty


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def chunked(array):
    return da.from_array(array, chunks=(CHUNKS, 2)[: array.ndim])


@pytest.mark.parametrize(
    ("estimator", "stratified"),
    [
        (DifferenceInMeans(), False),
        (DifferenceInMeans(population="super"), True),
        (ModelAssisted(interaction=False), False),
        (ModelAssisted(GLM("negative_binomial"), scale="ratio"), False),
        (ModelAssisted(NonlinearLeastSquares()), True),
        (ModelImputed(GLM("poisson"), variance="neyman"), False),
        (ModelBased(GLM("poisson"), scale="log"), True),
    ],
    ids=str,
)
def test_arrays_equal_the_fit_in_memory(client, estimator, stratified):
    expected = results(estimator.fit(X, y, z, strata=STRATA if stratified else None))
    removed, predicted = estimator.variance_reduction_, estimator.predict(X)
    estimator.fit(*map(chunked, (X, y, z)), strata=chunked(STRATA) if stratified else None)
    assert_allclose(results(estimator), expected, 1e-8)
    assert_allclose(estimator.variance_reduction_, removed, 1e-8)
    assert_allclose(estimator.predict(X), predicted, atol=1e-8)


def test_data_frames_with_labels(client):
    frame = pd.DataFrame(X, columns=list("abc")).assign(
        y=y > 4,
        z=np.where(z, "drug", "placebo"),
        site=np.array(list("NESW"))[STRATA],
        row=range(600),
    )
    frames = frame.query("not 50 <= row < 200"), dd.from_pandas(frame, chunksize=100)
    frames = frames[0], frames[1][(frames[1].row < 50) | (frames[1].row >= 200)]
    fits = [
        ModelAssisted(GLM("binomial")).fit(d[list("abc")], d.y, d.z, strata=d.site) for d in frames
    ]
    assert_allclose(results(fits[1]), results(fits[0]), 1e-8)
    assert list(fits[1].feature_names_in_) == list("abc")


def test_a_worker_dies_during_the_fit(client, tmp_path):
    def fatal(block, log=str(tmp_path / "reads"), parent=os.getpid()):  # noqa: B008
        assert os.getpid() != parent, "rows came to the client"
        with open(log, "a") as file:
            file.write(".")
        if Path(log).stat().st_size > 8:
            try:
                Path(f"{log}.killed").touch(exist_ok=False)
            except FileExistsError:
                return block
            os._exit(1)
        return block

    outcomes = chunked(y).map_blocks(fatal, meta=np.empty(0))
    estimator, users = ModelAssisted(GLM("poisson")), np.arange(600) % 40 * 2 + z
    found = results(estimator.fit(chunked(X), outcomes, chunked(z), clusters=chunked(users)))
    assert (tmp_path / "reads.killed").exists()
    assert_allclose(found, results(estimator.fit(X, y, z, clusters=users)), 1e-8)
    client.wait_for_workers(2)


def test_joblibs_dask_backend(client):
    def run(n_jobs):
        options = {"random_state": 0, "n_jobs": n_jobs}
        return np.hstack(
            [
                simulate(ModelAssisted(), X, y, z, n_draws=6, **options).draws["effect"],
                randomization_test(ModelImputed(), X, y, z, n_draws=6, **options).null_distribution,
                results(ModelAssisted(Ridge(), cross_fit=3, **options).fit(X, y, z)),
            ]
        )

    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with joblib.parallel_config(backend="dask"):
        spread = run(-1)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    assert_allclose(spread, run(None), 1e-12)


@pytest.mark.parametrize(
    ("estimator", "change", "message"),
    [
        (ModelAssistedCV(), {}, "needs the rows in memory"),
        (IndividualEffects(), {}, "needs the rows in memory"),
        (ModelAssisted(), {"z": z}, "z is not a Dask collection"),
        (ModelAssisted(), {"z": da.from_array(z, 300)}, "unequal partitions"),
        (ModelAssisted(), {"X": chunked(np.column_stack([X, z]))}, "'x3' of X is the treatment"),
    ],
)
def test_what_is_not_supported_is_an_error(client, estimator, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator.fit(**{"X": chunked(X), "y": chunked(y), "z": chunked(z)} | change)


def test_partitions_are_matched_by_name_and_by_length(client):
    frame = pd.DataFrame(X, columns=["a", "b", "chunks"]).assign(y=y, z=z, row=range(600))
    parts = [frame[:300], frame[300:][frame.columns[::-1]]]
    table = dd.from_map(lambda j: parts[j], [0, 1], meta=frame[:0], enforce_metadata=False)
    fit = ModelAssisted().fit(table.drop(columns=["y", "z", "row"]), table.y, table.z)
    assert_allclose(results(fit), results(ModelAssisted().fit(X, y, z)))
    kept = table[table.row >= 300]
    with pytest.raises(ValueError, match="unequal lengths"):
        ModelAssisted().fit(table[["a"]], kept.y, kept.z)
