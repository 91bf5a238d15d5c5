"""Read one column of any container as numbers or as labels."""

import datetime
import math
import numbers
import re
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skrand.data.arrow import plain_column
from skrand.data.libraries import package_of
from skrand.data.text import library_codes
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)
EXACT = 2**53  # past this, floats skip whole numbers
_FEW_ROWS = 2_000  # up to which Python codes labels faster than a frame's library
_NUMPY_TYPES = {"Float64", "Float32", "Int64", "Int32", "Int16", "Int8", "Boolean"}
_COMMAS = re.compile(r"[+-]?[\d.]*(,\d+)+(\.\d+|e[+-]?\d+)?")
_NO_VALUE = {"na", "n/a", "#n/a", "nan", "null", "missing", ".", "-", "--", "?"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


class Column(NamedTuple):
    """Numbers, or codes into ``labels``. Dates are days since 1970."""

    name: str
    kind: Literal["number", "date", "text", "category"]
    values: Array
    missing: Array | None  # None where nothing is missing
    labels: tuple[Any, ...] = ()
    total: float = math.nan  # of floats that are all finite; kept to spare later passes

    def floats(self) -> Array:
        values = self.values.astype(float, copy=False)
        return values if self.missing is None else np.where(self.missing, np.nan, values)

    def factorize(self) -> tuple[list[Any], Array]:
        """Return the distinct values and each row's code, in order of first appearance."""
        if self.labels:
            return list(self.labels), self.values.astype(np.intp, copy=False)
        first, codes = first_appearances(self.values)
        return self.values[first].tolist(), codes

    def take(self, index: Array) -> "Column":
        """Return some rows of a covariate, as if they alone had been read."""
        values = self.values[index]
        if not self.labels:
            missing = None if self.missing is None else _any(self.missing[index])
            return Column(self.name, self.kind, values, missing)
        first, codes = first_appearances(values)
        distinct = [self.labels[code] if code >= 0 else None for code in values[first].tolist()]
        return _from_codes(distinct, codes, self.name, False, self.kind == "category").as_dates()

    def row_of(self, label: Any) -> int:
        return int(np.argmax(self.values == self.labels.index(label)))

    def as_dates(self, suffix: str = "") -> "Column":
        """Read text as dates if every label, with the suffix, is in ISO 8601's form.

        With a suffix, the labels are too many to be levels, and times of day count as well.
        """
        days = []
        for label in self.labels if self.kind == "text" else ():
            timed = suffix and isinstance(label, datetime.time)
            text = f"1970-01-01T{label}" if timed else f"{label}".strip() + suffix
            if (day := iso_days(text)) is None:
                return self
            days.append(day)
        return (
            Column(self.name, "date", np.array(days)[self.values], self.missing) if days else self
        )


def read_column(data: Any, name: str, exact: bool = False) -> Column:
    """Read an array, list or series. If ``exact``, what a float would round stays a label."""
    if not isinstance(data, np.ndarray):
        data = _unwrapped(data)
    if not isinstance(data, np.ndarray):
        series = nw.from_native(data, allow_series=True, pass_through=True)
        if isinstance(series, nw.Series):
            return _from_series(series, name, exact)
        if hasattr(data, "categories"):  # a pandas Categorical
            return _from_objects(list(data), name, exact, declared=True)
        array = as_array(data)
        rounded = exact and array.dtype.kind == "f" and (np.abs(array) >= EXACT).any()
        data = np.asarray(data, dtype=object) if rounded else array
    elif np.ma.isMaskedArray(data):
        data = as_array(data)
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    if data.ndim != 1:
        raise ValueError(f"{name} must have one value per row, but its shape is {data.shape}.")
    return _from_array(data, name, exact)


def _unwrapped(data: Any) -> Any:
    """Spare a plain series the trip through narwhals, and decode one of Arrow's."""
    package = package_of(data)
    if package == "pandas" and getattr(data, "ndim", 0) == 1:
        dtype = data.dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return data.to_numpy()
        if hasattr(dtype, "pyarrow_dtype"):
            return plain_column(sys.modules["pyarrow"].array(data))
        if len(data) < _FEW_ROWS and dtype.name in ("object", "str", "string"):
            return data.to_numpy(dtype=object)
    elif package == "polars" and hasattr(data, "has_nulls"):
        kind = str(data.dtype)
        if kind in _NUMPY_TYPES and not data.has_nulls():
            return data.to_numpy()
        if kind == "String" and len(data) < _FEW_ROWS:
            return np.array(data.to_list(), dtype=object)
        return data.alias("")  # Polars reads some names as patterns
    elif package == "pyarrow" and hasattr(data, "null_count"):
        return plain_column(data)
    return data


def as_array(data: Any) -> Array:
    """Convert without turning numbers into text or unmasking values."""
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data)
    array = np.asarray(data)
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def _any(mask: Array) -> Array | None:
    return mask if np.count_nonzero(mask) else None


