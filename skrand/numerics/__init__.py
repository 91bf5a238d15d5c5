"""Solvers, derivatives and sums over blocks of rows. Nothing here knows about experiments."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
