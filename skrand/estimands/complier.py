"""The effect of the treatment received, among those who take it only if assigned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skrand.analysis.arms import ArmValues, concluded, describe
from skrand.analysis.estimand import Analysis, Columns, Estimand, Potential
from skrand.analysis.means import Means, Wording
from skrand.data.experiment import Experiment
from skrand.estimands.mean import Mean
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.estimates import Estimates
from skrand.inference.fieller import Fieller
from skrand.inference.intervals import Wald, quantile
from skrand.inference.limits import ComparedMeans, compare_arms
from skrand.inference.scales import DIFFERENCE
from skrand.numerics import Array

_WORDING = Wording(
    "Complier effect",
    (
        "Estimated: the effect of the treatment received, among units who take it only if "
        "assigned.",
        "Assumed: the assignment changes y only through the treatment received (exclusion), and "
        "makes no unit take less of it (no defiers).",
    ),
)


@dataclass(frozen=True)
class Complier(Estimand[Means]):
    """Each arm's effect on y, over its effect on the treatment received."""

    interval: str

    roles = ("received",)
    outcomes = "each"

    def columns(self, experiment: Experiment) -> Columns:
        return Columns(experiment.beside("received"), ("y", "received"))

    def effects(self, means: Means) -> Analysis:
        arms, dose = means.arms(), means.found[1].range
        compliance, differences = DIFFERENCE.of_means(means.values[1])
        for arm in np.flatnonzero(np.abs(compliance) <= 1e-12 * max(dose.high, -dose.low)).tolist():
            raise ValueError(
                f"Arms {arms.arms[0]!r} and {arms.arms[arm + 1]!r} received the treatment equally, "
                "so there are no compliers. Check received=, or estimate the effect of the "
                "assignment with ModelAssisted."
            )
        setting = describe(means, DIFFERENCE, _WORDING)
        intention = compare_arms(arms, DIFFERENCE, setting)
        effect = intention.value / compliance
        on_y, on_dose = np.kron(np.eye(2)[:, None], differences)
        gradient = (on_y - effect[:, None] * on_dose) / compliance[:, None]
        arms = replace(arms, conditional=(effect, gradient))
        estimates = compare_arms(arms, DIFFERENCE, setting)

        assert isinstance(intention.pivot, Wald)
        pulled = on_dose @ arms.covariance.matrix
        gradients = np.array([on_y, on_dose])
        tails = arms.covariance.tails if arms.variance == "auto" else None
        moments = (pulled * gradients).sum(axis=2)
        pivot = Fieller(intention.pivot, compliance, moments[0], moments[1], gradients, tails)
        if self.interval != "wald":
            strong = bool((compliance**2 >= 10 * pivot.variance).all())
            estimates = replace(
                estimates, pivot=pivot, arms=ComparedMeans(arms, DIFFERENCE, strong)
            )
        findings = self._findings(intention, pivot, arms.arms)
        estimates = estimates.noting(x._replace(on_effect=True) for x in findings)
        mix = np.array([np.ones(len(arms.arms)), -np.append(effect.mean(), effect)])
        share = compliance if len(effect) > 1 else compliance.item()
        shown = means.columns._replace(
            by_arm={"received": means.values[1]}, attributes={"compliance_": share}
        )
        removed, own = means.removed(estimates.error, gradient), ArmValues.of_means(arms)
        return concluded(means._replace(columns=shown), estimates, gradient, removed, mix, own)

    def truth(self, potential: Potential) -> Array:
        y, dose = potential.means(self.columns)
        return DIFFERENCE.effects(y) / DIFFERENCE.effects(dose)

    def sharp_null(self, experiment: Experiment) -> tuple[Mean, Array]:
        """Under another assignment the treatment received is unknown, so only the arm is tested."""
        return Mean(), experiment.columns["received"]

    def _findings(
        self, intention: Estimates, pivot: Fieller, arms: Sequence[object]
    ) -> Iterator[Finding]:
        critical = quantile(pivot.df, 1 - intention.setting.level)
        errors, roots = np.sqrt(np.maximum(pivot.variance, 0)), pivot.roots(critical)
        for j, (compliance, error) in enumerate(zip(pivot.denominator, errors)):
            (low, high), gap = intention.conf_int[j], roots[j]
            which = f"Arm {arms[j + 1]!r}: " * (len(errors) > 1)
            yield Finding(
                f"{which}Intention to treat: {intention.effect[j]:.4g}, from {low:.4g} to "
                f"{high:.4g}, p = {intention.p_value[j]:.3g}. Compliance: {compliance:.3g}, with "
                f"standard error {error:.2g}."
            )
            if compliance < -critical[j] * error:
                yield Finding(
                    f"{which}The control arm received more of the treatment than the other arm. "
                    "Check control=, and that received= is 1 for the units who took it.",
                    ValidityWarning,
                )
            if self.interval == "wald":
                if abs(compliance) < 10**0.5 * error:
                    message = "Compliance is weak (F below 10), so Wald's interval is unreliable."
                    way_out = 'Use interval="anderson-rubin".'
                    yield Finding(f"{which}{message} {way_out}", ValidityWarning)
            elif pivot.bounded(critical)[j]:
                yield Finding("The interval is Anderson and Rubin's.")
            else:
                rejected = f"only effects between {gap[0]:.4g} and {gap[1]:.4g}"
                yield Finding(
                    f"{which}Compliance is too weak to tell from zero, so Anderson and Rubin's "
                    "interval is unbounded: the data rule out "
                    f"{rejected if gap[0] < gap[1] else 'no effect size'}."
                )
