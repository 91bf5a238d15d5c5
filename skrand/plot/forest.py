"""The forest plot."""

from typing import Any

import numpy as np

from skrand.inference.effects import Effects, estimates_of
from skrand.inference.estimates import Estimates
from skrand.inference.table import Table
from skrand.numerics import Array
from skrand.plot import style
from skrand.plot.style import GUIDE, Axes


def row_names(table: Table) -> list[str]:
    if "term" in table.columns and len(set(table["term"])) > 1:
        return [f"{a}: {b}" for a, b in zip(table["estimator"], table["term"])]
    return list(table["estimator"])


def effects(comparison: Any, *, ax: Axes = None) -> Axes:
    """Draw a forest plot: each effect with its interval. Ratios get a log axis.

    Several outcomes are grouped under their names. They share the axis, so a ratio or a lift
    suits outcomes in different units.

    Parameters
    ----------
    comparison : Effects, fitted estimator or Table
        A table is from ``compare``, with all estimators on one scale.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import DifferenceInMeans, ModelAssisted, compare, plot
    >>> from skrand.datasets import load_nsw
    >>> table = compare([DifferenceInMeans(), ModelAssisted()], *load_nsw(return_X_y_z=True))
    >>> plot.effects(table).get_xlabel()
    'Difference'
    """
    result = getattr(comparison, "result_", comparison)
    if isinstance(result, Effects):
        result = estimates_of(result)
        table, scale = result.table(), result.axis_attributes()
        labels, heads, rows = _layout(result)
    elif isinstance(result, Table) and "scale" in result.attrs:
        table, scale = result, result.attrs
        labels = row_names(result)
        heads = []
        rows = np.arange(len(result))
    else:
        raise ValueError(
            "effects draws a fitted estimator, an Effects, or a table from compare whose "
            "estimators share one scale."
        )
    ax = style.axes(ax, 1.1 + len(labels) * (0.4 if len(labels) < 12 else 0.22))
    ax.axvline(scale["null"], **GUIDE)
    limits = np.array([table["lower"], table["upper"]], dtype=float)
    if scale["log"]:
        ax.set_xscale("log")
    open_ended = np.isinf(limits) | ((limits <= 0) & bool(scale["log"]))
    ax.plot(table["effect"], rows, "o", color=style.colour(0), markersize=5, zorder=3)
    ax.update_datalim([(x, 0) for x in limits[~open_ended & ~np.isnan(limits)]])
    ax.autoscale_view()
    edges = ax.get_xlim()
    ax.hlines(
        rows, *np.where(open_ended, np.c_[list(edges)], limits), color=style.colour(0), linewidth=2
    )
    for edge, marker, some in zip(edges, "<>", open_ended):
        ax.plot(np.full(some.sum(), edge), rows[some], marker, color=style.colour(0), clip_on=False)
    for row in rows[np.isnan(limits[0])]:
        ax.text(
            0.02, row, "no estimate", color="0.45", va="center", transform=ax.get_yaxis_transform()
        )
    style.label_rows(ax, range(len(labels)), labels)
    for head in heads:
        ax.get_yticklabels()[head].set_fontweight("bold")
    ax.set(xlim=edges, xlabel=style.capitalised(str(scale["scale"])))
    if scale["log"]:
        style.log_ticks(ax.xaxis, *edges)
    return ax


def _layout(result: Estimates) -> tuple[list[str], list[int], Array]:
    """Return the text of each line, the lines that head an outcome, and each entry's line."""
    labels, heads, rows = list[str](), [], []
    terms = len({entry.term for entry in result.entries}) > 1
    for entry, before in zip(result.entries, (None, *result.entries)):
        name = ": ".join(filter(None, [entry.subgroup, entry.term * terms]))
        if name and entry.outcome and (before is None or before.outcome != entry.outcome):
            heads.append(len(labels))
            labels.append(entry.outcome)
        rows.append(len(labels))
        labels.append(name or entry.outcome or entry.term)
    return labels, heads, np.array(rows)
