"""Number distinct values in order of first appearance, and hash them."""

import numpy as np

from skrand.numerics import Array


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


def scrambled(keys: Array, seed: int | Array) -> Array:
    """Return 64 well-mixed bits for each 64-bit key: the finaliser of SplitMix64."""
    bits = keys.view(np.uint64) + np.asarray(seed, dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
