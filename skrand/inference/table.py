"""The table that summaries, comparisons and simulations share."""

import importlib
import math
import numbers
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import takewhile
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from skrand.numerics import Array

Cell: TypeAlias = str | float | None
Row: TypeAlias = dict[str, Cell]

_PERCENTAGES = {"variance_removed", "sample_size_gain", "coverage", "power"}
_ESTIMATES = {"mean", "effect", "lower", "upper", "limit"}
_ONE_LINE = {"effect", "std_error", "lower", "upper", "p_value"}
_MOST_ROWS = 120
_WIDTH = 100


def require(module: str, install: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module.partition('.')[0]}: {install}") from error


class Table:
    """Named columns with a title and notes. It prints as text, and as HTML in a notebook.

    ``table[name]`` is a column at full precision. A cell that does not apply is NaN there, and
    blank in print. Print follows the declared or numerical order of arms and levels, where columns
    and data frames follow ``arms_``.

    Attributes
    ----------
    title : str
    notes : tuple of str
    columns : list of str
    order : list of int
        The rows, in the order in which they print.
    attrs : dict
        What a figure needs to know about the numbers, such as their scale.

    Examples
    --------
    >>> from skrand import DifferenceInMeans
    >>> table = DifferenceInMeans().fit(None, [1, 3, 4, 8], [0, 0, 1, 1]).summary()
    >>> table["mean"]
    array([2., 6.])
    """

    def __init__(
        self,
        columns: Mapping[str, Iterable[Any]],
        title: str = "",
        notes: Iterable[str] = (),
        *,
        order: Iterable[int] | None = None,
        **attrs: Any,
    ) -> None:
        self._data = {name: list(values) for name, values in columns.items()}
        self.title, self.notes, self.attrs = title, tuple(notes), attrs
        self.order = list(range(len(self)) if order is None else order)

    @property
    def columns(self) -> list[str]:
        return list(self._data)

    def __len__(self) -> int:
        return len(next(iter(self._data.values()), ()))

    def __getitem__(self, name: str) -> Array:
        if name not in self._data:
            raise KeyError(f"No column {name!r}; the table has {self.columns}.")
        values = self._data[name]
        if self._is_text(name):
            return np.array(values, dtype=object)
        return np.array([np.nan if value is None else value for value in values])

    def to_pandas(self) -> Any:
        """Return the columns as a pandas data frame."""
        pandas = require("pandas", "pip install pandas")
        return pandas.DataFrame({name: self[name] for name in self._data})

    def to_polars(self) -> Any:
        """Return the columns as a Polars data frame."""
        polars = require("polars", "pip install polars")
        data = {k: v if self._is_text(k) else self[k] for k, v in self._data.items()}
        return polars.DataFrame(data, nan_to_null=True, strict=False)

    def _is_text(self, name: str) -> bool:
        return any(not isinstance(value, numbers.Real | None) for value in self._data[name])

    def _cells(self) -> list[list[str]]:
        """Return the header and the rows as text."""
        errors = self._data.get("std_error", [None] * len(self))
        error = None
        shown, rows = self._shown(), []
        for i in reversed(self.order[:_MOST_ROWS]):
            error = errors[i] or error  # a control's row stands just above its effects
            rows.append([self._cell(name, i, error) for name in shown])
        return [[name.replace("_", " ") for name in shown], *reversed(rows)]

    def _shown(self) -> list[str]:
        return [name for name in self._data if not name.endswith("_mcse")]

    def _cell(self, name: str, row: int, std_error: float | None) -> str:
        value = self._data[name][row]
        if f"{name}_mcse" not in self._data:
            return _format(name, value, std_error if name in _ESTIMATES else None)
        # A simulated figure ends at its Monte Carlo error's first digit.
        error = self._data[f"{name}_mcse"][row]
        return f"{_format(name, value, 100 * error)} ({_format(name, error, 100 * error)})"

    def _footer(self) -> list[str]:
        hidden = len(self) - _MOST_ROWS
        return [f"{hidden:,} more rows are not shown."] * (hidden > 0) + list(self.notes)

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows)]
        aligners = [str.ljust if self._is_text(name) else str.rjust for name in self._shown()]
        rows.insert(1, ["-" * width for width in widths])
        cells = [
            [align(x, width) for align, x, width in zip(aligners, row, widths)] for row in rows
        ]
        n_keys = len(list(takewhile(self._is_text, self._shown())))
        panels = (
            "\n".join("  ".join(row[j] for j in panel).rstrip() for row in cells)
            for panel in _panels(self._shown(), widths, n_keys)
        )
        notes = (textwrap.fill(note, 88, subsequent_indent="  ") for note in self._footer())
        parts = textwrap.fill(self.title, _WIDTH), *panels, "\n".join(notes)
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        """Return the table as a fragment of HTML, in which all text is escaped."""
        sides = ["left" if self._is_text(name) else "right" for name in self._shown()]

        def row(cells: list[str], tag: str, style: str) -> str:
            start = f'<{tag} style="padding:0.25em 0.7em;{style}text-align:'
            inner = (f'{start}{side}">{escape(cell)}</{tag}>' for side, cell in zip(sides, cells))
            return f"<tr>{''.join(inner)}</tr>"

        header, *body = self._cells()
        notes = "".join(f'<div style="margin:0.2em 0">{escape(x)}</div>' for x in self._footer())
        # The classes keep MathJax from reading a dollar sign in a label as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            '<table style="border-collapse:collapse;color:inherit;'
            'font-variant-numeric:tabular-nums">'
            '<caption style="caption-side:top;text-align:left;font-weight:bold;padding:0.3em 0">'
            f"{escape(self.title)}</caption>"
            f"<thead>{row(header, 'th', 'border-bottom:1px solid;')}</thead>"
            f"<tbody>{''.join(row(cells, 'td', '') for cells in body)}</tbody></table>"
            f'<div style="font-size:0.9em;margin-top:0.6em;max-width:52em">{notes}</div></div>'
        )


