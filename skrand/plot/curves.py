"""Survival curves."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrand.compose.pipeline import last_step
from skrand.estimands.kaplan_meier import ArmCurve, Curves
from skrand.estimators.censored import CensoredEstimator, fitted_curves
from skrand.inference.effects import estimates_of
from skrand.plot import style
from skrand.plot.labels import shortened
from skrand.plot.style import GUIDE, Axes

_ROW = 0.075  # of the numbers at risk, where the curves have a height of 1


def survival(estimator: Any, *, ax: Axes = None) -> Axes:
    """Draw each arm's Kaplan-Meier curve, without adjustment, above the numbers at risk.

    Ticks mark censored times, and a dashed line the horizon, if there is one. The bands hold at
    each time on its own, at the estimator's level, and allow for weights, strata and clusters.
    The numbers at risk count units, without weights.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of censored times, such as ``SurvivalEffect``, or a pipeline that ends
        in one.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import SurvivalEffect, plot
    >>> days, died = [20, 40, 60, 120, 50, 80, 110, 130], [1, 1, 1, 0, 1, 1, 0, 1]
    >>> fit = SurvivalEffect(horizon=100).fit(None, days, [0] * 4 + [1] * 4, event=died)
    >>> plot.survival(fit).get_ylabel()
    'Share without the event'
    """
    fit = last_step(estimator)
    check_is_fitted(fit)
    if not isinstance(fit, CensoredEstimator):
        raise TypeError("survival draws an estimator of censored times, such as SurvivalEffect.")
    curves, level = fitted_curves(fit), estimates_of(fit.result_).setting.level
    ax, handles = style.axes(ax, 4.6 + 0.22 * len(curves.arms), 7.0), []
    for k, arm in enumerate(curves.arms):
        handles += ax.step(*arm.curve, where="post", **style.line(k))
    for k, arm in enumerate(curves.arms):
        _band_and_marks(ax, arm, level, style.colour(k))
    names = [f"arm {arm.label}" for arm in curves.arms]
    _numbers_at_risk(ax, curves, names)
    if curves.horizon is not None:
        handles += ax.plot([curves.horizon] * 2, [0, 1], linestyle="--", **GUIDE)
        names = [*names, f"horizon ({curves.horizon:g})"]
    name = fit.outcome_names_[0]
    ax.set_xlabel("Time" if name == "y" else f"Time ({style.text(name)})")
    ax.set_ylabel("Share without the event", y=1 - 0.52 / np.ptp(ax.get_ylim()))
    marks = " Ticks: censored times." * any(len(arm.censored) for arm in curves.arms)
    design = f", allowing for {curves.allows_for}" * bool(curves.allows_for)
    style.caption(
        ax, f"Kaplan-Meier curves, unadjusted.{marks}\nBands: {100 * level:g}% pointwise{design}."
    )
    style.legend(ax, handles, names)
    # Keep the legend off the numbers at risk.
    floor = -ax.get_ylim()[0] / np.ptp(ax.get_ylim())
    ax.get_legend().set_bbox_to_anchor((0.04, floor, 0.96, 1 - floor))
    return ax


def _band_and_marks(ax: Axes, arm: ArmCurve, level: float, colour: str) -> None:
    band = arm.band(level)
    ax.fill_between(arm.curve.times, *band, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.plot(arm.censored, arm.curve.at(arm.censored), "|", color=colour, markersize=6)


def _numbers_at_risk(ax: Axes, curves: Curves, names: list[str]) -> None:
    """Write them inside the axes, so that they fit in any layout."""
    heights = -0.1 - _ROW * np.arange(len(names) + 1)
    for k, (arm, height) in enumerate(zip(curves.arms, heights[1:])):
        for time, count in zip(curves.ticks, arm.at_risk):
            ax.text(
                time,
                height,
                f"{count:,}",
                color=style.colour(k),
                size="small",
                ha="center",
                va="center",
            )
    shares = np.linspace(0, 1, 6)
    labels = [*(f"{x:.1f}" for x in shares), "At risk", *map(style.text, shortened(names))]
    ax.set_yticks([*shares, *heights], labels)
    rows = ax.yaxis.get_major_ticks()[len(shares) :]
    for row in rows:
        row.tick1line.set_visible(False)
        row.label1.set_size("small")
    rows[0].label1.set_fontweight("bold")
    end = max(curves.ticks[-1], curves.horizon or 0, *(x.curve.times[-1] for x in curves.arms))
    room = 0.01 + 0.008 * max(len(f"{arm.at_risk[0]:,}") for arm in curves.arms)
    ax.set_xticks(curves.ticks, [f"{time:,.10g}" for time in curves.ticks])
    ax.set(xlim=(-room * end, (1 + room) * end), ylim=(heights[-1] - _ROW, 1.02))
    ax.spines["left"].set_bounds(0, 1)
    ax.hlines(0, *ax.get_xlim(), color="0.8", linewidth=0.8, zorder=0)
