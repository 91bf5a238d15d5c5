"""Arrow's many encodings, as the few types that every reader of a column knows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa

_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])


def plain_table(table: pa.Table | pa.RecordBatch) -> pa.Table:
    """Return a table of plain columns. Those that are plain already are not copied."""
    import pyarrow as pa

    before = table.columns
    # An ordered dictionary is decoded when it is read, since an outcome may need its order.
    after = [x if getattr(x.type, "ordered", False) else plain_column(x) for x in before]
    same = all(new is old for new, old in zip(after, before))
    return table if same and isinstance(table, pa.Table) else pa.table(after, table.schema.names)


def plain_column(column: pa.Array | pa.ChunkedArray) -> pa.ChunkedArray:
    import pyarrow as pa

    chunked = isinstance(column, pa.ChunkedArray)
    before = (column.chunks or [pa.nulls(0, column.type)]) if chunked else [column]
    after = [_plain(chunk) for chunk in before]
    return column if chunked and after[0] is before[0] else pa.chunked_array(after)


def _plain(array: pa.Array) -> pa.Array:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = array.type
    if pa.types.is_dictionary(kind):
        if kind.value_type in (pa.string(), pa.large_string()):
            return array
        values = _plain(array.dictionary)
        if values.type == pa.large_string():  # coded text is a declared category
            return pa.DictionaryArray.from_arrays(array.indices, values, ordered=kind.ordered)
        return values.take(array.indices)
    if pa.types.is_run_end_encoded(kind):
        runs = pa.RunEndEncodedArray.from_arrays(array.run_ends, np.arange(len(array.values)))
        return _plain(array.values).take(pc.run_end_decode(runs.slice(array.offset, len(array))))
    if pa.types.is_interval(kind):
        parts = np.frombuffer(array.buffers()[1] or b"", _INTERVAL, len(array), 16 * array.offset)
        days = 30 * parts["months"].astype(np.int64) + parts["days"]  # DuckDB's own month
        micro = days * 86_400_000_000 + parts["nanoseconds"] // 1000
        return pa.array(micro, pa.duration("us"), mask=np.asarray(array.is_null()))
    if isinstance(kind, pa.BaseExtensionType):
        return array.storage if kind.extension_name == "arrow.bool8" else array
    wider = {
        "string_view": pa.large_string,
        "binary_view": pa.large_binary,
        "halffloat": pa.float32,
    }
    return array.cast(wider[str(kind)]()) if str(kind) in wider else array
