"""Assignments of draws to arms: at random, or all in turn."""

import itertools
from collections.abc import Iterator

import numpy as np

from skrand.numerics import Array

_MANY_DRAWS = 20_000  # past this, a full shuffle takes longer than the statistic


def shuffled(arm: Array, stratum: Array | None, rng: np.random.Generator, count: int) -> Array:
    """Return ``count`` shuffles of the arms within the strata, one in each row."""
    if stratum is not None:
        keys = stratum + rng.random((count, len(arm)))
        arms = np.empty(keys.shape, dtype=arm.dtype)
        arms[:, np.argsort(stratum, kind="stable")] = arm[keys.argsort(axis=1)]
        return arms
    return arm[rng.permuted(np.tile(np.arange(len(arm)), (count, 1)), axis=1)]


def shuffled_quickly(
    arm: Array, stratum: Array | None, rng: np.random.Generator, count: int
) -> Array:
    """Draw from the same law as ``shuffled``, faster where the draws are many."""
    if stratum is not None or len(arm) <= _MANY_DRAWS:
        return shuffled(arm, stratum, rng, count)
    sizes = np.bincount(arm)
    return np.array([_by_coins(sizes, rng) for _ in range(count)])


def _by_coins(sizes: Array, rng: np.random.Generator) -> Array:
    """Toss a coin for each draw, then move draws at random until the arms have their sizes.

    No step tells the draws apart, so every assignment with these sizes is equally likely.
    """
    n = int(sizes.sum())
    coins = rng.integers(2**64, size=n // 4 + 1, dtype=np.uint64).view(np.uint16)[:n]
    arms, counts = np.zeros(n, dtype=np.int8), [n]
    for edge in np.cumsum(sizes[:-1]) * 2**16 // n:
        above = coins >= np.uint16(edge)
        arms += above.view(np.int8)
        counts.append(int(np.count_nonzero(above)))
    excess, moved = -np.diff([*counts, 0]) - sizes, []
    for arm in np.flatnonzero(excess > 0):
        found = np.empty(0, dtype=np.intp)
        while len(found) < excess[arm]:
            tried = rng.integers(n, size=2 * excess[arm] * n // sizes[arm] + 8)
            found = np.union1d(found, tried[arms[tried] == arm])
        moved += rng.permutation(found)[: excess[arm]].tolist()
    arms[moved] = rng.permutation(np.repeat(np.arange(len(sizes)), np.maximum(-excess, 0)))
    return arms


def every_assignment(counts: Array, stratum: Array) -> Iterator[Array]:
    """Yield every assignment with these counts by stratum and arm."""
    order = np.argsort(stratum, kind="stable")
    for parts in itertools.product(*(_arrangements(row) for row in counts.tolist())):
        arms = np.empty(len(stratum), dtype=np.int8)
        arms[order] = np.concatenate(parts)
        yield arms


def _arrangements(counts: list[int]) -> Iterator[Array]:
    """Yield every order of ``counts[k]`` copies of each k."""
    if len(counts) == 1:
        yield np.zeros(counts[0], dtype=np.int8)
        return
    n = sum(counts)
    for places in itertools.combinations(range(n), counts[-1]):
        others = np.ones(n, dtype=bool)
        others[list(places)] = False
        for rest in _arrangements(counts[:-1]):
            arms = np.full(n, len(counts) - 1, dtype=np.int8)
            arms[others] = rest
            yield arms
