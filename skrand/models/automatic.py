"""The parts of model="auto", and how they are joined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls
from sklearn.ensemble import HistGradientBoostingRegressor

from skrand.data.covariates import as_table, header
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.design.influence import MOST_LEVERAGE, Overfit, shared_leverage
from skrand.exceptions import listing
from skrand.models.adapters import Model
from skrand.models.adjustment import Adjustment, Predictor
from skrand.models.crossfit import CrossFit
from skrand.models.features import Features
from skrand.models.outcomes import OutcomeModels, Predictions
from skrand.models.regressors import GLM
from skrand.numerics import Array, Matrix

# In every arm. With fewer, cross-fitting and the join cost more than boosting gains.
_LEAST_UNITS, _LEAST_DRAWS = 200, 15
_LEAST_EVENTS = 5


def is_auto(model: Model) -> bool:
    return isinstance(model, str) and model == "auto"


def shrunk_glm(experiment: Experiment) -> GLM:
    """Return a logistic model if the first outcome is binary, with both values in every arm."""
    y, design = np.atleast_2d(experiment.y)[0], experiment.design
    binary = experiment.in_memory and bool(np.isin(y, (0, 1)).all())
    if binary:
        events = np.bincount(design.arm, y)
        binary = np.minimum(events, design.sizes - events).min() >= _LEAST_EVENTS
    return GLM("binomial" if binary else "gaussian", shrinkage="auto")


def boosting(design: Design) -> Model:
    leaves = int(np.clip(design.sizes.min() // 200, 6, 31))
    return HistGradientBoostingRegressor(max_leaf_nodes=leaves, min_samples_leaf=10)


def can_boost(experiment: Experiment) -> bool:
    design = experiment.design
    ample = design.sizes.min() >= _LEAST_UNITS and design.draws.sum(axis=0).min() >= _LEAST_DRAWS
    return bool(ample and experiment.in_memory and design.most_folds() > 1)


@dataclass(frozen=True)
class Joined:
    """One arm's model: a linear function of what each part predicts in each arm."""

    parts: Sequence[Predictor]
    intercept_: float
    coef_: Array
    names: Sequence[object] | None  # of the columns

    def predict(self, X: Matrix) -> Array:
        table, given = as_table(X), self.names
        if given and header(table) not in (None, given):
            raise ValueError(f"X must have the columns of fit, in order: {listing(given, 20)}.")
        return self.of_imputed(_imputed(self.parts, table))

    def of_imputed(self, columns: Array) -> Array:
        return self.intercept_ + columns @ self.coef_

    def __repr__(self) -> str:
        return f"Joined(intercept_={self.intercept_:.4g}, coef_={self.coef_.round(3).tolist()})"


class JoinedModels(OutcomeModels):
    """The arms' models share their parts, which therefore predict only once."""

    @property
    def words(self) -> str:
        return "a shrunk GLM and gradient boosting joined in each arm"

    def predict(self, X: Matrix) -> Array:
        columns = _imputed(self.models[0].parts, X)
        return np.column_stack([model.of_imputed(columns) for model in self.models])


def _imputed(parts: Sequence[Predictor], X: Matrix) -> Array:
    return np.hstack([part.predict(X) for part in parts])


def joined(parts: Sequence[Adjustment]) -> Adjustment:
    """Regress y, in each arm, on the held-out predictions of parts that share their folds."""
    columns = np.hstack([part.predictions() for part in parts])
    experiment, design = parts[0].experiment, parts[0].experiment.design
    weights, lines, leverage = design.arm_weights(), [], np.empty(design.n_units)
    for rows in design.members():
        cluster = None if design.cluster is None else design.cluster[rows]
        level, coef, leverage[rows] = _line(
            columns[rows], experiment.y[rows], weights[rows], cluster
        )
        lines.append((level, coef))
    # This divides each residual by sqrt(1 - leverage), as hc2 does.
    overfit = Overfit(1 - np.sqrt(1 - leverage.clip(0, MOST_LEVERAGE)), 0 * leverage)
    predictors = [part.predictor for part in parts if part.predictor is not None]
    folds: list[OutcomeModels] = [
        JoinedModels([Joined(own, *line, header(experiment.X)) for line in lines], experiment.arms)
        for own in zip(*(each.by_fold() for each in predictors))
    ]
    features = Features(predictors[0].features.model, False)  # each part prepares its own columns
    return replace(
        parts[0],
        experiment=experiment.overfitted(overfit),
        outcomes=Predictions(np.column_stack([level + columns @ coef for level, coef in lines])),
        predictor=replace(predictors[-1], features=features, fitted=CrossFit(folds)),
        findings=tuple(dict.fromkeys(x for part in parts for x in part.findings)),
    )


def _line(X: Array, y: Array, weights: Array, cluster: Array | None) -> tuple[float, Array, Array]:
    """Return an intercept, slopes and leverages. A negative slope would only fit noise."""
    centre, level = np.average(X, axis=0, weights=weights), np.average(y, weights=weights)
    root = np.sqrt(weights / weights.sum())
    X, y = (X - centre) * root[:, None], (y - level) * root
    scale = np.linalg.norm(y) or 1.0
    # A light ridge holds back the slope of a column that hardly varies.
    X = np.vstack([X / scale, np.eye(len(centre)) / np.sqrt(len(y))])
    coef = nnls(X, np.append(y / scale, 0 * centre), maxiter=1000)[0]
    basis = np.linalg.qr(X[:, coef > 0])[0][: len(y)].T
    leverage = (basis * basis).sum(axis=0)
    if cluster is not None and coef.any():
        leverage = shared_leverage(basis * root, basis / root, cluster, weights)
    return float(level - centre @ coef), coef, leverage
