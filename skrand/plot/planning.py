"""Figures for before and during an experiment."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from skrand.inference.effects import Effects, estimates_of
from skrand.inference.report import axis_attributes, shown_order
from skrand.inference.table import Table
from skrand.planning.power import PowerPlan
from skrand.plot import style
from skrand.plot.style import GUIDE, Axes


def power(plan: PowerPlan, *, ax: Axes = None) -> Axes:
    """Draw the power against the number of units, for the plan's effect.

    Parameters
    ----------
    plan : object
        From ``solve_power``. The adjustment's gain is held at that of the planned size.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import plot, solve_power
    >>> plot.power(solve_power(rate=0.1, effect=0.01, power=0.8)).get_xlabel()
    'Units, in all arms together'
    """
    if not isinstance(plan, PowerPlan):
        raise TypeError("power draws the result of solve_power.")
    ax, curve = style.axes(ax), plan.curve
    sizes = np.linspace(max(curve.fewest, plan.n_units / 50), 2.5 * plan.n_units, 60)
    curves = {"adjusted": curve, "unadjusted": replace(curve, left=1.0)}
    curves = {"power": curve} if plan.units_saved is None else curves
    handles = [
        ax.plot(
            sizes,
            [each.power(plan.effect, n) for n in sizes],
            color=style.colour(j),
            linestyle=("-", "--")[j],
        )[0]
        for j, each in enumerate(curves.values())
    ]
    ax.plot([plan.n_units, plan.n_units, 0], [0, plan.power, plan.power], **GUIDE)
    handles += ax.plot(plan.n_units, plan.power, "o", color=style.colour(0))
    label = f"Power for a {curve.scale.axis.words} of {plan.effect:.3g}"
    ax.set(
        xlim=(0, sizes[-1]),
        ylim=(0, 1.02),
        xlabel="Units, in all arms together",
        ylabel=style.text(label),
    )
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:.0%}")
    style.legend(ax, handles, [*curves, f"plan: {plan.n_units:,} units"])
    return ax


def balance(checks: Table, *, ax: Axes = None) -> Axes:
    """Draw each covariate's standardised difference from the control, the largest first.

    Parameters
    ----------
    checks : Table
        From ``check_assignment``, with covariates. At most 50 are drawn.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import check_assignment, plot
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True, as_frame=True)
    >>> plot.balance(check_assignment(X, z)).get_yticklabels()[0].get_text()
    'nodegree'
    """
    if not isinstance(checks, Table) or not (count := checks.attrs.get("covariates")):
        raise ValueError("balance draws a table from check_assignment that has covariates.")
    names, gaps = checks["check"][-count:], checks["difference"][-count:]
    order = np.argsort(-np.abs(gaps), kind="stable")[:50]
    ax = style.axes(ax, 1.2 + 0.25 * len(order))
    rows = range(len(order))
    ax.axvline(0, **GUIDE)
    ax.hlines(rows, 0, gaps[order], color=style.colour(0), linewidth=1)
    ax.plot(gaps[order], rows, "o", color=style.colour(0), markersize=5)
    style.label_rows(ax, rows, names[order].tolist())
    reach = 1.15 * max(np.abs(gaps).max(), 0.05)
    shown = f"; largest 50 of {count}" * (count > 50)
    ax.set(xlim=(-reach, reach), xlabel=f"Difference from the control (standard deviations{shown})")
    return ax


def sequence(looks: Iterable[Any], *, ax: Axes = None) -> Axes:
    """Draw the effect and its interval at each look at a running experiment.

    Parameters
    ----------
    looks : list of Effects
        One from ``sequential`` for each look, all with the same entries.
    ax : matplotlib Axes, default=None
        Where to draw; a new figure if None.

    Returns
    -------
    ax : matplotlib Axes

    Examples
    --------
    >>> from skrand import DifferenceInMeans, plot
    >>> from skrand.datasets import load_indomethacin
    >>> _, y, z = load_indomethacin(return_X_y_z=True)
    >>> fits = [DifferenceInMeans().fit(None, y[:n], z[:n]) for n in (300, 450, 600)]
    >>> plot.sequence([fit.result_.sequential(600) for fit in fits]).get_xlabel()
    'Units so far'
    """
    results = [getattr(look, "result_", look) for look in looks]
    if not results or not all(isinstance(result, Effects) for result in results):
        raise TypeError("sequence draws a list of Effects, one for each look.")
    results = [estimates_of(result) for result in results]
    first = results[0]
    if any(x.labels.tolist() != first.labels.tolist() or x.axis != first.axis for x in results):
        raise ValueError("Every look must have the same entries and the same scale.")
    ax, scale, handles = style.axes(ax), axis_attributes(first), []
    units = [result.setting.n_units for result in results]
    effects = np.array([x.effect for x in results])
    limits = np.array([x.conf_int for x in results])
    if scale["log"]:
        ax.set_yscale("log")
    if not np.isnan(scale["null"]):
        ax.axhline(scale["null"], **GUIDE)
    shown, margins = shown_order(first), axis_attributes(results[-1])["margins"]
    for k, j in enumerate(shown):
        handles += ax.plot(units, effects[:, j], marker="o", markersize=3, **style.line(k))
    names = first.labels[shown].tolist()
    for margin in margins:
        handles.append(ax.axhline(margin, linestyle="--", **GUIDE))
        names.append(f"margin ({margin:g})")
    # An interval without a limit runs to the edge.
    finite = limits[np.isfinite(limits) & ((limits > 0) | (not scale["log"]))]
    ax.update_datalim([(units[0], limit) for limit in finite])
    ax.autoscale_view()
    ax.set_ylim(edges := ax.get_ylim())
    for k, j in enumerate(shown):
        band, colour = limits[:, j].T.clip(*edges), style.colour(k)
        ax.fill_between(units, *band, color=colour, alpha=0.2 / len(shown), linewidth=0)
        ax.plot(units, band.T, "_-", color=colour, alpha=0.6, linewidth=0.8)
    if scale["log"]:
        style.log_ticks(ax.yaxis, *edges)
    else:
        ax.yaxis.set_major_formatter(style.number)
    kinds = dict.fromkeys(axis_attributes(x)["interval"] for x in results)
    words = (x if "sequential" in x else x.replace("interval", "one-look interval") for x in kinds)
    label = f"{scale['scale']},\nwith {' or '.join(words)}"
    ax.set(xlabel="Units so far", ylabel=style.capitalised(label))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    if len(names) > 1:
        style.legend(ax, handles, names)
    return ax
