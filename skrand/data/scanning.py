"""The first pass over a source that is not in memory: its checks, and its design."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from skrand.data.arms import order_arms
from skrand.data.batches import Batch, Census, cell_tag
from skrand.data.checks import unequal_sizes
from skrand.data.columns import check_spelling
from skrand.data.covariates import Encoder
from skrand.data.reading import check_cells, check_rows, refuse_mixed
from skrand.data.sources import open_source
from skrand.data.streamed import Loader, Stream, StreamedExperiment
from skrand.design.design import Design
from skrand.exceptions import Finding
from skrand.numerics import Array


@dataclass(frozen=True)
class Header:
    """Stands for a table of covariates."""

    columns: list[Any]


def _counted(allow_missing: bool, X: Any, given: dict[str, Any]) -> Census | None:
    try:
        batch = Batch.read(X, given, allow_missing)
    except ValueError as error:
        error.add_note("Counts and row numbers are those of one batch or partition.")
        raise
    return None if batch is None else Census.of(batch)


def scan_experiment(
    X: Any, given: dict[str, Any], control: Any, covariates: bool = True, estimable: bool = True
) -> StreamedExperiment:
    """Do for a source what ``read_experiment`` does for a table."""
    opened = open_source(X, {role: x for role, x in given.items() if x is not None}, covariates)
    census = opened.source.total(partial(_counted, not estimable))
    check_rows(0 if census is None else int(sum(cell[0] for cell in census.cells.values())))
    assert census is not None
    arms = order_arms(list(dict.fromkeys(arm for _, arm in census.cells)), control)
    strata = list(dict.fromkeys(stratum for stratum, _ in census.cells))
    check_spelling((label for label in strata if isinstance(label, str)), "strata")
    table = np.array([[census.cells.get((s, arm), np.zeros(3)) for arm in arms] for s in strata])
    counts, masses, squares = table.transpose(2, 0, 1)
    mean_mass = masses.sum() / counts.sum()
    weighted = squares.sum() > counts.sum() * mean_mass**2 * (1 + 1e-12)
    draws, findings = None, list[Finding]()
    if census.clusters is not None:
        draws, squares, findings = _clusters(census, strata, arms)
    design = Design(
        counts.astype(np.intp),
        draws,
        squares / mean_mass**2,
        masses / mean_mass if weighted else None,
    )
    if estimable:
        check_cells(design, arms, strata)

    codes = ({label: code for code, label in enumerate(labels)} for labels in (arms, strata))
    encoder = Encoder.of(census.profiles)
    loader = Loader(
        design, next(codes), next(codes), encoder, mean_mass, not estimable, attrgetter("y")
    )
    stream = Stream(opened.source, loader, census.sample.batches, census.fingerprint)
    first = census.sample.batches[0]
    header = Header(opened.columns) if opened.columns else np.empty((0, len(census.profiles)))
    return StreamedExperiment(
        header if covariates and X is not None else None,
        first.y[..., :0],
        arms,
        design,
        first.outcome_names,
        named=opened.named,
        findings=tuple(findings),
        stream=stream,
    )


def _clusters(
    census: Census, strata: list[Any], arms: list[Any]
) -> tuple[Array, Array, list[Finding]]:
    """Return each cell's clusters and the sum of their squared weights, and any warning."""
    identifiers, rows, weights, tags = census.cluster_tags()
    known = np.array([cell_tag(stratum, arm) for stratum in strata for arm in arms])
    order = np.argsort(known)
    cell = order[np.minimum(known[order].searchsorted(tags), len(known) - 1)]
    if (mixed := known[cell] != tags).any():
        name = "treatment" if len(strata) == 1 else "treatment or the stratum"
        refuse_mixed(name, identifiers[mixed].tolist(), len(tags))
    clusters = Design.of(cell % len(arms), len(arms), cell // len(arms))
    squares = np.bincount(cell, weights**2, len(known)).reshape(-1, len(arms))
    return clusters.counts, squares, list(unequal_sizes(clusters, rows, arms))
