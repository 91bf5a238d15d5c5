"""Lazy tables are kept, streamed or spilled, whatever their library and their types."""

import datetime
import tempfile
from decimal import Decimal

import duckdb
import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

from skrand import DifferenceInMeans, ModelAssisted, assign, make_blocks
from skrand.data import lazy
from skrand.data.reading import read_experiment
from skrand.data.sources import collected, rereadable
from tests.populations import results

N = 900
_rng = np.random.default_rng(0)
K = _rng.integers(1, 800, N)
TABLE = pa.table({"x": K, "y": K / 200 + _rng.normal(size=N), "z": np.arange(N) % 2})
GIVEN = {"y": "y", "z": "z"}


class OnlyStream:
    def __init__(self, table):
        self.reader = table.to_reader(max_chunksize=250)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


def on_sqlite(table):
    backend = ibis.sqlite.connect()
    table.to_pandas().to_sql("log", backend.con, index=False)
    return backend.table("log")


OPEN = {
    "polars": lambda table: pl.from_arrow(table).lazy(),
    "polars query": lambda table: pl.from_arrow(table).lazy().filter(pl.col("z") >= 0),
    "duckdb": duckdb.from_arrow,
    "dataset": ds.dataset,
    "ibis": ibis.memtable,
    "ibis on sqlite": on_sqlite,
    "reader": lambda table: table.to_reader(max_chunksize=100),
    "stream": OnlyStream,
}


@pytest.fixture(params=[1024, 0.001], ids=["kept", "streamed"])
def room(request):
    with sklearn.config_context(working_memory=request.param):
        yield request.param


def fitted(source, **design):
    return results(ModelAssisted().fit(source, "y", "z", **design))


@pytest.mark.parametrize("library", OPEN)
def test_working_memory_decides(library, room):
    table = TABLE.append_column("^s.*$", pa.array(np.array(["a", "b"])[K % 2]))
    with rereadable(OPEN[library](table)) as source:
        assert read_experiment(source, GIVEN).in_memory == (room > 1)
        assert_allclose(fitted(source), fitted(table.to_pandas()), 1e-9)


@pytest.mark.parametrize("library", OPEN)
def test_only_the_used_columns_need_to_fit(library):
    wide = pa.table(TABLE.to_pydict() | {f"x{j}": K * 1.0 for j in range(9)})
    with sklearn.config_context(working_memory=0.03), rereadable(OPEN[library](wide)) as source:
        assert read_experiment(source, GIVEN, covariates=False).in_memory
        assert not read_experiment(source, GIVEN).in_memory
        assert collected(source, "A plot", ["y", "x"]).shape == (N, 2)
        with pytest.raises(ValueError, match=r"A plot needs the rows in memory.*working_memory"):
            collected(source, "A plot")


@pytest.mark.parametrize("library", OPEN)
@pytest.mark.filterwarnings("ignore:These are the rows")
def test_a_kept_source_does_what_a_frame_does(library):
    def work(source):
        model = ModelAssisted(DecisionTreeRegressor(max_depth=2), random_state=0)
        fit = model.fit(source(), "y", "z")
        beside = ModelAssisted().fit(source(), TABLE["y"].to_numpy() ** 2, "z")
        drawn = assign(source(), strata="z", random_state=0), make_blocks(source())
        return np.hstack([results(fit), fit.predict(source()).ravel(), results(beside), *drawn])

    assert_array_equal(work(lambda: OPEN[library](TABLE)), work(lambda: TABLE))


def test_a_query_that_fits_runs_once():
    runs, frame = [], pl.from_arrow(TABLE)
    fitted(pl.defer(lambda: runs.append(1) or frame, schema=frame.schema))
    assert len(runs) == 1


def test_a_stored_length_spares_reading_what_cannot_fit(tmp_path, monkeypatch):
    pl.from_arrow(TABLE).with_columns(s=pl.lit("a")).write_parquet(path := tmp_path / "t.parquet")
    monkeypatch.setattr(lazy, "first_frames", lambda *_: pytest.fail("rows were read"))
    for source in (pl.scan_parquet(path), ds.dataset(path)):
        assert lazy.open_table(source).kept(["x", "s"], 10 * N) is None


