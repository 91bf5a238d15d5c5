"""Read the planned share of each arm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skrand.exceptions import listing
from skrand.numerics import Array


def read_shares(shares: Any, arms: Sequence[object]) -> Array:
    """Return the shares in the order of the arms; equal ones if None."""
    if shares is None:
        return np.full(len(arms), 1 / len(arms))
    if isinstance(shares, Mapping):
        if set(shares) != set(arms):
            raise ValueError(
                f"shares has the labels {listing(shares)}, but the arms are {listing(arms)}."
            )
        shares = [shares[arm] for arm in arms]
    values = np.asarray(shares, dtype=float)
    if values.shape != (len(arms),):
        raise ValueError(
            f"shares needs one share for each of the arms {listing(arms)}; got {shares!r}."
        )
    if not (values >= 0).all() or abs(values.sum() - 1) > 1e-6:
        raise ValueError(
            f"shares must be at least 0 and sum to one, but {values.tolist()} sum to "
            f"{values.sum():g}. For a ratio of 2:1, pass [2 / 3, 1 / 3]."
        )
    return values / values.sum()
