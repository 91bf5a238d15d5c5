"""Figures of fitted models."""

from typing import Any

import numpy as np

from skrand.compose.pipeline import last_step
from skrand.data.reading import read_experiment
from skrand.models.reuse import in_sample
from skrand.plot import style
from skrand.plot.grid import along_column
from skrand.plot.style import GUIDE, Axes


def fit(estimator: Any, X: Any, y: Any, z: Any, *, ax: Axes = None) -> Axes:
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
    with in_sample():
        predictions = estimator.predict_outcomes(X)
    arms = last_step(estimator).arms_.tolist()
    if predictions.ndim > 2:
        raise ValueError("fit draws one outcome. Fit the estimator to one at a time.")
    experiment = read_experiment(X, {"y": y, "z": z}, arms=arms)
    ax, y, handles = style.axes(ax), experiment.y, []
    marks = (
        {"markersize": 5, "alpha": 0.7}
        if len(y) < 2000
        else {"markersize": 2, "alpha": 0.3, "rasterized": True}
    )
    shown = experiment.shown_arms()
    for place, arm in enumerate(shown):
        own, color = experiment.design.arm == arm, style.colour(place)
        handles += ax.plot(
            predictions[own, arm], y[own], "o", color=color, markeredgewidth=0, **marks
        )
        unseen, height = predictions[~own, arm], 0.02 + 0.03 * place
        ax.plot(
            unseen,
            np.full(len(unseen), height),
            "|",
            color=color,
            transform=ax.get_xaxis_transform(),
            **marks,
        )
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    handles += ax.plot([y.min(), y.max()], [y.min(), y.max()], **GUIDE)
    outside = [(left, y.min())] * int(predictions.min() < y.min()) + [(y.max(), right)] * int(
        predictions.max() > y.max()
    )
    shades = [ax.axvspan(*span, color="0.9", zorder=0) for span in outside][:1]
    ax.set(xlim=(left, right), ylim=(bottom - 0.03 * len(arms) * (top - bottom), top))
    ax.set(xlabel="Predicted outcome (ticks: units of other arms)", ylabel="Observed outcome")
    ax.xaxis.set_major_formatter(style.number)
    ax.yaxis.set_major_formatter(style.number)
    names = [*(f"arm {arms[k]}" for k in shown), "observed = predicted"]
    style.legend(ax, handles + shades, names + ["extrapolation"] * len(shades))
    return ax


def individual_effects(
    estimator: Any, X: Any, covariate: int | str = 0, *, ax: Axes = None
) -> Axes:
    """Draw the predicted effect along one covariate, with its pointwise band.

    The other columns are held at their median or, for labels, their most common value.

    Parameters
    ----------
    estimator : estimator
        A fitted two-arm estimator with ``predict_interval``, such as ``IndividualEffects``.
    X : array-like or data frame of shape (n_units, n_features)
        Covariates, as in ``fit``.
    covariate : int or str, default=0
        The position or name of a column. One of labels gets a point and an interval for each.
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
    if len(getattr(estimator, "outcome_names_", "y")) > 1:
        raise ValueError("individual_effects draws one outcome. Fit one at a time.")
    name, observed, grid, rows = along_column(X, covariate)
    limits = estimator.predict_interval(rows)
    effects = estimator.predict(rows)
    blue = style.colour(0)
    level = f"{100 * last_step(estimator).confidence_level:g}%"
    if observed is None:
        ax = style.axes(ax, 1.1 + 0.35 * len(grid))
        lines = range(len(grid))
        ax.axvline(0, **GUIDE)
        ax.hlines(lines, *limits.T, color=blue, linewidth=2)
        ax.plot(effects, lines, "o", color=blue, markersize=5)
        style.label_rows(ax, lines, grid.tolist())
        ax.set(xlabel=f"Predicted effect, with {level} interval", ylabel=style.text(name))
        return ax
    ax = style.axes(ax)
    ax.axhline(0, **GUIDE)
    ax.fill_between(grid, *limits.T, color=blue, alpha=0.2, linewidth=0)
    ax.plot(grid, effects, color=blue)
    ax.plot(
        observed, np.full(len(observed), 0.02), "|", color="0.3", transform=ax.get_xaxis_transform()
    )
    ax.yaxis.set_major_formatter(style.number)
    ax.set(xlabel=style.text(name), ylabel=f"Predicted effect, with {level} band")
    return ax
