"""Code a column of text without a Python loop."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrand.numerics import Array

_FEW_LABELS = 4  # comparing with each is faster than hashing every row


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
