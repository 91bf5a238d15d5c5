"""The one place where arm means get their limits, with the rules for small samples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skrand.data.columns import listing
from skrand.design.covariance import Covariance
from skrand.design.design import Design
from skrand.design.tails import FEW
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.estimates import Entry, Estimates, Setting
from skrand.inference.intervals import Wald, errors, quantile
from skrand.inference.scales import Scale
from skrand.numerics import Array
from skrand.numerics.sums import Span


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

    @classmethod
    def of(cls, span: Span, means: Array, sds: Array, design: Design) -> Observed:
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
        )


@dataclass(frozen=True)
class ArmMeans:
    """Each arm's estimated mean. The means of the outcome come first in ``covariance``."""

    arms: Sequence[object]
    values: Array
    covariance: Covariance
    observed: Observed
    variance: str  # the user's choice; any but "auto" keeps its textbook interval
    jacobian: Array | None = None  # of ``values``, if they are functions of the estimates
    # Effects that are no function of the means, with their gradient.
    conditional: tuple[Array, Array] | None = None

    def contrasts(self, scale: Scale) -> tuple[Array, Array]:
        """Return each arm's effect on the scale of inference, and the gradient."""
        if self.conditional is not None:
            return self.conditional
        effects, gradient = scale.of_means(self.values)
        if self.jacobian is not None:
            return effects, gradient @ self.jacobian
        others = self.covariance.size - len(self.values)
        return effects, np.pad(gradient, ((0, 0), (0, others))) if others else gradient

    def own_covariance(self) -> Array:
        matrix = self.with_unseen_events().matrix
        n_arms = len(self.values)
        if self.jacobian is None:
            return matrix[:n_arms, :n_arms].copy()
        return self.jacobian @ matrix @ self.jacobian.T

    def with_unseen_events(self) -> Covariance:
        """Give an arm without events the variance of half an event, as Jeffreys' prior does."""
        observed, covariance = self.observed, self.covariance
        if self.variance != "auto" or not np.count_nonzero(observed.constant):
            return covariance
        rate = 0.5 / (observed.sizes + 1) * observed.constant
        floor = observed.event**2 * rate * (1 - rate) / observed.sizes
        return covariance.plus(np.diag(np.pad(floor, (0, covariance.size - len(floor)))))


def compare_arms(
    means: ArmMeans, scale: Scale, setting: Setting, weights: Array | None = None
) -> Estimates:
    """Compare each arm with the control or, with ``weights``, combine those comparisons."""
    value, gradient = means.contrasts(scale)
    null = scale.null(means.values[:1]).repeat(len(value))
    constant = means.observed.low == means.observed.high and means.jacobian is None
    entries = tuple(Entry(f"{arm} vs {means.arms[0]}", constant=constant) for arm in means.arms[1:])
    if weights is not None:
        value = weights @ value
        gradient = weights @ gradient
        null = null[:1]
        entries = (Entry("contrast"),)
    covariance, observed = means.with_unseen_events(), means.observed
    error, df = errors(value, covariance, gradient)
    pivot, findings = Wald(value, null, error, df), list[Finding]()

    flat = _without_variance(means, gradient, error if covariance is means.covariance else None)
    if degenerate := np.count_nonzero(flat):
        unit = np.abs(gradient).sum(axis=1)
        value = np.where(
            flat & (np.abs(value - null) <= 100 * _rounding(observed) * unit), null, value
        )
        if covariance is means.covariance:  # the ratio of two rounding errors is no evidence
            error = error * ~flat
        pivot = _allow_unseen(replace(pivot, value=value), flat, gradient, observed, setting.level)
    if means.variance == "auto":
        _check_denominators(means, scale, setting.level)
        if covariance.tails is not None:
            varying = gradient * ~flat[:, None] if degenerate else gradient
            if np.count_nonzero(lean := covariance.tails.lean(varying, error)):
                pivot = replace(pivot, lean=lean)
                findings.append(
                    Finding("The residuals are skewed, so one limit was moved outward.")
                )
            findings += _dominance_findings(covariance.tails.dominance(varying), observed)
        if observed.width and scale.name == "difference":
            total = np.abs(gradient[:, : len(means.arms)]).sum(axis=1)
            pivot = replace(pivot, bound=observed.width * total / 2)
        if covariance is not means.covariance:
            arms = listing(arm for arm, same in zip(means.arms, observed.constant) if same)
            message = f"The outcome never varies in arm {arms}, which was given the variance"
            findings.append(Finding(f"{message} of half an event."))
    if findings:
        setting = setting._replace(findings=(*setting.findings, *findings))
    spread = covariance.transform(gradient * (error > 0)[:, None] if degenerate else gradient)
    return Estimates(entries, value, null, error, spread, pivot, scale.axis, setting)


