"""Fit a model of the outcome in each arm, or one for all arms."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.models.adapters import (
    Model,
    equations_of,
    holds_pipeline,
    is_native,
    is_shrunk,
    is_unpenalised,
    native_twin,
    predict_mean,
    predicts_classes,
)
from skrand.models.equations import Equations, IndexEquations, Local
from skrand.models.features import Features, with_arms
from skrand.models.given import own_copy, without_empty
from skrand.models.regressors import GLM
from skrand.models.shrinkage import Layout
from skrand.models.steps import weight_argument
from skrand.models.survey import Survey
from skrand.numerics import Array, Matrix
from skrand.numerics.lockstep import in_each_arm
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Span
from skrand.numerics.tables import take


@dataclass
class Predictions:
    """Outcome models known only by their predictions, of shape (units, arms)."""

    values: Array | None  # None where each block carries its own, from column ``first`` of X on
    first: int = 0
    equations: Sequence[Equations] = ()

    def mean(self, block: Block, arm: int) -> Array:
        return (
            block.X[:, self.first + arm] if self.values is None else self.values[block.index, arm]
        )


@dataclass
class OutcomeModels:
    """One fitted model for each arm or, if pooled, one on the covariates and arm indicators."""

    models: list[Model]
    arms: Sequence[object]
    pooled: bool = False
    equations: list[Equations] = field(default_factory=list)

    @property
    def interaction(self) -> bool:
        return not self.pooled

    @property
    def words(self) -> str:
        return "one for all arms" if self.pooled else "one in each arm"

    def owner(self, arm: int) -> int:
        """Return the number of the model that predicts this arm."""
        return 0 if self.pooled else arm

    def of_outcome(self, j: int) -> OutcomeModels:
        equations = [copy.copy(fit) for fit in self.equations if isinstance(fit, IndexEquations)]
        for fit in equations:
            fit.coef = fit.coef[j]
        models = [model._holding(fit) for model, fit in zip(self.models, equations)]
        return replace(self, models=models, equations=list(equations))

    def seen(self, block: Block, arm: int) -> Block:
        """Return the block as the model sees it, were its units in this arm."""
        return block.replace(X=with_arms(block.X, arm, len(self.arms))) if self.pooled else block

    def own_rows(self, rows: Rows[Block], owner: int) -> Rows[Block]:
        """Return the rows that one of the models is fitted to."""
        if self.pooled:
            return rows.map(lambda block: self.seen(block, block.arm))
        return rows.of_arm(owner)

    def mean(self, block: Block, arm: int) -> Array:
        return self.equations[self.owner(arm)].predict(self.seen(block, arm))

    def linearize(self, block: Block, arm: int) -> Local:
        return self.equations[self.owner(arm)].linearize(self.seen(block, arm))

    def predict(self, X: Matrix) -> Array:
        """Return one column of predictions for each arm."""
        columns = []
        for arm, label in enumerate(self.arms):
            model, seen = self.models[arm * self.interaction], X
            if not is_native(model):
                seen = own_copy(X)
            if not self.interaction:
                if isinstance(model, Pipeline):
                    model, seen = model[-1], model[:-1].transform(seen)
                seen = with_arms(seen, arm, len(self.arms))
            columns.append(predict_mean(model, seen))
            check_predictions(columns[-1], label)
        return np.array(columns).T


@dataclass
class SharingModels(OutcomeModels):
    """A model for each arm, fitted as one: each arm's slopes have columns of their own."""

    centre: Array = field(default_factory=lambda: np.empty(0))

    @property
    def interaction(self) -> bool:
        return True

    @property
    def words(self) -> str:
        return "one in each arm, fitted together"

    def seen(self, block: Block, arm: int) -> Block:
        n_arms, width = len(self.arms), len(self.centre)
        X = np.zeros((block.size, n_arms * width + n_arms - 1), order="F")
        X[:, arm * width : (arm + 1) * width] = block.X - self.centre
        X[:, n_arms * width :] = np.eye(n_arms)[arm, 1:]
        return block.replace(X=X)


def _fit_shrunk(
    model: GLM, rows: Rows[Block], origin: Array, experiment: Experiment, interaction: bool
) -> OutcomeModels:
    design = experiment.design
    width = len(origin)
    arms = experiment.arms
    outcomes = (
        SharingModels([], arms, True, centre=origin)
        if interaction
        else OutcomeModels([], arms, True)
    )
    layout = Layout(width, design.n_arms if interaction else 1, design.clustered)
    shift = np.append(
        np.zeros(layout.copies * width) if interaction else origin, np.zeros(design.n_arms - 1)
    )
    whole = model._shrunk(outcomes.own_rows(rows, 0), shift, layout)
    fits = [whole]
    if interaction:
        levels = whole.coef[0] + np.append(0, whole.coef[layout.slopes.stop :])
        slopes = whole.coef[layout.slopes].reshape(design.n_arms, width)
        fits = [
            IndexEquations(whole.family, origin, coef) for coef in np.column_stack([levels, slopes])
        ]
    return replace(outcomes, models=[model._holding(fit) for fit in fits], equations=[whole])


def check_predictions(values: Array, label: object) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The model for arm {label!r} predicts NaN or infinity. Check it on that arm's rows "
            "alone, or use another model."
        )


