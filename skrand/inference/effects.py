"""Effects: the result of every estimator."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from skrand.inference.contrasts import contrast, own_values
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import WaldTest
from skrand.inference.joint import equality_test, joint_test
from skrand.inference.report import table_of
from skrand.numerics import Array


def _read_only(name: str) -> property:
    def view(effects: Effects) -> Array:
        values = getattr(effects._estimates, name).view()
        values.flags.writeable = False
        return values

    return property(view)


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """Estimates with their joint uncertainty. It is immutable, and prints as a table.

    Every fitted estimator keeps one as ``result_``. The entries are ordered by outcome, then
    subgroup, then arm.

    Attributes
    ----------
    effect, std_error, p_value, df : ndarray of shape (n_entries,)
        The p-values are two-sided, unless ``tested``; ``df`` is infinite where the quantile is
        normal.
    conf_int : ndarray of shape (n_entries, 2)
    cov : ndarray of shape (n_entries, n_entries)
        The covariance of ``effect``.
    labels : ndarray of str of shape (n_entries,)

    Examples
    --------
    >>> from skrand import DifferenceInMeans
    >>> result = DifferenceInMeans().fit(None, [1, 3, 4, 8], [0, 0, 1, 1]).result_
    >>> result.labels.tolist(), result.effect, result.cov
    (['1 vs 0'], array([4.]), array([[5.]]))
    """

    _estimates: Estimates

    effect = _read_only("effect")
    std_error = _read_only("std_error")
    p_value = _read_only("p_value")
    df = _read_only("df")
    conf_int = _read_only("conf_int")
    cov = _read_only("cov")
    labels = _read_only("labels")

    def __len__(self) -> int:
        return len(self._estimates)

    def arms(self) -> Effects:
        """Return each arm's own mean, rate, ratio or quantile with its interval, control first.

        There is no finite-population correction: unadjusted, an arm's interval is the one-sample
        t interval, or Jeffreys' for a rate with few events. There is no null, so ``p_value`` is
        NaN. Overlapping intervals do not mean that the arms are alike.

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> from skrand.datasets import load_indomethacin
        >>> result = DifferenceInMeans().fit(*load_indomethacin(return_X_y_z=True)).result_
        >>> result.arms().conf_int.round(3).tolist()
        [[0.131, 0.214], [0.063, 0.128]]
        """
        return Effects(own_values(self._estimates))

    def contrast(self, weights: Any, *, over: str = "arm") -> Effects:
        """Return weighted sums over the arms, the outcomes or the subgroups.

        Parameters
        ----------
        weights : dict, dict of dicts, or "pairwise"
            A weight for each label, where one that is left out is zero; or several such contrasts,
            by name; or all pairs. Weights over arms sum to zero. On a ratio scale they weigh the
            logs, so an average is a geometric one.
        over : {"arm", "outcome", "subgroup"}, default="arm"

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> y, dose = [1, 3, 4, 6, 8, 12], [0, 0, 5, 5, 10, 10]
        >>> pairs = DifferenceInMeans().fit(None, y, dose).result_.contrast("pairwise")
        >>> pairs.labels.tolist(), pairs.effect
        (['5 vs 0', '10 vs 0', '10 vs 5'], array([3., 8., 5.]))
        """
        return Effects(contrast(self._estimates, weights, over))

    def tested(self, null: Any, alternative: str = "two-sided") -> Effects:
        """Return p-values against a margin. The intervals stay.

        A one-sided p-value is below 0.025 exactly when the 95% interval clears the margin.

        Parameters
        ----------
        null : float, or (float, float) for "equivalent"
            On the scale of ``effect``.
        alternative : {"two-sided", "greater", "less", "equivalent"}, default="two-sided"
            What a small p-value shows of the effect; ``"equivalent"`` is between the two.

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> from skrand.datasets import load_nsw
        >>> result = DifferenceInMeans().fit(*load_nsw(return_X_y_z=True)).result_
        >>> result.tested(1000, "greater").p_value.round(2)
        array([0.12])
        """
        return Effects(self._estimates.tested(null, alternative))

    def corrected(self, method: str = "max-t") -> Effects:
        """Return intervals and p-values that hold for all entries at once.

        Parameters
        ----------
        method : {"max-t", "holm", "fdr"}, default="max-t"
            ``"max-t"`` uses the estimates' correlation, and its p-values agree with its
            intervals. ``"holm"`` has Holm's p-values and Bonferroni's intervals. ``"fdr"`` controls
            the false discovery rate (Benjamini and Hochberg), and the share of discoveries whose
            intervals miss (Benjamini and Yekutieli).

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> from skrand.datasets import load_nsw
        >>> table = load_nsw(as_frame=True).frame
        >>> result = DifferenceInMeans().fit(table, ["re78", "employed78"], "treat").result_
        >>> result.p_value.round(3), result.corrected().p_value.round(3)
        (array([0.008, 0.012]), array([0.015, 0.024]))
        """
        return Effects(self._estimates.corrected(method))

    def sequential(
        self, planned_units: float, *, looks: Iterable[float] | None = None, final: bool = False
    ) -> Effects:
        """Return intervals and p-values that hold at planned looks, or however often one looks.

        Without ``looks`` they are asymptotic: trust them from 100 units or clusters in every arm.
        Before that, they come with a warning.

        Parameters
        ----------
        planned_units : int
            The planned units, in all arms together; for ``HazardRatio``, the events. Fix it before
            the first look. Without ``looks``, the experiment may run past it.
        looks : list of int, default=None
            The units, or events, at each look so far, this one last. The error is spent as by
            O'Brien and Fleming, which costs little at the end. Time them without regard to the
            effect.
        final : bool, default=False
            Whether this look is the last, though short of the plan. It spends what is left.

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> from skrand.datasets import load_nsw
        >>> result = DifferenceInMeans().fit(*load_nsw(return_X_y_z=True)).result_
        >>> result.sequential(1000).conf_int.round()
        array([[-284., 3872.]])
        >>> result.sequential(445, looks=[150, 300, 445]).conf_int.round()
        array([[ 451., 3138.]])
        """
        return Effects(self._estimates.sequential(planned_units, looks, final))

    def joint_test(self) -> WaldTest:
        """Test that no entry has an effect.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        return joint_test(self._estimates)

    def equality_test(self) -> WaldTest:
        """Test that the subgroups have equal effects, for every outcome and arm.

        On a ratio scale, it compares the logs. Subgroups without an estimate are left out.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        return equality_test(self._estimates)

    def __repr__(self) -> str:
        return repr(table_of(self._estimates))

    def _repr_html_(self) -> str:
        return table_of(self._estimates).html()

    def to_pandas(self) -> Any:
        """Return a pandas data frame with a row for each entry."""
        return table_of(self._estimates).to_pandas()

    def to_polars(self) -> Any:
        """Return a Polars data frame with a row for each entry."""
        return table_of(self._estimates).to_polars()


def estimates_of(effects: Effects) -> Estimates:
    """Return what a result holds, to skrand's own tables and figures."""
    return effects._estimates
