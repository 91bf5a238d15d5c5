"""Turn treatment labels into arm codes, with the control first."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from skrand.data.columns import Column
from skrand.data.spelling import check_spelling
from skrand.exceptions import listing
from skrand.numerics import Array

MAX_ARMS = 100
ANY_CONTROL = object()  # for callers to whom the order of the arms means nothing
_SWAPPED = "Were y and z swapped? The order is fit(X, y, z): outcome, then treatment."


def distinct_arms(z: Column) -> tuple[list[Any], Array]:
    if z.kind == "number" and z.values.dtype != object and len(z.values):
        # Two numeric arms are the common case, and need no sort.
        low, high = z.values.min(), z.values.max()
        upper = z.values == high
        neighbours = z.values.dtype.kind != "f" and int(high) - int(low) == 1
        if neighbours or (low < high and (upper | (z.values == low)).all()):
            return [low.item(), high.item()], upper.view(np.int8)
    return (list(z.labels), z.values) if z.labels else z.factorize()


def order_arms(labels: list[Any], control: Any) -> list[Any]:
    """Put the control first and sort the rest."""
    numeric = all(isinstance(label, numbers.Real | Decimal) for label in labels)
    if len(labels) < 2:
        raise ValueError(
            f"z has only one arm ({listing(labels)}). An effect compares at least two arms; "
            "check that the rows of the other arm were not filtered out."
        )
    check_arm_count(len(labels))
    if not numeric:
        check_spelling(labels, "z")
    ordered = sorted(labels, key=None if numeric else str)
    if control is not None and control is not ANY_CONTROL:
        matches = [label for label in ordered if label == control]
        if not matches:
            raise ValueError(
                f"control={control!r} is not among z's labels: {listing(ordered, 20)}."
            )
    elif numeric:
        matches = ordered[:1]
    else:
        matches = [x for x in ordered if str(x).strip().casefold() in ("control", "placebo")]
        if control is ANY_CONTROL:
            matches = (matches + ordered)[:1]
        if len(matches) != 1:
            raise ValueError(
                f"Cannot tell which of z's labels is the control: {listing(ordered, 20)}. "
                "Name it with control=."
            )
    return matches + [label for label in ordered if label != matches[0]]


def check_arm_count(count: int) -> None:
    if count > MAX_ARMS:
        raise ValueError(
            f"z has {count:,} distinct values, and the limit is {MAX_ARMS} arms. {_SWAPPED}"
        )


def label_array(arms: list[Any]) -> Array:
    """Return the labels as an array that arm codes can index."""
    return np.array(arms, dtype=object if any(isinstance(label, str) for label in arms) else None)


def check_arm_sizes(arms: list[Any], sizes: Array, unit: str) -> None:
    """Refuse an arm whose variance cannot be estimated."""
    if sizes.min() >= 2:
        return
    lone = [label for label, size in zip(arms, sizes) if size < 2]
    hint = _SWAPPED if len(lone) > 1 else "Check z for a mistyped label."
    raise ValueError(
        f"z has {len(arms)} distinct values, and arm {listing(lone)} has only one {unit}; a "
        f"variance needs at least two in every arm. {hint}"
    )
