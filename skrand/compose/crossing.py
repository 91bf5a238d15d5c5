"""Randomized factors, their combinations as arms, and the contrasts of those arms."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from skrand.data.batches import check_indexes, check_lengths
from skrand.data.naming import NamedColumns, check_names, frame_columns, split_columns
from skrand.data.order import declared_order, reading_key
from skrand.data.roles import read_groups
from skrand.exceptions import listing
from skrand.numerics import Array


class Factor(NamedTuple):
    """One randomized factor. Its first level is the reference."""

    name: str
    levels: list[Any]
    codes: Array


class Crossing(NamedTuple):
    """Some factors taken as one treatment, with an arm for each combination of their levels."""

    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return " x ".join(factor.name for factor in self.factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.levels) for factor in self.factors)

    @property
    def n_arms(self) -> int:
        return math.prod(self.shape)

    def codes(self) -> Array:
        return np.ravel_multi_index([factor.codes for factor in self.factors], self.shape)

    def arms(self) -> list[str]:
        each = ([f"{x.name}={level}" for level in x.levels] for x in self.factors)
        return [", ".join(cell) for cell in product(*each)]

    def contrasts(self, order: int) -> dict[str, Array]:
        """Return the arms' weights in each effect of exactly ``order`` factors."""
        found = {}
        for chosen in combinations(range(len(self.factors)), order):
            for levels in product(*(range(1, self.shape[j]) for j in chosen)):
                parts, names = [np.full(size, 1 / size) for size in self.shape], []
                for j, level in zip(chosen, levels):
                    name, labels, _ = self.factors[j]
                    parts[j] = np.eye(len(labels))[level] - np.eye(len(labels))[0]
                    names.append(f"{name} ({labels[level]} vs {labels[0]})")
                found[" x ".join(names)] = reduce(np.kron, parts)
        return found


def factor_names(factors: Any) -> list[str]:
    """Return the columns of X that ``factors`` names; none if it holds the levels."""
    if isinstance(factors, str):
        return [factors]
    listed = isinstance(factors, list | tuple) or type(factors).__name__ == "Index"
    return list(factors) if listed and all(isinstance(x, str) for x in factors) else []


def read_factors(X: Any, factors: Any, given: dict[str, Any], control: Hashable) -> list[Factor]:
    """Check the factors against the other arguments, and put each one's levels in order."""
    columns = _columns(X, factors)
    names = [name for name, _ in columns]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"factors holds {listing(repeated)} more than once.")
    for role, value in given.items():
        for name in set(factor_names(value)) & set(factor_names(factors)):
            if role != "received":
                raise ValueError(f"Column {name!r} is named as both a factor and {role}.")
    check_indexes({"X": X, **given, **{f"factor {name!r}": data for name, data in columns}})
    found = [_factor(name, data, control) for name, data in columns]
    check_lengths({f"factor {x.name!r}": len(x.codes) for x in found})
    if control is not None and not any(x.levels[0] == control for x in found):
        raise ValueError(
            f"control={control!r} is no factor's reference level: none has that level, or a "
            "declared order puts another first. Leave control= out, and give the factors as "
            "ordered categoricals that start with their references."
        )
    return found


def _columns(X: Any, factors: Any) -> NamedColumns:
    if names := factor_names(factors):
        if (known := frame_columns(X)) is None:
            raise TypeError(
                f"factors names the columns {listing(names)}, but X is not a data frame. Pass a "
                "frame that holds them, or give factors as a table."
            )
        check_names("factors", names, known)
        return NamedColumns((name, X[name]) for name in names)
    if isinstance(factors, Mapping):
        columns = NamedColumns((str(name), data) for name, data in factors.items())
    else:
        columns = split_columns(factors, "factor")
    if not columns:
        raise ValueError(
            "factors must be a table with a column for each randomized factor, or a list of "
            "X's column names."
        )
    return columns


def _factor(name: str, data: Any, control: Hashable) -> Factor:
    labels, codes = read_groups(data, f"factor {name!r}")
    if len(labels) < 2:
        raise ValueError(
            f"Factor {name!r} has only one level ({listing(labels)}), so it has no effect to "
            "estimate. Leave it out."
        )
    declared = declared_order(data)

    def key(j: int) -> tuple[int, bool, bool, tuple[object, ...], str]:
        x = labels[j]
        usual = str(x).strip().casefold() in ("control", "placebo")
        return declared.get(x, 0), x != control, not usual, reading_key(x, {}), str(x)

    order = sorted(range(len(labels)), key=key)
    return Factor(name, [labels[j] for j in order], np.argsort(order)[codes])


def crossings(factors: Sequence[Factor], size: int) -> list[Crossing]:
    """Return every crossing of ``size`` factors."""
    return [Crossing(some) for some in combinations(factors, size)]
