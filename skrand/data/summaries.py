"""Read a table of counts, means and standard deviations, and pool it by cell."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skrand.data.arms import order_arms
from skrand.data.batches import check_indexes
from skrand.data.columns import EXACT, Column, odd_values, read_column, text_advice
from skrand.data.reading import check_cells
from skrand.data.roles import read_groups
from skrand.data.vectors import read_labels
from skrand.design.design import Design
from skrand.exceptions import listing
from skrand.numerics import Array


class Summaries(NamedTuple):
    """What is known of each cell's outcomes. The arrays are (strata, arms)."""

    arms: list[object]
    design: Design
    totals: Array  # of the outcomes
    squares: Array | None  # of the deviations from the cell's mean; None for rates


def read_summaries(given: dict[str, Any], control: object) -> Summaries:
    """Check the columns z, units, mean and, unless they are None, sd and strata."""
    given = {k: v for k, v in given.items() if v is not None or k not in ("sd", "strata")}
    for name, data in given.items():
        if isinstance(data, str | Mapping) or not hasattr(data, "__len__"):
            raise TypeError(
                f"{name} must be a list or a column, with a value for each row; got {data!r}."
            )
    z = read_labels(given["z"], "z")
    figures: dict[str, Array] = {
        x: read_figures(given[x], x) for x in ("units", "mean", "sd") if x in given
    }
    strata, stratum = [None], np.zeros(len(z.values), dtype=np.intp)
    if "strata" in given:
        strata, stratum = read_groups(given["strata"], "strata")
    _check_aligned(given, z, {"z": z.values, **figures, "strata": stratum})
    units, mean, sd = figures["units"], figures["mean"], figures.get("sd")
    check_counts(units, "units")
    _check_figures(units, mean, sd)

    labels, codes = z.factorize()
    arms = order_arms(labels, control)
    arm = np.array([arms.index(label) for label in labels])[codes]
    rows = units > 0
    if empty := [label for k, label in enumerate(arms) if k not in arm[rows]]:
        raise ValueError(f"Arm {listing(empty)} has no units. Leave its rows out.")
    kept, stratum = np.unique(stratum[rows], return_inverse=True)
    units, mean, cell = units[rows], mean[rows], stratum * len(arms) + arm[rows]

    def pooled(values: Array) -> Array:
        return np.bincount(cell, values, len(kept) * len(arms)).reshape(-1, len(arms))

    # The counts stay floats, since a product of two would overflow as integers.
    design = Design(pooled(units))
    check_cells(design, arms, [strata[code] for code in kept])
    squares = None if sd is None else (units - 1) * np.nan_to_num(sd[rows]) ** 2
    if squares is None or _are_rates(units, mean, squares):
        return Summaries(arms, design, pooled(_whole(units * mean)), None)
    totals = pooled(units * mean)
    apart = mean - (totals / design.counts).ravel()[cell]
    return Summaries(arms, design, totals, pooled(squares + units * apart**2))


def read_figures(data: Any, name: str) -> Array:
    """Read a column as floats, with NaN for a missing cell."""
    column = read_column(data, name)
    if column.kind == "number":
        return column.floats()
    if column.kind == "date":
        raise ValueError(f"{name} must be numeric, but it holds dates or durations.")
    odd = odd_values(column.labels, "numbers")
    way_out = text_advice(odd) or "Convert it to numbers, such as 0.05 for '5%'."
    raise ValueError(
        f"{name} must be numeric, but it holds text or categories ({listing(odd, 4)}), first at "
        f"row {column.row_of(odd[0])}. {way_out}"
    )


def check_counts(counts: Array, name: str) -> None:
    with np.errstate(invalid="ignore"):
        whole = (counts >= 0) & (counts < EXACT) & (counts % 1 == 0)
    _refuse(~whole, counts, f"{name} must hold whole numbers of units, from 0 up", "")


def _refuse(wrong: Array, values: Array, rule: str, way_out: str) -> None:
    if wrong.any():
        row = wrong.argmax()
        found = "is missing" if np.isnan(values[row]) else f"has {float(values[row])!r}"
        raise ValueError(f"{rule}, but row {row} {found}. {way_out}".strip())


def _check_figures(units: Array, mean: Array, sd: Array | None) -> None:
    """A row without units needs no mean, and one with a single unit no sd."""
    rule, way_out = "mean must be finite", "Fill it in, or leave the row out yourself."
    _refuse(~np.isfinite(mean) & (units > 0), mean, rule, way_out)
    if sd is None:
        rule = "Without sd, mean must hold rates between 0 and 1"
        way_out = "Divide events by units, or percentages by 100; for other outcomes pass sd=."
        _refuse(((mean < 0) | (mean > 1)) & (units > 0), mean, rule, way_out)
        return
    wrong = (sd < 0) | np.isinf(sd) | (np.isnan(sd) & (units > 1))
    _refuse(wrong, sd, "sd must be finite and not negative", "For rates, leave sd out.")
    rule, way_out = "The sd of one unit must be 0 or missing", "Check units."
    _refuse((sd > 0) & (units == 1), sd, rule, way_out)


def _check_aligned(given: dict[str, Any], z: Column, columns: dict[str, Array]) -> None:
    lengths = {name: len(values) for name, values in columns.items() if name in given}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"The inputs have unequal lengths: {found}. Give each a value per row.")
    check_indexes(given)
    if hasattr(given["z"], "iloc"):
        return
    # A groupby sorts its result by arm, and a typed list of arms may be in another order.
    labels, codes = z.factorize()
    typed = [labels[code] for code in codes]
    for name, data in given.items():
        if not hasattr(data, "iloc") or type(data.index).__name__ == "RangeIndex":
            continue
        for level in range(data.index.nlevels):
            index = data.index.get_level_values(level).tolist()
            by_arm = data.index.nlevels == 1 or z.kind != "number"  # strata may be 0 and 1 too
            if by_arm and set(index) == set(labels) and index != typed:
                raise ValueError(
                    f"{name} is indexed by the arms in the order {listing(index)}, but z has "
                    f"{listing(typed)}. Pass that index as z, or align them with .loc."
                )


def _are_rates(units: Array, mean: Array, squares: Array) -> bool:
    """Tell whether the figures are just those of zeros and ones."""
    events = _whole(units * mean)
    if ((mean < 0) | (mean > 1) | (events % 1 != 0)).any():
        return False
    return bool(np.allclose(squares, events * (1 - mean), rtol=1e-6, atol=0))


def _whole(events: Array) -> Array:
    """Undo the error of dividing by the units, in single precision too."""
    return np.where(np.abs(events - events.round()) <= 2e-7 * events, events.round(), events)
