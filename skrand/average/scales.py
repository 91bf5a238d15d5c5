"""The scales on which two means are compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from skrand.inference.estimator import check_choice
from skrand.inference.intervals import Estimate
from skrand.numerics import Array
from skrand.numerics.derivatives import partials
from skrand.numerics.rows import Span


@dataclass(frozen=True)
class Scale:
    """The difference of two means; the other scales change its link or transform its result."""

    name: str = "difference"
    words: str = "difference"
    link: str = "identity"
    exponentiated: bool = False
    subtracted: float = 0.0

    def contrast(self, treated: Array, control: Array) -> tuple[Array, Any, Any]:
        """Return the contrast on the scale of inference, and its derivative in each argument."""
        if self.link == "identity":
            return treated - control, 1.0, -1.0
        if self.link == "log":
            return np.log(treated) - np.log(control), 1 / treated, -1 / control
        slopes = 1 / (treated * (1 - treated)), -1 / (control * (1 - control))
        return logit(treated) - logit(control), *slopes

    def of_means(self, means: Array) -> tuple[Array, Array]:
        """Return each arm's contrast with the control, and the gradient in the arm means."""
        effects, treated, control = self.contrast(means[1:], means[:1])
        gradient = np.zeros((len(effects), len(means)))
        gradient.flat[1 :: len(means) + 1] = treated
        gradient[:, 0] = control
        return effects, gradient

    def null(self, control: Array) -> Any:
        """Return the contrast of two equal means."""
        return 0.0

    def outside(self, low: Array, high: Array) -> Array:
        """Tell which ranges of values leave the link's domain."""
        if self.link == "identity":
            return np.zeros(len(low), dtype=bool)
        return (low <= 0) | ((high >= 1) & (self.link == "logit"))

    def check_means(self, means: Array, arms: list[Any], sizes: Array, kind: str = "") -> None:
        if self.link == "identity":
            return
        for arm in self.outside(means - 1e-12 * means.max(), means + 1e-12).nonzero()[0]:
            events = {0: "no events", 1: "only events"}.get(round(means[arm], 11))
            detail = f" ({events} in {sizes[arm]} units)" if events and not kind else ""
            raise ValueError(
                f"The {self.name} scale needs arm means {self.domain}, but arm {arms[arm]!r} has "
                f'{kind}mean {means[arm]:.4g}{detail}. Use scale="difference".'
            )

    def check_predictions(self, predictions: Span, arms: list[Any]) -> None:
        for arm in self.outside(predictions.low, predictions.high).nonzero()[0]:
            raise ValueError(
                f"ModelBased on the {self.name} scale needs every prediction {self.domain}, but "
                f"those for arm {arms[arm]!r} run from {predictions.low[arm]:.4g} to "
                f"{predictions.high[arm]:.4g}. Use a GLM with that link, or ModelAssisted."
            )

    @property
    def domain(self) -> str:
        return "above 0" if self.link == "log" else "strictly between 0 and 1"

    def back(self, values: Array) -> Array:
        """Map from the scale of inference to the reported scale."""
        if not self.exponentiated:
            return values
        with np.errstate(over="ignore"):
            return np.exp(values) - self.subtracted

    def report(self, result: Estimate) -> Estimate:
        if not self.exponentiated:
            return result
        return result._replace(
            effect=self.back(result.effect),
            std_error=result.std_error * np.exp(result.effect),
            conf_int=self.back(result.conf_int),
        )


@dataclass(frozen=True)
class FunctionScale(Scale):
    """A user's function of the treated and control means."""

    function: Any = None

    def _apply(self, treated: Array, control: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.vectorize(self.function, otypes=[float])(treated, control)

    def contrast(self, treated: Array, control: Array) -> tuple[Array, Any, Any]:
        size = max(np.abs(treated).max(), np.abs(control).max()) or 1.0

        def moved(step: Array) -> Array:
            return self._apply(treated + size * step[0], control + size * step[1]).ravel()

        values = self._apply(treated, control)
        if not np.isfinite(values).all():
            raise ValueError(f"The scale function {self.name} is not finite at these arm means.")
        first, second = (x.reshape(values.shape) / size for x in partials(moved, np.zeros(2)))
        return values, first, second

    def null(self, control: Array) -> Any:
        return self._apply(control, control)


_SCALES = {
    scale.name: scale
    for scale in (
        Scale(),
        Scale("log", "log ratio", "log"),
        Scale("logit", "log odds ratio", "logit"),
        Scale("ratio", "ratio", "log", exponentiated=True),
        Scale("odds_ratio", "odds ratio", "logit", exponentiated=True),
        Scale("lift", "lift (ratio minus 1)", "log", exponentiated=True, subtracted=1.0),
    )
}


def read_scale(scale: str | Callable[[float, float], float]) -> Scale:
    if callable(scale):
        name = getattr(scale, "__name__", "custom")
        return FunctionScale(name, f"function {name}", function=scale)
    check_choice("scale", scale, _SCALES)
    return _SCALES[scale]
