"""Did progabide change the number of seizures? Adjust for the baseline count and age."""

from skrand import ModelAssisted, NonlinearLeastSquares
from skrand.datasets import load_epilepsy

X, y, z = load_epilepsy(return_X_y_z=True)
fit = ModelAssisted(NonlinearLeastSquares("exp"), scale="ratio").fit(X, y, z)
print(fit.summary())
