"""Rows that are not in memory: a lazy table read in batches, or Dask's partitions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import Any, Protocol, TypeVar

import narwhals.stable.v2 as nw

from skrand.data.columns import is_dask
from skrand.data.naming import looked_up, named_columns, taken_out, without
from skrand.numerics.parallel import total_on_threads
from skrand.numerics.progress import advance
from skrand.numerics.sums import add

T = TypeVar("T")
Reader = Callable[[Any, dict[str, Any]], T]  # takes a batch's covariates, and its other columns

_BATCH_VALUES = 2_500_000


class Source(Protocol):
    def total(self, function: Reader[T]) -> T | None:
        """Add ``function`` over the batches, in one pass. It may return None for an empty one."""


@dataclass
class Opened:
    source: Source
    columns: list[Any] | None  # the covariates' names, unless they are an array's
    named: tuple[str, ...] = ()


def open_source(X: Any, given: dict[str, Any], covariates: bool) -> Opened:
    """Find the needed columns, without reading any rows."""
    table = X is not None and hasattr(type(X), "columns") | hasattr(type(X), "schema")
    columns = _column_names(X) if table else []
    named = named_columns(given, columns, None) if table else {}
    rest = [name for name in columns if name not in taken_out(named)] if covariates else []
    needed = [*rest, *taken_out(named)]
    split = partial(_split, named, bool(rest))
    if len(named) == len(given):
        values = _BATCH_VALUES // (3 if "clusters" in given else 1)  # each row then leaves sums
        source = (
            _Partitions.of_table(X, needed, split)
            if is_dask(X)
            else _Batches(X, needed, split, values)
        )
        return Opened(source, rest, taken_out(named))
    if X is not None and not is_dask(X) and covariates:
        role = next(role for role in given if role not in named)
        raise TypeError(
            f"X and {role} must both be Dask collections, or X a lazy table of which every other "
            "argument names a column."
        )
    given = given | {
        role: X[names if len(names) > 1 else names[0]] for role, names in named.items()
    }
    X = None if not covariates else X[rest] if named else X
    return Opened(_Partitions.of_collections(X, given), rest if table else None, taken_out(named))


def _column_names(table: Any) -> list[Any]:
    if hasattr(type(table), "collect_schema"):
        return table.collect_schema().names()
    return list(table.columns if hasattr(type(table), "columns") else table.schema.names)


def _split(named: dict[str, list[str]], covariates: bool, batch: Any) -> tuple[Any, dict[str, Any]]:
    X = without(batch, taken_out(named)) if covariates else None
    return X, looked_up(nw.from_native(batch, eager_only=True), named)


def _read(function: Reader[T], split: Callable[..., tuple[Any, dict[str, Any]]], *data: Any) -> T:
    return function(*split(*data))


@dataclass
class _Batches:
    """A Polars LazyFrame, a DuckDB relation or a PyArrow dataset."""

    table: Any
    columns: list[str]
    split: Callable[[Any], tuple[Any, dict[str, Any]]]
    values: int  # in each batch

    def _frames(self) -> Iterator[Any]:
        table = self.table
        size = max(self.values // (len(self.columns) + 1), 10_000)
        if hasattr(type(table), "collect_schema"):
            if not hasattr(table, "collect_batches"):
                raise TypeError("Reading a LazyFrame in batches needs Polars 1.34 or later.")
            yield from table.select(self.columns).collect_batches(chunk_size=size)
            return
        import pyarrow  # both other sources need it themselves

        if hasattr(type(table), "scanner"):
            reader = table.to_batches(
                columns=self.columns, batch_size=size, batch_readahead=2, fragment_readahead=1
            )
        else:
            table = table.project(
                ", ".join('"{}"'.format(x.replace('"', '""')) for x in self.columns)
            )
            reader = (
                table.to_arrow_reader
                if hasattr(type(table), "to_arrow_reader")
                else table.fetch_arrow_reader
            )(size)
        yield from (pyarrow.Table.from_batches([batch]) for batch in reader)

    def total(self, function: Reader[T]) -> T | None:
        frames, total = self._frames(), None
        while group := list(islice(frames, 4)):
            total = add(total, total_on_threads(partial(_read, function, self.split), group))
            advance(0)
        advance(1)
        return total


@dataclass
class _Partitions:
    """Dask's delayed partitions. Only sums reach the client."""

    partitions: list[tuple[Any, ...]]
    split: Callable[..., tuple[Any, dict[str, Any]]]

    @classmethod
    def of_table(cls, table: Any, columns: list[Any], split: Callable[..., Any]) -> "_Partitions":
        parts = [(part,) for part in table[columns].to_delayed()]
        return cls(parts, lambda part: split(_in_order(part, columns)))

    @classmethod
    def of_collections(cls, X: Any, given: dict[str, Any]) -> "_Partitions":
        parts, names = {}, dict[str, list[Any]]()
        for role, data in (given if X is None else {"X": X} | given).items():
            if not is_dask(data):
                raise TypeError(
                    f"{role} is not a Dask collection, but other inputs are. Convert it."
                )
            # Optimising each column's graph apart would read every file once per column.
            if hasattr(type(data), "chunks"):  # a frame may have a column of that name
                data = data.rechunk({1: -1}) if data.ndim == 2 and len(data.chunks[1]) > 1 else data
                parts[role] = data.to_delayed(optimize_graph=False).ravel().tolist()
            else:
                parts[role] = data.to_delayed(optimize_graph=False)
                names |= {role: list(data.columns)} if data.ndim == 2 else {}
        if len(set(map(len, parts.values()))) > 1:
            found = ", ".join(f"{role} has {len(each)}" for role, each in parts.items())
            raise ValueError(f"The inputs have unequal partitions: {found}. Partition them alike.")
        return cls(list(zip(*parts.values())), partial(_by_role, list(parts), names))

    def total(self, function: Reader[T]) -> T | None:
        import dask

        # Sent once, not with every task.
        shipped = dask.delayed(partial(_read, function, self.split), traverse=False)
        results = [dask.delayed(_call)(shipped, *partition) for partition in self.partitions]
        while len(results) > 1:  # in a fixed order
            groups = (results[start : start + 8] for start in range(0, len(results), 8))
            results = [dask.delayed(reduce)(add, group) for group in groups]
        total = results[0].compute()
        advance(1)
        return total


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def _by_role(
    roles: list[str], names: dict[str, list[Any]], *parts: Any
) -> tuple[Any, dict[str, Any]]:
    given = {
        role: _in_order(x, names[role]) if role in names else x for role, x in zip(roles, parts)
    }
    return given.pop("X", None), given


def _in_order(frame: Any, names: list[Any]) -> Any:
    """Dask does not check that a partition has the columns that its frame declares."""
    if set(frame.columns) != set(names):
        raise ValueError(
            f"A partition has the columns {list(frame.columns)}, but the frame declares {names}. "
            "Give all files the same columns."
        )
    return frame[names]
