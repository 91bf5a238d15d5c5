"""Number the distinct values of a column in order of first appearance, without a Python loop."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrand.numerics import Array

_FEW_LABELS = 4  # comparing with each is faster than hashing every row


def first_appearances(values: Array) -> tuple[Array, Array]:
    """Return the row where each distinct value first stands, and each row's code."""
    n = len(values)
    if n > 100 and values.dtype.kind in "iu" and int(values.max()) - int(values.min()) < 2 * n:
        slots = (values if values.itemsize == 8 else values.astype(np.intp)) - values.min()
        slots = slots.astype(np.intp, copy=False)
        first = np.full(slots.max() + 1, n)
        np.minimum.at(first, slots, np.arange(n))
    else:
        first, slots = np.unique(values, return_index=True, return_inverse=True)[1:]
    order = np.argsort(first)[: np.count_nonzero(first < n)]
    ranks = np.empty(len(first), dtype=np.intp)
    ranks[order] = np.arange(len(order))
    return first[order], ranks[slots]


def library_codes(series: nw.Series[Any]) -> tuple[list[Any], Array]:
    """Let a frame's own library code its text. A missing value is a label like the others."""
    native = series.to_native()
    if series.implementation.is_pandas_like():
        codes, labels = native.factorize(use_na_sentinel=False)
        return list(labels), codes
    series = series.cast(nw.String) if series.implementation.is_pyarrow() else series
    labels = series.head(2000).unique(maintain_order=True).to_list()
    if 0 < len(labels) <= _FEW_LABELS and not series.null_count():
        matches = [series == label for label in labels]
        if sum(match.sum() for match in matches) == len(series):
            codes = np.zeros(len(series), dtype=np.int8)
            for code, match in enumerate(matches[1:], 1):
                codes += match.to_numpy().view(np.int8) * np.int8(code)
            return labels, codes
    series = series.cast(nw.String).fill_null("")
    labels = series.unique(maintain_order=True).to_list()
    if not labels:
        return [], np.empty(0, dtype=np.intp)
    coded = series.replace_strict(labels, list(range(len(labels))), return_dtype=nw.Int64)
    return labels, coded.to_numpy()
