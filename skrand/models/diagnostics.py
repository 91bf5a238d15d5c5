"""Find fits that a reader should not take at face value, and say where the trouble is."""

from collections.abc import Iterator, Sequence

import numpy as np

from skrand.data.experiment import Experiment
from skrand.exceptions import ExtrapolationWarning, Finding, LeverageWarning, SeparationWarning
from skrand.models.outcomes import OutcomeModels
from skrand.models.regressors import SEPARATION
from skrand.numerics import Array
from skrand.numerics.sums import Span


def separation_findings(outcomes: OutcomeModels) -> Iterator[Finding]:
    for owner, equations in enumerate(outcomes.equations):
        if equations.stabilized:
            where = "the pooled model" if outcomes.pooled else f"arm {outcomes.arms[owner]!r}"
            yield Finding(f"In {where}, {SEPARATION}", SeparationWarning)


def saturation_findings(n_saturated: tuple[int, ...], experiment: Experiment) -> Iterator[Finding]:
    """Report units or clusters with leverage 1, and refuse a fit that leaves an arm no others."""
    design = experiment.design
    for arm, count in enumerate(n_saturated):
        if not count:
            continue
        message = (
            f"In arm {experiment.arms[arm]!r}, the model fits {count} of the {design.drawn}s "
            "exactly (leverage 1), so their noise cannot be measured. Merge rare levels, or use "
            "fewer covariates."
        )
        if count >= design.draws[:, arm].sum():
            raise ValueError(message)
        yield Finding(message, LeverageWarning)


def plausible(observed: Span) -> tuple[Array, Array]:
    """Return the outcomes' range, with half of it added on each side."""
    low, high = observed.low, observed.high
    margin = (high - low) / 2 + 1e-9 * np.maximum(np.maximum(high, -low), 1)
    return low - margin, high + margin


def tamed(predictions: Array, observed: Span) -> Array:
    """Move predictions that are not plausible back to the outcomes' range."""
    low, high = plausible(observed)
    wild = (predictions < low) | (predictions > high)
    return np.where(wild, predictions.clip(observed.low, observed.high), predictions)


def extrapolation_findings(
    predicted: Span, observed: Span, experiment: Experiment
) -> Iterator[Finding]:
    """Report predictions that lie far enough out to move an estimate.

    A line through a bounded outcome overshoots in the covariates' tails, and does no harm: one
    prediction moves a mean by its excess over n, while the error is of the range over sqrt(n).
    """
    low, high = plausible(observed)
    more = min(experiment.design.n_units**0.5 / 5, 20) * (observed.high - observed.low)
    return _outside(predicted, low - more, high + more, observed, experiment.arms)


def implausible(predicted: Span, observed: Span, arms: Sequence[object]) -> str:
    """Describe the first arm's predictions that are not plausible, if there are any."""
    return next(_outside(predicted, *plausible(observed), observed, arms), Finding("")).message


def _outside(
    predicted: Span, low: Array, high: Array, observed: Span, arms: Sequence[object]
) -> Iterator[Finding]:
    for arm in ((predicted.high > high) | (predicted.low < low)).nonzero()[0].tolist():
        yield Finding(
            f"The model for arm {arms[arm]!r} predicts from {predicted.low[arm]:.4g} to "
            f"{predicted.high[arm]:.4g}, far outside the observed outcomes ({observed.low:.4g} to "
            f"{observed.high:.4g}), which can make the estimate worse than no adjustment. Take "
            "logs of skewed covariates, or use a simpler model.",
            ExtrapolationWarning,
        )
