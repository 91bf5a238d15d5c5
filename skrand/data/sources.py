"""Lazy tables: kept if they fit in memory, or else read in batches or as Dask's partitions."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, islice
from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar

import sklearn

from skrand.data.lazy import (
    BATCH_VALUES,
    LazyTable,
    Spill,
    batch_rows,
    first_frames,
    joined_tables,
    open_table,
    reads_once,
)
from skrand.data.libraries import is_dask, is_lazy
from skrand.data.naming import by_name, looked_up, named_columns, taken_out, without
from skrand.exceptions import listing
from skrand.numerics import Matrix
from skrand.numerics.parallel import total_on_threads
from skrand.numerics.progress import advance
from skrand.numerics.sums import add

T = TypeVar("T")
Reader = Callable[[Matrix, dict[str, Any]], T]  # takes a batch's covariates, and its other columns
Split = Callable[..., tuple[Matrix, dict[str, Any]]]


class Source(Protocol):
    def total(self, function: Reader[T]) -> T | None:
        """Add ``function`` over the batches, in one pass."""


class Table(NamedTuple):
    """Rows in memory: the covariates, the other columns, and the names that those took out of X."""

    X: Matrix
    given: dict[str, Any]
    named: tuple[str, ...]


class Stream(NamedTuple):
    source: Source
    columns: list[str] | None  # the covariates' names, unless they are an array's
    named: tuple[str, ...]


def refuse_large(feature: str) -> NoReturn:
    raise ValueError(
        f"{feature} needs the rows in memory, but they are on Dask, or take more than "
        f"scikit-learn's working_memory ({sklearn.get_config()['working_memory']:,} MiB). Raise "
        "that with sklearn.set_config(working_memory=...), or compute() the Dask collection."
    )


def _room() -> float:
    return sklearn.get_config()["working_memory"] * 2**20


def collected(X: Any, feature: str, columns: Collection[object] | None = None) -> Matrix:
    """Return X if it is in memory, and otherwise read it once, or refuse the feature.

    Of a lazy table only the ``columns`` are read, unless it lacks one: then an error can list all.
    """
    if not is_lazy(X):
        return X
    if not is_dask(X):
        # All of a one-shot source is read, so that a second try cannot take its rest for the whole.
        with rereadable(X) as source:
            if not is_lazy(source):
                return source
            table = open_table(source)
            some = columns and all(name in table.names for name in columns)
            names = [name for name in table.names if not some or name in (columns or ())]
            if (frame := table.kept(names, _room())) is not None:
                return frame
    refuse_large(feature)


def rereadable(X: Any) -> AbstractContextManager[Any]:
    """Yield X or, if it can be read only once, its rows: in memory, or in a temporary file."""
    return _stored(X) if reads_once(X) else nullcontext(X)


@contextmanager
def _stored(X: Any) -> Iterator[object]:
    import pyarrow as pa

    table = open_table(X)
    if repeated := [name for name, count in Counter(table.names).items() if count > 1]:
        raise ValueError(f"X has several columns named {listing(repeated)}. Rename them.")
    with closing(table.frames(table.names, batch_rows(_room() / 32, len(table.names)))) as frames:
        held, whole = first_frames(frames, lambda frame: frame.nbytes, _room())
        if whole:
            yield joined_tables(held)
            return
        # The file has no name, so it goes even if the process is killed.
        with tempfile.TemporaryFile(prefix="skrand-") as file:
            schema, n_rows = held[0].schema, 0
            with pa.ipc.new_stream(file, schema) as writer:
                for frame in chain((held.pop(0) for _ in range(len(held))), frames):
                    writer.write_table(frame)
                    n_rows += len(frame)
            yield Spill(file, schema, n_rows)


def open_source(X: Any, given: dict[str, Any], covariates: bool) -> Table | Stream:
    """Look up the named columns of input that is lazy in some part, and keep them if they fit."""
    for role, data in given.items():
        if is_lazy(data) and not is_dask(data):
            raise TypeError(
                f"{role} is a lazy table, whose rows may come in any order. Put it in X and pass "
                "the column's name, or collect it."
            )
    if reads_once(X):  # not from ``rereadable``, so the caller cannot make several passes
        return Table(*by_name(collected(X, "This method"), given))
    table = open_table(X) if is_lazy(X) and not is_dask(X) else None
    framed = table is not None or hasattr(type(X), "columns")
    columns = table.names if table else list(X.columns) if framed else []
    named = named_columns(given, columns, None) if framed else {}
    taken = taken_out(named)
    rest = [name for name in columns if name not in taken] if covariates else []
    needed, split = [*rest, *taken], partial(_split, named, bool(rest))
    unnamed = [role for role in given if role not in named]
    if table and not any(map(is_dask, given.values())):
        frame = table.kept(needed, _room()) if needed else None
        if frame is not None or not needed:
            frame, given, _ = by_name(frame, given)
            return Table(frame if covariates else None, given, taken)
    if unnamed and X is not None and not is_dask(X) and (covariates or named):
        raise TypeError(
            f"X and {unnamed[0]} must both be Dask collections, or X a lazy table that fits in "
            "scikit-learn's working_memory, or one of which every other argument names a column."
        )
    if table and not unnamed:
        values = BATCH_VALUES // (3 if "clusters" in given else 1)  # each row then leaves sums
        return Stream(_Batches(table, needed, split, batch_rows(values, len(needed))), rest, taken)
    if not unnamed:
        return Stream(_Partitions.of_table(X, needed, split), rest, taken)
    given = given | {role: X[x if len(x) > 1 else x[0]] for role, x in named.items()}
    X = None if not covariates else X[rest] if named else X
    return Stream(_Partitions.of_collections(X, given), rest if framed else None, taken)


def _split(
    named: dict[str, list[str]], covariates: bool, frame: Matrix
) -> tuple[Matrix, dict[str, Any]]:
    return without(frame, taken_out(named)) if covariates else None, looked_up(frame, named)


def _read(function: Reader[T], split: Split, *data: Matrix) -> T:
    return function(*split(*data))


@dataclass
class _Batches:
    table: LazyTable
    columns: list[str]
    split: Split
    size: int

    def total(self, function: Reader[T]) -> T | None:
        total = None
        # An open reader blocks its connection for as long as anyone holds the error.
        with closing(self.table.frames(self.columns, self.size)) as frames:
            while group := list(islice(frames, 4)):
                total = add(total, total_on_threads(partial(_read, function, self.split), group))
                advance(0)
        advance(1)
        return total


@dataclass
class _Partitions:
    """Dask's delayed partitions. Only sums reach the client."""

    partitions: Sequence[tuple[object, ...]]
    split: Split

    @classmethod
    def of_table(cls, table: Any, columns: list[str], split: Split) -> "_Partitions":
        parts = [(part,) for part in table[columns].to_delayed()]
        return cls(parts, lambda part: split(_in_order(part, columns)))

    @classmethod
    def of_collections(cls, X: Any, given: dict[str, Any]) -> "_Partitions":
        parts, names = {}, dict[str, list[str]]()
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


def _call(function: Callable[..., T], *arguments: object) -> T:
    return function(*arguments)


def _by_role(
    roles: list[str], names: dict[str, list[str]], *parts: Matrix
) -> tuple[Matrix, dict[str, Any]]:
    given = {
        role: _in_order(x, names[role]) if role in names else x for role, x in zip(roles, parts)
    }
    return given.pop("X", None), given


def _in_order(frame: Matrix, names: list[str]) -> Matrix:
    """Dask does not check that a partition has the columns that its frame declares."""
    if set(frame.columns) != set(names):
        raise ValueError(
            f"A partition has the columns {list(frame.columns)}, but the frame declares {names}. "
            "Give all files the same columns."
        )
    return frame[names]
