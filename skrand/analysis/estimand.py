"""What an estimand is, and the values that it trades with the path."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar, cast

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.design import Design, Seed
from skrand.design.influence import Overfit
from skrand.exceptions import Finding
from skrand.inference.estimates import Estimates
from skrand.inference.setting import Setting
from skrand.numerics import Array
from skrand.numerics.rows import Block
from skrand.numerics.sums import Keyed

Found = TypeVar("Found")
# Whether y may hold several outcomes: no; each analysed alone; or as columns of one fit.
Outcomes: TypeAlias = Literal["one", "each", "together"]


class Estimand(ABC, Generic[Found]):
    """A question. It knows nothing of sources, designs, missing outcomes or learners."""

    outcomes: ClassVar[Outcomes]
    roles: ClassVar[tuple[str, ...]] = ()  # the columns that it needs beside y and z
    reads_order: ClassVar[bool] = False  # only y's order counts, so y may be an ordered categorical
    reads_covariates: ClassVar[bool] = False  # X defines it, so must not have been fitted to y

    def columns(self, experiment: Experiment) -> Columns:
        """Return what to average."""
        return Columns(experiment)

    @abstractmethod
    def effects(self, found: Found, /) -> Analysis:
        """Return the effects, as a function of what the path found for those columns."""

    @abstractmethod
    def truth(self, potential: Potential) -> Array:
        """Return the same from every unit's outcomes in every arm."""

    def parts(self) -> Mapping[str, Self]:
        """Return by name the questions that it asks of each outcome, such as several quantiles."""
        return {"": self}

    def sharp_null(self, experiment: Experiment) -> tuple[Estimand[Any], Array | None]:
        """Return what to test once a constant effect is taken out of y, and what that multiplies.

        None says that a constant effect has no meaning.
        """
        return self, None


class Events(NamedTuple):
    """What pseudo-outcomes hide of the events behind them."""

    counts: Array  # by arm
    size: float  # of one event's effect on a unit's value
    width: float  # of the range in which every mean must lie


class Columns(NamedTuple):
    """What to average: the outcomes of an experiment."""

    experiment: Experiment
    names: tuple[str, ...] = ("y",)  # of the columns that one effect joins
    draws: Array | None = None  # that each arm's estimate rests on; see ``effective_draws``
    events: Events | None = None
    by_arm: Mapping[str, Array] = {}  # more columns for the summary
    findings: tuple[Finding, ...] = ()
    attributes: Mapping[str, object] = {}  # more for the estimator to keep
    kept: object = None  # whatever else the estimand will need for its ``effects``
    lost: float = 0.0  # the share of the rows that the path dropped for a missing outcome


def effective_draws(experiment: Experiment, weight: Callable[[Block], Array]) -> Array:
    """Return Kish's number of draws in each arm, for an estimate that weighs the rows thus."""

    def terms(block: Block) -> Array | Keyed:
        u = block.weighted(weight(block))
        return (
            np.array([u.sum(), u @ u])
            if block.cluster is None
            else Keyed.of(block.cluster, u[None])
        )

    sums, found = experiment.rows().sums(terms), np.zeros(len(experiment.arms))
    for arm, each in sums.items():
        totals = each.merged()[1][0] if isinstance(each, Keyed) else None
        total, squares = cast(Array, each) if totals is None else (totals.sum(), totals @ totals)
        found[arm] = total**2 / squares if squares else 0
    return found


class Options(NamedTuple):
    """The user's arguments of these names."""

    missing: str = "raise"
    variance: str = "auto"
    population: str = "finite"
    confidence_level: float = 0.95
    random_state: Seed = None
    n_jobs: int | None = None

    def sampling(self, columns: Columns) -> float:
        """Return how far the rows are a sample of the target: 0 if they are all of it, up to 1."""
        if self.population == "super":
            return 1.0
        return columns.lost**0.5 if self.variance == "auto" else 0.0

    def overfit(self, experiment: Experiment) -> Overfit | None:
        """Return what earlier steps hid of the residuals. A named variance leaves it hidden."""
        return experiment.overfit if self.variance == "auto" else None

    def setting(
        self,
        design: Design,
        title: str,
        sentences: Iterable[str],
        method: str,
        findings: Iterable[Finding] = (),
    ) -> Setting:
        """The first of the sentences says what the effects are."""
        return Setting(
            title,
            tuple(Finding(text, on_effect=not j) for j, text in enumerate(sentences)),
            design.describe(),
            self.population,
            method,
            self.confidence_level,
            design.n_units,
            min(design.draws.sum(axis=0).tolist()),
            tuple(findings),
        )


@dataclass(frozen=True)
class Analysis:
    """All that a fit finds, before an estimator stores it."""

    estimates: Estimates
    shape: tuple[int, ...]  # of ``effect_``
    attributes: dict[str, object]
    # To join results: how far each of the whole experiment's rows moves each entry.
    influence: Callable[[], Array]
    gradient: Array | None = None  # of the entries, in the arm means
    arms_influence: Callable[[], Array] | None = None  # the same, for the arms' own values

    def noting(self, before: Iterable[Finding] = (), after: Iterable[Finding] = ()) -> Analysis:
        return replace(self, estimates=self.estimates.noting(before, after))


@dataclass(frozen=True)
class Potential:
    """Every unit's outcome in every arm. Each array has a row for each arm."""

    experiment: Experiment  # the units, under some assignment
    y: Array
    columns: dict[str, Array] = field(default_factory=dict)

    @property
    def mass(self) -> Array:
        return self.columns.get("sample_weight", np.ones(self.y.shape))

    def weighted(self, weights: Callable[[Array], Array]) -> Array:
        """Return the sum over the arms of mean(w y), for (arms, estimates, units) weights."""
        shares = self.mass / self.mass.sum(axis=1, keepdims=True)
        return np.einsum("aei,ai->e", weights(np.arange(self.y.shape[1])), self.y * shares)

    def means(self, columns: Callable[[Experiment], Columns]) -> Array:
        """Return the (columns, arms) means, had every unit been in every arm."""
        arms, (n_arms, n_units) = self.experiment.arms, self.y.shape
        given = {role: values.ravel() for role, values in self.columns.items()}
        arm = np.arange(n_arms).repeat(n_units)
        design = Design.of(arm, n_arms, mass=given.get("sample_weight"))
        everyone = Experiment(None, self.y.ravel(), arms, design, columns=given).counted()
        design, values = everyone.design, np.atleast_2d(columns(everyone).experiment.y)
        values = values if design.mass is None else values * design.mass
        return np.array([np.bincount(design.arm, row) for row in values]) / design.totals
