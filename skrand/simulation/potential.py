"""Read columns that are known in every arm."""

from collections.abc import Collection
from typing import Any

import numpy as np

from skrand.analysis.estimand import Potential
from skrand.data.batches import check_indexes, check_lengths
from skrand.data.naming import NamedColumns, by_name, split_columns, without
from skrand.data.order import declared_order
from skrand.data.reading import read_experiment
from skrand.data.roles import read_column_for, read_outcomes
from skrand.data.sources import collected
from skrand.numerics import Array


def read_potential(
    X: Any,
    by_arm: dict[str, Any],
    design: dict[str, Any],
    control: object,
    ordinal: Collection[bool] = (),
) -> Potential:
    """``by_arm`` holds y and the other columns that may differ between the arms.

    ``ordinal`` tells of each estimator whether it reads only the order of y.
    """
    table, values, named = collected(X, "simulate"), {}, list[str]()
    for role, data in by_arm.items():
        found, names = by_name(table, {"y": data})[1:]
        parts = split_columns(found["y"], role) or NamedColumns([(role, found["y"])])
        check_indexes({"X": table, role: parts})
        if role == "y" and any(ordinal):
            _check_orders(parts, all(ordinal))
        values[role] = np.array([_read(role, column, any(ordinal)) for _, column in parts])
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


def _check_orders(parts: NamedColumns, all_ordinal: bool) -> None:
    orders = [declared_order(column) for _, column in parts]
    if any(order != orders[0] for order in orders):
        raise ValueError("The columns of outcomes declare different levels. Give all the same.")
    if orders[0] and not all_ordinal:
        raise ValueError(
            "outcomes is an ordered categorical, whose order only some of these estimators read. "
            "Convert it to numbers, or simulate them apart."
        )


def _read(role: str, column: object, ordinal: bool) -> Array:
    if role != "y":
        return read_column_for(role, column)
    y = read_outcomes(column, True, ordinal)[0]
    if np.isnan(y).any():
        raise ValueError(
            f"outcomes is missing for {np.isnan(y).sum():,} units, first at row "
            f"{np.isnan(y).argmax()}. simulate needs every outcome, since they define the truth."
        )
    return y
