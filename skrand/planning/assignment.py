"""assign."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from skrand.data.arms import MAX_ARMS, label_array
from skrand.data.covariates import as_table
from skrand.data.labelled import by_label
from skrand.data.naming import by_name
from skrand.data.reading import read_draws
from skrand.data.sources import collected
from skrand.design.assignments import shuffled
from skrand.design.design import Seed, generator
from skrand.estimators.docstrings import documented
from skrand.exceptions import ValidityWarning, listing, warn
from skrand.numerics import Array
from skrand.planning.rounding import rounded
from skrand.planning.shares import read_shares


@documented
def assign(
    units: Any,
    *,
    arms: Any = 2,
    shares: Any = None,
    strata: Any = None,
    clusters: Any = None,
    random_state: Seed = None,
) -> Array:
    """Assign units to arms at random.

    Each arm's count, overall and in every stratum, is as near its share as whole numbers allow,
    and each unit's chance is exactly that share. With clusters, clusters are counted.

    Parameters
    ----------
    units : int or table
        How many units there are, or a table with a row for each.
    arms : int or list of labels, default=2
        The control comes first. A count gives the labels 0, 1 and so on.
    shares : list, dict or Series, default=None
        Each arm's share, in the order of ``arms`` or by label; equal if None.
    {design}
    random_state : int, Generator or RandomState, default=None
        A seed gives the same assignment of the same rows in every release.

    Returns
    -------
    z : ndarray of shape (n_units,)
        Each unit's label. Pass the same ``strata`` and ``clusters`` to ``fit``.

    Examples
    --------
    >>> from skrand import assign
    >>> z = assign(8, arms=["control", "new"], shares=[0.75, 0.25], random_state=0)
    >>> int((z == "new").sum())
    2
    """
    units = collected(units, "assign")
    units = as_table(units) if hasattr(type(units), "schema") else units
    labels = _read_arms(arms, by_label(shares))
    planned = read_shares(by_label(shares, labels), labels)
    counted = isinstance(units, numbers.Number)
    n_units = units if counted else units.shape[0] if hasattr(units, "shape") else len(units)
    if isinstance(n_units, bool) or not isinstance(n_units, int | np.integer) or n_units < 1:
        raise ValueError(f"units must be a positive count, or a table with rows; got {n_units!r}.")
    given = by_name(units, {"strata": strata, "clusters": clusters})[1]
    stratum, cluster = read_draws(units, int(n_units), given)
    sizes = np.bincount(stratum)
    if small := np.count_nonzero(sizes * planned[planned > 0].min() < 1 - 1e-9):
        warn(
            f"{small:,} of {len(sizes):,} strata are too small to be sure of holding every arm, "
            "and fit refuses a stratum that lacks one. Use larger strata, or more equal shares.",
            ValidityWarning,
        )
    arm = draw_arms(stratum, planned, generator(random_state))
    return label_array(labels)[arm if cluster is None else arm[cluster]]


def draw_arms(stratum: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Return an arm for each draw. Only ``rng.random`` is used, whose stream NumPy keeps."""
    counts = rounded(np.bincount(stratum)[:, None] * shares, rng)
    arm = np.empty(len(stratum), dtype=np.intp)
    arm[np.argsort(stratum, kind="stable")] = np.tile(np.arange(len(shares)), len(counts)).repeat(
        counts.ravel()
    )
    return shuffled(arm, stratum, rng, 1)[0]


def _read_arms(arms: Any, shares: Any) -> list[object]:
    if isinstance(arms, int | np.integer):
        named = isinstance(shares, Mapping) and set(shares) != set(range(arms))
        labels = list(shares) if named and arms in (2, len(shares)) else list(range(arms))
    else:
        labels = [] if isinstance(arms, str) or not np.iterable(arms) else list(arms)
    if not 2 <= len(set(labels)) == len(labels) <= MAX_ARMS:
        raise ValueError(
            f"arms must be a count from 2 to {MAX_ARMS}, or as many distinct labels; got "
            f"{listing(labels) or repr(arms)}."
        )
    return labels
