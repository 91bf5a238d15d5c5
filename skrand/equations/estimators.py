"""ZEstimator and MEstimator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skrand.data.covariates import as_table, numeric_matrix
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.design import generator
from skrand.design.influence import from_columns
from skrand.design.jackknife import jackknife
from skrand.design.variance import covariance
from skrand.equations.coefficients import (
    CoefficientEstimator,
    coefficient_attributes,
    smooth_effects,
)
from skrand.equations.system import System
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.options import check_choice, check_published
from skrand.models.equations import checked_shape
from skrand.numerics import Array, Matrix
from skrand.numerics.derivatives import partials
from skrand.numerics.newton import NoSolutionError

Function: TypeAlias = Callable[[Array, Any, Array, Array], ArrayLike]
Data: TypeAlias = tuple[Array | None, Array, Array]  # X, y and z

_JACKKNIFE_GROUPS = 200


class UserEquations(CoefficientEstimator):
    """An estimator that solves equations which the user wrote."""

    theta0: ArrayLike
    effect: Callable[[Array], ArrayLike] | None
    names: Sequence[str] | None
    _shares: Array

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = False
        return tags

    def _system(self, data: Data, weights: Array) -> System:
        raise NotImplementedError

    def _check_derivative(self, system: System, theta: Array) -> None:
        """Refuse an analytic derivative that is wrong, since the variance rests on it."""
        raise NotImplementedError

    def _analyse(self, experiment: Experiment) -> Analysis:
        design = experiment.design
        check_choice("variance", self.variance, ("auto", "neyman", "published", "jackknife"))
        if self.variance == "published":
            check_published(design)
        start, names = self._start(design.n_units)
        weights = design.row_weights()
        weights = np.ones(design.n_units) if weights is None else weights
        system = self._system(
            _data(experiment.X, experiment.y, design.arm), weights / design.n_units
        )
        theta = _solve(system, start)
        self._check_derivative(system, theta)
        bread = system.bread(theta)

        few_draws = design.clustered or design.small.any()
        auto = "welch" if few_draws else "neyman"
        method = auto if self.variance == "auto" else self.variance
        if method == "jackknife":
            spread = jackknife(
                design,
                lambda kept: _solve(replace(system, weights=kept / design.n_units), theta),
                theta,
                _JACKKNIFE_GROUPS,
                generator(self.random_state),
                self.n_jobs,
                self.population,
            )
        else:
            values = -system.scores(theta) @ bread.T * system.weights[:, None]
            influence = experiment.rows(values).map(from_columns)
            spread = covariance(design, influence, method, self.population)
        return self._conclude(experiment, theta, spread, names, method)

    def _conclude(
        self,
        experiment: Experiment,
        theta: Array,
        spread: Covariance,
        names: list[str],
        method: str,
    ) -> Analysis:
        value = self._effect(theta)
        gradient = np.eye(len(theta))
        labels = names
        shape = theta.shape
        what = "the root of the equations over all units' potential outcomes"
        if self.effect is not None:
            what = f"effect(theta) at {what}"
            shape = value.shape[: np.ndim(self.effect(theta.copy()))]
            gradient = np.hstack([d.T for d in partials(lambda t: self._effect(t)[None], theta)])
            labels = [f"effect{j}" for j in range(len(value))] if shape else ["effect"]
        title = f"{type(self).__name__[0]}-estimate"
        design = experiment.design
        setting = self._setting(experiment, title, [f"Estimated: {what}."], method, ())
        attributes = coefficient_attributes(theta, spread, names)
        attributes["_shares"] = design.sizes / design.n_units
        return Analysis(smooth_effects(value, spread, gradient, labels, setting), shape, attributes)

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

    def _target(self, X: Matrix, outcomes: Array) -> Array:
        n_units, n_arms = outcomes.shape
        X = None if X is None else np.tile(numeric_matrix(as_table(X)), (n_arms, 1))
        data = _data(X, outcomes.ravel(order="F"), np.arange(n_arms).repeat(n_units))
        system = self._system(data, self._shares.repeat(n_units) / n_units)
        return self._effect(_solve(system, self.coef_))


def _data(X: Matrix, y: Array, arm: Array) -> Data:
    """Return read-only views, so that a user's function cannot change the data."""
    views = [y.view(), arm.astype(np.intp)] + ([] if X is None else [numeric_matrix(X).view()])
    for view in views:
        view.flags.writeable = False
    return None if X is None else views[2], views[0], views[1]


def _solve(system: System, start: Array) -> Array:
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


