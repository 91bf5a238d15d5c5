"""What each arm's estimate rests on: its effective draws and events, not its rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning
from skrand.numerics import Array
from skrand.numerics.sums import Span

_FEW_DRAWS = 50
_SPARSE = 0.6  # of the usual number; mildly unequal weights change too little to matter


class Support(NamedTuple):
    """How many draws of equal weight each arm is worth. The last axis runs over the arms."""

    draws: Array
    usual: Array  # how many the design's own variance takes it to have
    sparse: Array
    few: Array  # sparse, and so few that it matters

    @classmethod
    def of(cls, draws: Array, usual: Array, assigned: Array) -> Support:
        sparse = draws < _SPARSE * assigned
        return cls(draws, usual, sparse, sparse & (draws < _FEW_DRAWS))

    @classmethod
    def under(cls, design: Design, draws: Array | None = None) -> Support:
        """``draws`` is what an estimand reports; by default, what the design's weights leave."""
        plain = design.complete and not design.weighted
        usual = design.sizes if plain else design.effective_draws()
        assigned = design.assigned.sum(axis=0) if design.partial else usual
        return cls.of(usual if draws is None else draws, usual, assigned)

    @property
    def lone(self) -> Array:
        """Which arms rest on one draw."""
        return self.draws < 1 + 1e-9

    def inflation(self) -> Array:
        """Return what turns n / (n - 1) in each arm's variance into k / (k - 1)."""
        k = np.where(self.few & ~self.lone, self.draws, self.usual)
        return np.maximum((1 - 1 / self.usual) / np.maximum(1 - 1 / k, 1e-9), 1)

    def df(self, terms: Array) -> Array:
        """Return the most df of estimates whose variance the arms would share as in ``terms``.

        The variances that were found cannot weigh the arms: that of a few draws is often too low.
        """
        shares = terms / np.maximum(terms.sum(axis=-1, keepdims=True), 1e-300)
        spread = (shares**2 / np.maximum(self.draws - 1, 1)).sum(axis=-1)
        return np.where(
            (self.few & (terms > 0)).any(axis=-1), 1 / np.maximum(spread, 1e-300), np.inf
        )

    def most_df(self, pulls: Array) -> Array:
        """The same for weighted sums of the arms, were their outcomes equally variable."""
        return self.df(pulls**2 / self.draws)

    def findings(self, arms: Sequence[object], drawn: str) -> Iterator[Finding]:
        for arm in np.flatnonzero(self.few).tolist():
            if self.lone[arm]:
                yield Finding(
                    f"The estimate for arm {arms[arm]!r} rests on one {drawn}, whose noise cannot "
                    "be measured, so its interval is unbounded. Ask a question that more answer.",
                    ValidityWarning,
                )
            else:
                yield Finding(
                    f"The estimate for arm {arms[arm]!r} rests on about {self.draws[arm]:.0f} "
                    f"{drawn}s, and the interval allows for that."
                )


class Observed(NamedTuple):
    """What an outcome's own values, and the design, say about the effects that are possible."""

    low: float
    high: float
    event: float  # a typical nonzero value; 1 for a binary outcome
    constant: Array  # by arm: no events, or only events
    sizes: Array
    draws: Array
    df: int
    n_assignments: float
    drawn: str
    width: float | None  # of the range in which every mean must lie, if it is known
    means: Array  # the arms' own
    support: Support

    @classmethod
    def of(cls, span: Span, means: Array, sds: Array, design: Design, support: Support) -> Observed:
        """Each argument describes the outcome in each arm."""
        lows, highs = span.low, span.high
        low, high = min(lows.tolist()), max(highs.tolist())
        total = sum(means.tolist())
        draws = design.draws.sum(axis=0)
        squares = sds.dot(sds) + means.dot(means)
        event = squares / total if total > 0 and low >= 0 else 1.0
        binary = low in (0, 1) and high in (0, 1) and abs(event - 1) < 1e-9
        event, n_draws = 1.0 if binary else event, sum(draws.tolist())
        constant = (lows == highs) & ((lows == 0) | binary) & (low >= 0)
        df = max(n_draws - len(design.counts) - design.n_arms + 1, 1)
        count = design.n_assignments() if n_draws < 200 else math.inf
        return cls(
            low,
            high,
            event,
            constant,
            design.sizes,
            draws,
            df,
            count,
            design.drawn,
            1.0 if binary else None,
            means,
            support,
        )

    def rows(self) -> Array:
        """Return how many rows of equal weight each arm is worth."""
        return self.sizes * self.support.draws / self.draws

    def events(self) -> Array:
        """For a rate, return each arm's events or non-events, whichever are fewer."""
        rows = self.rows()
        rows = np.where(rows < _SPARSE * self.sizes, rows, self.sizes)
        return rows * np.maximum(np.minimum(self.means, 1 - self.means), 0)
