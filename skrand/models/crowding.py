"""Shrink the slopes where an arm has few draws for them. Only X and the design decide."""

import numpy as np

from skrand.design.design import Design
from skrand.models.adapters import Model, is_unpenalised, native_twin
from skrand.models.regressors import GLM
from skrand.models.survey import Survey
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root
from skrand.numerics.rows import Block
from skrand.numerics.sums import Keyed

_MOST_COST = 1.6  # times the unadjusted variance, were the covariates useless
_DRAWS_FOR_EACH = 6  # parameter; with more, only a direction that rests on a few can cost so much


def is_crowded(survey: Survey, design: Design) -> bool:
    """Tell whether a fit in each arm could cost much more than no adjustment."""
    basis = survey.basis
    ample = _DRAWS_FOR_EACH * basis.shape[1] <= min(design.draws.sum(axis=0).tolist())
    if basis.shape[1] == 1 or (ample and survey.steady):
        return False
    roots = [basis @ inverse_root(basis.T @ arm.gram @ basis) for arm in survey.products]

    def cost(arm: int, sums: Array, weights: Array) -> Array:
        """Return the expected hc3 variance of an arm's mean, with the slopes and without."""
        shares = weights / survey.products[arm].gram[0, 0]
        loadings = np.array([survey.centre @ roots[arm] @ sums, shares])
        leverage = np.array([np.einsum("ij,ij->j", sums, sums) / weights, shares])
        return (loadings**2 / np.maximum(1 - leverage, 1e-9)).sum(axis=1)

    def terms(block: Block) -> tuple[Array, Keyed | None]:
        weights = block.weighted(np.ones(block.size))
        sums = roots[block.arm].T.dot(block.centred(survey.origin)) * weights
        keyed = (
            None if block.cluster is None else Keyed.of(block.cluster, np.vstack([sums, weights]))
        )
        return cost(block.arm, sums, weights), keyed

    # The noise may be each unit's own, or shared by its cluster.
    costs = np.zeros((2, 2))
    for arm, (of_units, keyed) in survey.rows.sums(terms).items():
        totals = None if keyed is None else keyed.merged()[1]
        costs += of_units, of_units if totals is None else cost(arm, totals[:-1], totals[-1])
    return bool((costs[:, 0] > _MOST_COST * costs[:, 1]).any())


def with_shrinkage(model: Model) -> Model:
    """Return the shrunk form of a GLM without a penalty, and any other model as it is."""
    twin = model if type(model) is GLM else native_twin(model)
    return GLM(twin.family, shrinkage="auto") if twin and is_unpenalised(model) else model