def _rounding(observed: Observed) -> float:
    """Return the size of a residual that may be only rounding error."""
    return 1e-11 * (observed.high - observed.low) + 2e-15 * max(observed.high, -observed.low)


def _without_variance(means: ArmMeans, gradient: Array, error: Array | None) -> Array:
    """Tell which effects have a variance of zero, but for rounding."""
    variance = means.covariance.along(gradient)[0] if error is None else error**2
    observed = means.observed
    if observed.low == observed.high and means.jacobian is None:
        return np.ones(len(variance), dtype=bool)
    noise = 1e-14 * means.covariance.matrix.diagonal()
    noise += _rounding(observed) ** 2 / min(observed.draws.tolist())
    return variance <= np.square(gradient).dot(noise)


def _allow_unseen(
    pivot: Wald, flat: Array, gradient: Array, observed: Observed, level: float
) -> Wald:
    """Where no variation was seen, allow for as much as Wilson's interval does for no events.

    An unseen event is taken to be as large as the outcomes' range. No p-value falls below that of
    the most extreme assignment.
    """
    size = observed.width or (observed.high - observed.low) or np.inf
    q = quantile(np.inf, 1 - level)
    pulls = gradient[:, : len(observed.draws)]
    reach = np.sqrt(np.square(pulls).dot((q / (observed.draws + q**2)) ** 2))
    spread = np.where(reach > 0, size * np.maximum(reach, 1e-300), np.inf)
    largest = quantile(observed.df, min(max(2 / observed.n_assignments, 1e-15), 0.99))
    spread = np.maximum(spread, np.abs(pivot.value - pivot.null) / largest)
    spread = np.maximum(np.where(flat, spread, 0), pivot.spread)
    return replace(pivot, spread=spread, df=np.where(flat, observed.df, pivot.df))


def _check_denominators(means: ArmMeans, scale: Scale, level: float) -> None:
    """Refuse a ratio to a mean that may be zero or have either sign: it has no finite interval."""
    if means.observed.low >= 0 or scale.name == "difference" or means.conditional is not None:
        return
    values = means.values
    margin = quantile(np.inf, 1 - level) * np.sqrt(means.own_covariance().diagonal())
    for arm in np.flatnonzero(np.abs(values) <= margin).tolist():
        if scale.fails_at_zero(values, arm):
            raise ValueError(
                f"The mean of arm {means.arms[arm]!r} is {values[arm]:.3g}, give or take "
                f"{margin[arm]:.3g}. It may be zero or negative, so the {scale.name} scale has no "
                'finite interval. Use scale="difference".'
            )


def _dominance_findings(dominance: float, observed: Observed) -> Iterator[Finding]:
    if dominance >= 0.5 and observed.draws.sum() >= 10 * FEW:
        # A skewed outcome often reaches a half, so only a variance with little else in it is a
        # warning. One wild value also moves its arm's mean, which leaves about 2 / n to the rest.
        n = observed.draws.sum()
        alarming = n >= 100 and 1 - dominance <= max(0.01, FEW / n) and not observed.width
        yield Finding(
            f"{FEW} {observed.drawn}s carry {dominance:.0%} of the variance, so the interval is "
            "only a rough guide. Check their outcomes; randomization_test needs no approximation, "
            "and a cap on the outcome, chosen in advance, avoids this.",
            ValidityWarning if alarming else None,
        )
