"""From each cell's summaries to effects, by way of a few outcomes with many copies each."""

import numpy as np

from skrand.analysis.estimand import Options
from skrand.analysis.means import UNADJUSTED
from skrand.analysis.path import no_variance
from skrand.data.experiment import Experiment
from skrand.data.summaries import Summaries
from skrand.design.covariance import Covariance
from skrand.design.design import Design
from skrand.design.influence import Fitting, Totals
from skrand.design.variance import Request, from_totals
from skrand.exceptions import Finding
from skrand.inference.estimates import Estimates
from skrand.inference.limits import ArmMeans, compare_arms
from skrand.inference.observed import Observed, Support
from skrand.inference.scales import Scale
from skrand.numerics import Array
from skrand.numerics.rows import LocalRows
from skrand.numerics.sums import Span

_METHOD = "hc2"  # what "auto" stands for without a model
_RATES = Finding("From summaries: the means were taken as rates of an outcome that is 0 or 1.")
_MEANS = Finding(
    "From summaries: means and standard deviations show neither skew nor outliers, so the limits "
    "cannot allow for them as they would from the rows."
)


def compare_summaries(cells: Summaries, scale: Scale, options: Options) -> Estimates:
    """Compare each arm's mean with the control's, as the path would from the rows."""
    arms, design = cells.arms, cells.design
    y, copies = _stand_ins(cells)
    means = design.shares @ (cells.totals / design.counts)
    # The shares sum to one only but for rounding, which would give a constant arm a variance.
    span = _span(y, copies)
    means = means.clip(span.low, span.high)
    counted = Experiment(None, np.empty(0), arms, Design(design.counts.astype(np.int64)))
    scale.check_means(means, means, counted)

    residuals = y - means
    sds = np.sqrt((copies * design.loadings * residuals**2).sum(axis=(0, 1)))
    observed = Observed.of(span, means, sds, design, Support.under(design))
    spread = _covariance(design, residuals, copies, options.population)
    title = f"{UNADJUSTED.title}: {scale.axis.words} against arm {arms[0]!r}"
    note = _RATES if cells.squares is None else _MEANS
    setting = options.setting(counted.design, title, UNADJUSTED.sentences, _METHOD, [note])
    estimates = compare_arms(
        ArmMeans(arms, means, spread, observed, options.variance), scale, setting
    )
    return estimates.noting(after=no_variance(estimates))


def _stand_ins(cells: Summaries) -> tuple[Array, Array]:
    """Return (values, strata, arms) outcomes that have the summaries, and their copies.

    For rates these are the outcomes themselves. Others are laid out without skew.
    """
    n = cells.design.counts
    if cells.squares is None:
        return np.array([0 * n, 0 * n + 1]), np.array([n - cells.totals, cells.totals])
    mean, half = cells.totals / n, n // 2
    step = np.sqrt(cells.squares / np.maximum(2 * half, 1))
    return np.array([mean - step, mean, mean + step]), np.array([half, n % 2, half])


def _span(y: Array, copies: Array) -> Span:
    low = y.min(axis=(0, 1), where=copies > 0, initial=np.inf)
    high = y.max(axis=(0, 1), where=copies > 0, initial=-np.inf)
    # An arm of zeros marks an amount that is never negative, whatever the stand-ins are.
    amounts = ((low == 0) & (high == 0)).any() and (copies * y).sum(axis=0).min() >= 0
    return Span(low.clip(0) if amounts else low, high)


def _covariance(design: Design, residuals: Array, copies: Array, population: str) -> Covariance:
    request, items = Request(_METHOD, np.arange(design.n_arms)[None]), []
    for arm in range(design.n_arms):
        value, stratum = copies[..., arm].nonzero()
        loading = design.loadings[stratum, arm]  # which is a unit's leverage too
        influence = np.zeros((design.n_arms, len(value)))
        influence[arm] = loading * residuals[value, stratum, arm] / np.sqrt(1 - loading)
        strata = stratum if design.stratified else None
        totals = Totals(arm, strata, influence, 1.0, Fitting(1.0), copies[value, stratum, arm])
        items.append((arm, [totals]))
    return from_totals(design, LocalRows(items), [request], population)[0]
