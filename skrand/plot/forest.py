"""The forest plot."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from skrand.inference.effects import Effects, estimates_of
from skrand.inference.report import axis_attributes, table_of
from skrand.inference.table import Table, with_limits
from skrand.numerics import Array
from skrand.plot import style
from skrand.plot.labels import shortened
from skrand.plot.style import GUIDE, Axes

_ALIKE = 2  # outcomes whose errors and sizes are within this factor may share an axis
_AXIS_ROWS = 2  # the room of an axis between two outcomes


class _Forest(NamedTuple):
    """The entries, from the top down."""

    outcomes: list[str]
    names: list[str]
    values: Array  # (4, entries): effect, lower, upper and standard error
    scale: dict[str, Any]  # from ``axis_attributes``


def row_names(table: Table) -> list[str]:
    if "term" in table.columns and len(set(table["term"])) > 1:
        return [f"{a}: {b}" for a, b in zip(table["estimator"], table["term"])]
    return list(table["estimator"])


def effects(comparison: Any, *, ax: Axes = None, sharex: bool | None = None) -> Axes:
    """Draw a forest plot: each effect with its interval, and its numbers. Ratios get a log axis.

    Several outcomes are grouped under their names. A margin from ``tested`` is a dashed line, and
    an arrow ends an interval that has no limit.

    Parameters
    ----------
    comparison : Effects, fitted estimator or Table
        A table is from ``compare``, with all estimators on one scale.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.
    sharex : bool, default=None
        Whether several outcomes share one axis. By default they do on a scale without units, such
        as a ratio, or if their effects and errors are of like size.

    Returns
    -------
    ax : matplotlib Axes
        If the outcomes have their own axes, its x axis is the last outcome's.

    Examples
    --------
    >>> from skrand import DifferenceInMeans, ModelAssisted, compare, plot
    >>> from skrand.datasets import load_nsw
    >>> table = compare([DifferenceInMeans(), ModelAssisted()], *load_nsw(return_X_y_z=True))
    >>> plot.effects(table).get_xlabel()
    'Difference'
    """
    forest = _read(getattr(comparison, "result_", comparison))
    outcomes, scale = np.array(forest.outcomes, dtype=object), forest.scale
    groups = [np.flatnonzero(outcomes == name) for name in dict.fromkeys(forest.outcomes)]
    if sharex is None:
        sharex = not scale["in_units"] or _alike([forest.values[:, own] for own in groups])
    labels, heads, rows = _layout(forest, 0 if sharex else _AXIS_ROWS)
    count, longest = rows[-1] + 2, max(map(len, shortened(labels.values())))
    ax = style.axes(ax, 0.8 + count * (0.34 if count < 12 else 0.23), 6.2 + 0.08 * longest)
    style.label_rows(ax, list(labels), list(labels.values()))
    ax.set_ylim(rows[-1] + 0.6, -1.4)
    for row, label in zip(labels, ax.get_yticklabels()):
        if row in heads:
            label.set_fontweight("bold")
    ax.set_xlabel(style.capitalised(scale["scale"]))
    share = _write_numbers(ax, forest, rows)
    for own in [np.arange(len(rows))] if sharex else groups:
        panel = ax if own[-1] == len(rows) - 1 else _axis_under(ax, rows[own[-1]] + 0.6)
        _draw(panel, forest.values[:3, own], rows[own], scale, share)
    ax.xaxis.label.set_x(share / 2)
    return ax


def _read(result: object) -> _Forest:
    if isinstance(result, Effects):
        found = estimates_of(result)
        table, scale = table_of(found), axis_attributes(found)
        terms = len({entry.term for entry in found.entries}) > 1
        outcomes = [x.outcome for x in found.entries]
        names = [
            ": ".join(filter(None, [x.subgroup, x.term * terms])) or x.outcome or x.term
            for x in found.entries
        ]
    elif isinstance(result, Table) and "scale" in result.attrs:
        table, scale, names = result, result.attrs, row_names(result)
        outcomes = table.attrs["outcomes"]
        if len(set(outcomes)) > 1:  # the heading names the outcome
            names = [x.replace(f": {outcome}: ", ": ", 1) for x, outcome in zip(names, outcomes)]
    else:
        raise ValueError(
            "effects draws a fitted estimator, an Effects, or a table from compare whose "
            "estimators share one scale."
        )
    place = {name: j for j, name in enumerate(dict.fromkeys(outcomes))}
    order = sorted(table.order, key=lambda j: place[outcomes[j]])
    values = np.array([table[x] for x in ("effect", "lower", "upper", "std_error")], dtype=float)
    return _Forest([outcomes[j] for j in order], [names[j] for j in order], values[:, order], scale)


def _alike(parts: Sequence[Array]) -> bool:
    """Guess whether outcomes are in the same units, which the data do not say."""
    known = [np.abs(np.where(np.isfinite(part), part, 0)) for part in parts]
    errors, sizes = np.array([(part[3].max(), part[:3].max()) for part in known]).T
    return bool(errors.max() <= _ALIKE * errors.min() and sizes.max() <= 2 * _ALIKE * sizes.min())


def _layout(forest: _Forest, gap: int) -> tuple[dict[int, str], list[int], Array]:
    """Return the text of each line, the lines that head an outcome, and each entry's line."""
    labels, heads, rows, line = dict[int, str](), [], list[int](), 0
    for outcome, run in groupby(zip(forest.outcomes, forest.names), key=lambda pair: pair[0]):
        names = [name for _, name in run]
        if outcome and names != [outcome]:
            labels[line] = outcome
            heads.append(line)
            line += 1
        rows += range(line, line + len(names))
        labels |= dict(enumerate(names, line))
        line += len(names) + gap
    return labels, heads, np.array(rows)


