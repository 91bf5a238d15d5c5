"""Tests of several entries at once."""

import numpy as np

from skrand.inference.estimates import Estimates
from skrand.inference.intervals import WaldTest, confidence_set
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root


def joint_test(found: Estimates) -> WaldTest:
    _check_joint(found, "joint_test")
    # Each entry counts for as much as its own interval allows.
    return wald_test(found, found.pivot.evidence() * found.error)


def equality_test(found: Estimates) -> WaldTest:
    _check_joint(found, "equality_test")
    terms: dict[str, set[str]] = {}
    for j in np.flatnonzero(found.estimated).tolist():
        terms.setdefault(found.entries[j].subgroup, set()).add(found.entries[j].term)
    if len(set(map(frozenset, terms.values()))) > 1:
        raise ValueError(
            "The subgroups have different terms, since some lack a level or a column's "
            "variation, so their coefficients do not mean the same. Leave out that column."
        )
    firsts, pairs = dict[tuple[str, str], int](), []
    for j in np.flatnonzero(found.estimated & ~found.constant).tolist():
        first = firsts.setdefault((found.entries[j].outcome, found.entries[j].term), j)
        pairs += [(j, first)] * (first != j)
    if not pairs:
        raise ValueError(
            "equality_test needs the effects of at least two subgroups, from subgroup_effects."
        )
    rows = np.zeros((len(pairs), len(found)))
    np.put_along_axis(rows, np.array(pairs), np.array([[1.0, -1.0]]), axis=1)
    found.check_finite(rows, "equality_test")
    return wald_test(found, found.value - found.null, rows)


def _check_joint(found: Estimates, name: str) -> None:
    if not found.are_effects:
        raise ValueError(f"{name} needs effects, not the arms' own values. Call it before arms().")
    if found.hypothesis is not None:
        raise ValueError(f"{name} tests no margin. Call it before tested().")
    if found.is_sequential:
        raise ValueError(f"{name} is not supported with sequential: it holds for one look only.")
    if found.stepped.any():
        raise ValueError(
            f"{name} needs standard errors, which do not describe a quantile among tied or few "
            'outcomes. Use corrected(), after contrast("pairwise", over="subgroup") if '
            "subgroups are to be compared."
        )


def wald_test(found: Estimates, distance: Array, rows: Array | None = None) -> WaldTest:
    """Test that combinations of the entries are zero. Those that repeat count once."""
    if np.isinf(distance).any():
        distance = np.where(np.isinf(distance), found.studentised * found.error, distance)
    rows = np.eye(len(found))[found.estimated & ~found.constant] if rows is None else rows
    if (np.abs(rows) @ ((found.error == 0) & (found.value != found.null))).any():
        raise ValueError(
            "Some effects have no variance, so they cannot be tested together. Leave out the "
            "outcomes that do not vary within the arms."
        )
    noise = 1e-12 * (np.abs(rows) @ np.nan_to_num(found.error)) ** 2
    rows = rows[(rows @ found.covariance.matrix * rows).sum(axis=1) > noise]
    if not len(rows):
        return WaldTest(0.0, 1.0, len(found), np.inf)
    rows = inverse_root(rows @ found.covariance.matrix @ rows.T).T @ rows
    center = rows @ np.nan_to_num(distance)
    return confidence_set(center, found.covariance, rows, found.setting.level).test(0.0)
