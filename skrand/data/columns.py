"""Read one column of any container as numbers or as labels."""

import datetime
import numbers
import sys
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skrand.numerics import Array

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)


class Column(NamedTuple):
    """Numbers, or codes into ``labels``. Dates are days since 1970."""

    name: str
    kind: Literal["number", "date", "text", "category"]
    values: Array
    missing: Array | None  # None where nothing is missing
    labels: tuple[Any, ...] = ()

    def floats(self) -> Array:
        values = self.values.astype(float, copy=False)
        return values if self.missing is None else np.where(self.missing, np.nan, values)

    def factorize(self) -> tuple[list[Any], Array]:
        """Return the distinct values and each row's code, in order of first appearance."""
        if self.labels:
            return list(self.labels), self.values
        labels, first, codes = np.unique(self.values, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return labels[order].tolist(), np.argsort(order)[codes]


def listing(labels: Iterable[Any], most: int = 6) -> str:
    """Show labels in a message."""
    shown = [repr(label) for label in labels]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def read_vector(data: Any, name: str) -> Column:
    """Read y, z, strata or clusters, none of which may have a missing value."""
    if not isinstance(data, np.ndarray):
        if isinstance(data, str):
            raise TypeError(f"{name} must hold one value per row, not the name {data!r}.")
        frame = nw.from_native(data, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame) and frame.shape[1] == 1:
            data = frame.get_column(frame.columns[0]).to_native()
    column = read_column(data, name)
    if column.missing is not None:
        rows = np.flatnonzero(column.missing)
        raise ValueError(
            f"{name} is missing (NaN or empty) for {len(rows):,} of {len(column.values):,} units, "
            f"first at row {rows[0]}. skrand drops no rows: fill in these values, or remove the "
            "rows yourself if that cannot bias the comparison."
        )
    return column


def read_column(data: Any, name: str) -> Column:
    """Read a one-dimensional array, list or series."""
    if not isinstance(data, np.ndarray):
        series = nw.from_native(data, allow_series=True, pass_through=True)
        if isinstance(series, nw.Series):
            return _from_series(series, name)
        if hasattr(data, "categories"):  # a pandas Categorical
            return _from_objects(list(data), name, declared=True)
        data = as_array(data)
    elif np.ma.isMaskedArray(data):
        data = as_array(data)
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    if data.ndim != 1:
        raise ValueError(f"{name} must have one value per row, but its shape is {data.shape}.")
    return _from_array(data, name)


def as_array(data: Any) -> Array:
    """Convert without turning numbers into text or unmasking values."""
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data)
    array = np.asarray(data)
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def _any(mask: Array) -> Array | None:
    return mask if np.count_nonzero(mask) else None


def _from_array(values: Array, name: str) -> Column:
    kind = values.dtype.kind
    if kind in "biu":
        return Column(name, "number", values, None)
    if kind == "f":
        return Column(name, "number", values, _any(np.isnan(values)))
    if kind in "Mm":
        elapsed = values - np.datetime64("1970-01-01") if kind == "M" else values
        return Column(name, "date", elapsed / np.timedelta64(1, "D"), _any(np.isnat(values)))
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    return _from_objects(values.tolist(), name)


def _from_series(series: Any, name: str) -> Column:
    dtype = series.dtype
    if dtype.is_numeric() and dtype != nw.Decimal:
        if series.null_count():
            series = series.cast(nw.Float64)
        return _from_array(series.to_numpy(), name)
    if dtype == nw.Boolean and not series.null_count():
        return _from_array(series.to_numpy().astype(bool), name)
    if dtype == nw.Datetime:
        if dtype.time_zone:
            series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _from_array(series.to_numpy(), name)
    return _from_objects(series.to_list(), name, declared=dtype in (nw.Categorical, nw.Enum))


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and value is pandas.NA) or value != value


def _days(value: Any) -> float:
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    return (value.replace(tzinfo=value.tzinfo or datetime.UTC) - _EPOCH) / _DAY


def _from_objects(values: list[Any], name: str, declared: bool = False) -> Column:
    try:
        distinct = dict.fromkeys(values)
    except TypeError as error:
        raise TypeError(
            f"{name} holds lists or other containers; each argument must be a string or a number."
        ) from error
    labels = [value for value in distinct if not _is_missing(value)]
    position = dict.fromkeys(distinct, -1) | {label: code for code, label in enumerate(labels)}
    codes = np.fromiter(map(position.__getitem__, values), np.intp, len(values))
    missing = _any(codes < 0)
    if not labels:
        return Column(name, "number", np.full(len(values), np.nan), missing)
    if not declared:
        if all(isinstance(label, numbers.Real | Decimal | np.bool_) for label in labels):
            table = np.array([float(x) if isinstance(x, Decimal) else x for x in labels])
            return Column(name, "number", table[codes], missing)
        if all(isinstance(label, datetime.date | datetime.timedelta) for label in labels):
            return Column(name, "date", np.array([_days(x) for x in labels])[codes], missing)
    plain = tuple(x.item() if isinstance(x, np.generic) else x for x in labels)
    return Column(name, "category" if declared else "text", codes, missing, plain)


def check_spelling(labels: Iterable[Any], name: str, ignore_case: bool = True) -> None:
    """Refuse labels that look like one label typed in two ways."""
    seen: dict[str, Any] = {}
    for label in labels:
        key = "".join(unicodedata.normalize("NFKC", str(label)).split())
        twin = seen.setdefault(key.casefold() if ignore_case else key, label)
        if twin is not label:
            raise ValueError(
                f"{name} has the labels {twin!r} and {label!r}, which differ only in case, spaces "
                "or type. Spell them alike if they are the same, or rename one if they are not."
            )


def read_outcome(data: Any, name: str = "y") -> Array:
    """Read outcomes as finite floats."""
    column = read_vector(data, name)
    if column.kind == "category" and all(isinstance(x, numbers.Real) for x in column.labels):
        column = Column(name, "number", np.array(column.labels)[column.values], None)
    if column.kind != "number":
        odd_first = sorted(
            column.labels, key=lambda x: str(x).strip("-").replace(".", "").isdigit()
        )
        found = "dates" if column.kind == "date" else f"text ({listing(odd_first, 4)})"
        raise ValueError(
            f"{name} must be numeric, but it holds {found}. Convert it to numbers (1 for an event "
            "and 0 for none), and check that the order is fit(X, y, z)."
        )
    values = column.floats()
    check_finite(values, name)
    return values


def check_finite(values: Array, name: str) -> None:
    infinite = np.isinf(values)
    if np.count_nonzero(infinite):
        raise ValueError(
            f"{name} has {infinite.sum():,} infinite values, first at row {infinite.argmax()}. "
            "Replace them with finite numbers; a log of zero is a common cause."
        )
