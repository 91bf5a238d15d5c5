"""ArmKFold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skrand.data.arms import ANY_CONTROL
from skrand.data.reading import read_experiment
from skrand.design.design import Seed, generator
from skrand.estimators.base import DESIGN_REQUEST
from skrand.numerics import Array


def check_folds(name: str, value: Any) -> None:
    if not (isinstance(value, int | np.integer) and value >= 2):
        raise ValueError(f"{name} must be a number of folds, at least 2; got {value!r}.")


class ArmKFold(BaseCrossValidator):
    """Random folds that each hold every arm, and keep clusters and pairs whole.

    With metadata routing on, it receives ``z``, ``strata`` and ``clusters`` without being told.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    random_state : int, Generator or RandomState, default=None
        Seeds the split.

    Examples
    --------
    >>> import numpy as np
    >>> from skrand import ArmKFold
    >>> z = np.repeat([0, 1], [8, 4])
    >>> [z[test].tolist() for _, test in ArmKFold(2, random_state=0).split(None, z=z)]
    [[0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, 1]]
    """

    __metadata_request__split = DESIGN_REQUEST

    def __init__(self, n_splits: int = 5, *, random_state: Seed = None) -> None:
        check_folds("n_splits", n_splits)
        self.n_splits = n_splits
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None, **design: Any) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        *,
        z: Any = None,
        strata: Any = None,
        clusters: Any = None,
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the row numbers of each training and test set.

        Parameters
        ----------
        X, y : array-like or None
            X is checked for its length; y is not used.
        groups : array-like of shape (n_units,), default=None
            Stands for z where metadata routing is off.
        z, strata, clusters : array-like of shape (n_units,), default=None
            As in an estimator's ``fit``.

        Yields
        ------
        train, test : ndarray
        """
        if z is not None and groups is not None:
            raise ValueError("groups= stands for z here. Pass clusters= to keep groups whole.")
        z = groups if z is None else z
        blank = np.zeros(0 if z is None else len(X if isinstance(z, str) else z))
        given = {"y": blank, "z": z, "strata": strata, "clusters": clusters}
        design = read_experiment(X, given, ANY_CONTROL).design
        folds = design.folds(self.n_splits, generator(self.random_state))
        for fold in range(self.n_splits):
            yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
