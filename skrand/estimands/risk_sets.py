"""Who is at risk at each time, and each unit's part in Breslow's score."""

from typing import NamedTuple

import numpy as np

from skrand.inference.logrank import Score
from skrand.numerics import Array


class RiskSets(NamedTuple):
    """A life table with a row for each arm, and a step for each stratum and time."""

    cell: Array  # each unit's place in the flattened table
    event: Array  # by unit
    starts: Array | None  # each stratum's first step, and the end of the last
    events: Array  # weighted, as are the next two
    at_risk: Array
    squares: Array  # of the weights at risk
    n_events: Array
    n_at_risk: Array

    @classmethod
    def of(
        cls, time: Array, event: Array, arm: Array, weight: Array | None, stratum: Array | None
    ) -> "RiskSets":
        (step, count), starts = _ranks(time), None
        if stratum is not None:
            keys, step = np.unique(stratum.astype(np.int64) * count + step, return_inverse=True)
            starts = np.flatnonzero(np.diff(keys // count, prepend=-1, append=-1))
            count = len(keys)
        cell, size = arm.astype(np.intp) * count + step, (int(arm.max()) + 1) * count

        def table(values: Array | None) -> Array:
            return np.bincount(cell, values, size).reshape(-1, count)

        def to_come(values: Array | None) -> Array:
            sums = np.cumsum(table(values)[:, ::-1], axis=1)[:, ::-1]
            if starts is None:
                return sums
            later = np.pad(sums[:, starts[1:-1]], ((0, 0), (0, 1)))
            return sums - later.repeat(np.diff(starts), axis=1)

        n_events, n_at_risk = table(event), to_come(None)
        sums = n_events, n_at_risk, n_at_risk
        if weight is not None:
            sums = table(weight * event), to_come(weight), to_come(weight**2)
        return cls(cell, event, starts, *sums, n_events, n_at_risk)

    def _telling(self, arm: int) -> Array:
        """Return the steps with an event at which both the arm and the control are at risk."""
        both = (self.at_risk[0] > 0) & (self.at_risk[arm] > 0)
        return np.flatnonzero(both & (self.events[0] + self.events[arm] > 0))

    def score(self, arm: int) -> Score:
        steps = self._telling(arm)
        events, at_risk, squares, d, n = (x[: arm + 1 : arm].take(steps, axis=1) for x in self[3:])
        d, n = d.sum(axis=0), n.sum(axis=0)
        # The hypergeometric allowance for ties, unless it would leave no variance at all.
        ties = (n - d) / (n - 1) if (n > d).any() else 1
        squares = np.maximum(squares / at_risk, 0) * (events.sum(axis=0) * ties)
        return Score(np.log(at_risk[1] / at_risk[0]), events, squares).merged()

    def residuals(self, arm: int, b: float) -> Array:
        """Return what each unit adds to the score (a control: takes away); zero in other arms."""
        steps, pair = self._telling(arm), slice(0, arm + 1, arm)
        at_risk = self.at_risk[pair].take(steps, axis=1)
        p = 1 / (1 + np.exp(-b) * at_risk[0] / at_risk[1])
        expected = p * (1 - p) * (self.events[0, steps] + self.events[arm, steps]) / at_risk
        jumps, sums = np.zeros((2, *self.events.shape))
        for row, share, each in zip((0, arm), (p, 1 - p), expected):
            jumps[row, steps], sums[row, steps] = share, each
        sums = np.cumsum(sums, axis=1)
        if self.starts is not None:
            earlier = np.pad(sums[:, self.starts[1:-1] - 1], ((0, 0), (1, 0)))
            sums -= earlier.repeat(np.diff(self.starts), axis=1)
        return self.event * jumps.take(self.cell) - sums.take(self.cell)


def _ranks(time: Array) -> tuple[Array, int]:
    """Number the times in order. Whole numbers, such as days, need no sort."""
    if time.max() < len(time) and ((whole := time.astype(np.intp)) == time).all():
        return whole, int(whole.max()) + 1
    times, rank = np.unique(time, return_inverse=True)
    return rank, len(times)
