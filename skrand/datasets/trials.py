"""Loaders for the real trials that ship with skrand."""

from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch


def _load(
    name: str,
    outcome: str,
    covariates: list[str],
    strata: str | None,
    as_tuple: bool,
    as_frame: bool,
) -> Any:
    folder = files("skrand.datasets") / "data"
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        table: Any = np.genfromtxt(file, delimiter=",", names=True, dtype=None, encoding="utf-8")
    if as_frame:
        try:
            import pandas
        except ImportError as error:
            raise ImportError("as_frame=True needs pandas: pip install pandas") from error
        table = pandas.DataFrame(table)
        X = table[covariates]
    else:
        X = np.column_stack([table[column] for column in covariates]).astype(float)
    y, z = table[outcome].copy(), table["treat"].copy()
    if as_tuple:
        return X, y, z
    return Bunch(
        data=X,
        target=y,
        treatment=z,
        strata=None if strata is None else table[strata].copy(),
        feature_names=covariates,
        frame=table if as_frame else None,
        DESCR=(folder / f"{name}.txt").read_text(encoding="utf-8"),
    )


def load_epilepsy(*, return_X_y_z: bool = False, as_frame: bool = False) -> Any:
    """Load the progabide trial: seizure counts of 59 patients (Thall and Vail 1990).

    The covariates are the logs of the baseline count and of age.

    Parameters
    ----------
    return_X_y_z : bool, default=False
        Whether to return the tuple (X, y, z) in place of a Bunch.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    trial : Bunch or tuple
        ``data``, ``target``, ``treatment``, ``strata`` (None if there are none),
        ``feature_names``, ``frame`` (every column, if ``as_frame``) and ``DESCR``, which holds the
        credits.

    Examples
    --------
    >>> from skrand.datasets import load_epilepsy
    >>> load_epilepsy().feature_names
    ['log_base', 'log_age']
    """
    return _load("epilepsy", "seizures", ["log_base", "log_age"], None, return_X_y_z, as_frame)


def load_nsw(*, return_X_y_z: bool = False, as_frame: bool = False) -> Any:
    """Load the National Supported Work experiment: earnings of 445 men (LaLonde 1986).

    Parameters
    ----------
    return_X_y_z : bool, default=False
        Whether to return the tuple (X, y, z) in place of a Bunch.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    trial : Bunch or tuple
        As in ``load_epilepsy``.

    Examples
    --------
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True)
    >>> X.shape, int(z.sum())
    ((445, 8), 185)
    """
    covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
    return _load("nsw", "re78", covariates, None, return_X_y_z, as_frame)


def load_indomethacin(*, return_X_y_z: bool = False, as_frame: bool = False) -> Any:
    """Load the indomethacin trial: pancreatitis in 602 patients (Elmunzer et al. 2012).

    Patients were randomized within four sites, which the Bunch gives as ``strata``.

    Parameters
    ----------
    return_X_y_z : bool, default=False
        Whether to return the tuple (X, y, z) in place of a Bunch.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    trial : Bunch or tuple
        As in ``load_epilepsy``.

    Examples
    --------
    >>> from skrand.datasets import load_indomethacin
    >>> trial = load_indomethacin()
    >>> int(trial.target.sum()), len(set(trial.strata))
    (79, 4)
    """
    covariates = ["age", "risk", "male", "sod", "pep", "recpanc"]
    return _load("indo_rct", "pancreatitis", covariates, "site", return_X_y_z, as_frame)