def _panels(names: list[str], widths: list[int], n_keys: int) -> list[list[int]]:
    """Split the columns into as few parts as fit the page; each repeats the first ``n_keys``.

    An effect is never parted from its limits, even if their line is then too long.
    """
    keys, runs = list(range(n_keys)), list[list[int]]()
    for j in range(n_keys, len(names)):
        if runs and {names[j - 1], names[j]} <= _ONE_LINE:
            runs[-1].append(j)
        else:
            runs.append([j])

    def fits(panel: list[int]) -> bool:
        return sum(widths[j] + 2 for j in panel) - 2 <= _WIDTH

    if len(runs) == len(names) - n_keys:  # single columns are shared out evenly
        for count in range(1, len(runs) // 2 + 1):
            panels = [keys + part.tolist() for part in np.array_split(np.ravel(runs), count)]
            if all(map(fits, panels)):
                return panels
    elif all(fits(keys + run) for run in runs):
        panels = [[]]
        for run in runs:
            if not fits(keys + panels[-1] + run):
                panels.append([])
            panels[-1] += run
        return [keys + panel for panel in panels]
    return [list(range(len(widths)))]  # the labels alone are too long


def columns_of(rows: Sequence[Row]) -> dict[str, list[Cell]]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def from_rows(rows: Sequence[Row], title: str, notes: Iterable[str] = (), **attrs: Any) -> Table:
    return Table(columns_of(rows), title, notes, **attrs)


def with_limits(effect: float, lower: float, upper: float, std_error: float) -> str:
    """Write an effect and its interval with the digits that a table gives them."""
    parts = (_format("effect", x, std_error) for x in (effect, lower, upper))
    return "{} ({} to {})".format(*parts)


def _format(name: str, value: object, std_error: float | None) -> str:
    if value is None:
        return ""
    if not isinstance(value, numbers.Real):
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    number = float(value)
    if name == "p_value":
        return "<0.001" if number < 0.001 else f"{number:.3f}"
    if name == "difference":
        return f"{number:z.3f}"
    if name in _PERCENTAGES:
        return f"{number:z.1%}"
    # An estimate gets the decimals of its standard error, which shows three digits.
    size = abs(std_error or number)
    if not (1e-7 < size < 1e12 and abs(number) < 1e15):
        return f"{number:z.3g}"
    if name == "mean" and number:  # a ratio's error says nothing of the size of a rate
        size = min(size, 10 * max(abs(number), 1e-8))
    return f"{number:z,.{max(2 - math.floor(math.log10(size)), 0)}f}"
