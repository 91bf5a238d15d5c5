"""The order in which tables and figures show labels."""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

# A hyphen inside a label, as in "dose-5" or "18-24", is no sign.
_NUMBER = re.compile(
    r"((?:(?<![\w.%])-)?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+|(?<!\w)(?=\.\d))(?:\.\d+)?)"
)


def declared_order(column: Any) -> dict[object, int]:
    """Return each level's place in an ordered categorical or an enum; nothing for other types."""
    dtype: Any = getattr(column, "dtype", None)
    kind = (
        getattr(dtype, "pyarrow_dtype", None) if dtype is not None else getattr(column, "type", 0)
    )
    if getattr(kind, "ordered", False):  # Arrow keeps the levels with the values
        column = column if dtype is None else column.array.__arrow_array__()
        chunks = getattr(column, "chunks", [column])
        levels = dict.fromkeys(x for chunk in chunks for x in chunk.dictionary.to_pylist())
    elif getattr(dtype, "ordered", type(dtype).__name__ == "Enum"):
        levels = dtype.categories
    else:
        return {}
    return {level: place for place, level in enumerate(levels)}


def reading_key(label: object, declared: dict[object, int]) -> tuple[object, ...]:
    """Sort by the declared order, or else as text in which numbers count by their size."""
    label = declared.get(label, label)
    if isinstance(label, numbers.Real | Decimal):
        return "", float(label)
    parts = _NUMBER.split(str(label))
    return tuple(float(x.replace(",", "")) if j % 2 else x for j, x in enumerate(parts))


def reading_order(labels: Sequence[object], declared: dict[object, int]) -> list[int]:
    """Return the positions of the labels, in the order to show them."""
    return sorted(range(len(labels)), key=lambda j: reading_key(labels[j], declared))
