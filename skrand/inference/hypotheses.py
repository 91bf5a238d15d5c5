"""Tests against a margin. They agree with the intervals, since they invert them."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skrand.inference.intervals import inverted
from skrand.inference.options import check_choice
from skrand.inference.scales import Axis
from skrand.numerics import Array

# On which side of each margin the effect is to lie.
ALTERNATIVES = {"two-sided": (0,), "greater": (1,), "less": (-1,), "equivalent": (1, -1)}


class Hypothesis(NamedTuple):
    margins: tuple[float, ...]  # on the reported scale
    alternative: str

    @classmethod
    def of(cls, null: Any, alternative: str, axis: Axis) -> Hypothesis:
        check_choice("alternative", alternative, ALTERNATIVES)
        margins = np.ravel(np.array(null, dtype=object)).tolist()
        real = all(isinstance(x, numbers.Real) and np.isfinite(float(x)) for x in margins)
        if (
            not real
            or len(margins) != len(ALTERNATIVES[alternative])
            or (np.diff(margins) <= 0).any()
        ):
            pair = alternative == "equivalent"
            wanted = "a pair (low, high) with low below high" if pair else "one finite number"
            raise ValueError(
                f"alternative={alternative!r} needs null to be {wanted}; got {null!r}."
            )
        if not np.isfinite(axis.forward(np.array(margins, dtype=float))).all():
            raise ValueError(
                f"null={null!r} is no possible {axis.words}. Give it on the scale of the effect."
            )
        return cls(tuple(map(float, margins)), alternative)

    @property
    def one_sided(self) -> bool:
        return self.alternative != "two-sided"

    def evidence(self, limits: Callable[[Array], Array], value: Array, axis: Axis) -> Array:
        """Return the critical values up to which the intervals lie in the alternative."""
        each = zip(axis.forward(np.array(self.margins)), ALTERNATIVES[self.alternative])
        return np.min([(sign or 1) * inverted(limits, value, x) for x, sign in each], axis=0)

    def sentence(self, axis: Axis, level: float) -> str:
        low, high, what = f"{self.margins[0]:g}", f"{self.margins[-1]:g}", f"the {axis.words}"
        if not self.one_sided:
            return f"Tested: {what} is {low}, against any other value (two-sided)."
        null, other = {
            "greater": (f"{low} or less", f"above {low}"),
            "less": (f"{low} or more", f"below {low}"),
            "equivalent": (f"{low} or less, or {high} or more", f"between {low} and {high}"),
        }[self.alternative]
        return (
            f"Tested: {what} is {null}. A small p-value shows that it is {other} "
            f"({self.alternative}). It is one-sided, and below {(1 - level) / 2:g} when the whole "
            "interval is there."
        )
