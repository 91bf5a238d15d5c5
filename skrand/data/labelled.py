"""Read a labelled Series as the dict that it stands for."""

import sys
from collections.abc import Collection
from typing import Any

from skrand.exceptions import listing


def by_label(values: Any, labels: Collection[object] = ()) -> Any:
    """Return a pandas Series as a dict, and anything else as it is.

    The index 0, 1, ... that pandas supplies names nothing, unless those are the ``labels``. Such
    a Series becomes a list.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(values, pandas.Series):
        return values
    index = values.index.tolist()
    supplied = isinstance(values.index, pandas.RangeIndex) and index == list(range(len(index)))
    if supplied and set(index) != set(labels):
        return values.tolist()
    if len(set(index)) < len(index):
        raise ValueError(f"The Series repeats a label: {listing(index)}. Give each label once.")
    return dict(zip(index, values.tolist()))
