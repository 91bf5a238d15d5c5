"""How noisy an estimator would be in an experiment of any size, from past untreated data."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skrand.analysis.estimand import Analysis
from skrand.analysis.path import analyse
from skrand.compose.pipeline import fit_transformers, last_step
from skrand.data.experiment import Experiment
from skrand.design.balance import draw_deviations
from skrand.design.design import Design
from skrand.estimators.assisted import DifferenceInMeans
from skrand.estimators.base import recipe_of
from skrand.models.adapters import Model
from skrand.models.steps import seeded
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root
from skrand.numerics.parallel import recorded_warnings
from skrand.planning.assignment import draw_arms
from skrand.planning.replicates import Resampler

_TRIALS, _MOST_TRIALS = 8, 120
_HEAVY = 6  # the kurtosis past which a few mocks say little
_MOST_DRAWS = 50_000


@dataclass(frozen=True)
class Outcome:
    """An untreated outcome under a design."""

    mean: float | None
    variance: float  # of an unadjusted mean, times its number of units
    draws: Resampler | None  # None for a binary outcome of single units, whose law is known
    binary: bool = False
    units_per_draw: float = 1.0
    free: float | None = None  # the share of draws that strata leave as degrees of freedom


def past_outcome(y: Array, residuals: Array, design: Design) -> Outcome:
    """The outcome gives the size of the noise, and the residuals its shape."""
    n, stratum = design.draws.sum(axis=1), design.strata_of_draws()
    squares = np.bincount(stratum, draw_deviations(design, y[None])[0] ** 2)
    if not squares.any():
        raise ValueError(
            "The past outcome does not vary, or only between strata, so it says nothing of the "
            "noise. Pass more data, or sd= or rate= without data."
        )
    variance = (squares * n / np.maximum(n - 1, 1)).sum() / n[n > 1].sum() * n.sum() / len(y)
    free = 1 - (len(n) - 1) / n.sum()
    binary, draws = is_binary(y), None
    if design.clustered or not binary:
        totals = draw_deviations(design, (y if binary else residuals)[None])[0]
        sizes = np.ones(len(y)) if design.cluster is None else np.bincount(design.cluster)
        draws = Resampler(totals[n[stratum] > 1], sizes[n[stratum] > 1])
    return Outcome(float(y.mean()), variance, draws, binary, len(y) / n.sum(), free)


def is_binary(y: Array) -> bool:
    return bool(np.isin(y, (0, 1)).all())


def linear_residuals(past: Experiment) -> Array:
    """Return what the covariates leave of the outcome, if they are few enough to tell."""
    encoder, X = (None, None) if past.X is None else past.encoded(lazily=True)
    if encoder is None or not 0 < 4 * len(encoder.names) < min(past.design.draws.sum(), 2000):
        return past.y
    X, y = np.asarray(X), past.y - past.y.mean()
    X = X - X.mean(axis=0)
    root = inverse_root(X.T @ X)
    residuals = y - X @ (root @ (root.T @ (y @ X)))
    return residuals if residuals.std() > 1e-6 * y.std() else past.y


@dataclass
class Adjusted:
    """The share of the variance that an estimator leaves, by the experiment's size.

    A model gains less in a small experiment. So the estimator itself is run on mock experiments,
    drawn from the past data at half, a quarter and so on of their size. Its default variance rests
    on left-out residuals. Past the data's own size, no further gain is assumed.

    With heavy tails, a few wild mocks would decide the mean variance, and they do not decide the
    power. There, how far the limits reach is compared with how far they do for the residuals alone.
    """

    estimator: Model
    past: Experiment  # with a single arm
    shares: Array
    residuals: Array
    _levels: dict[int, float] = field(default_factory=dict)

    def __call__(self, n_units: float) -> float:
        design = self.past.design
        largest = design.n_units * min(_MOST_DRAWS / design.draws.sum(), 1)
        position = max(math.log2(largest / n_units), 0)
        level, between = int(position), 2 ** (position % 1) - 1  # linear in 1 / n
        left = self._left(level, largest)
        return (
            left + between * (self._left(level + 1, largest) - left)
            if between and left < np.inf
            else left
        )

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The share of the variance in the residuals, and their kurtosis or the outcome's."""
        both = draw_deviations(self.past.design, np.array([self.past.y, self.residuals]))
        squares = np.mean(both**2, axis=1)
        return squares[1] / squares[0], np.max(np.mean(both**4, axis=1) / squares**2)

    @property
    def heavy_tailed(self) -> bool:
        return self._moments[1] > _HEAVY and not is_binary(self.past.y)

    def _left(self, level: int, largest: float) -> float:
        if level not in self._levels:
            rng, found, failure = np.random.default_rng(level), [], None
            share, design = largest / 2**level / self.past.design.n_units, self.past.design
            unexplained, kurtosis = self._moments
            # Enough mocks for an error of 3% in an arm's variance.
            wanted = int(1000 * kurtosis / (share * design.draws.sum() * self.shares.min()))
            heavy = self.heavy_tailed and wanted > _TRIALS
            trials = min(wanted, _MOST_TRIALS) if heavy else _TRIALS
            for _ in range(trials):
                try:
                    found.append((self._reaches if heavy else self._variances)(share, rng))
                except ValueError as error:
                    failure = error
            if failure is not None and not level and not found:
                raise failure
            adjusted, plain = np.sum(found, axis=0) if 2 * len(found) > trials else (np.inf, 1)
            left = adjusted / plain if plain else 1.0
            self._levels[level] = left**2 * unexplained if heavy else left
        return self._levels[level]

    def _mock(self, share: float, rng: np.random.Generator) -> tuple[Analysis, Experiment]:
        """Analyse one experiment without an effect. Return it too, with residuals as outcomes."""
        past, design = self.past, self.past.design
        stratum, n_strata = design.strata_of_draws(), len(design.counts)
        # Many strata are blocks, of which an experiment has fewer; a few are groups, which shrink.
        whole = stratum if n_strata >= 30 else np.arange(len(stratum))
        chosen = np.flatnonzero(rng.permutation(whole.max() + 1)[whole] < share * (whole.max() + 1))
        arm = np.full(len(stratum), -1)
        if len(chosen):
            arm[chosen] = draw_arms(stratum[chosen], self.shares, rng)
        full = np.all(
            [np.isin(stratum, stratum[arm == k]) for k in range(len(self.shares))], axis=0
        )
        index = np.flatnonzero(design.by_row(full & (arm >= 0)))
        arms = list(range(len(self.shares)))
        assigned = Design.of(design.by_row(arm.clip(0)), len(arms), design.stratum, design.cluster)
        experiment = Experiment(past.X, past.y, arms, assigned, screened=True).subset(index)
        experiment = experiment.with_covariates(experiment.X)
        estimator = seeded(self.estimator, rng)
        last = last_step(estimator).set_params(variance="auto", scale="difference")
        with recorded_warnings():
            analysis = analyse(recipe_of(last), fit_transformers(estimator, experiment))
        return analysis, replace(experiment, y=self.residuals[index])

    def _reaches(self, share: float, rng: np.random.Generator) -> tuple[float, float]:
        """Return the further limit's distance from zero in one mock, and that for its residuals."""
        analysis, rest = self._mock(share, rng)
        plain = DifferenceInMeans(confidence_level=last_step(self.estimator).confidence_level)
        with recorded_warnings():
            both = analysis, analyse(recipe_of(plain), rest.with_covariates(None))
        first, second = (np.abs(x.estimates.conf_int).max(axis=1).sum() for x in both)
        return first, second

    def _variances(self, share: float, rng: np.random.Generator) -> tuple[float, float]:
        """Return the adjusted and the unadjusted variance in one mock."""
        analysis = self._mock(share, rng)[0]
        variance = analysis.estimates.error**2
        left = 1 - np.asarray(analysis.attributes["variance_reduction_"])
        return variance.sum(), (variance / np.maximum(left, 1e-12)).sum()
