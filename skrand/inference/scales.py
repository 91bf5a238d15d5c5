"""The scales on which two means are compared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, logit

from skrand.data.experiment import Experiment
from skrand.inference.options import check_choice
from skrand.numerics import Array, Factor
from skrand.numerics.derivatives import partials
from skrand.numerics.sums import Span

ScaleOption: TypeAlias = str | Callable[[float, float], float]


class Axis(NamedTuple):
    """The name of a reported scale, and the way to it from the scale of inference."""

    words: str = "estimate"
    exponentiated: bool = False
    subtracted: float = 0.0
    logistic: bool = False  # a probability, inferred on its log odds
    # For a chance of winning, in which no arm has a value of its own: the name of two compared.
    compared: str = ""

    def back(self, values: Array) -> Array:
        if self.logistic:
            return expit(values)
        if not self.exponentiated:
            return values
        with np.errstate(over="ignore"):
            return np.exp(values) - self.subtracted

    def forward(self, values: Array) -> Array:
        if self.logistic:
            return logit(values)
        if not self.exponentiated:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values + self.subtracted)

    def slope(self, values: Array) -> Array:
        if self.logistic:
            return expit(values) * expit(-values)
        if self.compared:  # infinite odds have an error of zero, which must not turn into NaN
            values = np.where(values == np.inf, 0, values)
        return np.exp(values) if self.exponentiated else np.ones(len(values))


@dataclass(frozen=True)
class Scale:
    """The difference of two means; the other scales change its link or transform its result."""

    name: str
    link: str
    axis: Axis

    def contrast(self, treated: Array, control: Array) -> tuple[Array, Factor, Factor]:
        """Return the contrast on the scale of inference, and its derivative in each argument."""
        if self.link == "identity":
            return treated - control, 1.0, -1.0
        if self.link == "log":
            return np.log(treated) - np.log(control), 1 / treated, -1 / control
        slopes = 1 / (treated * (1 - treated)), -1 / (control * (1 - control))
        return logit(treated) - logit(control), *slopes

    def linked(self, means: Array) -> Array:
        return (
            means if self.link == "identity" else (np.log if self.link == "log" else logit)(means)
        )

    def of_means(self, means: Array) -> tuple[Array, Array]:
        """Return each arm's contrast with the control, and the gradient in the arm means."""
        effects, treated, control = self.contrast(means[1:], means[:1])
        gradient = np.zeros((len(effects), len(means)))
        gradient.flat[1 :: len(means) + 1] = treated
        gradient[:, 0] = control
        return effects, gradient

    def effects(self, means: Array) -> Array:
        """Return each arm's effect against the control, as it is reported."""
        return self.axis.back(self.of_means(means)[0])

    def null(self, control: Array) -> Array:
        """Return the contrast of two equal means."""
        return np.zeros(len(control))

    def fails_at_zero(self, means: Array, arm: int) -> bool:
        """Tell whether the contrast would be undefined, were one arm's mean zero."""
        return self.link != "identity"

    def outside(self, low: Array, high: Array) -> Array:
        """Tell which ranges of values leave the link's domain."""
        if self.link == "identity":
            return np.zeros(len(low), dtype=bool)
        return (low <= 0) | ((high >= 1) & (self.link == "logit"))

    def check_means(self, observed: Array, adjusted: Array, experiment: Experiment) -> None:
        """Refuse means outside the link's domain, before or after adjustment."""
        if self.link == "identity":
            return
        for means, kind in ((observed, ""), (adjusted, "adjusted ")):
            rounding = 1e-12 * np.abs(means).max()
            for arm in self.outside(means - rounding, means + 1e-12).nonzero()[0].tolist():
                events = {0: "no events", 1: "only events"}.get(round(means[arm], 11))
                size = experiment.design.sizes[arm]
                detail = f" ({events} in {size} units)" if events and not kind else ""
                raise ValueError(
                    f"The {self.name} scale needs arm means {self.domain}, but arm "
                    f"{experiment.arms[arm]!r} has {kind}mean {means[arm]:.4g}{detail}. Use "
                    'scale="difference".'
                )

    def check_predictions(self, predictions: Span, arms: Sequence[object]) -> None:
        for arm in self.outside(predictions.low, predictions.high).nonzero()[0].tolist():
            raise ValueError(
                f"ModelBased on the {self.name} scale needs every prediction {self.domain}, but "
                f"those for arm {arms[arm]!r} run from {predictions.low[arm]:.4g} to "
                f"{predictions.high[arm]:.4g}. Use a GLM with that link, or ModelAssisted."
            )

    @property
    def domain(self) -> str:
        return "above 0" if self.link == "log" else "strictly between 0 and 1"


@dataclass(frozen=True)
class FunctionScale(Scale):
    """A user's function of the treated and control means."""

    function: Callable[[float, float], float]

    def _value(self, treated: float, control: float) -> float:
        try:
            return self.function(treated, control)
        except (ArithmeticError, ValueError):  # Python's own arithmetic raises where NumPy's warns
            return np.nan

    def _apply(self, treated: Array, control: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.vectorize(self._value, otypes=[float])(treated, control)

    def contrast(self, treated: Array, control: Array) -> tuple[Array, Factor, Factor]:
        size = max(np.abs(treated).max(), np.abs(control).max()) or 1.0

        def moved(step: Array) -> Array:
            return self._apply(treated + size * step[0], control + size * step[1]).ravel()

        values = self._apply(treated, control)
        if not np.isfinite(values).all():
            raise ValueError(f"The scale function {self.name} is not finite at these arm means.")
        first, second = (x.reshape(values.shape) / size for x in partials(moved, np.zeros(2)))
        return values, first, second

    def null(self, control: Array) -> Array:
        values = self._apply(control, control)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The scale function {self.name} is not finite when the means are equal, so it has "
                'no test and no single interval. Use scale="difference", and apply the function '
                "to the limits if they exclude zero."
            )
        return values

    def fails_at_zero(self, means: Array, arm: int) -> bool:
        means = np.where(np.arange(len(means)) == arm, 0.0, means)
        return not np.isfinite(self._apply(means[1:], means[:1])).all()


DIFFERENCE = Scale("difference", "identity", Axis("difference"))
_SCALES = {
    scale.name: scale
    for scale in (
        DIFFERENCE,
        Scale("log", "log", Axis("log ratio")),
        Scale("logit", "logit", Axis("log odds ratio")),
        Scale("ratio", "log", Axis("ratio", exponentiated=True)),
        Scale("odds_ratio", "logit", Axis("odds ratio", exponentiated=True)),
        Scale("lift", "log", Axis("lift (ratio minus 1)", exponentiated=True, subtracted=1.0)),
    )
}


def read_scale(scale: ScaleOption) -> Scale:
    if callable(scale):
        name = getattr(scale, "__name__", "custom")
        return FunctionScale(name, "identity", Axis(f"function {name}"), scale)
    check_choice("scale", scale, _SCALES)
    return _SCALES[scale]
