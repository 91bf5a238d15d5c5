"""How units were assigned to arms."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln
from sklearn.utils import check_random_state

from skrand.design.assignments import shuffled
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances
from skrand.numerics.parallel import total_on_threads

Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.RandomState | None


def generator(random_state: Seed) -> np.random.Generator:
    """Read ``random_state`` as scikit-learn does: None stands for NumPy's global state."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        random_state = check_random_state(random_state).randint(2**31 - 1)
    return np.random.default_rng(random_state)


def differences(n_arms: int) -> Array:
    """Return the weights on the arms that compare each with the control."""
    return np.eye(n_arms)[1:] - np.eye(n_arms)[0]


def cell_counts(
    arm: Array, stratum: Array | None, n_arms: int, weights: Array | None = None
) -> Array:
    """Count by stratum and arm."""
    if stratum is None:
        if weights is None and n_arms == 2:  # far faster than bincount
            treated = np.count_nonzero(arm)
            return np.array([[len(arm) - treated, treated]])
        return np.bincount(arm, weights, n_arms)[None]
    n_cells = (stratum.max() + 1) * n_arms
    return np.bincount(stratum * n_arms + arm, weights, n_cells).reshape(-1, n_arms)


class Design:
    """Complete randomization of units or clusters, within each stratum.

    A *cell* is one arm of one stratum. A *draw* is what was randomized: a unit, or a cluster.
    A stratum is *small* if one of its cells holds a single draw, and so has no variance of its own.
    """

    # By row. They stay with the source when the rows are not in memory.
    arm: Array
    stratum: Array | None = None
    cluster: Array | None = None
    mass: Array | None = None  # sampling weights, which average 1
    # By draw.
    draw_arm: Array
    draw_stratum: Array | None = None
    # For the design of some rows: each stratum's code in the design that they were taken from.
    origins: Array | None = None

    def __init__(
        self,
        counts: Array,
        draws: Array | None = None,
        squares: Array | None = None,
        masses: Array | None = None,
        assigned: Array | None = None,
    ) -> None:
        """Each argument has an entry for each cell.

        ``draws`` counts clusters. ``masses`` sums the sampling weights, and ``squares`` the
        squares of the draws' total weights. ``assigned`` also counts draws that have no rows here.
        """
        self.counts = counts
        self.draws = counts if draws is None else draws
        self.masses = counts if masses is None else masses
        self.squares = counts if squares is None else squares
        self.assigned = self.draws if assigned is None else assigned
        self.clustered, self.weighted = draws is not None, masses is not None
        self.partial = assigned is not None and bool((assigned != self.draws).any())
        self.stratified = len(counts) > 1
        self.complete = not (self.stratified or self.clustered)
        self.sizes = counts.sum(axis=0)
        self.totals = self.sizes if masses is None else masses.sum(axis=0)  # of each arm's weights
        self.n_units = int(self.sizes.sum())
        self.n_arms = counts.shape[1]
        by_stratum = self.assigned.sum(axis=1)
        self.shares = by_stratum / by_stratum.sum()
        # How far a draw moves its arm's mean.
        self.loadings = self.shares[:, None] / np.maximum(self.assigned, 1)
        self.small = self.assigned.min(axis=1) < 2

    @classmethod
    def of(
        cls,
        arm: Array,
        n_arms: int,
        stratum: Array | None = None,
        cluster: Array | None = None,
        mass: Array | None = None,
        assigned: Array | None = None,
    ) -> Design:
        """Describe the design from each row's codes."""
        if stratum is not None and not stratum.any():
            stratum = None
        draw_arm, draw_stratum, draws, masses, squares = arm, stratum, None, None, None
        draw_mass = mass = None if mass is None else mass / mass.mean()
        if cluster is not None:
            member = np.empty(cluster.max() + 1, dtype=np.intp)
            member[cluster] = np.arange(len(cluster))
            draw_arm = arm[member]
            draw_stratum = None if stratum is None else stratum[member]
            draws = cell_counts(draw_arm, draw_stratum, n_arms)
            draw_mass = np.bincount(cluster, mass)
        if draw_mass is not None:
            squares = cell_counts(draw_arm, draw_stratum, n_arms, draw_mass**2.0)
        if mass is not None:
            masses = cell_counts(arm, stratum, n_arms, mass)
        design = cls(cell_counts(arm, stratum, n_arms), draws, squares, masses, assigned)
        design.arm, design.stratum, design.cluster, design.mass = arm, stratum, cluster, mass
        design.draw_arm, design.draw_stratum = draw_arm, draw_stratum
        return design

    def subset(self, index: Array) -> Design:
        """Return the design of some rows.

        It is an experiment of its own if each of its strata holds every arm. Otherwise the other
        draws of its strata keep their places, and add nothing to any total.
        """
        kept, stratum = _recoded(self.stratum, index)
        cluster, mass = _recoded(self.cluster, index)[1], self.mass
        given = (
            self.arm[index],
            self.n_arms,
            stratum,
            cluster,
            mass if mass is None else mass[index],
        )
        design = Design.of(*given)
        if design.stratified and not design.counts.all():
            design = Design.of(*given, self.assigned[kept])
        design.origins = kept
        return design

    def reweighted(self, factor: Array, assigned: Array | None = None) -> Design:
        """Multiply each row's sampling weight."""
        mass = factor if self.mass is None else factor * self.mass
        assigned = self.assigned if assigned is None else assigned
        design = Design.of(self.arm, self.n_arms, self.stratum, self.cluster, mass, assigned)
        design.origins = self.origins
        return design

    def describe(self) -> str:
        """Name the design in words."""
        units = f"{self.n_units:,} units"
        drawn = f"{self.draws.sum():,} clusters ({units})" if self.clustered else units
        if not self.stratified:
            return f"complete randomization of {drawn}"
        if self.paired:
            return f"{drawn} in {len(self.counts):,} matched pairs"
        text = f"{drawn} randomized within {len(self.counts):,} strata"
        if n_between := self.between.sum():
            text += f"; {n_between:,} small, with a between-block variance"
        if n_borrowing := self.borrowing.sum():
            text += f"; {n_borrowing:,} with a lone {self.drawn}, given the variance of its arm"
        return text

    @cached_property
    def borrowing(self) -> Array:
        """Tell which small strata give their lone draws the variance of their arms elsewhere.

        The rest are compared with one another. That needs several of them, and would spoil the
        comparison of two arms that have variances of their own.
        """
        lone = self.assigned < 2
        if not self.small.any():
            return self.small
        donors = (np.maximum(self.draws - 1, 0) * ~lone).sum(axis=0) >= 3
        able, n_regular = self.small & ~(lone & ~donors).any(axis=1), (~lone).sum(axis=1)
        found = able & (n_regular >= 2)
        rest = self.small & ~found
        few = rest.sum() <= (4 if n_regular[rest].all() else 2)
        return found | rest if few and able[rest].all() else found

    @cached_property
    def between(self) -> Array:
        """Tell which strata take a between-block variance."""
        return self.small & ~self.borrowing

    @property
    def two_arm_complete(self) -> bool:
        return self.complete and self.n_arms == 2

    @property
    def paired(self) -> bool:
        return self.n_arms == 2 and bool((self.assigned == 1).all())

    @property
    def drawn(self) -> str:
        return "cluster" if self.clustered else "unit"

    @cached_property
    def _weight_table(self) -> Array | None:
        if not (self.stratified or self.weighted):
            return None
        table = self.loadings * self.totals / (self.loadings * self.masses).sum(axis=0)
        return table if self.weighted or np.abs(table - 1).max() > 1e-14 else None

    def weights(self, arm: Array, stratum: Array | None, mass: Array | None) -> Array | None:
        """Return Hajek's weights, which make each arm stand for all units and sum to its total."""
        if self._weight_table is None:
            return None
        weights = self._weight_table[0 if stratum is None else stratum, arm]
        return weights if mass is None else weights * mass

    def row_weights(self) -> Array | None:
        """Return each row's weight in its arm; None if they are all 1."""
        return self.weights(self.arm, self.stratum, self.mass)

    def or_ones(self, weights: Array | None) -> Array:
        return np.ones(self.n_units) if weights is None else weights

    def arm_weights(self) -> Array:
        """Return ``row_weights``, even if they are all 1."""
        return self.or_ones(self.row_weights())

    def effective_draws(self) -> Array:
        """Return how many draws of equal weight each arm is worth (Kish)."""
        totals = (self.loadings * self.masses).sum(axis=0)
        return totals**2 / (self.loadings**2 * self.squares).sum(axis=0)

    def members(self, keep: Array | None = None) -> list[Array]:
        """Return the row numbers of each arm."""

        def of_arm(arm: int) -> list[Array]:
            return [(self.arm == arm if keep is None else (self.arm == arm) & keep).nonzero()[0]]

        if self.n_units > 1_000_000:
            return total_on_threads(of_arm, range(self.n_arms))
        return [of_arm(arm)[0] for arm in range(self.n_arms)]

    def by_row(self, values: Array) -> Array:
        """Spread one value per draw over the draw's rows."""
        return values if self.cluster is None else values[..., self.cluster]

    def strata_of_draws(self) -> Array:
        if self.draw_stratum is None:
            return np.zeros(len(self.draw_arm), dtype=np.intp)
        return self.draw_stratum

    def shuffled_ranks(self, rng: np.random.Generator) -> Array:
        """Number the draws of each cell 0, 1, ... in random order."""
        cell = self.strata_of_draws() * self.n_arms + self.draw_arm
        mixed = rng.permutation(len(cell))
        order = mixed[np.argsort(cell[mixed], kind="stable")]
        starts = np.cumsum(self.draws) - self.draws.ravel()
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(cell)) - starts[cell[order]]
        return ranks

    def most_folds(self) -> int:
        """Return how many folds can each hold every arm, with a variance."""
        return int(np.maximum(self.draws.min(axis=1) // 2, 1).sum())

    def folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """Return each row's fold. Clusters, pairs and other small strata stay whole."""
        if n_folds > self.most_folds():
            raise ValueError(
                f"Too few {self.drawn}s for {n_folds} folds: the smallest arm has "
                f"{self.draws.sum(axis=0).min()}, and each fold needs two from every arm, or a "
                f"whole stratum. At most {self.most_folds()} can be made; use fewer folds, or a "
                "linear model, which needs no cross-fitting."
            )
        pieces = np.clip(self.draws.min(axis=1) // 2, 1, n_folds)
        order = rng.permutation(len(pieces))
        first = np.empty_like(pieces)
        first[order] = np.cumsum(pieces[order]) - pieces[order]
        stratum = self.strata_of_draws()
        return self.by_row((first[stratum] + self.shuffled_ranks(rng) % pieces[stratum]) % n_folds)

    def within(self, folds: Array) -> Design:
        """Return the design given the split: each fold is an experiment of its own."""
        if self.partial:  # draws without rows belong to no fold
            return self
        if self.stratum is not None:
            folds = np.unique(self.stratum * (folds.max() + 1) + folds, return_inverse=True)[1]
        return Design.of(self.arm, self.n_arms, folds, self.cluster, self.mass)

    def redraw(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return fresh assignments of the rows, one in each row."""
        return self.by_row(shuffled(self.draw_arm, self.draw_stratum, rng, n_draws))

    def n_assignments(self) -> float:
        """Count the possible assignments, up to infinity."""
        log = gammaln(self.assigned.sum(axis=1) + 1).sum() - gammaln(self.assigned + 1).sum()
        return round(math.exp(log)) if log < 25 else math.inf


def _recoded(codes: Array | None, index: Array) -> tuple[Array | None, Array | None]:
    """Return the codes that some rows have, and those rows' codes renumbered from zero."""
    if codes is None:
        return None, None
    first, renumbered = first_appearances(codes[index])
    return codes[index[first]], renumbered
