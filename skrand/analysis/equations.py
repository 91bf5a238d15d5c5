"""Z- and M-estimation: a user's own equations, solved under the design."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from skrand.analysis.estimand import Columns, Options
from skrand.analysis.system import System
from skrand.data.covariates import numeric_matrix
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.design import generator
from skrand.design.influence import Influence, from_columns
from skrand.design.jackknife import jackknife
from skrand.design.variance import Request, covariance
from skrand.inference.options import check_choice, check_published
from skrand.models.adjustment import Adjustments
from skrand.models.equations import checked_shape
from skrand.numerics import Array, Matrix
from skrand.numerics.derivatives import partials
from skrand.numerics.newton import NoSolutionError
from skrand.numerics.rows import Rows

Function: TypeAlias = Callable[[Array, Any, Array, Array], ArrayLike]
Data: TypeAlias = tuple[Array | None, Array, Array]  # X, y and z

_JACKKNIFE_GROUPS = 200


class Psi(NamedTuple):
    psi: Function
    jacobian: Function | None

    def system(self, data: Data, weights: Array) -> System:
        psi, jacobian, n = self.psi, self.jacobian, len(weights)

        def scores(theta: Array) -> Array:
            return checked_shape(psi(theta.copy(), *data), (n, len(theta)), "psi")

        def analytic(theta: Array, weights: Array) -> Array:
            assert jacobian is not None
            p = len(theta)
            matrix = np.asarray(jacobian(theta.copy(), *data), dtype=float)
            if matrix.shape != (p, p):
                return np.tensordot(weights, checked_shape(matrix, (n, p, p), "jacobian"), 1)
            # A plain mean is not the weighted one that strata and the jackknife need.
            return System(scores, weights).jacobian(theta) if np.ptp(weights) else matrix

        return System(scores, weights, None if jacobian is None else analytic)

    def check_derivative(self, system: System, theta: Array) -> None:
        if self.jacobian is None:
            return
        parts = [
            (system.weights @ part, system.weights @ np.abs(part))
            for part in partials(system.scores, theta)
        ]
        numerical, size = np.array(parts).transpose(1, 2, 0)
        noise = 1e-6 * np.sqrt(np.outer(size.max(axis=1), size.max(axis=0)))
        _check_close(system.jacobian(theta), numerical, size + noise, "jacobian")


class Loss(NamedTuple):
    loss: Function
    gradient: Function | None

    def system(self, data: Data, weights: Array) -> System:
        loss, gradient, n = self.loss, self.gradient, len(weights)

        def losses(theta: Array) -> Array:
            return checked_shape(loss(theta.copy(), *data), (n,), "loss")

        def scores(theta: Array) -> Array:
            if gradient is None:
                return np.array(list(partials(losses, theta))).T
            return checked_shape(gradient(theta.copy(), *data), (n, len(theta)), "gradient")

        return System(scores, weights, None, losses)

    def check_derivative(self, system: System, theta: Array) -> None:
        if self.gradient is not None and system.losses is not None:
            numerical = np.array(list(partials(system.losses, theta))).T
            scale = np.abs(numerical).max(axis=0) + 1e-9
            _check_close(system.scores(theta), numerical, scale, "gradient")


class Solution(NamedTuple):
    theta: Array
    covariance: Covariance
    method: str
    influence: Rows[list[Influence]]


class Units(NamedTuple):
    """What the path finds for an estimand that brings its own equations."""

    experiment: Experiment
    options: Options

    def solve(self, equations: Psi | Loss, start: Array) -> Solution:
        experiment, options, design = self.experiment, self.options, self.experiment.design
        check_choice("variance", options.variance, ("auto", "neyman", "published", "jackknife"))
        if options.variance == "published":
            check_published(design)
        weights, n = design.row_weights(), design.n_units
        data = read_only(experiment.X, experiment.y, design.arm)
        system = equations.system(data, (np.ones(n) if weights is None else weights) / n)
        theta = root_of(system, start)
        equations.check_derivative(system, theta)  # the variance rests on it
        values = -system.scores(theta) @ system.bread(theta).T * system.weights[:, None]
        influence = experiment.rows(values).map(from_columns)

        auto = "welch" if design.clustered or design.small.any() else "neyman"
        method = auto if options.variance == "auto" else options.variance
        if method != "jackknife":
            spread = covariance(design, influence, Request(method), options.population)
        else:
            spread = jackknife(
                design,
                lambda kept: root_of(replace(system, weights=kept / n), theta),
                theta,
                _JACKKNIFE_GROUPS,
                generator(options.random_state),
                options.n_jobs,
                options.population,
            )
        return Solution(theta, spread, method, influence)


def as_given(columns: Columns, adjustments: Adjustments, options: Options) -> Units:
    return Units(columns.experiment, options)


def read_only(X: Matrix, y: Array, arm: Array) -> Data:
    """Return read-only views, so that a user's function cannot change the data."""
    views = [y.view(), arm.astype(np.intp)] + ([] if X is None else [numeric_matrix(X).view()])
    for view in views:
        view.flags.writeable = False
    return None if X is None else views[2], views[0], views[1]


def root_of(system: System, start: Array) -> Array:
    try:
        return system.solve(start)
    except NoSolutionError as error:
        raise ValueError(
            f"No root of the equations was found: {error}. Check that they are smooth and have "
            "a solution for these data, or try another theta0."
        ) from error


def _check_close(given: Array, numerical: Array, scale: Array, name: str) -> None:
    if not (np.abs(given - numerical) <= 1e-3 * scale).all():
        raise ValueError(
            f"{name} disagrees with the numerical derivative at the solution. Check its sign, "
            f"scale and order of axes, or leave {name}= out."
        )
