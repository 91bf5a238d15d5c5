"""Limits for log win odds."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln

from skrand.inference.intervals import Wald, quantile
from skrand.inference.scales import Axis
from skrand.numerics import Array

_COMPARED = "ratio of win odds"
AXES = {
    "probability": Axis("win probability", logistic=True, compared=_COMPARED),
    "odds": Axis("win odds", exponentiated=True, compared=_COMPARED),
}


@dataclass(frozen=True)
class WinLimits:
    """Wald's limits for the log odds, except where the placements are ``flat``.

    There, a share q^2 / (draws + q^2) of the units may be of a kind that was not seen, and lose or
    win every comparison. For arms that do not overlap, this is Wilson's interval.
    """

    wald: Wald
    flat: Array
    draws: Array

    @property
    def df(self) -> Array:
        return np.where(self.flat, np.inf, self.wald.df)

    def limits(self, critical: Array) -> Array:
        wins, losses = expit(self.wald.value), expit(-self.wald.value)
        unseen = np.square(critical) / self.draws
        with np.errstate(divide="ignore", invalid="ignore"):
            allowed = np.log([wins / (losses + unseen), (wins + unseen) / losses]).T
            # At a critical value of zero, an unbounded interval is the estimate too.
            usual = np.where(critical == 0, self.wald.value, self.wald.limits(critical).T).T
        return np.where(self.flat[:, None], allowed, usual)

    def evidence(self) -> Array:
        lead = np.tanh(self.wald.value / 2)  # wins less losses
        allowed = np.sign(lead) * np.sqrt(self.draws * np.abs(lead))
        return np.where(self.flat, allowed, self.wald.evidence())


def credited_draws(value: Array, draws: Array, assigned: Array) -> Array:
    """Return the smaller arm's draws, or as few as keep the p-value at the exact test's or above.

    ``assigned`` counts the draws by stratum and arm.
    """
    control, treated = assigned[:, :1], assigned[:, 1:]
    ways = gammaln(control + treated + 1) - gammaln(control + 1) - gammaln(treated + 1)
    smallest = np.clip(2 * np.exp(-ways.sum(axis=0)), 1e-300, 0.99)
    most = quantile(np.inf, smallest) ** 2 / np.maximum(np.abs(np.tanh(value / 2)), 1e-9)
    return np.minimum(np.minimum(draws[0], draws[1:]), most)
