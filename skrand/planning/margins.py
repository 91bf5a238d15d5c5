"""What a plan's interval has to clear."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple, TypeAlias

import numpy as np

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
        check_choice("alternative", alternative, ("two-sided", "greater", "less", "equivalent"))
        pair = alternative == "equivalent"
        if null is None and not pair:
            return cls((), alternative)
        nulls = list(null) if np.ndim(null) == 1 else [null]
        finite = all(isinstance(x, numbers.Real) and math.isfinite(x) for x in nulls)
        if not finite or len(nulls) != 1 + pair or (pair and nulls[0] >= nulls[1]):
            wanted = "a pair (low, high) with low below high" if pair else "one finite number"
            raise ValueError(
                f"alternative={alternative!r} needs null to be {wanted}; got {null!r}."
            )
        if axis.exponentiated and nulls[0] <= -axis.subtracted:
            raise ValueError(
                f"null is on the scale of the effect, and a {axis.words} is above "
                f"{0 - axis.subtracted:g}; got {null!r}."
            )
        return cls(tuple(map(float, nulls)), alternative)

    def values(self, axis: Axis, no_effect: float) -> list[float]:
        """Return the nulls on the scale of inference."""
        found = [math.log(x + axis.subtracted) if axis.exponentiated else x for x in self.nulls]
        return found or [no_effect]

    def ways(self, axis: Axis, no_effect: float) -> list[Bounds]:
        """Return the ways to succeed. They exclude one another, and each needs all its bounds."""
        values = self.values(axis, no_effect)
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
