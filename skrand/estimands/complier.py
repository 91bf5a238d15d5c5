"""ComplierEffect."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from skrand.average.comparison import compare_arms
from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.estimands.paired import PairedEffect
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.effects import Effects
from skrand.inference.estimator import Analysis
from skrand.inference.fieller import Fieller
from skrand.inference.intervals import Wald, quantile
from skrand.inference.options import check_choice
from skrand.inference.scales import DIFFERENCE, ScaleOption
from skrand.models.adapters import fits_rates, is_parametric
from skrand.models.regressors import GLM

_ESTIMAND = (
    "Estimated: the effect of the treatment received, among units who take it only if assigned.",
    "Assumed: the assignment changes y only through the treatment received (exclusion), and makes "
    "no unit take less of it (no defiers).",
)


@documented
class ComplierEffect(PairedEffect):
    """The effect of the treatment received, among compliers, for two arms.

    It is the assignment's effect on y over its effect on the treatment received. That needs two
    assumptions beyond the random assignment, which the summary states. A parametric model adjusts
    y alone, and leaves the treatment received to a linear model.

    Parameters
    ----------
    {model}
    interval : {"anderson-rubin", "wald"}, default="anderson-rubin"
        The first holds however weak the compliance. Its p-value is that of the intention to
        treat, and it is unbounded where the compliance may be zero.
    {cross_fit}
    scale : {"difference"}, default="difference"
        No other is supported.
    {estimand}

    Attributes
    ----------
    compliance_ : float
        The assignment's effect on the treatment received: the share of compliers.
    {average results}

    Examples
    --------
    >>> from skrand import ComplierEffect
    >>> z, attended = [0] * 40 + [1] * 40, [0] * 60 + [1] * 20
    >>> y = [row % 5 + 6 * taken for row, taken in enumerate(attended)]
    >>> fit = ComplierEffect().fit(None, y, z, received=attended)
    >>> round(fit.effect_, 6), fit.compliance_
    (6.0, 0.5)
    """

    __metadata_request__fit = __metadata_request__score = {"received": True}
    _roles, _second = ("sample_weight", "received"), "received"

    def __init__(
        self,
        model: Any = None,
        *,
        interval: str = "anderson-rubin",
        interaction: bool = True,
        cross_fit: str | bool | int = "auto",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.interval = interval
        self.interaction = interaction
        self.cross_fit = cross_fit
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    @documented
    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        received: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the effect. X may be None, for no adjustment.

        Parameters
        ----------
        {units}
        received : array-like of shape (n_units,), or str
            Whether each unit took the treatment, or its dose. Required.
        {weights}

        Returns
        -------
        self : object
        """
        return self._fit_to(
            X,
            y=y,
            z=z,
            received=received,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def score(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        received: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the share of variance that the fitted models remove; arguments are as in fit."""
        return self._score(
            X,
            y=y,
            z=z,
            received=received,
            strata=strata,
            clusters=clusters,
            sample_weight=sample_weight,
        )

    def contrast(self, weights: Any) -> NoReturn:
        """Not supported: the compliers' effect is no contrast of the arms' means."""
        raise ValueError("contrast is not supported by ComplierEffect. Use effect_ and conf_int_.")

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        check_choice("interval", self.interval, ("anderson-rubin", "wald"))
        check_choice("scale", self.scale, ["difference"], " by ComplierEffect")
        if len(experiment.arms) > 2:
            raise ValueError(
                f"More than two arms are not supported by ComplierEffect; z has "
                f"{listing(experiment.arms)}. Fit it to the control and one other arm."
            )
        linear = is_parametric(self.model) or fits_rates(self.model)
        means, own = self._means(experiment, GLM() if linear else None)
        on_y, on_dose = np.array([[-1.0, 1, 0, 0], [0, 0, -1, 1]])
        compliance = on_dose @ means.values.ravel()
        dose = means.found[1].range
        if abs(compliance) <= 1e-12 * max(dose.high, -dose.low):
            raise ValueError(
                "Both arms received the treatment equally, so there are no compliers. Check "
                "received=, or estimate the effect of the assignment with ModelAssisted."
            )
        estimand = *_ESTIMAND, self._model_note(means)
        setting = self._titled(
            experiment, "Complier effect", DIFFERENCE, estimand, means.method, self._findings(means)
        )
        intention = compare_arms(own, DIFFERENCE, setting)
        effect, spread = intention.value / compliance, own.covariance.matrix
        gradient = (on_y - effect * on_dose)[None] / compliance
        own = replace(own, conditional=(effect, gradient))
        effects = compare_arms(own, DIFFERENCE, setting)

        assert isinstance(intention.pivot, Wald)
        pivot = Fieller(
            intention.pivot, compliance, on_y @ spread @ on_dose, on_dose @ spread @ on_dose
        )
        if self.interval != "wald":
            effects = replace(effects, pivot=pivot, setting=intention.setting)
        analysis = self._conclude(
            means, own, effects, DIFFERENCE, effect.repeat(2), received=means.values[1]
        )
        analysis = replace(
            analysis, attributes=analysis.attributes | {"compliance_": float(compliance)}
        )
        return analysis.noting(_findings(intention, pivot, self.interval))


def _findings(intention: Effects, pivot: Fieller, interval: str) -> Iterator[Finding]:
    (low, high), p = intention.conf_int[0], intention.p_value.item()
    critical = quantile(pivot.df, 1 - intention.setting.level)
    error = max(pivot.variance, 0) ** 0.5
    yield Finding(
        f"Intention to treat: {intention.effect.item():.4g}, from {low:.4g} to {high:.4g}, "
        f"p = {p:.3g}. Compliance: {pivot.denominator:.3g}, with standard error {error:.2g}."
    )
    if pivot.denominator < -critical.item() * error:
        yield Finding(
            "The control arm received more of the treatment than the other arm. Check control=, "
            "and that received= is 1 for the units who took it.",
            ValidityWarning,
        )
    if interval == "wald":
        if abs(pivot.denominator) < 10**0.5 * error:
            message = "Compliance is weak (F below 10), so Wald's interval is unreliable."
            yield Finding(f'{message} Use interval="anderson-rubin".', ValidityWarning)
    elif pivot.bounded(critical):
        yield Finding("The interval is Anderson and Rubin's.")
    else:
        roots = pivot.roots(critical)
        gap = roots[:, 0].max(), roots[:, 1].min()
        rejected = (
            f"only effects between {gap[0]:.4g} and {gap[1]:.4g}"
            if gap[0] < gap[1]
            else "no effect size"
        )
        yield Finding(
            "Compliance is too weak to tell from zero, so Anderson and Rubin's interval is "
            f"unbounded: the data rule out {rejected}."
        )