def fit_outcome_models(
    features: Features,
    X: Matrix,
    experiment: Experiment,
    interaction: bool = True,
    weights: Array | None = None,
    keep: Array | None = None,
    survey: Survey | None = None,
) -> OutcomeModels:
    """Fit on the rows in ``keep``. The caller may have surveyed them already."""
    model, design = features.model, experiment.design
    outcomes = OutcomeModels([], experiment.arms, not interaction)
    owners = range(design.n_arms if interaction else 1)
    if not is_native(model):
        weights = _learner_weights(features, design, weights, keep)

    def fit_learner(owner: int) -> tuple[Model, float]:
        member = design.arm == owner if interaction else np.ones(design.n_units, dtype=bool)
        index = np.flatnonzero(member if keep is None else member & keep)
        weight = None if weights is None else weights[index]
        arm = None if interaction else design.arm[index]
        own = take(X, index)
        own = without_empty(own) if features.form and features.form.gaps else own
        fitted = _fit_learner(model, own, experiment.y[index], weight, arm, design.n_arms)
        return fitted, len(index) if weight is None else weight.sum()

    if not features.parametric:
        if not interaction and holds_pipeline(model) and not isinstance(model, Pipeline):
            raise ValueError(
                "interaction=False is not supported for a Pipeline inside another estimator, which "
                "could drop the arm indicators. Make the Pipeline the outermost model."
            )
        return replace(outcomes, models=[fit_learner(owner)[0] for owner in owners])

    # Blocks keep their centred columns only for the very same origin.
    origin = experiment.origin(X) if survey is None else survey.origin
    rows = experiment.rows(X, weights, keep) if survey is None else survey.rows
    if is_shrunk(model):
        return _fit_shrunk(model, rows, origin, experiment, interaction)
    origin = origin if interaction else np.append(origin, np.zeros(design.n_arms - 1))

    def fit(owner: int, own: Rows[Block]) -> tuple[Model, Equations]:
        if is_native(model):
            fitted = model._unfitted_copy()
            fitted._names = features.names
            sums = survey.products[owner] if survey and interaction else None
            equations = fitted._fit_rows(own, origin, sums)
        else:
            fitted, equations = _verified(model, *fit_learner(owner), own, origin)
        if survey is not None:
            equations.prepare(own)
        return fitted, equations

    fits = (
        in_each_arm(rows, fit, design.n_arms)
        if interaction
        else [fit(0, outcomes.own_rows(rows, 0))]
    )
    outcomes.models, outcomes.equations = map(list, zip(*fits))
    return outcomes


def _learner_weights(
    features: Features, design: Design, weights: Array | None, keep: Array | None
) -> Array | None:
    """Return the weights to fit with. The user's own go to every learner that can take them."""
    model, own = features.model, design.row_weights() if weights is None else weights
    if features.parametric or own is None:
        return own
    in_fold = weights is None and keep is not None
    if design.mass is not None:
        return own / own.mean() if in_fold else own  # their unit must not set a penalty's strength
    last = model.steps[-1][1] if isinstance(model, Pipeline) else model
    return own if has_fit_parameter(last, "sample_weight") and not in_fold else None


def _fit_learner(
    model: Model, X: Matrix, y: Array, weight: Array | None, arm: Array | None, n_arms: int
) -> Model:
    model, steps = clone(model), []
    # Nothing is routed to a learner, and with routing on it would refuse the weights.
    with config_context(enable_metadata_routing=False):
        if isinstance(model, Pipeline):
            # The indicators join after the transformers, which might drop them.
            head, (name, model) = model[:-1], model.steps[-1]
            X, steps = head.fit_transform(X, y), head.steps
        if arm is not None:
            X = with_arms(X, arm, n_arms)
        twin = native_twin(model)
        if not np.ptp(y) and (predicts_classes(model) or (twin and twin.family != "gaussian")):
            model = DummyRegressor()  # these refuse a single class, or take the log of zero
        if weight is not None and np.ptp(weight) and (argument := weight_argument(model)):
            model.fit(X, y, **{argument: weight})
        else:
            model.fit(X, y)
    return Pipeline([*steps, (name, model)]) if steps else model


def _verified(
    model: Model, fitted: Model, total_weight: float, rows: Rows[Block], origin: Array
) -> tuple[Model, Equations]:
    """Return a fit with its equations, or skrand's own GLM where it does not solve them.

    scikit-learn's least squares drops columns whose scale is far below the others', and a
    likelihood without a maximum leaves no residuals, unless a penalty really holds it back.
    """
    equations = equations_of(fitted, origin, total_weight)
    twin = native_twin(model)
    if twin is None or (twin.family == "gaussian" and equations.penalty is not None):
        return fitted, equations
    if twin.family != "gaussian" and not is_unpenalised(model) and equations.penalty is not None:
        equations.prepare(rows)
        if rows.sum(partial(_largest_leverage, equations)).high < 0.9:
            return fitted, equations
    exact = twin._fit_rows(rows, origin)
    missed = twin.family == "gaussian" and model.fit_intercept and _differ(equations, exact, rows)
    return (twin, exact) if exact.stabilized or missed else (fitted, equations)


def _largest_leverage(equations: Equations, block: Block) -> Span:
    return Span.of(equations.linearize(block).hat(equations.root, block).leverage())


def _differ(first: Equations, second: Equations, rows: Rows[Block]) -> bool:
    def squares(block: Block) -> Array:
        mean = second.predict(block)
        return np.square([first.predict(block) - mean, block.y - mean]).sum(axis=1)

    gap, residual = rows.sum(squares)
    return bool(gap > 1e-10 * residual)
