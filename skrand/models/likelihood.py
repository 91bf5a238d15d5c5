"""Maximum likelihood for generalised linear models, over blocks of rows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from skrand.models.equations import IndexEquations
from skrand.models.families import Binomial, Family, NegativeBinomial, Poisson
from skrand.numerics import Array
from skrand.numerics.linalg import whiten
from skrand.numerics.newton import NoSolutionError, Point, newton
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Span, cross_product

# Under separation the information in some direction falls to this share of where it began.
_SEPARATED = 1e-7


@dataclass
class Products:
    """Weighted sums of products of [1, X - origin] and y: all that a linear fit needs."""

    gram: Array
    products: Array  # with y - level, which keeps the digits of outcomes far from zero
    squares: Array  # of y - level
    level: Array
    span: Span  # of y

    @classmethod
    def of(cls, origin: Array, block: Block) -> "Products":
        columns, level = block.centred(origin), block.y[..., :1]
        y = block.y - level
        weighted = block.weighted(y)
        squares = weighted.dot(y) if y.ndim == 1 else np.einsum("ij,ij->i", weighted, y)
        gram = cross_product(columns, block.weighted(1.0))
        return cls(gram, weighted.dot(columns.T), squares, level.copy(), Span.of(block.y))

    def __add__(self, other: "Products") -> "Products":
        shift, n = other.level - self.level, other.gram[0, 0]
        products = self.products + other.products + shift * other.gram[0]
        squares = self.squares + other.squares
        squares = squares + (shift * (2 * other.products[..., :1] + n * shift))[..., 0]
        return Products(
            self.gram + other.gram, products, squares, self.level, self.span + other.span
        )


def fit_glm(
    rows: Rows[Block], family: Family, origin: Array, sums: Products | None = None
) -> IndexEquations:
    """Fit a GLM. Where the likelihood has no maximum, the result is marked ``stabilized``."""
    rows = rows if type(family) is Family else rows.kept()
    sums = sums or rows.sum(partial(Products.of, origin))
    gram, span = sums.gram, sums.span
    n, basis = gram[0, 0], whiten(gram, origin).basis
    if type(family) is Family:
        root = basis / n**0.5
        coef = sums.products.dot(root).dot(root.T)
        coef[..., :1] += sums.level
        fit = IndexEquations(family, origin, coef, basis, gram=gram)
        fit.root = root
        return fit

    family.check(float(span.low), float(span.high))
    products = sums.products + sums.level * gram[0]
    canonical = Poisson() if isinstance(family, NegativeBinomial) else family
    start = np.zeros(basis.shape[1])
    if span.high <= family.bounds[0] or span.low >= family.bounds[1]:
        intercept = canonical.link(float(np.clip(span.low, 1e-12, 1 - 1e-12)))
        coef = basis[:, 0] * intercept
        return IndexEquations(canonical, origin, coef, basis[:, :1], stabilized=True)
    null = start[0] = canonical.link(products[0] / n)
    if isinstance(family, Binomial):
        # The first Newton step needs no pass. With an exponential mean it could overshoot.
        rate = products[0] / n
        start[1:] = (products.dot(basis[:, 1:]) / (n * rate * (1 - rate))).clip(-2, 2)
    fit = IndexEquations(canonical, origin, basis.dot(start), basis, gram=gram)
    try:
        if (few := rows.thinned()) is None:
            _maximise(rows, fit, start)
        else:
            with suppress(NoSolutionError):
                start = _warm_start(rows, few, fit, start)
            # In memory this saves a pass, and leaves the standard error about seven digits.
            _maximise(rows, fit, start, tolerance=1e-4 if rows.in_memory else 1e-6)
    except NoSolutionError:
        # A standard normal prior on each whitened slope. The intercept stays free, so the
        # residuals still sum to zero.
        covariance = gram / n - np.outer(gram[0], gram[0]) / n**2
        fit.penalty, fit.stabilized = covariance, True
        start = np.append(null, np.zeros(len(start) - 1))
        _maximise(rows, fit, start)
    if isinstance(family, NegativeBinomial) and not fit.stabilized:
        return _fit_dispersion(rows, fit)
    return fit


def _warm_start(rows: Rows[Block], few: Rows[Block], fit: IndexEquations, start: Array) -> Array:
    """Fit a few rows, then take cheap steps: all rows' gradient, with the few rows' Hessian."""
    basis, gram = fit.basis, fit.gram
    assert basis is not None and gram is not None
    if not rows.in_memory:  # where reading is the cost, no step on all rows is cheap
        return _maximise(few, fit, start)
    phi = _maximise(few, fit, start, tolerance=1e-2)
    share = few.sum(lambda block: block.total_weight) / gram[0, 0]
    solve = basis.T @ gram / gram[0, 0] @ fit.root @ fit.root.T * share

    def score(block: Block) -> Array:
        local = fit.linearize(block)
        return local.columns.dot(block.weighted(block.y - local.mean))

    for _ in range(2):
        fit.coef = basis @ phi
        step = solve @ rows.sum(score)
        if not np.abs(step).max() < 0.3:  # the few rows are unlike the rest
            break
        phi = phi + step
    return phi


def _maximise(
    rows: Rows[Block], fit: IndexEquations, start: Array, tolerance: float = 1e-7
) -> Array:
    """Move a canonical fit to its maximum, and return the whitened coefficients."""
    family, origin, basis = fit.family, fit.origin, fit.basis
    assert basis is not None
    informations: list[Array] = []  # at the points that the search accepts

    def evaluate(phi: Array) -> Point:
        coef = basis.dot(phi)

        def terms(block: Block) -> tuple[float, Array, Array]:
            columns = block.centred(origin)
            eta = coef.dot(columns)
            mean, slope = family.curve(eta)
            return (
                block.weighted(columns[0]).dot(family.cumulant(eta, mean) - block.y * eta),
                columns.dot(block.weighted(mean - block.y)),
                cross_product(columns, block.weighted(slope)),
            )

        loss, gradient, information = rows.sum(terms)
        if fit.penalty is not None:
            pull = fit.penalty @ coef
            loss, gradient = loss + pull @ coef / 2, gradient + pull

        def hessian() -> Array:
            informations.append(information)
            if fit.penalty is not None:
                return basis.T @ (information + fit.penalty) @ basis
            matrix = basis.T.dot(information).dot(basis)
            if len(informations) > 12:
                curvatures = np.linalg.eigvalsh(matrix)
                if curvatures[0] < _SEPARATED * max(informations[0][0, 0], curvatures[-1]):
                    raise NoSolutionError("the outcomes are separated")
            return matrix

        return Point(gradient.dot(basis), hessian, loss)

    phi = newton(evaluate, start, max_iter=60, tolerance=tolerance)
    fit.coef = basis.dot(phi)
    fit.set_information(informations[-1])
    return phi


def _dispersion_terms(alpha: float, mean: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the log-likelihood's derivatives: in log(alpha), twice in it, and in it and eta."""
    r, shrink = 1 / alpha, 1 / (1 + alpha * mean)
    gap = special.digamma(y + r) - special.digamma(r) - np.log1p(alpha * mean)
    cross = -alpha * mean * (y - mean) * shrink**2
    trigamma = special.zeta(2, y + r) - special.zeta(2, r)
    return (y - mean) * shrink - r * gap, r * gap + r * r * trigamma + mean * shrink + cross, cross


