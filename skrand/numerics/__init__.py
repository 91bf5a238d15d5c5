"""Solvers, derivatives and sums over blocks of rows. Nothing here knows about experiments."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Factor: TypeAlias = Array | float  # one value for each unit, or one for all
Matrix: TypeAlias = Any  # covariates as a user holds them: an array, a sparse matrix or a frame
