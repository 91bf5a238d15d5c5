"""Small simulated experiments that several test files share."""

import numpy as np
from scipy.special import expit


def experiment(n=120, p=3, outcome="continuous", arms=2, seed=0):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, p)), rng.permutation(n) % arms
    signal = 0.6 * X[:, 0] - 0.4 * X[:, -1] + 0.3 * z * (1 + X[:, 0] / 2)
    if outcome == "binary":
        return X, (rng.random(n) < expit(signal)).astype(float), z
    if outcome == "count":
        return X, rng.poisson(np.exp(1.5 + signal / 2 + 0.4 * rng.normal(size=n))).astype(float), z
    return X, 5 + signal + rng.normal(size=n), z


def results(fit):
    """Everything that an interval rests on, as one vector."""
    return np.hstack([fit.effect_, fit.std_error_, np.ravel(fit.conf_int_), fit.p_value_])


def least_coverage(n_draws):
    """Three Monte Carlo errors below 95%, which a valid interval misses once in 700 runs."""
    return 0.95 - 3 * np.sqrt(0.95 * 0.05 / n_draws)
