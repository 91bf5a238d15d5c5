"""The figure of re-drawn assignments."""

from typing import Any

import numpy as np

from skrand.numerics import Array
from skrand.plot import style
from skrand.plot.forest import row_names
from skrand.plot.style import Axes


def draws(result: Any, *, ax: Axes = None) -> Axes:
    """Draw the estimates of a simulation, or the null distribution of a randomization test.

    Parameters
    ----------
    result : object
        From ``simulate`` or ``randomization_test``.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import ModelAssisted, plot, randomization_test
    >>> from skrand.datasets import load_nsw
    >>> test = randomization_test(ModelAssisted(), *load_nsw(return_X_y_z=True), random_state=0)
    >>> plot.draws(test).get_ylabel()
    'Assignments'
    """
    if hasattr(result, "null_distribution"):
        if np.ndim(result.statistic):
            raise ValueError("draws shows the test of one outcome. Test one at a time.")
        series = {
            f"effect of {result.null:g}" if result.null else "no effect": result.null_distribution
        }
        mark, meaning = result.statistic, f"observed (p = {result.p_value:.3g})"
        label = "Test statistic"
    elif hasattr(result, "draws"):
        names = np.array(row_names(result.draws))
        errors = result.draws["effect"] - result.draws["truth"]
        series = {name: errors[names == name] for name in dict.fromkeys(names.tolist())}
        mark, meaning, label = 0.0, "true effect", "Estimate minus true effect"
    else:
        raise TypeError("draws takes the result of simulate or of randomization_test.")
    ax, handles = style.axes(ax), []
    pooled: Array = np.concatenate(list(series.values()))
    n_bins = int(np.clip(np.sqrt(len(pooled) / len(series)) * 1.5, 10, 60))
    edges = np.histogram_bin_edges(pooled[np.isfinite(pooled)], bins=n_bins)
    for j, values in enumerate(series.values()):
        counts = np.histogram(values[np.isfinite(values)], edges)[0]
        ax.stairs(counts, edges, color=style.colour(j), fill=True, alpha=0.15)
        handles.append(ax.stairs(counts, edges, color=style.colour(j), linewidth=1.5))
    handles.append(
        ax.axvline(
            mark if np.isfinite(mark) else edges[-1 if mark > 0 else 0],
            color="black",
            linestyle="--",
            linewidth=1,
        )
    )
    hidden = (~np.isfinite(pooled)).sum()
    ax.set(
        xlabel=label + (f" ({hidden:,} failed or infinite, not shown)" if hidden else ""),
        ylabel="Assignments",
    )
    ax.xaxis.set_major_formatter(style.number)
    ax.locator_params(axis="y", integer=True)
    style.legend(ax, handles, [*series, meaning])
    return ax
