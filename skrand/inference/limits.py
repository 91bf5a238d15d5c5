"""The one place where arm means get their limits, with the rules for small samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skrand.design.covariance import Covariance
from skrand.design.design import differences
from skrand.design.tails import FEW
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import Pivot, Wald, Within, errors, quantile
from skrand.inference.observed import Observed
from skrand.inference.rates import FEW_EVENTS, Mover, correlation_of, worth
from skrand.inference.scales import DIFFERENCE, Axis, FunctionScale, Scale
from skrand.inference.setting import Entry, Setting
from skrand.numerics import Array

_RATES = Finding(
    f"An arm has under {FEW_EVENTS} events or non-events, so the limits join Jeffreys' intervals "
    "for the arms' rates (MOVER).",
    on_effect=True,
)
_SKEWED = Finding("The residuals are skewed, so one limit was moved outward.", on_effect=True)
_OWN_RATES = Finding("With so few events or non-events, the arms' limits are Jeffreys'.")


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

    def through(self, values: Array, jacobian: Array) -> ArmMeans:
        """Return a smooth function of each arm's means. It is no rate, even if they are."""
        observed = self.observed._replace(width=None)
        return replace(self, values=values, jacobian=jacobian, observed=observed)

    def contrasts(self, scale: Scale) -> tuple[Array, Array]:
        """Return each arm's effect on the scale of inference, and the gradient."""
        if self.conditional is not None:
            return self.conditional
        effects, gradient = scale.of_means(self.values)
        if self.jacobian is not None:
            return effects, gradient @ self.jacobian
        others = self.covariance.size - len(self.values)
        return effects, np.pad(gradient, ((0, 0), (0, others))) if others else gradient

    @property
    def own_gradient(self) -> Array:
        if self.jacobian is not None:
            return self.jacobian
        return np.eye(len(self.values), self.covariance.size)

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
        sizes = np.where(observed.support.sparse, observed.rows(), observed.sizes)
        rate = 0.5 / (sizes + 1) * observed.constant
        floor = observed.event**2 * rate * (1 - rate) / sizes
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
        null = null[:1].repeat(len(weights))
        entries = (Entry("contrast"),) * len(weights)
    covariance, observed = means.with_unseen_events(), means.observed
    error, df = errors(value, covariance, gradient)
    wald, findings = Wald(value, null, error, df), list[Finding]()

    flat = _without_variance(means, gradient, error if covariance is means.covariance else None)
    if degenerate := np.count_nonzero(flat):
        unit = np.abs(gradient).sum(axis=1)
        value = np.where(
            flat & (np.abs(value - null) <= 100 * _rounding(observed) * unit), null, value
        )
        if covariance is means.covariance:  # the ratio of two rounding errors is no evidence
            error = error * ~flat
        wald = _allow_unseen(replace(wald, value=value), flat, gradient, observed, setting.level)
    pivot: Pivot = wald
    spread = covariance.transform(gradient * (error > 0)[:, None] if degenerate else gradient)
    if means.variance == "auto":
        varying = gradient * ~flat[:, None] if degenerate else gradient
        if not degenerate and _are_rare_rates(means, scale):
            rows = differences(len(means.arms))
            pivot = _for_rates(means, scale, rows if weights is None else weights @ rows, gradient)
            findings.append(_RATES)
        else:
            _check_denominators(means, scale, setting.level)
            pivot, allowed = _widened(wald, means, scale, gradient, ~flat * error)
            findings += allowed
            spread = replace(spread, most_dfs=pivot.df) if observed.support.few.any() else spread
        if covariance.tails is not None:
            findings += _dominance_findings(covariance.tails.dominance(varying), observed)
        if covariance is not means.covariance:
            arms = listing(arm for arm, same in zip(means.arms, observed.constant) if same)
            message = f"The outcome never varies in arm {arms}, which was given the variance"
            findings.append(Finding(f"{message} of half an event."))
    if findings:
        setting = setting._replace(findings=(*setting.findings, *findings))
    entries, behind = _grained(entries, gradient, observed), ComparedMeans(means, scale)
    return Estimates(entries, value, null, error, spread, pivot, scale.axis, setting, arms=behind)


