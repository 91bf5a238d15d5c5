"""The root of a user's equations over all units' potential outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from skrand.analysis.coefficients import Coefficients, smooth_estimates
from skrand.analysis.equations import Loss, Psi, Units, read_only, root_of
from skrand.analysis.estimand import Analysis, Columns, Estimand, Potential
from skrand.analysis.means import by_row
from skrand.data.covariates import as_table, numeric_matrix
from skrand.data.experiment import Experiment
from skrand.numerics import Array
from skrand.numerics.derivatives import partials


@dataclass(frozen=True)
class Root(Estimand[Units]):
    letter: str
    equations: Psi | Loss
    theta0: ArrayLike
    effect: Callable[[Array], ArrayLike] | None
    names: Sequence[str] | None

    outcomes = "one"

    def columns(self, experiment: Experiment) -> Columns:
        if "sample_weight" in experiment.held(f"{self.letter}Estimator").columns:
            raise ValueError(
                f"sample_weight is not supported by {self.letter}Estimator. Leave it out."
            )
        return Columns(experiment)

    def effects(self, units: Units) -> Analysis:
        experiment = units.experiment
        start, names = self._start(experiment.design.n_units)
        theta, spread, method, influence = units.solve(self.equations, start)
        value, gradient, labels, shape = self._effect(theta), np.eye(len(theta)), names, theta.shape
        what = "the root of the equations over all units' potential outcomes"
        if self.effect is not None:
            what = f"effect(theta) at {what}"
            shape = value.shape[: np.ndim(self.effect(theta.copy()))]
            gradient = np.hstack([d.T for d in partials(lambda t: self._effect(t)[None], theta)])
            labels = [f"effect{j}" for j in range(len(value))] if shape else ["effect"]
        title, sentences = f"{self.letter}-estimate", [f"Estimated: {what}."]
        setting = units.options.setting(experiment.design, title, sentences, method)
        return Analysis(
            smooth_estimates(value, spread, gradient, labels, setting),
            shape,
            Coefficients(theta, spread, names).attributes(),
            partial(by_row, experiment, influence, gradient),
        )

    def truth(self, potential: Potential) -> Array:
        (n_arms, n), X = potential.y.shape, potential.experiment.X
        X = None if X is None else np.tile(numeric_matrix(as_table(X)), (n_arms, 1))
        data = read_only(X, potential.y.ravel(), np.arange(n_arms).repeat(n))
        system = self.equations.system(data, potential.experiment.design.sizes.repeat(n) / n**2)
        return self._effect(root_of(system, self._start(n)[0]))

    def _start(self, n_units: int) -> tuple[Array, list[str]]:
        start = np.atleast_1d(np.array(self.theta0, dtype=float))
        if start.ndim != 1 or not start.size or not np.isfinite(start).all():
            raise ValueError("theta0 must be a vector of finite numbers, one for each parameter.")
        if n_units <= len(start):
            raise ValueError(f"{len(start)} parameters need more than {n_units} units. Use fewer.")
        if self.names is None:
            return start, [f"theta{j}" for j in range(len(start))]
        if isinstance(self.names, str) or not len(set(self.names)) == len(self.names) == len(start):
            raise ValueError(
                f"names must list {len(start)} distinct names, one for each parameter."
            )
        return start, [str(name) for name in self.names]

    def _effect(self, theta: Array) -> Array:
        effect = theta.copy() if self.effect is None else self.effect(theta.copy())
        return np.asarray(effect, dtype=float).ravel()