class NegativeBinomialEquations(IndexEquations):
    """The equations for the coefficients, with the dispersion's equation profiled out."""

    family: NegativeBinomial

    def joint(self, block: Block) -> tuple[float, Array, Array]:
        """Return the loss, gradient and Hessian in the coefficients and log dispersion."""
        mean, columns, _, score, _ = self.linearize(block)
        alpha, y = self.family.dispersion, block.y
        first, second, cross = map(block.weighted, _dispersion_terms(alpha, mean, y))
        loss = (y + 1 / alpha) * np.log1p(alpha * mean) - special.xlogy(y, alpha * mean)
        loss += special.betaln(y + 1, 1 / alpha) + np.log(y + 1 / alpha)
        hessian = np.empty((len(columns) + 1,) * 2)
        hessian[:-1, :-1] = self.observed(block)
        hessian[-1] = hessian[:, -1] = -np.append(columns @ cross, second.sum())
        gradient = -np.append(columns @ block.weighted(score * (y - mean)), first.sum())
        return block.weighted(loss).sum(), gradient, hessian

    def jacobian(self, rows: Rows[Block]) -> tuple[Array, Callable[[Block], Array] | None]:
        hessian = rows.sum(self.joint)[2]
        pull = hessian[:-1, -1] / hessian[-1, -1]

        def nuisance(block: Block) -> Array:
            first = _dispersion_terms(self.family.dispersion, self.predict(block), block.y)[0]
            return -np.outer(pull, block.weighted(first))

        return hessian[:-1, :-1] - np.outer(pull, hessian[-1, :-1]), nuisance


def _fit_dispersion(rows: Rows[Block], poisson: IndexEquations) -> IndexEquations:
    """Fit the negative binomial from the Poisson fit, which is its limit at dispersion zero."""

    def moments(block: Block) -> Array:
        mean = poisson.predict(block)
        terms = [(block.y - mean) ** 2 - block.y, mean**2, mean]
        return np.array([block.weighted(term).sum() for term in terms])

    assert poisson.basis is not None and poisson.gram is not None
    excess, squares, total = rows.sum(moments)
    # Below 0.1% of extra variance, rounding in the gamma functions hides the maximum.
    if excess < 1e-3 * total:
        return poisson
    basis = np.zeros(np.add(poisson.basis.shape, 1))
    basis[:-1, :-1], basis[-1, -1] = poisson.basis, 1

    def at(phi: Array) -> NegativeBinomialEquations:
        family = NegativeBinomial(np.exp(phi[-1]))
        coef = (basis @ phi)[:-1]
        return NegativeBinomialEquations(
            family, poisson.origin, coef, poisson.basis, gram=poisson.gram
        )

    def evaluate(rows: Rows[Block], phi: Array) -> Point:
        loss, gradient, hessian = rows.sum(at(phi).joint)
        return Point(gradient @ basis, lambda: basis.T @ hessian @ basis, loss)

    whitened = poisson.basis.T @ poisson.gram @ poisson.coef / poisson.gram[0, 0]
    start = np.append(whitened, np.log(excess / squares))
    if (few := rows.thinned()) is not None:
        with suppress(NoSolutionError):
            start = newton(partial(evaluate, few), start, max_iter=20, tolerance=1e-3)
    try:
        return at(newton(partial(evaluate, rows), start, tolerance=1e-7))
    except NoSolutionError as error:
        if excess < 0.05 * total:
            return poisson
        raise ValueError(
            f'The negative binomial fit failed: {error}. Use GLM("poisson"), which has the same '
            "mean function."
        ) from error
