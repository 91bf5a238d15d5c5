"""Find fits that a reader should not take at face value, and say where the trouble is."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.exceptions import (
    ExtrapolationWarning,
    LeverageWarning,
    SeparationWarning,
    SkrandWarning,
)
from skrand.models.adapters import is_unpenalised
from skrand.models.equations import cross_product
from skrand.models.features import Features
from skrand.models.outcomes import OutcomeModels
from skrand.models.regressors import SEPARATION, NonlinearLeastSquares
from skrand.numerics import Array
from skrand.numerics.linalg import whiten
from skrand.numerics.rows import Block, Rows, Span

Findings: TypeAlias = Iterator[tuple[str, type[SkrandWarning]]]


def check_sizes(
    features: Features, X: Any, experiment: Experiment, rows: Rows[Block], interaction: bool
) -> None:
    """Refuse an unpenalised model that would leave no residual."""
    model, design = features.model, experiment.design
    indicators = 0 if interaction else design.n_arms - 1
    n_units = design.sizes.min() if interaction else design.n_units
    extra = isinstance(model, NonlinearLeastSquares) and model.fit_intercept
    if isinstance(model, NonlinearLeastSquares) and callable(model.mean):
        n_parameters = np.size(np.asarray(model.theta0)) + extra
    elif n_units > len(features.names) + 2 + indicators or not is_unpenalised(model):
        return
    else:
        origin = experiment.origin(X)
        gram = rows.sum(lambda block: cross_product(block.centred(origin), 1.0))
        n_parameters = whiten(gram, origin).basis.shape[1] + extra + indicators
    if n_units <= n_parameters:
        where = f"Arm {experiment.arms[design.sizes.argmin()]!r}" if interaction else "The trial"
        raise ValueError(
            f"{where} has {n_units} units, but the model has {n_parameters} parameters; it needs "
            "more units than parameters. Use fewer covariates or a penalised model, such as "
            "RidgeCV()."
        )


def fit_findings(outcomes: OutcomeModels, names: list[str]) -> Findings:
    """Report separation, and coefficients that one arm cannot estimate."""
    for owner, equations in enumerate(outcomes.equations):
        if equations.stabilized:
            where = "the pooled model" if outcomes.pooled else f"arm {outcomes.arms[owner]!r}"
            yield f"In {where}, {SEPARATION}", SeparationWarning

    fits = {
        label: (fit.gram, fit.root.shape[1])
        for label, fit in zip(outcomes.arms, outcomes.equations)
        if fit.gram is not None and len(fit.gram) == len(names) + 1 and not outcomes.pooled
    }
    if all(rank == len(gram) for gram, rank in fits.values()):
        return
    origin = outcomes.equations[0].origin
    whole = whiten(np.sum([gram / gram[0, 0] for gram, _ in fits.values()], axis=0), origin)
    for label, (gram, _) in fits.items():
        own = whiten(gram, origin)
        if own.basis.shape[1] < whole.basis.shape[1]:
            flat = [names[j] for j in np.flatnonzero(own.constant & ~whole.constant)]
            cause = f"Column {listing(flat)} is constant" if flat else "Some columns are collinear"
            yield (
                f"{cause} in arm {label!r} but not overall, so that arm's model cannot adjust for "
                "it. Merge rare levels, or leave the column out.",
                LeverageWarning,
            )


def saturation_findings(
    n_saturated: tuple[int, ...], experiment: Experiment, rows: Rows[Block], names: list[str]
) -> Findings:
    """Report units or clusters with leverage 1."""

    def moments(block: Block) -> tuple[Array, int, Span]:
        return block.X.sum(axis=0), len(block.X), Span(block.X.min(axis=0), block.X.max(axis=0))

    for arm in (arm for arm, count in enumerate(n_saturated) if count):
        total, n, span = rows.of_arm(arm).sum(moments)
        width, inside = (
            span.high - span.low,
            np.minimum(total - n * span.low, n * span.high - total),
        )
        # A column in which one unit differs from all the rest.
        lone = [names[j] for j in np.flatnonzero((width > 0) & (inside < width * (1 + 1e-6)))]
        drawn = "clusters" if experiment.design.clustered else "units"
        yield (
            f"In arm {experiment.arms[arm]!r}, the model fits {n_saturated[arm]} of the {drawn} "
            f"exactly (leverage 1){f', through column {listing(lone)}' if lone else ''}, so their "
            "noise cannot be measured. Merge rare levels, or use fewer covariates.",
            LeverageWarning,
        )


def extrapolation_findings(predicted: Span, observed: Span, arms: list[Any]) -> Findings:
    """Report predictions more than half the outcomes' range outside it."""
    low, high = observed.low, observed.high
    excess = np.maximum(predicted.high - high, low - predicted.low)
    for arm in (excess > (high - low) / 2 + 1e-9 * max(abs(low), abs(high), 1)).nonzero()[0]:
        yield (
            f"The model for arm {arms[arm]!r} predicts from {predicted.low[arm]:.4g} to "
            f"{predicted.high[arm]:.4g}, far outside the observed outcomes ({low:.4g} to "
            f"{high:.4g}), which can make the estimate worse than no adjustment. Take logs of "
            "skewed covariates, or use a simpler model.",
            ExtrapolationWarning,
        )