def _total(values: Array) -> float:
    # Not a dot product: BLAS's threads would go on spinning, on the cores that a fit needs next.
    return float(np.einsum("i->", values, dtype=float, casting="same_kind"))


def surely_finite(values: Array) -> bool:
    """Tell quickly that floats are all finite, without an array of flags. False is unsure."""
    return math.isfinite(_total(values))


def _from_array(values: Array, name: str, exact: bool) -> Column:
    kind = values.dtype.kind
    if kind in "biu":
        return Column(name, "number", values, None)
    if kind == "f":
        total = _total(values)
        missing = None if math.isfinite(total) else _any(np.isnan(values))
        return Column(name, "number", values, missing, total=total)
    if kind in "Mm":
        if exact:
            first, codes = first_appearances(values.view(np.int64))
            shown = np.datetime_as_string(values[first], "auto") if kind == "M" else values[first]
            labels = tuple(shown.astype(str).tolist())
            return Column(name, "category", codes, _any(np.isnat(values)), labels)
        elapsed = values - np.datetime64("1970-01-01") if kind == "M" else values
        return Column(name, "date", elapsed / np.timedelta64(1, "D"), _any(np.isnat(values)))
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    return _from_objects(values.tolist(), name, exact)


def _from_series(series: nw.Series[Any], name: str, exact: bool) -> Column:
    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128, nw.Decimal):  # NumPy has no such types
        return _from_objects(series.to_list(), name, exact)
    if dtype.is_numeric():
        if series.null_count():
            series = series.cast(nw.Float64)
        return _from_array(series.to_numpy(), name, exact)
    if dtype == nw.Boolean and not series.null_count():
        return _from_array(series.to_numpy().astype(bool, copy=False), name, exact)
    if isinstance(dtype, nw.Datetime):
        if dtype.time_zone:
            series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _from_array(series.to_numpy(), name, exact)
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        return _from_codes(*library_codes(series), name, exact, declared=dtype != nw.String)
    if dtype in (nw.Date, nw.Duration) and not exact:
        return _from_array(series.to_numpy(), name, exact)
    return _from_objects(series.to_list(), name, exact)


def _from_codes(
    distinct: list[object], codes: Array, name: str, exact: bool, declared: bool
) -> Column:
    column = _from_objects(distinct, name, exact, declared)
    missing = None if column.missing is None else column.missing[codes]
    values = codes if missing is None and column.labels else column.values[codes]
    return column._replace(values=values, missing=missing)


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and value is pandas.NA) or value != value


def iso_days(text: str) -> float | None:
    try:
        return _days(datetime.datetime.fromisoformat(text)) if _ISO.fullmatch(text) else None
    except ValueError:
        return None


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.timedelta) or hasattr(value, "start_time")


def _days(value: Any) -> float:
    value = getattr(value, "start_time", value)  # a pandas Period
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    return (value.replace(tzinfo=value.tzinfo or datetime.UTC) - _EPOCH) / _DAY


def _from_objects(values: list[Any], name: str, exact: bool, declared: bool = False) -> Column:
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
            rounds = not np.abs(table).max() < EXACT or len(np.unique(table)) < len(table)
            if not (exact and rounds):
                return Column(name, "number", table[codes], missing)
            declared = True
        elif all(map(_is_date, labels)):
            if not exact:
                return Column(name, "date", np.array([_days(x) for x in labels])[codes], missing)
            declared = True
    plain = tuple(x.item() if isinstance(x, np.generic) else x for x in labels)
    return Column(name, "category" if declared else "text", codes, missing, plain)


def odd_values(labels: Iterable[Any], content: str) -> list[Any]:
    """Return the labels that cannot be read as "numbers" or "dates"; all, if there are none."""

    def readable(label: Any) -> bool:
        if content == "dates":
            return _is_date(label) or iso_days(str(label).strip()) is not None
        try:
            return bool(np.isfinite(float(label)))
        except (TypeError, ValueError):
            return False

    return [label for label in labels if not readable(label)] or list(labels)


def text_advice(odd: Sequence[object]) -> str:
    """Say why a file's numbers were read as text, where the labels show it; otherwise nothing."""
    labels = [str(label).strip().casefold() for label in odd]
    if any(_COMMAS.fullmatch(label) for label in labels):
        return (
            "If the commas mark decimals, read the file with decimal=',' (pandas) or "
            "decimal_comma=True (Polars); if they part thousands, remove them."
        )
    if all(label in _NO_VALUE for label in labels):
        return (
            "If that marks a missing value, list it in na_values= (pandas) or null_values= "
            "(Polars) when reading the file. Do not make it 0."
        )
    return ""


def check_finite(values: Array, name: str) -> None:
    if surely_finite(values):
        return
    infinite = np.isinf(values)
    if np.count_nonzero(infinite):
        raise ValueError(
            f"{name} has {infinite.sum():,} infinite values, first at row {infinite.argmax()}. "
            "Replace them with finite numbers; a log of zero is a common cause."
        )
