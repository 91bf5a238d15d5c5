"""How each library's lazy table names its columns, and gives up its rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import IO, TYPE_CHECKING, Any, Protocol

from skrand.data.arrow import plain_table
from skrand.data.libraries import library_of
from skrand.numerics import Matrix

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

Frames = Generator[Matrix, None, None]
BATCH_VALUES = 2_500_000

# A plan that only picks columns of a table whose length is stored.
_PLAIN_SCAN = re.compile(r"(simple π.*\s+)?((Parquet|Ipc) SCAN|DF) \[(?![\s\S]*SELECTION)")


class LazyTable(Protocol):
    @property
    def names(self) -> list[str]: ...

    def frames(self, columns: list[str], size: int) -> Frames:
        """Read some columns, about ``size`` rows at a time. Closing this ends the query."""

    def kept(self, columns: list[str], room: float) -> Matrix | None:
        """Return some columns as one frame, unless they take more than ``room`` bytes."""


def batch_rows(values: float, n_columns: int) -> int:
    return int(max(min(values, BATCH_VALUES) // (n_columns + 1), 10_000))


def first_frames(
    frames: Iterable[Matrix], size: Callable[[Matrix], float], room: float
) -> tuple[list[Matrix], bool]:
    """Read until the room is full. Return the frames, and whether they are all that there are."""
    held = []
    for frame in frames:
        held.append(frame)
        if (room := room - size(frame)) < 0:
            return held, False
    return held, True


@dataclass
class _Polars:
    table: pl.LazyFrame
    names: list[str]

    def _query(self, columns: list[str]) -> pl.LazyFrame:
        import polars as pl

        # By position, since Polars reads some names as patterns.
        return self.table.select(pl.nth([self.names.index(name) for name in columns]))

    def frames(self, columns: list[str], size: int) -> Frames:
        if _old_polars():
            raise ValueError(
                "Streaming a LazyFrame needs Polars 1.37 or later: earlier versions hide a query's "
                "error, and return part of its rows. Upgrade Polars, or raise scikit-learn's "
                "working_memory until the columns fit."
            )
        yield from self._query(columns).collect_batches(chunk_size=size)

    def kept(self, columns: list[str], room: float) -> Matrix | None:
        import polars as pl

        query = self._query(columns)
        schema = query.collect_schema()
        fixed = all(x.is_numeric() or x.is_temporal() or x == pl.Boolean for x in schema.values())
        blank = (pl.Series("", [None] * 64, kind).to_frame() for kind in schema.values())
        least = sum(_polars_bytes(x) / 64 - 1 / 8 for x in blank)  # a row, less its marks for nulls
        most = int(min(room / max(least, 1 / 8), 2**32 - 2))
        counted = _PLAIN_SCAN.match(query.explain())
        if counted and query.select(pl.len()).collect().item() > most:
            return None
        if fixed or _old_polars():
            frame = (query if counted else query.head(most + 1)).collect()
            return frame if len(frame) <= most and frame.estimated_size() <= room else None
        with closing(self.frames(columns, batch_rows(room / 32, len(columns)))) as frames:
            held, whole = first_frames(frames, _polars_bytes, room)
        return pl.concat(held or [pl.DataFrame(schema=schema)], rechunk=False) if whole else None


def _polars_bytes(frame: pl.DataFrame) -> float:
    import polars as pl

    # Polars' estimate leaves out the 16 bytes that point to each piece of text.
    return frame.estimated_size() + 16 * len(frame) * frame.dtypes.count(pl.String)


def _old_polars() -> bool:
    import polars as pl

    return tuple(map(int, re.findall(r"\d+", pl.__version__)[:2])) < (1, 37)


@dataclass
class ArrowTable:
    """Any source of Arrow's record batches."""

    names: list[str]
    reader: Callable[[list[str], int], pa.RecordBatchReader]  # of these columns at least
    least_bytes: Callable[[list[str]], float] = lambda columns: 0  # known without reading rows

    def frames(self, columns: list[str], size: int) -> Frames:
        import pyarrow as pa

        def joined(batches: list[pa.RecordBatch]) -> pa.Table:
            return plain_table(pa.Table.from_batches(batches))

        with self.reader(columns, size) as reader:
            waiting, n_rows = [], 0
            for batch in reader:
                for start in range(0, len(batch), size):
                    waiting.append(batch.select(columns).slice(start, size))
                    if 2 * (n_rows := n_rows + len(waiting[-1])) >= size:
                        yield joined(waiting)
                        waiting, n_rows = [], 0
            # Even without rows, a table tells its columns.
            yield joined(waiting) if waiting else _no_rows(reader.schema, columns)

    def kept(self, columns: list[str], room: float) -> Matrix | None:
        if self.least_bytes(columns) > room:
            return None
        with closing(self.frames(columns, batch_rows(room / 32, len(columns)))) as frames:
            held, whole = first_frames(frames, lambda frame: frame.nbytes, room)
        return joined_tables(held) if whole else None


