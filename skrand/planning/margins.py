"""What a plan's interval has to clear."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skrand.inference.hypotheses import ALTERNATIVES, Hypothesis
from skrand.inference.options import check_choice
from skrand.inference.scales import Axis

# (value on the scale of inference, side): the interval must lie below it for 1, and above for -1.
Bounds: TypeAlias = tuple[tuple[float, int], ...]


class Margin(NamedTuple):
    """A hypothesis, as ``Effects.tested`` takes it. Without ``nulls``, the null is no effect."""

    nulls: tuple[float, ...] = ()  # on the scale of the effect
    alternative: str = "two-sided"

    @classmethod
    def read(cls, null: Any, alternative: str, axis: Axis) -> Margin:
        if null is None and alternative != "equivalent":
            check_choice("alternative", alternative, ALTERNATIVES)
            return cls((), alternative)
        return cls(*Hypothesis.of(null, alternative, axis))

    def ways(self, axis: Axis, no_effect: float) -> list[Bounds]:
        """Return the ways to succeed. They exclude one another, and each needs all its bounds."""
        values = axis.forward(np.array(self.nulls)).tolist() or [no_effect]
        above, below = (values[0], -1), (values[-1], 1)
        if self.alternative == "two-sided":
            return [(above,), (below,)]
        if self.alternative == "equivalent":
            return [(above, below)]
        return [(above if self.alternative == "greater" else below,)]

    def claim(self, no_effect: float) -> str:
        """Say where the interval has to lie."""
        nulls = " and ".join(f"{x:g}" for x in self.nulls or (no_effect,))
        words = {"greater": "above", "less": "below", "equivalent": "between"}
        return f"{words.get(self.alternative, 'above or below')} {nulls}"


NO_MARGIN = Margin()
