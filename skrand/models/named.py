"""Let a user's function of (theta, X) take columns by name, and tell if it reads a moved one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrand.data.covariates import Encoder
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.numerics import Array


class NamedArray(np.ndarray):
    """An array on which ``X["age"]`` and ``X[["age", "spend"]]`` give columns."""

    names: Sequence[str] = ()
    source: Array  # what the names read

    @classmethod
    def of(cls, X: Array, names: Sequence[str], source: Array) -> NamedArray:
        array = np.asarray(X).view(cls)
        array.names, array.source = names, np.asarray(source)
        return array

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if not self.names:
                raise ValueError(f"Take column {key!r} from X itself; a copy has no names.")
            if list(self.names).count(key) != 1:
                known = listing(self.names, 20)
                raise ValueError(f"X has no single column {key!r}; the function gets {known}.")
            return self.source[:, list(self.names).index(key)]
        if isinstance(key, list) and key and isinstance(key[0], str):
            return np.column_stack([self[name] for name in key])
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]  # what is computed from X has other columns


@dataclass(frozen=True)
class ByName:
    """A user's function, whose X knows its columns' names."""

    function: Callable[..., Any]
    names: Sequence[str]

    def __call__(self, theta: Array, X: Array) -> Array:
        return self.function(theta, NamedArray.of(X, self.names, X))


def layout_findings(
    functions: Sequence[Callable[..., Any]], theta: Array, encoder: Encoder, X: Array
) -> list[Finding]:
    """Warn if a function reads a position that no longer holds the user's column."""
    moved = encoder.moved()
    if not (moved and any(_reads(f, theta, encoder.names, X, moved) for f in functions)):
        return []
    layout = ", ".join(f"{j}: {name}" for j, name in enumerate(encoder.names[:30]))
    message = (
        "Your function reads X by position, but text, missing values or empty columns have moved "
        f"the columns. It gets {layout}{', ...' * (len(encoder.names) > 30)}. Take columns by "
        f"name, as in X[{encoder.names[-1]!r}]."
    )
    return [Finding(message, ValidityWarning)]


def _reads(
    function: Callable[..., Any], theta: Array, names: list[str], X: Array, positions: list[int]
) -> bool:
    """Spoil the positions, but not what the names read, and see whether the result changes."""
    theta = theta + np.linspace(0.01, 0.02, len(theta))  # a zero could hide a column
    results, spoilt = [], np.array(X)
    for value in (X[:, positions], np.nan, np.inf, -np.inf):  # a comparison swallows NaN
        spoilt[:, positions] = value
        try:
            with np.errstate(all="ignore"):
                results.append(np.array(function(theta, NamedArray.of(spoilt, names, X)), float))
        except Exception:  # a user's function may raise anything
            return True
    return not all(np.array_equal(results[0], other, equal_nan=True) for other in results)
