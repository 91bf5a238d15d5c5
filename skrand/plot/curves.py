"""Survival curves."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from skrand.compose.pipeline import last_step
from skrand.estimators.survival import SurvivalEffect, fitted_curves
from skrand.plot import style
from skrand.plot.style import GUIDE, Axes


def survival(estimator: Any, *, ax: Axes = None) -> Axes:
    """Draw each arm's Kaplan-Meier curve, without adjustment, and the horizon.

    Parameters
    ----------
    estimator : SurvivalEffect
        A fitted one, or a pipeline that ends in one.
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
    if not isinstance(fit, SurvivalEffect):
        raise TypeError("survival draws a fitted SurvivalEffect.")
    check_is_fitted(fit)
    ax, handles = style.axes(ax), []
    for arm, curve in enumerate(fitted_curves(fit)):
        handles += ax.step(*curve, where="post", color=style.colour(arm))
    handles.append(ax.axvline(fit.horizon, linestyle="--", **GUIDE))
    name = fit.outcome_names_[0]
    ax.set(
        xlabel="Time" if name == "y" else f"Time ({style.text(name)})",
        ylabel="Share without the event",
    )
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    style.legend(ax, handles, [*(f"arm {arm}" for arm in fit.arms_), f"horizon ({fit.horizon:g})"])
    return ax