GAPS = K % 10 == 0
TEXT = pa.array(np.array(["a", "b", "c"])[K % 3], mask=GAPS)
NUMBERS = pa.array(K, mask=GAPS)
TYPED = {
    "coded numbers": (NUMBERS.dictionary_encode(), NUMBERS),
    "runs": (pc.run_end_encode(pa.concat_arrays([NUMBERS[:5], NUMBERS]))[5:], NUMBERS),
    "runs of text": (pc.run_end_encode(TEXT), TEXT),
    "views": (pa.array(TEXT.to_pylist(), pa.string_view()), TEXT),
    "coded views": (
        pa.DictionaryArray.from_arrays(
            pa.array(K % 3, pa.uint32(), mask=GAPS), pa.array(["a", "b", "c"], pa.string_view())
        ),
        TEXT,
    ),
    "half floats": (pa.array(K.astype(np.float16), mask=GAPS), NUMBERS),
    "decimals": (pa.array([Decimal(int(k)) / 100 for k in K], mask=GAPS), NUMBERS),
    "dates": (NUMBERS.cast(pa.int32()).cast(pa.date32()), NUMBERS),
    "long dates": (NUMBERS.cast(pa.int32()).cast(pa.date32()).cast(pa.date64()), NUMBERS),
    "zones": (pa.array(K * 9999, mask=GAPS).cast(pa.timestamp("s", "Asia/Tokyo")), NUMBERS),
    "durations": (NUMBERS.cast(pa.duration("s")), NUMBERS),
    "times": (pa.array([datetime.time(k // 60, k % 60) for k in K]), pa.array(K)),
    "intervals": (
        pa.array(
            [
                None if k % 10 == 0 else (k // 60, k % 60 // 2, k % 2 * 432 * 10**11)
                for k in K.tolist()
            ],
            pa.month_day_nano_interval(),
        ),
        NUMBERS,
    ),
    "nulls": (pa.nulls(N), pa.nulls(N, pa.float64())),
}


@pytest.mark.parametrize("kind", TYPED)
def test_arrow_types(kind, room):
    typed, plain = (TABLE.set_column(0, "x", column) for column in TYPED[kind])
    expected = fitted(plain.to_pandas())
    for source in (typed, OnlyStream(typed)):
        assert_allclose(fitted(source), expected, 1e-7)


@pytest.mark.parametrize("code", [pc.dictionary_encode, pc.run_end_encode])
def test_a_coded_column_may_be_an_argument(code):
    fit = DifferenceInMeans().fit(None, code(TABLE["y"]), code(TABLE["z"]))
    assert fit.arms_.tolist() == [0, 1]
    assert fit.effect_ == DifferenceInMeans().fit(TABLE, "y", "z").effect_


def test_pandas_may_hold_arrow_types():
    typed = TABLE.set_column(0, "x", pc.dictionary_encode(TABLE["x"]))
    assert_allclose(fitted(typed.to_pandas(types_mapper=pd.ArrowDtype)), fitted(TABLE))


@pytest.mark.parametrize("fails", ["", "fit", "source"])
def test_the_spill_is_removed(fails, tmp_path, monkeypatch):
    files, original, table = [], tempfile.TemporaryFile, pa.concat_tables([TABLE] * 20)

    def opened(**options):
        files.append(original(dir=tmp_path, **options))
        return files[-1]

    def batches():
        yield from table.to_batches(100)
        if fails == "source":
            raise ValueError("The server went away.")

    monkeypatch.setattr(tempfile, "TemporaryFile", opened)
    reader = pa.RecordBatchReader.from_batches(TABLE.schema, batches())
    with sklearn.config_context(working_memory=0.005):
        if fails:
            with pytest.raises(ValueError, match="went away" if fails == "source" else "varies"):
                fitted(reader, clusters="x")
        else:
            found, expected = (DifferenceInMeans().fit(x, "y", "z") for x in (reader, table))
            assert_allclose(results(found), results(expected))
    assert len(files) == 1 and files[0].closed and not list(tmp_path.iterdir())


@pytest.mark.parametrize("library", ["duckdb", "ibis"])
def test_an_error_leaves_the_connection_free(library):
    backend = ibis.duckdb.connect()
    rows = "select range % 2 as z, nullif(range, 0)::double as y from range(5000000)"
    backend.con.sql(rows).create_view("log")
    source = backend.table("log") if library == "ibis" else backend.con.view("log")
    with sklearn.config_context(working_memory=0.1), pytest.raises(ValueError) as held:
        DifferenceInMeans().fit(source, "y", "z")
    assert backend.con.sql("select 7").fetchall() == [(7,)] and "missing" in str(held.value)


@pytest.mark.parametrize("library", ["duckdb", "ibis"])
def test_a_database_interval_is_a_duration(library, room):
    backend = ibis.duckdb.connect()
    backend.con.from_arrow(TABLE).project("to_hours(x) as x, y, z").create("log")
    source = backend.table("log") if library == "ibis" else backend.con.table("log")
    assert_allclose(fitted(source), fitted(TABLE))


def test_an_old_polars_keeps_but_does_not_stream(monkeypatch):
    monkeypatch.setattr(pl, "__version__", "1.36.1")
    source = pl.from_arrow(TABLE).lazy().with_columns(s=pl.lit("a"))
    assert_allclose(fitted(source), fitted(TABLE))
    with sklearn.config_context(working_memory=0.001), pytest.raises(ValueError, match=r"1\.37"):
        fitted(source)


def test_an_error_in_a_query_is_not_hidden(room):
    text = pl.DataFrame({"y": ["1"] * 30_000 + ["?"], "z": np.arange(30_001) % 2})
    with pytest.raises(pl.exceptions.PolarsError):
        DifferenceInMeans().fit(text.lazy().with_columns(pl.col("y").cast(float)), "y", "z")