@documented
class ZEstimator(UserEquations):
    """Solve mean(psi) = 0, with a variance that rests on the random assignment alone.

    The target is the root of the same equations averaged over all potential outcomes, each arm
    weighted by its share of the units. No model needs to be right.

    Parameters
    ----------
    psi : callable
        ``psi(theta, X, y, z)`` returns shape (n_units, n_parameters), each row from that unit
        alone. X is a float array or None, and z holds arm codes, with 0 for the control.
    theta0 : array-like of shape (n_parameters,)
        Where the search starts.
    jacobian : callable, default=None
        ``jacobian(theta, X, y, z)`` returns the mean derivative, of shape (n_parameters,
        n_parameters) with a row for each equation, or one such matrix for each unit. It is
        checked at the solution. If None, the derivative is numerical.
    effect : callable, default=None
        ``effect(theta)`` returns the number or vector to report, by the delta method.
    names : list of str, default=None
        A name for each parameter.
    variance : {"auto", "neyman", "published", "jackknife"}, default="auto"
        ``"auto"`` is ``"neyman"``, with a t quantile if there are clusters or small strata.
    {inference}
    {random}

    Attributes
    ----------
    {coefficient results}

    Examples
    --------
    >>> import numpy as np
    >>> from skrand import ZEstimator
    >>> def two_means(theta, X, y, z):
    ...     return np.column_stack([(z == 0) * (y - theta[0]), (z == 1) * (y - theta[1])])
    >>> fit = ZEstimator(two_means, [0, 0], effect=lambda theta: theta[1] - theta[0])
    >>> fit = fit.fit(None, [1, 3, 4, 8], [0, 0, 1, 1])
    >>> round(fit.effect_, 6), round(fit.std_error_**2, 6)
    (4.0, 5.0)
    """

    def __init__(
        self,
        psi: Function,
        theta0: ArrayLike,
        *,
        jacobian: Function | None = None,
        effect: Callable[[Array], ArrayLike] | None = None,
        names: Sequence[str] | None = None,
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.psi = psi
        self.theta0 = theta0
        self.jacobian = jacobian
        self.effect = effect
        self.names = names
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _system(self, data: Data, weights: Array) -> System:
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

    def _check_derivative(self, system: System, theta: Array) -> None:
        if self.jacobian is None:
            return
        parts = [
            (system.weights @ part, system.weights @ np.abs(part))
            for part in partials(system.scores, theta)
        ]
        numerical, size = np.array(parts).transpose(1, 2, 0)
        noise = 1e-6 * np.sqrt(np.outer(size.max(axis=1), size.max(axis=0)))
        _check_close(system.jacobian(theta), numerical, size + noise, "jacobian")


@documented
class MEstimator(UserEquations):
    """Minimise a mean loss, with a variance that rests on the random assignment alone.

    This is ``ZEstimator`` on the loss's gradient, so the loss must be twice differentiable.

    Parameters
    ----------
    loss : callable
        ``loss(theta, X, y, z)`` returns shape (n_units,), each entry from that unit alone. X is
        a float array or None, and z holds arm codes, with 0 for the control.
    theta0 : array-like of shape (n_parameters,)
        Where the search starts.
    gradient : callable, default=None
        ``gradient(theta, X, y, z)`` returns shape (n_units, n_parameters). It is checked at the
        solution. If None, the gradient is numerical.
    effect : callable, default=None
        ``effect(theta)`` returns the number or vector to report, by the delta method.
    names : list of str, default=None
        A name for each parameter.
    variance : {"auto", "neyman", "published", "jackknife"}, default="auto"
        As in ``ZEstimator``.
    {inference}
    {random}

    Attributes
    ----------
    {coefficient results}

    Examples
    --------
    >>> from skrand import MEstimator
    >>> def squares(theta, X, y, z):
    ...     return (y - theta[0] - theta[1] * z) ** 2
    >>> fit = MEstimator(squares, [0, 0], names=["control", "effect"])
    >>> fit.fit(None, [1, 3, 4, 8], [0, 0, 1, 1]).coef_.round(6)
    array([2., 4.])
    """

    def __init__(
        self,
        loss: Function,
        theta0: ArrayLike,
        *,
        gradient: Function | None = None,
        effect: Callable[[Array], ArrayLike] | None = None,
        names: Sequence[str] | None = None,
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.loss = loss
        self.theta0 = theta0
        self.gradient = gradient
        self.effect = effect
        self.names = names
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _system(self, data: Data, weights: Array) -> System:
        loss, gradient, n = self.loss, self.gradient, len(weights)

        def losses(theta: Array) -> Array:
            return checked_shape(loss(theta.copy(), *data), (n,), "loss")

        def scores(theta: Array) -> Array:
            if gradient is None:
                return np.array(list(partials(losses, theta))).T
            return checked_shape(gradient(theta.copy(), *data), (n, len(theta)), "gradient")

        return System(scores, weights, None, losses)

    def _check_derivative(self, system: System, theta: Array) -> None:
        if self.gradient is not None and system.losses is not None:
            numerical = np.array(list(partials(system.losses, theta))).T
            scale = np.abs(numerical).max(axis=0) + 1e-9
            _check_close(system.scores(theta), numerical, scale, "gradient")
