"""The gain curve of a ranking."""

import numpy as np

from skrand.compose.targeting import TargetingReport
from skrand.inference.effects import estimates_of
from skrand.inference.report import shown_order
from skrand.plot import style
from skrand.plot.style import Axes


def targeting(report: TargetingReport, *, ax: Axes = None) -> Axes:
    """Draw what treating the best share gains, with its pointwise band, beside random targeting.

    Parameters
    ----------
    report : object
        The result of ``targeting_effects``.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import plot, targeting_effects
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True)
    >>> plot.targeting(targeting_effects(X[:, 1], X, y, z)).get_xlabel()
    'Share treated, best first (%)'
    """
    if not isinstance(report, TargetingReport):
        raise TypeError("targeting draws the result of targeting_effects.")
    shares, terms = np.linspace(0, 1, 26), estimates_of(report.qini).entries
    gains, ax, handles = report.gain(shares), style.axes(ax), []
    shown = shown_order(estimates_of(report.qini))
    for place, k in enumerate(shown):
        curve, colour = gains.effect[k :: len(terms)], style.colour(place)
        band = gains.conf_int[k :: len(terms)].T
        ax.fill_between(100 * shares, *band, color=colour, alpha=0.2, linewidth=0)
        handles += ax.plot(100 * shares, curve, color=colour)
        guide = ax.plot([0, 100], [0, curve[-1]], linestyle="--", **style.GUIDE)
    level = f"{100 * estimates_of(gains).setting.level:g}%"
    names = [f"by the ranking, with {level} band"]
    if len(terms) > 1:
        names = [f"{terms[k].term}, with {level} band" for k in shown]
    ax.set(xlim=(0, 100), xlabel="Share treated, best first (%)", ylabel="Gain in the mean outcome")
    ax.yaxis.set_major_formatter(style.number)
    style.legend(ax, handles + guide, [*names, "at random"])
    return ax
