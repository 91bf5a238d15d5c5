"""Signs that factors were not assigned independently, so that one carries another's effect."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import hypergeom

from skrand.compose.crossing import Crossing, Factor, crossings
from skrand.design.balance import draw_deviations, imbalance
from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.numerics import Array

# Each is shared among all comparisons. The first applies to a loose bound, the second is exact.
_ALARM, _ALARM_ABSENT = 0.01, 0.03
_PREVIEW = 512  # draws that clear nearly every set of factors


def dependence_findings(factors: Sequence[Factor], design: Design, order: int) -> Iterator[Finding]:
    """Refuse effects that cannot be told apart, and warn of factors that go together."""
    first = np.arange(design.n_units)
    if design.cluster is not None:
        first = np.unique(design.cluster, return_index=True)[1]
    drawn = [factor._replace(codes=factor.codes[first]) for factor in factors]
    yield from _aliases(drawn, order)
    pairs = crossings(factors, 2)
    count = sum(pair.n_arms for pair in pairs)
    linked = [
        pair.name
        for pair, own in zip(pairs, crossings(drawn, 2))
        if _chance_together(pair, design) * count < _ALARM
        or _chance_absent(own) * count < _ALARM_ABSENT
    ]
    if linked:
        yield Finding(
            f"The levels of {listing(linked)} go together far beyond chance. With "
            'average="assigned", each of these factors then carries part of the other\'s effect. '
            'Use average="equal". If some combinations were ruled out, keep the rows in which '
            "all were possible, or join the two factors into one.",
            ValidityWarning,
        )


def _aliases(factors: Sequence[Factor], order: int) -> Iterator[Finding]:
    aliased = []
    for factor in factors:
        others = [other for other in factors if other is not factor]
        for other in others:
            if _determines(other.codes, factor.codes):
                raise ValueError(
                    f"Factor {factor.name!r} follows from factor {other.name!r}, so their effects "
                    "cannot be told apart. Leave one out."
                )
        start = [other._replace(codes=other.codes[:_PREVIEW]) for other in others]
        for pair, preview in zip(crossings(others, 2), crossings(start, 2)):
            # Combinations with one draw each would determine anything.
            if (
                len(factor.codes) >= pair.n_arms
                and _determines(preview.codes(), factor.codes[:_PREVIEW])
                and _determines(pair.codes(), factor.codes)
            ):
                aliased.append(f"{factor.name} with {pair.name}")
    if aliased and order == 2:
        raise ValueError(
            f"The design aliases {listing(aliased)}, so main effects and interactions cannot be "
            "told apart. Use order=1."
        )
    if aliased:
        yield Finding(
            f"The design aliases {listing(aliased)}. Such a main effect holds only if the other "
            "two factors do not interact.",
            ValidityWarning,
        )
    if order == 2:
        _check_interactions(crossings(factors, 2))


def _check_interactions(pairs: Sequence[Crossing]) -> None:
    """Refuse two interactions that are the same comparison of the same draws."""
    seen: dict[bytes, str] = {}
    for pair in pairs:
        codes = pair.codes()
        for name, weights in pair.contrasts(2).items():
            signs = weights.astype(np.int8)[codes]
            signs *= signs[np.abs(signs).argmax()]
            if (twin := seen.setdefault(signs.tobytes(), name)) != name:
                raise ValueError(
                    f"The design aliases the interactions {twin!r} and {name!r}, so they cannot "
                    "be told apart. Use order=1."
                )


def _determines(given: Array, codes: Array) -> bool:
    level = np.zeros(given.max() + 1, dtype=codes.dtype)
    level[given] = codes
    return bool((level[given] == codes).all())


def _chance_together(pair: Crossing, design: Design) -> float:
    """Bound the chance of the largest imbalance of one factor between the other's levels."""
    first, second = pair.factors
    own = Design.of(first.codes, len(first.levels), design.stratum, design.cluster)
    flags = 1.0 * (second.codes == np.arange(len(second.levels))[:, None])
    # A table's margins fix all but this share of its cells, which alone count as comparisons.
    free = (1 - 1 / len(first.levels)) * (1 - 1 / len(second.levels))
    return float(imbalance(own, draw_deviations(own, flags)).min()) * free


def _chance_absent(pair: Crossing) -> float:
    """Return the chance of the least likely empty combination, which small samples can show."""
    counts = np.bincount(pair.codes(), minlength=pair.n_arms).reshape(pair.shape)
    rows, columns = np.nonzero(counts == 0)
    if not len(rows):
        return 1.0
    margins = counts.sum(axis=1)[rows], counts.sum(axis=0)[columns]
    return float(hypergeom.pmf(0, counts.sum(), *margins).min())
