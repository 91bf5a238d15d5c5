"""skrand's own scikit-learn regressors."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from skrand.exceptions import SeparationWarning, warn
from skrand.inference.options import check_choice
from skrand.models.curves import WithIntercept, fit_curve, fit_function
from skrand.models.equations import Equations, FunctionEquations, IndexEquations
from skrand.models.families import Binomial, Family, NegativeBinomial, Poisson
from skrand.models.likelihood import Products, fit_glm
from skrand.models.named import ByName
from skrand.models.shrinkage import Layout, fit_shrunk
from skrand.numerics import Array
from skrand.numerics.newton import NoSolutionError
from skrand.numerics.rows import Block, LocalRows, Rows, Sample, origin_of

FAMILIES = {
    "gaussian": Family(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}
_CURVES = {"exp": Poisson(), "logistic": Binomial()}
SEPARATION = (
    "the likelihood has no maximum, because the outcome never varies or the covariates separate "
    "its values. The fit was stabilised with a light ridge; fewer covariates avoid this."
)


class BlockRegressor(RegressorMixin, BaseEstimator):
    """A regressor that is fitted by sums over blocks of rows."""

    _equations: Equations
    _names: Sequence[str] = ()  # of the columns, where they come in blocks

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None

        Returns
        -------
        self : object
        """
        matrix, outcomes = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=True
        )
        matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
        weight, kept = None, np.arange(len(outcomes))
        if sample_weight is not None:
            weight = check_array(sample_weight, ensure_2d=False, dtype=float)
            if weight.shape != outcomes.shape or weight.min() < 0 or not weight.any():
                raise ValueError("sample_weight needs one non-negative weight a row, not all zero.")
            kept = np.flatnonzero(weight)
        rows = LocalRows.split(Sample(matrix, outcomes.astype(float), weight), [kept])
        if self._fit_rows(rows, origin_of(matrix)).stabilized:
            warn(f"In {self!r}, {SEPARATION}", SeparationWarning)
        return self

    def _unfitted_copy(self) -> Self:
        """Like ``clone``, which takes longer than a small fit."""
        twin = object.__new__(type(self))
        twin.__dict__.update((k, v) for k, v in vars(self).items() if "_" not in (k[0], k[-1]))
        return twin

    def _fit_rows(
        self, rows: Rows[Block], origin: Array, sums: Products | None = None
    ) -> Equations:
        self._equations = self._solve(rows, origin, sums)
        self.n_features_in_ = len(origin)
        return self._equations

    def _solve(self, rows: Rows[Block], origin: Array, sums: Products | None) -> Equations:
        raise NotImplementedError

    def predict(self, X: ArrayLike) -> Array:
        """Predict the mean outcome.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        mean : ndarray of shape (n_samples,)
        """
        check_is_fitted(self, "coef_")
        matrix = validate_data(self, X, reset=False, accept_sparse="csr", dtype=float)
        return self._predict_matrix(matrix.toarray() if sparse.issparse(matrix) else matrix)

    def _predict_matrix(self, X: Array) -> Array:
        starts = range(0, len(X), 8192)
        return np.concatenate([self._equations.predict(Block.of(X[i : i + 8192])) for i in starts])


class GLM(BlockRegressor):
    """Generalised linear model with an intercept, fitted by maximum likelihood.

    Collinear columns share their coefficient. Where the likelihood has no maximum, a light ridge
    stabilises the fit and a ``SeparationWarning`` says so.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}, default="gaussian"
        The links are identity, logit, log and log. Outcomes need not be integers.
    shrinkage : {0, "auto"}, default=0
        ``"auto"`` shrinks the standardised slopes by as much as marginal likelihood calls for. As
        an estimator's model, it is fitted to all arms at once, and they share what they have in
        common. It takes more columns than units, and nothing in it is random.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    dispersion_ : float
        Negative binomial only: alpha in the variance mean + alpha * mean**2. It is 0 where the
        counts vary no more than Poisson counts.

    Examples
    --------
    >>> from skrand import GLM
    >>> model = GLM("poisson").fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    >>> model.predict([[0], [1]]).round(6)
    array([2., 6.])
    """

    def __init__(self, family: str = "gaussian", *, shrinkage: str | int = 0) -> None:
        self.family = family
        self.shrinkage = shrinkage

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def _solve(self, rows: Rows[Block], origin: Array, sums: Products | None) -> Equations:
        if self.shrinkage != 0:
            return self._keep(self._shrunk(rows, origin, Layout(len(origin))))
        check_choice("family", self.family, FAMILIES)
        return self._keep(fit_glm(rows, FAMILIES[self.family], origin, sums))

    def _shrunk(self, rows: Rows[Block], origin: Array, layout: Layout) -> IndexEquations:
        check_choice("family", self.family, FAMILIES)
        check_choice("shrinkage", self.shrinkage, (0, "auto"))
        return fit_shrunk(rows, FAMILIES[self.family], origin, layout)

    def _keep(self, fit: IndexEquations) -> IndexEquations:
        coef = fit.raw_coef()
        self.intercept_, self.coef_ = coef[..., 0].tolist(), coef[..., 1:]
        self._equations, self.n_features_in_ = fit, len(fit.origin)
        if self.family == "negative_binomial":
            self.dispersion_ = float(getattr(fit.family, "dispersion", 0.0))
        return fit

    def _holding(self, fit: IndexEquations) -> "GLM":
        """Return a copy whose coefficients are part of a larger fit."""
        twin = self._unfitted_copy()
        twin._keep(fit)
        return twin


