"""ZEstimator and MEstimator."""

from collections.abc import Callable, Hashable, Sequence

from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skrand.analysis.equations import Function, Loss, Psi, as_given
from skrand.analysis.path import Recipe
from skrand.design.design import Seed
from skrand.estimands.root import Root
from skrand.estimators.base import options_of
from skrand.estimators.coefficients import CoefficientEstimator
from skrand.estimators.docstrings import documented
from skrand.models.plans import NoModel
from skrand.numerics import Array


class _NumericMixin:
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = tags.input_tags.string = False
        return tags


@documented
class ZEstimator(_NumericMixin, CoefficientEstimator):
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
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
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

    def _recipe(self) -> Recipe:
        root = Root("Z", Psi(self.psi, self.jacobian), self.theta0, self.effect, self.names)
        return Recipe(root, NoModel(), options_of(self, "raise"), as_given)


@documented
class MEstimator(_NumericMixin, CoefficientEstimator):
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
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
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

    def _recipe(self) -> Recipe:
        root = Root("M", Loss(self.loss, self.gradient), self.theta0, self.effect, self.names)
        return Recipe(root, NoModel(), options_of(self, "raise"), as_given)
