"""compare."""

from typing import Any

import numpy as np
from sklearn.base import clone

from skrand.compose.pipeline import last_step
from skrand.data.sources import rereadable
from skrand.estimators.base import EffectEstimator
from skrand.estimators.docstrings import documented
from skrand.inference.effects import estimates_of
from skrand.inference.report import axis_attributes, rows_of, shown_order
from skrand.inference.table import Row, Table, from_rows
from skrand.models.adapters import Model
from skrand.simulation.redraws import named_estimators


@documented
def compare(
    estimators: Any,
    X: Any,
    y: Any,
    z: Any,
    *,
    strata: Any = None,
    clusters: Any = None,
    **columns: Any,
) -> Table:
    """Fit several estimators to one experiment, and tabulate their results.

    Choose the estimator to report before you see this table: picking one by its effect or p-value
    voids its interval.

    Parameters
    ----------
    estimators : dict of name to estimator, or list of estimators
        They are cloned, and stay unfitted.
    {units}
    {columns}

    Returns
    -------
    table : Table
        For each estimator and effect: ``effect``, ``std_error``, ``lower``, ``upper``,
        ``p_value``, ``variance_removed`` and ``sample_size_gain``, the extra units with which no
        adjustment would be as precise.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, ModelAssisted, compare
    >>> from skrand.datasets import load_epilepsy
    >>> estimators = {"plain": DifferenceInMeans(), "linear": ModelAssisted()}
    >>> compare(estimators, *load_epilepsy(return_X_y_z=True))["effect"].round(2)
    array([-2.48, -4.65])
    """
    rows, axes, warned = list[Row](), [], []
    order, outcomes = list[int](), list[str]()
    shared: dict[str, list[str]] = {}
    with rereadable(X) as source:
        given = {"strata": strata, "clusters": clusters} | columns
        named = named_estimators(estimators).items()
        fits = {name: _fitted(name, estimator, source, y, z, **given) for name, estimator in named}
    for name, fit in fits.items():
        result = estimates_of(fit.result_)
        setting = result.setting
        axes.append(axis_attributes(result))
        order += [len(rows) + j for j in shown_order(result)]
        outcomes += [entry.outcome for entry in result.entries]
        removed = np.ravel(getattr(fit, "variance_reduction_", [])).tolist()
        for j, (label, effect) in enumerate(zip(result.labels, rows_of(result))):
            row: Row = {"estimator": name, "term": label, "scale": result.axis.words, **effect}
            if removed:
                row["variance_removed"] = removed[j]
                row["sample_size_gain"] = (
                    removed[j] / (1 - removed[j]) if removed[j] < 1 else np.inf
                )
            rows.append(row)
        for note in (*setting.sentences(), f"Intervals: {100 * setting.level:g}%."):
            shared.setdefault(note, []).append(name)
        warned += [f"{name}. {note}" for note in setting.findings if note.category]

    # What all rows share moves to the title, and a note names its estimators only if it must.
    constant = [key for key in ("scale", "term") if len({row[key] for row in rows}) == 1]
    title = ", ".join(
        ["Comparison of estimators", *(str(rows[0][key]) for key in constant)]
    ).replace(",", ":", 1)
    notes = [
        note if len(names) == len(axes) else f"{', '.join(names)}. {note}"
        for note, names in shared.items()
    ]
    rows = [{key: value for key, value in row.items() if key not in constant} for row in rows]
    interval = " or ".join(dict.fromkeys(axis["interval"] for axis in axes))
    figure = axes[0] | {"interval": interval, "outcomes": outcomes} if "scale" in constant else {}
    return from_rows(rows, title, notes + warned, order=order, **figure)


def _fitted(name: str, estimator: Model, /, *data: object, **given: object) -> EffectEstimator:
    try:
        return last_step(clone(estimator).fit(*data, **given))
    except Exception as error:
        error.add_note(f"This arose in the estimator {name!r}.")
        raise
