"""Arguments that name columns of the table X."""

import difflib
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrand.data.libraries import package_of
from skrand.exceptions import listing
from skrand.numerics import Matrix
from skrand.numerics.tables import MANY_ROWS

_SEVERAL = "y", "strata", "by"  # these may name a list of columns


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or type(value).__name__ == "Index"  # pandas' columns


def names_in(role: str, value: Any, columns: Sequence[object], n_rows: int | None) -> list[str]:
    """Return the columns that an argument names; none if it holds values."""
    if isinstance(value, str):
        return [value]
    if role not in _SEVERAL or not _is_list(value) or len(value) == n_rows:
        return []
    if not all(isinstance(name, str) for name in value):
        if len(value) <= len(columns) and all(np.isscalar(x) and x in columns for x in value):
            raise ValueError(
                f"{role} lists {listing(value)}, which could be values or columns of X, since "
                "only text names a column. Rename the columns, as by X.rename(columns=str)."
            )
        return []
    # A long list without any column's name is labels, of the wrong length.
    return list(value) if len(value) <= len(columns) or value[0] in columns else []


def check_names(role: str, names: Sequence[str], columns: Sequence[object]) -> None:
    for name in (name for name in names if name not in columns):
        known = {str(column).casefold(): column for column in columns}
        near = [known[key] for key in difflib.get_close_matches(name.casefold(), known, 3, 0.5)]
        hint = f"Did you mean {listing(near)}?" if near else f"It has {listing(columns, 20)}."
        if len(columns) == 1 and name in str(columns[0]):
            hint = f"Its one column is {columns[0]!r}. Was the file read with the right separator?"
        elif sum(str(x).startswith(("Unnamed: ", "_duplicated_")) or x == "" for x in columns) > 1:
            hint += " If a title stands above the header, skip that row when reading the file."
        raise ValueError(f"{role}={name!r} is not a column of X. {hint}")


def _check_clashes(named: dict[str, list[str]]) -> None:
    """Refuse the treatment's column in another role, and an outcome's in the design."""
    clashes = [("z", role) for role in named if role not in ("z", "received")]
    clashes += [("y", role) for role in ("strata", "clusters", "sample_weight")]
    for first, second in clashes:
        for name in set(named.get(first, ())) & set(named.get(second, ())):
            raise ValueError(f"Column {name!r} is named as both {first} and {second}.")


def by_name(X: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any], tuple[str, ...]]:
    """Look up the named columns. Return the covariates, the arguments, and the names taken out."""
    if not any(isinstance(value, str) or _is_list(value) for value in given.values()):
        return X, given, ()
    if (columns := frame_columns(X)) is None:
        for role, value in given.items():
            if isinstance(value, str):
                raise TypeError(
                    f"{role}={value!r} names a column, but X is not a data frame. Pass a frame "
                    f"that holds it, or give {role} one value for each row."
                )
        return X, given, ()
    named = named_columns(given, columns, len(X))
    taken = taken_out(named)
    return without(X, taken), given | looked_up(X, named), taken


def frame_columns(X: Any) -> list[Any] | None:
    """Return the labels of a data frame's columns; None for anything else."""
    if type(X).__name__ == "DataFrame" and package_of(X) in ("pandas", "polars"):
        columns = X.columns if isinstance(X.columns, list) else X.columns.tolist()
        if len(set(columns)) == len(columns):  # otherwise narwhals refuses
            return columns
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame.columns if isinstance(frame, nw.DataFrame) else None


def named_columns(
    given: dict[str, Any], columns: Sequence[object], n_rows: int | None
) -> dict[str, list[str]]:
    """Return the checked names that each argument gives, for those that give any."""
    named = {
        role: names for role, x in given.items() if (names := names_in(role, x, columns, n_rows))
    }
    for role, names in named.items():
        check_names(role, names, columns)
    _check_clashes(named)
    return named


def taken_out(named: dict[str, list[str]]) -> tuple[str, ...]:
    """Return the columns that are no covariates. What defines the subgroups may still be one."""
    return tuple(dict.fromkeys(x for role, names in named.items() if role != "by" for x in names))


def looked_up(frame: Matrix, named: dict[str, list[str]]) -> dict[str, Any]:
    return {
        role: NamedColumns((x, frame[x]) for x in names) if role in _SEVERAL else frame[names[0]]
        for role, names in named.items()
    }


def without(X: Matrix, names: Sequence[str]) -> Matrix:
    """Return a table without those of some columns that it has."""
    if not names or (columns := frame_columns(X)) is None:
        return X
    rest = [j for j, name in enumerate(columns) if name not in names]
    if not rest:
        return np.empty((len(X), 0))
    if package_of(X) == "polars":  # by position, since Polars reads some names as patterns
        return type(X)([X.to_series(j) for j in rest])
    if package_of(X) == "pandas" and len(X) < MANY_ROWS:  # quick, but a copy
        return X.take(rest, axis=1)
    frame = nw.from_native(X, eager_only=True)
    return frame.drop(*(name for name in names if name in columns)).to_native()


class NamedColumns(list[tuple[str, Any]]):
    """Several columns, whose names may repeat."""


def split_columns(data: Any, prefix: str) -> NamedColumns:
    """Return the columns of a table or a two-dimensional array; none for anything else."""
    if isinstance(data, NamedColumns):
        return data
    if isinstance(data, list | tuple) and len(data) and np.ndim(data[0]) == 1:
        data = np.asarray(data, dtype=object)
    if isinstance(data, np.ndarray):
        columns = data.T if data.ndim == 2 else ()
        return NamedColumns((f"{prefix}{j}", column) for j, column in enumerate(columns))
    if hasattr(data, "iloc"):  # narwhals refuses repeated names
        return NamedColumns((str(name), x) for name, x in (data.items() if data.ndim == 2 else ()))
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    series = frame.iter_columns() if isinstance(frame, nw.DataFrame) else ()
    return NamedColumns((str(column.name), column.to_native()) for column in series)