class NonlinearLeastSquares(BlockRegressor):
    """A nonlinear mean fitted by squared loss, which minimises an adjusted effect's variance.

    Parameters
    ----------
    mean : {"exp", "logistic"} or callable, default="exp"
        ``"exp"`` is k + exp(a + b'x) and ``"logistic"`` is k + expit(a + b'x). A function
        ``mean(theta, X)`` returns shape (n_samples,), and must treat each row on its own. X is
        an array of floats, on which ``X["age"]`` takes a column by name.
    theta0 : array-like of shape (n_parameters,), default=None
        The start, required for a function. The named means start from the GLM fit, or from
        (a, b) if it is given.
    jacobian : callable, default=None
        ``jacobian(theta, X)``, of shape (n_samples, n_parameters), for a function. Numerical if
        None.
    fit_intercept : bool, default=True
        Whether to fit the additive intercept k.
    shrinkage : "auto" or float, default="auto"
        The weight of a ridge that pulls the whitened slopes toward the GLM fit, in units of that
        fit's residual variance. ``"auto"`` is 25 for the named means, and 0 for a function.
        0 is exact least squares, which can chase outliers or have no finite solution.

    Attributes
    ----------
    coef_ : ndarray of shape (n_parameters,)
        theta; for the named means, a followed by b.
    intercept_ : float
        The additive intercept k.

    Examples
    --------
    >>> import numpy as np
    >>> from skrand import NonlinearLeastSquares
    >>> X = np.linspace(0, 2, 20)[:, None]
    >>> model = NonlinearLeastSquares("exp", shrinkage=0).fit(X, 5 + np.exp(1 + 2 * X[:, 0]))
    >>> round(model.intercept_, 4), model.coef_.round(4)
    (5.0, array([1., 2.]))
    """

    def __init__(
        self,
        mean: str | Callable[[Array, Array], Array] = "exp",
        *,
        theta0: ArrayLike | None = None,
        jacobian: Callable[[Array, Array], Array] | None = None,
        fit_intercept: bool = True,
        shrinkage: str | float = "auto",
    ) -> None:
        self.mean = mean
        self.theta0 = theta0
        self.jacobian = jacobian
        self.fit_intercept = fit_intercept
        self.shrinkage = shrinkage

    def _solve(self, rows: Rows[Block], origin: Array, sums: Products | None) -> Equations:
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        weight: Any = self.shrinkage
        if weight == "auto":
            weight = 0 if callable(self.mean) else 25
        if not (isinstance(weight, numbers.Real) and 0 <= float(weight) < np.inf):
            raise ValueError(f'shrinkage must be "auto" or a number of at least 0; got {weight!r}.')
        theta0 = None if self.theta0 is None else np.array(self.theta0, dtype=float).ravel()
        try:
            if callable(self.mean):
                return self._solve_function(rows, self.mean, theta0, float(weight))
            return self._solve_curve(rows, origin, theta0, float(weight), sums)
        except NoSolutionError as error:
            way_out = "Try another theta0" if callable(self.mean) else "Use more shrinkage"
            raise ValueError(
                f"Least squares found no finite solution: {error}. {way_out}, or a GLM."
            ) from error

    def _solve_curve(
        self,
        rows: Rows[Block],
        origin: Array,
        theta0: Array | None,
        shrinkage: float,
        sums: Products | None,
    ) -> Equations:
        check_choice("mean", self.mean, _CURVES)
        if self.jacobian is not None:
            raise ValueError("jacobian= applies only when mean is a function. Leave it out.")
        if theta0 is not None and len(theta0) != len(origin) + 1:
            raise ValueError(f"theta0 needs {len(origin) + 1} values (a, b); got {len(theta0)}.")
        family = _CURVES[str(self.mean)]
        fit = fit_curve(rows, family, origin, self.fit_intercept, shrinkage, theta0, sums)
        self.intercept_ = float(fit.theta[0])
        self.coef_ = fit.theta[1:].copy()
        self.coef_[0] -= self.coef_[1:] @ origin
        return fit

    def _solve_function(
        self, rows: Rows[Block], mean: Callable[..., Array], theta0: Array | None, shrinkage: float
    ) -> Equations:
        if theta0 is None:
            raise ValueError("A mean function needs theta0, the start for its parameters.")
        if shrinkage:
            raise ValueError('shrinkage applies only to "exp" and "logistic". Leave it out.')
        default = self._names or [f"x{j}" for j in range(getattr(self, "n_features_in_", 0))]
        names = list(getattr(self, "feature_names_in_", default))
        mean, jacobian = ByName(mean, names), self.jacobian and ByName(self.jacobian, names)
        start = FunctionEquations(mean, theta0, jacobian)
        if self.fit_intercept:
            gradient = None if jacobian is None else WithIntercept(jacobian).gradient
            start = FunctionEquations(WithIntercept(mean).mean, np.append(0.0, theta0), gradient)
        fit = fit_function(rows, start)
        self.intercept_ = float(fit.theta[0]) if self.fit_intercept else 0.0
        self.coef_ = fit.theta[-len(theta0) :]
        return fit
