"""The effect on a quantile of the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from skrand.analysis.arms import ArmValues, concluded, describe
from skrand.analysis.estimand import Analysis, Columns, Estimand, Potential
from skrand.analysis.means import Means, Wording
from skrand.data.experiment import Experiment
from skrand.design.design import differences
from skrand.exceptions import Finding, listing
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import quantile
from skrand.inference.quantiles import USUAL, Quantiles
from skrand.inference.scales import DIFFERENCE, Scale
from skrand.inference.steps import Steps
from skrand.numerics import Array


@dataclass(frozen=True)
class Quantile(Estimand[Means]):
    """Each arm's distribution function is adjusted at its quantile, and then inverted."""

    levels: tuple[float, ...]  # the path takes several apart, so ``columns`` sees one
    scale: Scale

    outcomes = "each"

    def parts(self) -> dict[str, Self]:
        return {f"q{level}": replace(self, levels=(level,)) for level in self.levels}

    def columns(self, experiment: Experiment) -> Columns:
        design, (level,) = experiment.held("A quantile").design, self.levels
        weights, steps, cuts, shares = design.row_weights(), [], [], []
        for rows in design.members():
            own = Steps.of(experiment.y[rows], None if weights is None else weights[rows])
            j = own.place(level)
            # Count the outcomes up to the quantile, or those below it; but not none, nor all.
            edges = [k for k in (j + 1, j) if 0 < k < len(own.values)] or [1]
            edge = edges[np.abs(own.shares[edges] - level).round(11).argmin()]
            steps.append(own)
            cuts.append(own.values[edge - 1])
            shares.append(own.shares[edge])
        below = (experiment.y <= np.array(cuts)[design.arm]) * 1.0
        return Columns(experiment.derived(below), kept=(steps, np.array(shares)))

    def effects(self, means: Means) -> Analysis:
        (level,), arms = self.levels, means.arms()
        found, stretch = self._quantiles(means)
        self._check(found.values, means.columns.experiment)
        sentence = (
            "Estimated: the effect on a quantile of the outcome, over all rows. It compares the "
            "arms' distributions, and is no quantile of the units' own effects."
        )
        wording = Wording("Quantile", (sentence, f"Quantile level: {level}."))
        estimates = found.compared(describe(means, self.scale, wording))
        notes = list(_remarks(found, estimates))
        if found.support is not None:
            notes += found.support.findings(arms.arms, arms.observed.drawn)

        # What the adjustment removed is measured on the shares, which no step blurs.
        of_shares, slopes = differences(len(stretch)), np.diag(found.slopes())
        removed = means.removed(np.sqrt(means.covariance.along(of_shares)[0]), of_shares)
        covariance = found.covariance.transform(slopes).matrix
        own = ArmValues("quantile", found.values, covariance, -slopes @ stretch)
        gradient, mix = found.gradient() @ stretch, np.ones((1, len(stretch)))
        return concluded(means, estimates.noting(after=notes), gradient, removed, mix, own)

    def _quantiles(self, means: Means) -> tuple[Quantiles, Array]:
        """Return the quantiles, and the map from the adjusted shares to shares at the level."""
        (level,), arms, options = self.levels, means.arms(), means.options
        steps, shares = cast(tuple[list[Steps], Array], means.columns.kept)
        binomial, support = level * (1 - level), arms.observed.support
        factors = np.sqrt(binomial / np.where(shares < 1, shares * (1 - shares), np.inf))
        stretch = factors[:, None] * arms.own_gradient
        spread = arms.covariance.transform(stretch)
        # A share that never varied says nothing of its neighbours, and none is finer than a row.
        rows, seen = np.array([each.rows for each in steps]), spread.matrix.diagonal()
        least = np.minimum(1 / rows**2, binomial / rows)
        floor = np.where(seen > 1e-6 * least, least, binomial / np.maximum(support.draws - 1, 1))
        spread = spread.plus(np.diag(np.maximum(floor - seen, 0)))
        errors, centres = np.sqrt(spread.matrix.diagonal()), level - (arms.values - shares)
        ladders, stepped = [], []
        for own, centre, error in zip(steps, centres, errors):
            ladders.append(both := own.ladders(centre, error))
            width = sum(each.at(USUAL) for each in both)
            tie = own.largest_tie(centre - USUAL * error, centre + USUAL * error)
            no_log = self.scale.link == "log" and both[0].at(USUAL) >= 0
            stepped.append(tie > error or no_log or not 0 < width < np.inf)
        return Quantiles(
            arms.arms,
            ladders,
            spread,
            np.sqrt(least) / errors,
            np.array(stepped),
            support if options.variance == "auto" else None,
            self.scale,
            options.population == "super",
        ), stretch

    def _check(self, values: Array, experiment: Experiment) -> None:
        for arm in np.flatnonzero(self.scale.outside(values, values)).tolist():
            raise ValueError(
                f"The {self.scale.name} scale needs quantiles above 0, but that of arm "
                f'{experiment.arms[arm]!r} is {values[arm]:.4g}. Use scale="difference".'
            )

    def truth(self, potential: Potential) -> Array:
        steps = [Steps.of(y[w > 0], w[w > 0]) for y, w in zip(potential.y, potential.mass)]
        each = ([own.values[own.place(level)] for own in steps] for level in self.levels)
        return np.concatenate([self.scale.effects(np.array(values)) for values in each])

    def sharp_null(self, experiment: Experiment) -> tuple["Quantile", Array | None]:
        return self, experiment.design.arm * 1.0 if self.scale == DIFFERENCE else None


def _remarks(found: Quantiles, estimates: Estimates) -> Iterator[Finding]:
    critical = quantile(estimates.df, 1 - estimates.setting.level)
    if np.isinf(estimates.pivot.limits(critical)).any():
        cause = "too few outcomes lie beyond an arm's quantile"
        cause += ", or that quantile may be zero" * (found.scale.link == "log")
        yield Finding(
            f"The data cannot bound the interval on some side, since {cause}. More units, or a "
            "level nearer 0.5, would help."
        )
    if found.stepped.any():
        arms = listing(arm for arm, stepped in zip(found.labels, found.stepped) if stepped)
        yield Finding(
            f"In arm {arms}, outcomes near the quantile are tied or few. Read the interval; "
            "std_error is only a rough guide, and may be zero."
        )
