"""SurvivalEffect."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skrand.average.assisted import AssistedEffect
from skrand.average.comparison import Observed
from skrand.data.experiment import Experiment
from skrand.estimands.kaplan_meier import Curve, pseudo_outcomes
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.options import check_choice
from skrand.inference.scales import ScaleOption
from skrand.models.adapters import Model
from skrand.models.adjustment import Adjustments, Plan, Predictor, fit_adjustments, no_adjustment


@documented
class SurvivalEffect(AssistedEffect):
    """The effect on censored times: the restricted mean, or survival past a horizon.

    Each arm's Kaplan-Meier estimate is spread over its units as pseudo-outcomes, which are adjusted
    like any outcome. They can be negative, so the model must be a regressor that takes any number.
    Censoring must be unrelated to the time, within an arm.

    Parameters
    ----------
    {model}
    horizon : float
        The time up to which the arms are compared, in y's units. Fix it in advance.
    measure : {"restricted_mean", "probability"}, default="restricted_mean"
        The mean time without the event up to the horizon, or the chance of no event by then.
    {cross_fit}
    {scale}
    {estimand}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import SurvivalEffect
    >>> days, died = [20, 40, 60, 120, 50, 80, 110, 130], [1, 1, 1, 0, 0, 1, 0, 1]
    >>> fit = SurvivalEffect(horizon=100, variance="hc0")
    >>> fit.fit(None, days, [0] * 4 + [1] * 4, event=died).arm_means_.round(1)
    array([55. , 93.3])
    """

    __metadata_request__fit = __metadata_request__score = {"event": True}
    _roles, _streams = ("sample_weight", "event"), False
    _curves: list[Curve]

    def __init__(
        self,
        model: Any = None,
        *,
        horizon: float,
        measure: str = "restricted_mean",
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
        self.horizon = horizon
        self.measure = measure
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
        event: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the effect. X may be None, for no adjustment.

        Parameters
        ----------
        {units}
        event : array-like of shape (n_units,), or str
            1 where the time y is an event's, and 0 where it is censored. Required, unless y is
            scikit-survival's structured array.
        {weights}

        Returns
        -------
        self : object
        """
        return self._fit_to(
            X, y=y, z=z, event=event, strata=strata, clusters=clusters, sample_weight=sample_weight
        )

    def score(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        event: Any = None,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the share of variance that the fitted models remove; arguments are as in fit."""
        return self._score_times(
            X, y=y, z=z, event=event, strata=strata, clusters=clusters, sample_weight=sample_weight
        )

    def _score_times(self, X: Any, **given: Any) -> float:
        return self._score(self._pseudo(self._read_held_out(X, given))[0])

    def _read(self, X: Any, given: dict[str, Any], arms: list[Any] | None = None) -> Experiment:
        y = given.get("y")
        if fields := getattr(getattr(y, "dtype", None), "names", None):
            if len(fields) != 2 or given.get("event") is not None:
                raise ValueError(
                    "A structured y must hold the event, then the time, without event=."
                )
            given = given | {"event": given["y"][fields[0]], "y": given["y"][fields[1]]}
        experiment = super()._read(X, given, arms)
        if experiment.y.ndim > 1:
            raise ValueError("Several outcomes are not supported by SurvivalEffect. Pass one time.")
        if experiment.y.min() < 0:
            row = experiment.y.argmin()
            raise ValueError(
                f"Times cannot be negative, but y is {experiment.y[row]:g} at row {row}."
            )
        return experiment

    def _pseudo(self, experiment: Experiment) -> tuple[Experiment, list[Curve]]:
        check_choice("measure", self.measure, ("restricted_mean", "probability"))
        horizon, mean = self.horizon, self.measure == "restricted_mean"
        if not (isinstance(horizon, numbers.Real) and 0 < float(horizon) < np.inf):
            raise ValueError(f"horizon must be a positive number, in y's units; got {horizon!r}.")
        design, time, event = experiment.design, experiment.y, experiment.columns["event"]
        weights, y, curves = design.row_weights(), np.empty(len(time)), []
        for index in design.members():
            weight = np.ones(len(index)) if weights is None else weights[index]
            y[index], curve = pseudo_outcomes(time[index], event[index], weight, horizon, mean)
            curves.append(curve.thinned())
        ends = [curve.times[-1] if curve.survival[-1] > 0 else np.inf for curve in curves]
        if horizon > min(ends):
            arm = experiment.arms[np.argmin(ends)]
            raise ValueError(
                f"horizon={horizon:g} is past the last time of arm {arm!r}, which is censored. The "
                f"largest usable horizon is {float(min(ends))!r}."
            )
        return experiment.derived(y), curves

    def _adjust(self, experiment: Experiment) -> Adjustments:
        if experiment.X is None and self.model is None:
            return Adjustments.of(no_adjustment(experiment))
        return fit_adjustments(self.model, experiment, Plan.of(self))

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        pseudo, curves = self._pseudo(experiment)
        design = experiment.design
        means = self._means(pseudo)
        mean = self.measure == "restricted_mean"
        happened = experiment.columns["event"] * (experiment.y <= self.horizon)
        events = np.bincount(design.arm, happened).astype(int)
        # An unseen event would cost a whole probability or, at a random time, this much of a mean.
        width, found = self.horizon if mean else 1.0, means.found[0]
        observed = Observed.of(found, design)._replace(
            width=width,
            event=width / 3**0.5 if mean else 1.0,
            constant=(events == 0) | (found.observed < 1e-12 * width),
        )
        analysis = self._compare(replace(means, observed=observed), events=events)
        analysis = replace(analysis, attributes=analysis.attributes | {"_curves": curves})
        return analysis.noting(after=_thin_tails(experiment, self.horizon, curves))

    def _description(self, predictor: Predictor | None, model: Model) -> tuple[str, list[str]]:
        mean = self.measure == "restricted_mean"
        what = "mean time without the event, up to" if mean else "chance of no event by"
        notes = [
            f"Estimated: the effect on the {what} time {self.horizon:g}.",
            "The table counts the events up to then.",
            "Assumed: within an arm, censoring is unrelated to the time of the event.",
            *([] if predictor is None else [predictor.describe(self.model)]),
        ]
        return "Restricted mean time" if mean else "Survival probability", notes


def _thin_tails(experiment: Experiment, horizon: float, curves: list[Curve]) -> Iterator[Finding]:
    followed = np.bincount(experiment.design.arm, experiment.y >= horizon)
    for label, count, size, curve in zip(
        experiment.arms, followed, experiment.design.sizes, curves
    ):
        alive = size * curve.survival[curve.times.searchsorted(horizon, side="right") - 1]
        if count < min(10, alive / 3):
            yield Finding(
                f"In arm {label!r}, only {count:.0f} units are followed to the horizon, so the "
                "interval may be too short. Use an earlier horizon.",
                ValidityWarning,
            )


def fitted_curves(estimator: SurvivalEffect) -> list[Curve]:
    """Return each arm's Kaplan-Meier curve, with the design's weights."""
    return estimator._curves
