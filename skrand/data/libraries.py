"""Tell which library holds some data, without importing any."""

from collections.abc import Hashable
from functools import cache
from typing import Any, cast


@cache
def _library(kind: type) -> str:
    packages = (base.__module__.partition(".")[0].lstrip("_") for base in kind.__mro__)
    lazy = {"polars": "collect", "duckdb": "project", "ibis": "to_pyarrow_batches"}
    package = next((x for x in packages if x in (*lazy, "pyarrow", "narwhals")), "")
    if package in lazy:
        return package if hasattr(kind, lazy[package]) else ""
    if hasattr(kind, "__dask_graph__"):
        return "dask"
    if package == "pyarrow" and hasattr(kind, "scanner"):
        return "dataset"
    # Frames and columns in memory offer the stream interface too.
    column = hasattr(kind, "__array__") and not any(hasattr(kind, x) for x in ("schema", "columns"))
    held = column or hasattr(kind, "iloc") or (package and hasattr(kind, "__len__"))
    return "stream" if hasattr(kind, "__arrow_c_stream__") and not held else ""


def library_of(data: Any) -> str:
    """Name the kind of a lazy source; nothing, for data in memory."""
    library = _library(cast(Hashable, type(data)))
    return "" if library == "dask" and data.__dask_graph__() is None else library


def is_dask(data: object) -> bool:
    return library_of(data) == "dask"


def is_lazy(data: object) -> bool:
    """Tell whether data are a Dask collection, or a table that has yet to be read."""
    return bool(library_of(data))


def package_of(data: object) -> str:
    return type(data).__module__.partition(".")[0]
