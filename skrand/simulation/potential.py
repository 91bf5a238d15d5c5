"""Read columns that are known in every arm."""

from typing import Any

import numpy as np

from skrand.analysis.estimand import Potential
from skrand.data.batches import check_indexes, check_lengths
from skrand.data.naming import NamedColumns, by_name, split_columns, without
from skrand.data.reading import read_experiment
from skrand.data.roles import read_column_for, read_outcomes
from skrand.data.sources import collected
from skrand.numerics import Array


def read_potential(
    X: Any, by_arm: dict[str, Any], design: dict[str, Any], control: object
) -> Potential:
    """``by_arm`` holds y and the other columns that may differ between the arms."""
    table, values, named = collected(X, "simulate"), {}, list[str]()
    for role, data in by_arm.items():
        found, names = by_name(table, {"y": data})[1:]
        parts = split_columns(found["y"], role) or NamedColumns([(role, found["y"])])
        check_indexes({"X": table, role: parts})
        values[role] = np.array([_read(role, column) for _, column in parts])
        named += names
    X = table if table is None else without(table, [x for x in named if x not in _names(design)])
    experiment = read_experiment(X, {"y": values["y"][0]} | design, control).held("simulate")
    shape = len(experiment.arms), experiment.design.n_units
    for role, each in values.items():
        check_lengths({"z": shape[1], role: each.shape[1]})
        if len(each) not in (1, shape[0]):
            name = "outcomes" if role == "y" else role
            raise ValueError(f"{name} has {len(each)} columns, but z has {shape[0]} arms.")
        if role == "sample_weight" and not each.any(axis=1).all():
            raise ValueError("sample_weight is zero for every unit. Some weights must be positive.")
        values[role] = np.broadcast_to(each, shape)
    return Potential(experiment, values.pop("y"), values)


def _names(design: dict[str, Any]) -> list[str]:
    return [name for name in design.values() if isinstance(name, str)]


def _read(role: str, column: object) -> Array:
    if role != "y":
        return read_column_for(role, column)
    y = read_outcomes(column, True)[0]
    if np.isnan(y).any():
        raise ValueError(
            f"outcomes is missing for {np.isnan(y).sum():,} units, first at row "
            f"{np.isnan(y).argmax()}. simulate needs every outcome, since they define the truth."
        )
    return y
