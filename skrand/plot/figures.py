"""The four figures."""

from typing import Any

import numpy as np

from skrand.compose.pipeline import last_step
from skrand.data.experiment import Experiment
from skrand.inference.table import Table, require
from skrand.numerics import Array
from skrand.plot.grid import along_column

_INSTALL = 'pip install matplotlib, or pip install ".[plot]" in a clone of skrand'
_GUIDE = {"color": "0.45", "linewidth": 1, "zorder": 1}


def _axes(ax: Any, height: float = 4.2) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", _INSTALL)
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def _legend(ax: Any, handles: list[Any], labels: list[Any]) -> None:
    # Set afterwards, since matplotlib hides a label that starts with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False)
    for text, label in zip(legend.get_texts(), labels):
        text.set_text(_text(label))


def _row_names(table: Table) -> list[str]:
    several = "term" in table.columns and len(set(table["term"])) > 1
    return (
        [f"{a}: {b}" for a, b in zip(table["estimator"], table["term"])]
        if several
        else list(table["estimator"])
    )


def effects(comparison: Table, *, ax: Any = None) -> Any:
    """Draw a forest plot: each effect with its interval. Ratios get a log axis.

    Parameters
    ----------
    comparison : Table
        From ``compare``, with all estimators on one scale.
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
    if not isinstance(comparison, Table) or "scale" not in comparison.attrs:
        raise ValueError("effects draws a table from compare whose estimators share one scale.")
    ax, rows = _axes(ax, 1.1 + 0.4 * len(comparison)), np.arange(len(comparison))
    ax.axvline(comparison.attrs["null"], **_GUIDE)
    ax.hlines(rows, comparison["lower"], comparison["upper"], color="C0", linewidth=2)
    ax.plot(comparison["effect"], rows, "o", color="C0")
    ax.set_yticks(rows, [_text(name) for name in _row_names(comparison)])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(_text(comparison.attrs["scale"].capitalize()))
    if comparison.attrs["log"]:
        ticker = require("matplotlib.ticker", _INSTALL)
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=steps) if high > 4 * low else ticker.MaxNLocator(6)
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax


def fit(estimator: Any, X: Any, y: Any, z: Any, *, ax: Any = None) -> Any:
    """Draw each unit's outcome against its prediction, by arm.

    Ticks below the points are each arm's predictions for the other arms' units, which enter the
    estimate unchecked. Shading marks predictions outside the observed outcomes.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of an average effect.
    X, y, z : array-like
        As in ``fit``.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import GLM, ModelAssisted, plot
    >>> from skrand.datasets import load_epilepsy
    >>> X, y, z = load_epilepsy(return_X_y_z=True)
    >>> plot.fit(ModelAssisted(GLM("poisson")).fit(X, y, z), X, y, z).get_ylabel()
    'Observed outcome'
    """
    if not hasattr(estimator, "predict_outcomes"):
        raise TypeError("fit draws an estimator of an average effect, such as ModelAssisted.")
    predictions, arms = estimator.predict_outcomes(X), last_step(estimator).arms_.tolist()
    experiment = Experiment.from_input(X, y, z, arms=arms)
    ax, y, handles = _axes(ax), experiment.y, []
    style = (
        {"markersize": 5, "alpha": 0.7}
        if len(y) < 2000
        else {"markersize": 2, "alpha": 0.3, "rasterized": True}
    )
    for arm in range(len(arms)):
        own, color = experiment.design.arm == arm, f"C{arm}"
        handles += ax.plot(
            predictions[own, arm], y[own], "o", color=color, markeredgewidth=0, **style
        )
        unseen, height = predictions[~own, arm], 0.02 + 0.03 * arm
        ax.plot(
            unseen,
            np.full(len(unseen), height),
            "|",
            color=color,
            transform=ax.get_xaxis_transform(),
            **style,
        )
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    ax.plot([y.min(), y.max()], [y.min(), y.max()], **_GUIDE)
    outside = [(left, y.min())] * int(predictions.min() < y.min()) + [(y.max(), right)] * int(
        predictions.max() > y.max()
    )
    shades = [ax.axvspan(*span, color="0.9", zorder=0) for span in outside][:1]
    ax.set(xlim=(left, right), ylim=(bottom - 0.03 * len(arms) * (top - bottom), top))
    ax.set(xlabel="Predicted outcome (ticks: units of other arms)", ylabel="Observed outcome")
    _legend(ax, handles + shades, [f"arm {arm}" for arm in arms] + ["extrapolation"] * len(shades))
    return ax


def individual_effects(estimator: Any, X: Any, covariate: int | str = 0, *, ax: Any = None) -> Any:
    """Draw the predicted effect along one covariate, with its pointwise band.

    The other columns are held at their median or, for labels, their most common value.

    Parameters
    ----------
    estimator : estimator
        A fitted two-arm estimator with ``predict_interval``, such as ``IndividualEffects``.
    X : array-like or data frame of shape (n_units, n_features)
        Covariates, as in ``fit``.
    covariate : int or str, default=0
        The position or name of a numeric column.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import IndividualEffects, plot
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True)
    >>> plot.individual_effects(IndividualEffects().fit(X, y, z), X, 1).get_xlabel()
    'x1'
    """
    if not hasattr(estimator, "predict_interval") or len(estimator.arms_) > 2:
        raise TypeError("individual_effects draws a two-arm estimator with predict_interval.")
    name, observed, grid, rows = along_column(X, covariate)
    limits, ax = estimator.predict_interval(rows), _axes(ax)
    ax.axhline(0, **_GUIDE)
    ax.fill_between(grid, *limits.T, color="C0", alpha=0.2, linewidth=0)
    ax.plot(grid, estimator.predict(rows), color="C0")
    ax.plot(
        observed, np.full(len(observed), 0.02), "|", color="0.3", transform=ax.get_xaxis_transform()
    )
    level = last_step(estimator).confidence_level
    ax.set(xlabel=_text(name), ylabel=f"Predicted effect, with {100 * level:g}% band")
    return ax


def draws(result: Any, *, ax: Any = None) -> Any:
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
        series = {"no effect": result.null_distribution}
        mark, meaning = result.statistic, f"observed (p = {result.p_value:.3g})"
        label = "Test statistic"
    elif hasattr(result, "draws"):
        names, errors = (
            np.array(_row_names(result.draws)),
            result.draws["effect"] - result.draws["truth"],
        )
        series = {name: errors[names == name] for name in dict.fromkeys(names.tolist())}
        mark, meaning, label = 0.0, "true effect", "Estimate minus true effect"
    else:
        raise TypeError("draws takes the result of simulate or of randomization_test.")
    ax, handles = _axes(ax), []
    pooled: Array = np.concatenate(list(series.values()))
    n_bins = int(np.clip(np.sqrt(len(pooled) / len(series)) * 1.5, 10, 60))
    edges = np.histogram_bin_edges(pooled[np.isfinite(pooled)], bins=n_bins)
    for j, values in enumerate(series.values()):
        counts = np.histogram(values[np.isfinite(values)], edges)[0]
        ax.stairs(counts, edges, color=f"C{j}", fill=True, alpha=0.15)
        handles.append(ax.stairs(counts, edges, color=f"C{j}", linewidth=1.5))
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
    _legend(ax, handles, [*series, meaning])
    return ax
