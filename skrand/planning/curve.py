"""Power as a function of the effect and the size, and its two inverses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from skrand.inference.intervals import quantile
from skrand.inference.limits import capped
from skrand.inference.scales import DIFFERENCE, FunctionScale, Scale
from skrand.numerics import Array, Factor
from skrand.planning import clearing
from skrand.planning.margins import NO_MARGIN, Bounds, Margin
from skrand.planning.noise import Outcome
from skrand.planning.replicates import Arm, counted

_MOST_UNITS = 1e13
_AMPLE = 500  # draws in each arm, for each unit of kurtosis, past which the t law holds
_CLOSE = 0.05  # standard errors; at a power of 80%, 1.4 points
_LEVELS = (np.arange(512) + 0.5) / 512  # at which the law of a standard error is taken
FEW_DRAWS = 50


@dataclass(frozen=True)
class PowerCurve:
    """The test of the smallest arm against the control.

    Its power is that of the noncentral t, for as long as the experiments that the plan could give
    bear that out. Otherwise it is the share of them whose limits clear the margin.
    """

    outcome: Outcome
    scale: Scale
    shares: Array
    alpha: float
    variance: str  # the user's choice; any but "auto" keeps its textbook interval
    left: float = 1.0  # the share of the variance that adjustment leaves
    margin: Margin = NO_MARGIN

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
        rates = self.outcome.binary and self.scale == DIFFERENCE
        if rates and any(abs(null) >= 1 for null in self.margin.nulls):
            raise ValueError(
                "null must lie between -1 and 1 for a difference of rates. Five points are 0.05."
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

    @property
    def claim(self) -> str:
        return self.margin.claim(self._reported(self._control))

    @property
    def _ways(self) -> list[Bounds]:
        return self.margin.ways(self.scale.axis, self._contrast(self._control)[0])

    def _end(self, larger: bool) -> float:
        """Return the end of the treated means at which the effect is larger, or smaller."""
        return self._range[larger == (self._contrast(self._control)[1] > 0)]

    def _toward(self, effect: float) -> float:
        return self._end(bool(effect > self._reported(self._control)))

    def _mean_for(self, effect: float) -> float | None:
        low, high = self._range
        if self.scale == DIFFERENCE:
            return self._control + effect if low <= self._control + effect <= high else None
        return _first_root(
            lambda x: self._reported(x) - effect, self._control, self._toward(effect)
        )

    def _treated(self, effect: float) -> float:
        if (treated := self._mean_for(effect)) is None:
            raise ValueError(
                f"No possible mean gives a {self.scale.axis.words} of {effect:g} against the "
                f"control's {self._control:.4g}. Check the effect's scale."
            )
        return treated

    def n_draws(self, n_units: float) -> int:
        return math.ceil(n_units / self.outcome.units_per_draw - 1e-9)

    @property
    def _compared(self) -> Array:
        return np.array([self.shares[1:].min(), self.shares[0]])

    def _variances(self, treated: float) -> Array:
        """Return the variance of the treated and the control mean, times their numbers of units."""
        outcome, control, growth = self.outcome, self._control, 1.0
        if outcome.binary:
            growth = treated * (1 - treated) / (control * (1 - control))
        elif self.scale.link == "log":
            growth = (treated / control) ** 2
        return np.array([growth, 1]) * outcome.variance * self.left

    def _error(self, treated: float, n_units: float) -> tuple[float, float]:
        """Return the standard error on the scale of inference, and its degrees of freedom."""
        outcome, sizes = self.outcome, n_units * self._compared
        terms = np.square(self._contrast(treated)[1:]) * self._variances(treated) / sizes
        draws = np.maximum(sizes / outcome.units_per_draw - 1, 0.5)
        if outcome.free is None:  # the textbook's pooled test
            return math.sqrt(terms.sum()), draws.sum()
        return math.sqrt(terms.sum()), max(
            outcome.free / ((terms / terms.sum()) ** 2 / draws).sum(), 1
        )

    def _by_formula(self, treated: float, n_units: float, bounds: Bounds) -> float:
        error, df = self._error(treated, n_units)
        shifts = [side * (value - self._contrast(treated)[0]) / error for value, side in bounds]
        shift, critical = shifts[0], float(quantile(df, self.alpha))
        if len(shifts) == 2:  # both limits share the standard error, so average over its law
            reach = critical * (np.sqrt(special.chdtri(df, _LEVELS) / df) if df < 1e6 else 1)
            inside = special.ndtr(shifts[1] - reach) - special.ndtr(reach - shift)
            return float(np.maximum(inside, 0).mean())
        if df > 1e6 or abs(shift) > 30 + 5 * critical:  # where SciPy's noncentral t may give NaN
            return float(special.ndtr(shift - critical))
        return float(np.nan_to_num(stats.nct.sf(critical, df, shift), nan=shift > 0))

    def _experiments(self, treated: float, n_units: float) -> tuple[list[Arm], Array]:
        """Return the two arms in each experiment that the plan could give, and its chance."""
        outcome, means = self.outcome, np.array([treated, self._control])
        variances = self._variances(treated)
        if outcome.draws is None:  # adjustment and strata act as more units would
            sizes = n_units * self._compared * means * (1 - means) / variances
            (first, rows), (second, columns) = map(counted, means, np.maximum(sizes, 2))
            return [Arm(*(x[:, None] for x in first)), second], np.outer(rows, columns)
        arms = outcome.draws.arms(np.maximum(self.n_draws(n_units) * self._compared, 2))
        arms = list(map(Arm.moved, arms, means, np.sqrt(variances / outcome.units_per_draw)))
        if outcome.binary:  # each experiment costs two of Jeffreys' limits, so fewer are taken
            arms = [Arm(arm.mean[::3].clip(0, 1), *(x[::3] for x in arm[1:])) for arm in arms]
        return arms, np.full(len(arms[0].mean), 1 / len(arms[0].mean))

    def _by_experiments(self, treated: float, n_units: float, bounds: Bounds) -> float:
        (arms, chances), outcome = self._experiments(treated, n_units), self.outcome
        analyses = [arms]
        if outcome.draws is not None and outcome.draws.equal_clusters and not outcome.binary:
            # Their means, fitted as units, give the same estimate on Welch's degrees of freedom.
            analyses.append([arm._replace(guide=arm.variance) for arm in arms])

        def chance(arms: list[Arm]) -> float:
            cleared = [
                side * self._limits(arms, chances, treated, n_units, side) < side * value
                for value, side in bounds
            ]
            return float(chances[np.all(cleared, axis=0)].sum())

        return min(map(chance, analyses))

    def _limits(
        self, arms: list[Arm], chances: Array, treated: float, n_units: float, side: int
    ) -> Array:
        """Return one limit in each experiment; NaN where ``fit`` would refuse the means."""
        outcome = self.outcome
        means, rows = [arm.mean for arm in arms], n_units * self._compared
        named = not isinstance(self.scale, FunctionScale)
        if named:
            estimate, *pulls = self.scale.contrast(*means)
        else:  # a user's function is dear, and may fail at some means
            centre, *slopes = self._contrast(treated)
            moves = slopes[0] * (means[0] - treated), slopes[1] * (means[1] - self._control)
            estimate, pulls = centre + moves[0] + moves[1], list(slopes)
        df = clearing.degrees(arms, pulls) * (outcome.free or 1)
        q, error = clearing.critical(df, self.alpha), clearing.std_error(arms, pulls)
        limit = estimate + side * q * np.where(error > 0, error, np.inf)
        if self.variance == "auto":
            lean = capped(clearing.lean(arms, pulls), error, self.scale)
            limit += side * np.maximum(side * lean, 0) * (2 * q**2 + 1)
            if outcome.binary and named and (rare := clearing.are_rare(arms, rows)).any():
                # Jeffreys' limits allow for few rows, so only the design's loss of df is left.
                plain = [x._replace(df=n - 1, guide=x.variance) for x, n in zip(arms, rows)]
                lost = np.nansum(chances * (1 / df - 1 / clearing.degrees(plain, pulls)))
                critical = float(quantile(1 / max(lost, 1e-15), self.alpha))
                sizes = (
                    [x.df for x in arms] if outcome.draws is None else clearing.sizes(arms, rows)
                )
                joined = clearing.mover_limit(means, sizes, self.scale, critical, side)
                limit = np.where(rare, joined, limit)
        return np.where(np.isfinite(estimate), limit, np.nan)

    def _clears(self, treated: float, n_units: float, bounds: Bounds) -> float:
        """Return the chance that the interval clears all the bounds."""
        chance, draws = self._by_formula(treated, n_units, bounds), self.outcome.draws
        means = np.array([treated, self._control])
        kurtosis: Factor = 1.0 if draws is None else draws.kurtosis
        if self.outcome.binary:
            kurtosis = np.maximum(kurtosis, 1 / (means * (1 - means)) / self.outcome.units_per_draw)
        ample = (self.n_draws(n_units) * self._compared > _AMPLE * kurtosis).all()
        # A small arm's errors vary so much that some intervals fit between two bounds all the same.
        if ample or (chance < 0.51 * self.alpha and len(bounds) == 1):  # near or beyond the null
            return chance
        with np.errstate(all="ignore"):
            found = self._by_experiments(treated, n_units, bounds)
        gap = np.ptp(special.ndtri(np.clip([chance, found], 0.002, 0.998)))
        return chance + float(np.clip(gap / _CLOSE - 1, 0, 1)) * (found - chance)

    def _power(self, treated: float, n_units: float) -> float:
        return min(sum(self._clears(treated, n_units, bounds) for bounds in self._ways), 1)

    def holds(self, effect: float) -> bool:
        """Tell whether the claim is true at an effect, so that more units give more power."""
        found = self._contrast(self._treated(effect))[0]
        return any(all(side * (value - found) > 0 for value, side in way) for way in self._ways)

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
            cause = "No effect at all gives" if self.margin == NO_MARGIN else "Chance can give"
            raise ValueError(f"{cause} a power of {self.alpha:g}. Ask for more than that.")

    def _search(self, n_units: float) -> tuple[float, float]:
        """Return the treated means from and to which an effect is sought."""
        alternative, edges = self.margin.alternative, []
        for null in self.margin.nulls:  # a margin may lie beyond the rates that are possible
            edges.append(self._toward(null) if (mean := self._mean_for(null)) is None else mean)
        if alternative == "equivalent":
            grid = np.linspace(edges[0], edges[1], 21)[1:-1]
            return max(grid, key=lambda mean: self._power(mean, n_units)), edges[1]
        end = self._range[1] if alternative == "two-sided" else self._end(alternative == "greater")
        return edges[0] if edges else self._control, end

    def effect(self, n_units: float, power: float) -> float:
        self._check_power(power)
        start, end = self._search(n_units)
        falls = self.margin.alternative == "equivalent"
        ample = self._power(start, n_units) >= power
        treated = None
        if ample == falls:
            treated = _first_root(lambda mean: self._power(mean, n_units) - power, start, end)
        if treated is None and ample:
            raise ValueError(
                f"With {n_units:,} units, the power is above {power:g} as far as the mean can go "
                "toward the margin. Check null=."
            )
        if treated is None:
            raise ValueError(
                f"No possible effect has a power of {power:g} with {n_units:,} units. Plan more."
            )
        if self._power(treated, n_units) < power - 1e-10:  # tied outcomes make it rise in steps
            treated += (-1e-9 if falls else 1e-9) * (treated - start)
        return self._reported(treated)

    def size(
        self, effect: float, power: float, left: Callable[[float], float] | None = None
    ) -> int:
        """Return the fewest units that reach the power. ``left`` may vary with their number."""
        self._check_power(power)
        treated = self._treated(effect)
        if self.margin != NO_MARGIN and not self.holds(effect):
            raise ValueError(
                f"No number of units can show that a {self.scale.axis.words} of {effect:g} is "
                f"{self.claim}. effect= is what you expect, and null= the margin; check the signs."
            )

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
        # Among few clusters, the last one's units count in full.
        whole = math.floor(self.n_draws(high) * self.outcome.units_per_draw + 1e-9)
        return whole if self.n_draws(high) < FEW_DRAWS and enough(whole) else high


def _first_root(excess: Callable[[float], float], start: float, end: float) -> float | None:
    """Return the first treated mean, going from the start to the end, with no excess."""
    inner = start
    for outer in start + (end - start) * np.geomspace(1e-18, 1, 61):
        if np.sign(excess(outer)) != np.sign(excess(inner)) or not excess(outer):
            return optimize.brentq(excess, inner, outer, xtol=1e-300, rtol=1e-14)
        inner = outer
    return None
