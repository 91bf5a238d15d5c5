"""What all figures share."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

from skrand.inference.table import require
from skrand.plot.labels import shortened

Axes: TypeAlias = Any  # matplotlib is optional

GUIDE = {"color": "0.45", "linewidth": 1, "zorder": 1}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def line(number: int) -> dict[str, str]:
    """Give a line its colour, and dashes once the colours repeat."""
    dashes = ("-", "--", ":", "-.")[number // len(_COLOURS) % 4]
    return {"color": colour(number), "linestyle": dashes}


def matplotlib(module: str) -> ModuleType:
    install = 'pip install matplotlib, or pip install ".[plot]" in a clone of skrand'
    return require(f"matplotlib.{module}", install)


def axes(ax: Axes, height: float = 4.2, width: float = 6.4) -> Axes:
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def number(value: float, position: int | None = None) -> str:
    """Write a tick in full, so that no offset or power stands apart from it."""
    return f"{value:z,.10g}".replace("-", "\N{MINUS SIGN}")


def capitalised(words: str) -> str:
    return text(words[:1].upper() + words[1:])


def caption(ax: Axes, words: str) -> None:
    """Say under the axis what the marks mean. The top stays free for the user's title."""
    ax.annotate(
        text(words),
        (0, 0),
        (0, -4),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        va="top",
        size="small",
        color="0.3",
    )


def legend(ax: Axes, handles: Sequence[object], labels: Sequence[object]) -> None:
    # Set afterwards, since matplotlib hides a label that starts with an underscore.
    for entry, label in zip(
        ax.legend(handles, ["-"] * len(handles), frameon=False).get_texts(), shortened(labels)
    ):
        entry.set_text(text(label))


def label_rows(ax: Axes, positions: Sequence[float], labels: Sequence[object]) -> None:
    """Name the rows from the top down."""
    ax.set_yticks(positions, [text(x) for x in shortened(labels)])
    ax.set_ylim(max(positions) + 0.6, min(positions) - 0.6)
    ax.tick_params(axis="y", length=0)


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Give a log axis plain numbers."""
    ticker = matplotlib("ticker")
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 4 * low else ticker.MaxNLocator(6)
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
