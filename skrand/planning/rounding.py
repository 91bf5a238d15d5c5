"""Round expected counts to whole ones at random, without bias (Cox 1987)."""

import numpy as np

from skrand.numerics import Array

_WHOLE = 1e-9


def rounded(expected: Array, rng: np.random.Generator) -> Array:
    """Round each cell, and each column's total, up or down. The rows' totals are whole, and stay.

    Mass moves around a cycle of fractional cells until one is whole. The direction is drawn so that
    no cell's expectation changes.
    """
    counts = np.floor(expected + _WHOLE)
    fractions = np.where(expected - counts > _WHOLE, expected - counts, 0)
    rows = np.flatnonzero(fractions.any(axis=1))
    rows = rows[np.argsort(rng.random(len(rows)))]
    # A last row makes the columns' totals whole too.
    table = np.vstack([fractions[rows], -fractions.sum(axis=0) % 1]).tolist()
    cells: dict[tuple[int, int], float] = {}
    for number, values in enumerate(table):
        cells |= {(number, k): x for k, x in enumerate(values) if _WHOLE < x < 1 - _WHOLE}
        while cycle := _cycle(cells):
            up, down = cycle[::2], cycle[1::2]
            ahead = min([1 - cells[cell] for cell in up] + [cells[cell] for cell in down])
            back = min([cells[cell] for cell in up] + [1 - cells[cell] for cell in down])
            step = ahead if rng.random() * (ahead + back) < back else -back
            for cell, sign in zip(cycle, [1, -1] * len(up)):
                table[cell[0]][cell[1]] = cells[cell] = cells[cell] + sign * step
                if not _WHOLE < cells[cell] < 1 - _WHOLE:
                    del cells[cell]
    counts[rows] += np.round(table[:-1]).reshape(len(rows), expected.shape[1])
    return counts.astype(np.intp)


def _cycle(cells: dict[tuple[int, int], float]) -> list[tuple[int, int]]:
    """Return cells that share a row and a column by turns, and close; none if there is no cycle."""
    live = list(cells)
    while True:  # a cell alone in its row or column is on no cycle
        rows = [cell[0] for cell in live]
        columns = [cell[1] for cell in live]
        kept = [(r, c) for r, c in live if rows.count(r) > 1 and columns.count(c) > 1]
        if len(kept) == len(live):
            break
        live = kept
    path, seen = live[:1], dict[tuple[int, int], int]()
    while path:
        axis = len(path) % 2
        if (corner := (axis, path[-1][axis])) in seen:
            return path[seen[corner] :]
        seen[corner] = len(path)
        path.append(next(cell for cell in live if cell[axis] == corner[1] and cell != path[-1]))
    return []
