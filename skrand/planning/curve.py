"""Power as a function of the effect and the size, and its two inverses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from skrand.inference.intervals import quantile
from skrand.inference.scales import DIFFERENCE, Scale
from skrand.numerics import Array
from skrand.planning.noise import Outcome

_MOST_UNITS = 1e13


@dataclass(frozen=True)
class PowerCurve:
    """The two-sided t test of the smallest arm against the control."""

    outcome: Outcome
    scale: Scale
    shares: Array
    alpha: float
    left: float = 1.0  # the share of the variance that adjustment leaves

    def __post_init__(self) -> None:
        mean = self.outcome.mean
        if mean is None and self.scale != DIFFERENCE:
            raise ValueError(
                f"The {self.scale.name} scale needs the control's mean. Pass past data, or rate=."
            )
        if mean is not None and self.scale.outside(np.array([mean]), np.array([mean])).any():
            raise ValueError(
                f"The {self.scale.name} scale needs a mean {self.scale.domain}, not {mean:.4g}."
            )

    @property
    def fewest(self) -> int:
        return math.ceil(2 * self.outcome.units_per_draw / self.shares.min() - 1e-9)

    @property
    def _control(self) -> float:
        return self.outcome.mean or 0.0

    @property
    def _range(self) -> tuple[float, float]:
        """The treated means that are possible."""
        if self.outcome.binary or self.scale.link == "logit":
            return 1e-12, 1 - 1e-12
        reach = 1e9 * max(abs(self._control), self.outcome.variance**0.5)
        return self._control * 1e-9 if self.scale.link == "log" else -reach, reach

    def _contrast(self, treated: float) -> tuple[float, float, float]:
        parts = self.scale.contrast(np.array([treated]), np.array([self._control]))
        value, first, second = (float(np.ravel(part)[0]) for part in parts)
        return value, first, second

    def _reported(self, treated: float) -> float:
        return float(self.scale.axis.back(np.array(self._contrast(treated)[0])))

    def _outward(self, excess: Callable[[float], float], ends: tuple[float, ...]) -> float | None:
        """Return the first treated mean, going from the control's to an end, with no excess."""
        control = self._control
        for end in ends:
            inner = control
            for outer in control + (end - control) * np.geomspace(1e-18, 1, 61):
                if np.sign(excess(outer)) != np.sign(excess(inner)) or not excess(outer):
                    return optimize.brentq(excess, inner, outer, xtol=1e-300, rtol=1e-14)
                inner = outer
        return None

    def _treated(self, effect: float) -> float:
        low, high = self._range
        if self.scale == DIFFERENCE:
            treated = self._control + effect if low <= self._control + effect <= high else None
        else:
            rising = (effect > self._reported(self._control)) == (
                self._contrast(self._control)[1] > 0
            )
            treated = self._outward(
                lambda mean: self._reported(mean) - effect, (high if rising else low,)
            )
        if treated is None:
            raise ValueError(
                f"No possible mean gives a {self.scale.axis.words} of {effect:g} against the "
                f"control's {self._control:.4g}. Check the effect's scale."
            )
        return treated

    def _error(self, treated: float, n_units: float) -> tuple[float, float]:
        """Return the standard error on the scale of inference, and its degrees of freedom."""
        outcome, control, growth = self.outcome, self._control, 1.0
        if outcome.binary:
            growth = treated * (1 - treated) / (control * (1 - control))
        elif self.scale.link == "log":
            growth = (treated / control) ** 2
        sizes = n_units * np.array([self.shares[1:].min(), self.shares[0]])
        terms = (
            np.square(self._contrast(treated)[1:])
            * [growth, 1]
            * outcome.variance
            * self.left
            / sizes
        )
        draws = np.maximum(sizes / outcome.units_per_draw - 1, 0.5)
        if outcome.free is None:  # the textbook's pooled test
            return math.sqrt(terms.sum()), draws.sum()
        return math.sqrt(terms.sum()), max(
            outcome.free / ((terms / terms.sum()) ** 2 / draws).sum(), 1
        )

    def _power(self, treated: float, n_units: float) -> float:
        error, df = self._error(treated, n_units)
        shift = abs(self._contrast(treated)[0] - self._contrast(self._control)[0]) / error
        critical = float(quantile(df, self.alpha))
        if df > 1e6 or shift > 30 + 5 * critical:  # where SciPy's noncentral t may give NaN
            return float(special.ndtr(shift - critical) + special.ndtr(-shift - critical))
        return float(np.nansum(stats.nct.sf(critical, df, [shift, -shift])))

    def power(self, effect: float, n_units: float) -> float:
        return self._power(self._treated(effect), n_units)

    def std_error(self, effect: float, n_units: float) -> float:
        treated = self._treated(effect)
        return (
            self._error(treated, n_units)[0]
            * self.scale.axis.slope(np.array(self._contrast(treated)[:1])).item()
        )

    def _check_power(self, power: float) -> None:
        if power <= self.alpha:
            raise ValueError(
                f"No effect at all gives a power of {self.alpha:g}. Ask for more than that."
            )

    def effect(self, n_units: float, power: float) -> float:
        self._check_power(power)
        treated = self._outward(lambda mean: self._power(mean, n_units) - power, self._range[1:])
        if treated is None:
            raise ValueError(
                f"No possible effect has a power of {power:g} with {n_units:,} units. Plan more."
            )
        return self._reported(treated)

    def size(
        self, effect: float, power: float, left: Callable[[float], float] | None = None
    ) -> int:
        """Return the fewest units that reach the power. ``left`` may vary with their number."""
        self._check_power(power)
        treated = self._treated(effect)

        def enough(n_units: int) -> bool:
            share = self.left if left is None else left(n_units)
            return (
                share < np.inf
                and replace(self, left=share)._power(treated, n_units) >= power - 1e-10
            )

        high = self.fewest if left is None else self.size(effect, power)
        while not enough(high):
            if (high := 2 * high) > _MOST_UNITS:
                raise ValueError(
                    f"No number of units reaches a power of {power:g} for an effect of {effect:g}."
                )
        while (low := max(high * 2 // 3, self.fewest - 1)) >= self.fewest and enough(low):
            high = low
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high
