"""Read an outcome of which only the order counts."""

import numbers
from typing import Any

import numpy as np

from skrand.data.columns import odd_values, text_advice
from skrand.data.order import declared_order
from skrand.data.vectors import read_outcome, read_vector
from skrand.exceptions import listing
from skrand.numerics import Array


def read_ordinal(data: Any, name: str = "y", allow_missing: bool = False) -> Array:
    """Return each row's place among the declared levels; without those, its number."""
    order = declared_order(data)
    column = read_vector(data, name, bool(order), allow_missing)
    if not order:
        odd = odd_values(column.labels, "numbers")
        if text_advice(odd) or all(isinstance(x, numbers.Real) for x in column.labels):
            return read_outcome(data, name, allow_missing)
        raise ValueError(
            f"{name} holds text ({listing(odd, 4)}) without a "
            "declared order. List the levels from lowest to highest, as in pd.Categorical(y, "
            '["poor", "fair", "good"], ordered=True) or y.cast(pl.Enum(["poor", "fair", "good"])), '
            "or convert it to numbers."
        )
    _check_chunks(data, order, name)
    values = np.full(len(column.values), np.nan)
    seen = slice(None) if column.missing is None else ~column.missing
    if len(known := column.values[seen]):
        labels, codes = column._replace(values=known).factorize()
        if any(label not in order for label in labels):
            raise ValueError(
                f"{name} has levels that are neither text nor numbers. Pass its codes."
            )
        values[seen] = np.array([order[label] for label in labels])[codes]
    return values


def _check_chunks(data: Any, order: dict[object, int], name: str) -> None:
    """Each chunk of an Arrow column has its own dictionary, and they need not make one order."""
    if hasattr(getattr(data, "dtype", None), "pyarrow_dtype"):
        data = data.array.__arrow_array__()
    each = [[order[x] for x in part.dictionary.to_pylist()] for part in getattr(data, "chunks", ())]
    if each and (max(map(len, each)) < len(order) or any(x != sorted(x) for x in each)):
        raise ValueError(
            f"The chunks of {name} declare different orders of their levels. Give all of them one "
            "dictionary, from lowest to highest."
        )