@dataclass(frozen=True)
class ComparedMeans:
    """The ``Arms`` of one outcome."""

    means: ArmMeans
    scale: Scale
    smooth: bool = True  # whether the delta method serves for contrasts

    @property
    def labels(self) -> Sequence[object]:
        return self.means.arms

    def pivot(self, weights: Array, setting: Setting) -> Pivot | None:
        if isinstance(self.scale, FunctionScale):
            raise ValueError("contrast needs a named scale. Refit with another control= instead.")
        return compare_arms(self.means, self.scale, setting, weights).pivot if self.smooth else None

    def own(self, setting: Setting) -> Estimates:
        means, observed = replace(self.means, conditional=None), self.means.observed
        covariance, gradient, value = means.with_unseen_events(), means.own_gradient, means.values
        error, df = errors(value, covariance, gradient)
        support, each = observed.support, np.eye(len(value))
        flat = _without_variance(means, gradient, error) & ~observed.constant
        wald = Wald(value, value, error, np.minimum(df, support.most_df(each)))
        wald = _allow_unseen(wald, flat, gradient, observed, setting.level)
        lone = support.few & support.lone
        pivot: Pivot = replace(wald, spread=np.where(lone, np.inf, wald.spread))
        if means.variance == "auto" and _are_rare_rates(means, DIFFERENCE):
            pivot = _for_rates(means, DIFFERENCE, each, gradient)
            setting = setting._replace(findings=(*setting.findings, _OWN_RATES))
        if observed.width or observed.constant.any():
            pivot = Within(pivot, 0, observed.width or np.inf)
        entries = _grained([Entry(str(arm)) for arm in means.arms], gradient, observed)
        spread, blank = covariance.transform(gradient), np.full(len(value), np.nan)
        return Estimates(entries, value, blank, error, spread, pivot, Axis("mean"), setting)


def _grained(entries: Sequence[Entry], gradient: Array, observed: Observed) -> tuple[Entry, ...]:
    if observed.width != 1:
        return tuple(entries)
    steps = np.linalg.norm(gradient[:, : len(observed.sizes)] / observed.rows(), axis=1)
    return tuple(entry._replace(grain=step) for entry, step in zip(entries, steps.tolist()))


def _are_rare_rates(means: ArmMeans, scale: Scale) -> bool:
    observed = means.observed
    are_rates = observed.width == 1 and observed.event == 1
    if not are_rates or means.conditional is not None:
        return False
    return not isinstance(scale, FunctionScale) and observed.events().min() < FEW_EVENTS


def _for_rates(means: ArmMeans, scale: Scale, weights: Array, gradient: Array) -> Mover:
    observed, n_arms = means.observed, len(means.arms)
    support, rows = observed.support, observed.rows()
    matrix = means.covariance.matrix[:n_arms, :n_arms]
    sizes = worth(observed.means.clip(0, 1), matrix.diagonal(), rows, support.draws)
    sizes = np.where(support.sparse, np.minimum(sizes, rows), sizes)
    # Jeffreys' limits allow for few rows, so only the design's further loss of df is left.
    terms = gradient[:, :n_arms] ** 2 * matrix.diagonal()
    of_rows = np.square(terms / np.maximum(terms.sum(axis=1, keepdims=True), 1e-300)) @ (
        1 / (observed.sizes - 1)
    )
    further = 1 / means.covariance.along(gradient)[1] - of_rows
    df = np.divide(1, further, out=np.full(len(further), np.inf), where=further > 1e-3)
    return Mover(means.values, sizes, correlation_of(matrix, observed.events()), weights, scale, df)


def _widened(
    pivot: Wald, means: ArmMeans, scale: Scale, gradient: Array, error: Array
) -> tuple[Wald, list[Finding]]:
    """Allow for skew and for arms that rest on few draws, within the range that is possible."""
    observed, tails, findings = means.observed, means.covariance.tails, []
    pulls, support = gradient[:, : len(means.arms)], observed.support
    if tails is not None and np.count_nonzero(lean := tails.lean(gradient, error) * (error > 0)):
        pivot = replace(pivot, lean=capped(lean, error, scale))
        findings.append(_SKEWED)
    if support.few.any():
        lone = pulls[:, support.lone].any(axis=1)
        df = np.minimum(pivot.df, support.most_df(pulls))
        pivot = replace(pivot, df=df, spread=np.where(lone, np.inf, pivot.spread))
        findings += support.findings(means.arms, observed.drawn)
    if observed.width and scale.name == "difference":
        pivot = replace(pivot, bound=observed.width * np.abs(pulls).sum(axis=1) / 2)
    return pivot, findings


def capped(lean: Array, error: Array, scale: Scale) -> Array:
    """Limit the allowance for skew on a ratio's scale.

    It pools the arms' residuals, and those of a far larger mean would swamp any effect.
    """
    return lean if scale.link == "identity" else lean.clip(-error / 2, error / 2)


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
    draws = np.where(observed.support.sparse, observed.support.draws, observed.draws)
    pulls = gradient[:, : len(draws)]
    reach = np.sqrt(np.square(pulls).dot((q / (draws + q**2)) ** 2))
    spread = np.where(reach > 0, size * np.maximum(reach, 1e-300), np.inf)
    largest = quantile(observed.df, min(max(2 / observed.n_assignments, 1e-15), 0.99))
    spread = np.maximum(spread, np.abs(pivot.value - pivot.null) / largest)
    spread = np.maximum(np.where(flat, spread, 0), pivot.spread)
    return replace(pivot, spread=spread, df=np.where(flat, observed.df, pivot.df))


def _check_denominators(means: ArmMeans, scale: Scale, level: float) -> None:
    """Refuse a ratio to a mean that may be zero or have either sign: it has no finite interval."""
    positive = means.observed.low >= 0 or means.observed.width
    if positive or scale.name == "difference" or means.conditional is not None:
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
