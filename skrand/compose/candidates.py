"""The models that ModelAssistedCV tries by default."""

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from skrand.data.experiment import Experiment
from skrand.models.adapters import Model
from skrand.models.regressors import GLM, NonlinearLeastSquares

_BOOSTING_ARM = 400  # enough for a training fold to fill eight leaves of 20 units twice over
_SPLINE_COLUMNS = 200


def default_candidates(experiment: Experiment, n_columns: int) -> dict[str, Model]:
    """Return models that suit the outcome, from the simplest up."""
    y = experiment.y
    models = {"no adjustment": DummyRegressor(), "linear": GLM(), "shrunk": GLM(shrinkage="auto")}
    if np.isin(y, (0, 1)).all():
        models["logistic"] = GLM("binomial")
        models["least squares"] = NonlinearLeastSquares("logistic")
    else:
        if y.min() >= 0:
            models["poisson"] = GLM("poisson")
        models["least squares"] = NonlinearLeastSquares("exp")
    if n_columns <= _SPLINE_COLUMNS:
        models["splines"] = make_pipeline(SplineTransformer(n_knots=4), Ridge())
    if experiment.design.sizes.min() >= _BOOSTING_ARM:
        models["boosting"] = HistGradientBoostingRegressor(
            max_iter=30, learning_rate=0.2, max_leaf_nodes=8
        )
    return models