def _write_numbers(ax: Axes, forest: _Forest, rows: Array) -> float:
    """Write a column at the right, inside the axes. Return the share of the width that is left."""
    place = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center", "size": 9}
    head = forest.scale["interval"]
    texts = [ax.text(1, -0.9, f"Estimate ({head})", weight="bold", in_layout=False, **place)]
    for row, values in zip(rows, forest.values.T.tolist()):
        words = "no estimate" if np.isnan(values[0]) else with_limits(*values)
        texts.append(ax.text(1, row, words, in_layout=False, **place))
    figure = ax.figure.figure  # a subfigure's parent
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    needed = max(text.get_window_extent().width for text in texts[1:]) / ax.bbox.width
    for text in texts if needed > 0.5 else ():
        text.set_size(9 * 0.5 / needed)
    return 0.96 - min(needed, 0.5)


def _axis_under(ax: Axes, row: float) -> Axes:
    """Return axes in the place of ``ax`` with the same rows, and an x axis of their own."""
    twin = ax.twiny()
    twin.spines[["top", "left", "right"]].set_visible(False)
    twin.spines["bottom"].set_position(("data", row))
    twin.xaxis.tick_bottom()
    twin.xaxis.set_label_position("bottom")
    return twin


def _draw(ax: Axes, values: Array, rows: Array, scale: dict[str, Any], share: float) -> None:
    """Draw some entries over one axis, which takes a share of the width."""
    effect, limits, blue, log = values[0], values[1:], style.colour(0), scale["log"]
    span = [rows[0] - 0.5, rows[-1] + 0.6]
    if log:
        ax.set_xscale("log")
    if not np.isnan(scale["null"]):
        ax.plot([scale["null"]] * 2, span, scaley=False, **GUIDE)
    ax.plot(effect, rows, "o", color=blue, markersize=5, zorder=3, scaley=False)
    for margin in scale["margins"]:
        ax.plot([margin] * 2, span, "--", color=style.colour(1), linewidth=1, scaley=False)
    if scale["margins"]:
        words = "margin " + " and ".join(f"{x:g}" for x in scale["margins"])
        ax.annotate(
            words,
            (0, span[0]),
            (3, 1),
            ax.get_yaxis_transform(),
            "offset points",
            color=style.colour(1),
            size=9,
        )

    shown = np.append(values, [scale["null"], *scale["margins"]])
    shown = shown[np.isfinite(shown) & ((shown > 0) | (not log))]
    forward, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    low, high = forward([shown.min(), shown.max()]) if len(shown) else (0, 0)
    pad = 0.06 * (high - low) or 0.5
    low, high = low - pad, high + pad
    edges = back([low, high])
    open_ended = np.isinf(limits) | ((limits <= 0) & log)
    ax.hlines(rows, *np.where(open_ended, edges[:, None], limits), color=blue, linewidth=2)
    for edge, marker, some in zip(edges, "<>", open_ended):
        if some.any():  # a layout takes an empty line to lie in the figure's corner
            ax.plot(np.full(some.sum(), edge), rows[some], marker, color=blue, clip_on=False)

    ax.set_xlim(*edges)
    if log:
        style.log_ticks(ax.xaxis, *edges)
    else:
        ax.locator_params(
            axis="x", nbins=int(np.clip(share * ax.bbox.width / ax.figure.dpi * 1.6, 2, 6))
        )
        ax.xaxis.set_major_formatter(style.number)
    ax.set_xticks([x for x in ax.get_xticks() if edges[0] <= x <= edges[1]])
    ax.set_xlim(back([low, low + (high - low) / share]))
    ax.spines["bottom"].set_bounds(*edges)
    ax.spines[["left", "top", "right"]].set_visible(False)