def joined_tables(tables: list[pa.Table]) -> pa.Table:
    import pyarrow as pa

    return pa.concat_tables([table for table in tables if len(table)] or tables)


def _no_rows(schema: pa.Schema, columns: list[str]) -> pa.Table:
    import pyarrow as pa

    return plain_table(pa.Table.from_batches([], schema).select(columns))


@dataclass
class Spill:
    """A stream that could be read only once, in a temporary file."""

    file: IO[bytes]
    schema: pa.Schema
    n_rows: int

    def reader(self, columns: list[str], size: int) -> pa.RecordBatchReader:
        import pyarrow as pa

        self.file.seek(0)
        return pa.ipc.open_stream(self.file)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.reader([], 0).__arrow_c_stream__(requested_schema)


def reads_once(X: object) -> bool:
    return library_of(X) == "stream" and not isinstance(X, Spill)


def open_table(X: Any) -> LazyTable:
    """Find the columns of a lazy table that is not Dask's, without reading any rows."""
    library = library_of(X)
    if library == "polars":
        return _Polars(X, X.collect_schema().names())
    if library == "duckdb":
        return ArrowTable(list(X.columns), partial(_duckdb_reader, X))
    if library == "ibis":
        return ArrowTable(list(X.columns), partial(_ibis_reader, X))
    if library == "dataset":
        return ArrowTable(X.schema.names, partial(_dataset_reader, X), partial(_dataset_bytes, X))
    if isinstance(X, Spill):
        return ArrowTable(X.schema.names, X.reader, lambda x: X.n_rows * _row_bytes(X.schema, x))
    import pyarrow as pa

    reader = X if isinstance(X, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(X)
    return ArrowTable(reader.schema.names, lambda names, size: reader)


def _duckdb_reader(relation: Any, columns: list[str], size: int) -> pa.RecordBatchReader:
    query = relation.project(", ".join('"{}"'.format(x.replace('"', '""')) for x in columns))
    recent = hasattr(type(query), "to_arrow_reader")
    return query.to_arrow_reader(size) if recent else query.fetch_arrow_reader(size)


def _ibis_reader(table: Any, columns: list[str], size: int) -> pa.RecordBatchReader:
    import ibis

    query = table.select(columns)
    backend = ibis.get_backend(query)
    if backend.name != "duckdb":
        return query.to_pyarrow_batches(chunk_size=size)
    # Ibis' own reader fails on DuckDB 2, and closing it does not end the query.
    query.limit(0).count().to_pyarrow()  # tells the connection of the query's tables and functions
    return _duckdb_reader(backend.con.sql(backend.compile(query)), columns, size)


def _dataset_reader(dataset: Any, columns: list[str], size: int) -> pa.RecordBatchReader:
    options = {"batch_size": size, "batch_readahead": 2, "fragment_readahead": 1}
    return dataset.scanner(columns=columns, **options).to_reader()


def _dataset_bytes(dataset: Any, columns: list[str]) -> float:
    stored = getattr(getattr(dataset, "format", None), "default_extname", "")
    counted = stored in ("parquet", "arrow")  # other files would have to be read
    return dataset.count_rows() * _row_bytes(dataset.schema, columns) if counted else 0


def _row_bytes(schema: pa.Schema, columns: list[str]) -> float:
    """Return the least that a row can take."""
    import pyarrow as pa

    kinds = (schema.field(name).type for name in columns)
    text = pa.string(), pa.large_string(), pa.string_view()
    return sum(x.bit_width / 8 if pa.types.is_primitive(x) else 4 * (x in text) for x in kinds)
