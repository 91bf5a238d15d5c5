"""The one place where the arguments of ``fit`` are checked."""

from functools import partial
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np

from skrand.data.arms import check_arm_sizes, order_arms
from skrand.data.batches import Batch, check_indexes, check_lengths, each_outcome
from skrand.data.census import Census
from skrand.data.checks import cluster_size_findings, readable, unequal_sizes
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.data.identifiers import codes_at
from skrand.data.libraries import is_lazy
from skrand.data.naming import by_name
from skrand.data.passes import Passes
from skrand.data.roles import read_groups
from skrand.data.sources import Stream, Table, open_source
from skrand.data.spelling import check_spelling
from skrand.data.streamed import Header, Loader, StreamedExperiment
from skrand.data.weights import weight_findings
from skrand.design.design import Design
from skrand.exceptions import Finding, listing
from skrand.numerics import Array, Matrix
from skrand.numerics.tables import take


def read_experiment(
    X: Any,
    given: dict[str, Any],
    control: Any = None,
    arms: list[Any] | None = None,
    *,
    several: bool = False,
    allow_missing: bool = False,
    estimable: bool = True,
    covariates: bool = True,
    ordinal: bool = False,
) -> Experiment:
    """Check the input. ``given`` holds y, z and the other columns, by the names of ``fit``.

    ``arms`` holds the labels that a fitted estimator expects. An experiment that need not be
    ``estimable`` may lack y, or have one arm. Without ``covariates``, a lazy table's other columns
    are not read. A large source that can be read only once must come from ``rereadable``. An
    ``ordinal`` y may be an ordered categorical.
    """
    check_given(given.get("y") if estimable else (), given.get("z"))
    given = {role: data for role, data in given.items() if data is not None}
    if is_lazy(X) or any(map(is_lazy, given.values())):
        opened = open_source(X, given, covariates)
    else:
        opened = Table(*by_name(X if X is None else as_table(X), given))
    read = partial(Batch.read, several=several, allow_missing=allow_missing, ordinal=ordinal)
    order = partial(_arms, control, arms, estimable)
    weights = given.get("sample_weight")
    label = weights if isinstance(weights, str) else getattr(weights, "name", None)
    weights = f"sample_weight (column {label!r})" if label else "sample_weight"
    if isinstance(opened, Table):
        batch = read(opened.X, opened.given)
        check_rows(len(batch.arm))
        experiment, strata = _held(opened, batch, order(batch.arms), weights), batch.strata
    else:
        passes, census = Passes.first(opened.source, read, Census.of)
        check_rows(passes.n_rows)
        assert census is not None
        found = order(list(dict.fromkeys(arm for _, arm in census.cells)))
        experiment = _streamed(opened, passes, census, found, covariates and X is not None, weights)
        strata = census.strata
    if estimable:
        check_cells(experiment.design, experiment.arms, strata)
    return experiment


def _arms(
    control: object, known: list[object] | None, estimable: bool, labels: list[object]
) -> list[object]:
    if known is None:
        return order_arms(labels, control) if estimable or len(labels) > 1 else labels
    if set(labels) != set(known):
        raise ValueError(
            f"z has the arms {listing(labels)}, but the estimator was fitted on {listing(known)}. "
            "To keep every arm in every fold, split with skrand.ArmKFold."
        )
    return known


def _held(table: Table, batch: Batch, arms: list[object], weights: str) -> Experiment:
    """Return the experiment of a source whose one batch is at hand."""
    arm, mass = batch.arm, batch.mass
    if batch.arms != arms:
        arm = np.array([arms.index(label) for label in batch.arms], dtype=np.int8)[arm]
    if mass is not None:
        mass = mass / mass.max() if _weighted(mass.min(), mass.max()) else None
    clusters, cluster = ([], None) if batch.clusters is None else batch.clusters.factorize()
    design = Design.of(arm, len(arms), batch.stratum, cluster, mass)
    findings: tuple[Finding, ...] = ()
    if design.clustered:
        check_clusters(design, clusters)
        findings = tuple(cluster_size_findings(design, arms))
    if design.weighted and batch.mass is not None:
        at = partial(_codes, table.X)
        findings += tuple(weight_findings(weights, batch.mass, design, _measured(batch), at))
    names = batch.outcome_names
    return Experiment(
        table.X, batch.y, arms, design, names, batch.columns, table.named, findings, batch.declared
    )


def _codes(X: Matrix, rows: Array) -> Array:
    return codes_at(
        readable(take(X, rows)) if getattr(X, "shape", ()) else [], np.arange(len(rows))
    )


def _measured(batch: Batch) -> list[Array]:
    others = (values for role, values in batch.columns.items() if role != "sample_weight")
    return [*each_outcome(batch.y), *others]


def _streamed(
    stream: Stream,
    passes: Passes,
    census: Census,
    arms: list[object],
    covariates: bool,
    weights: str,
) -> Experiment:
    """Return the experiment of a source whose batches have been counted."""
    for name, labels in census.spellings.items():
        check_spelling(labels, name)
    weighted = census.weights is not None and _weighted(census.weights.low, census.weights.high)
    clusters, findings = census.by_cluster(arms), list[Finding]()
    if clusters is not None:
        if len(suspects := census.suspects(clusters)):
            _check_suspects(passes, suspects, len(clusters.cell))
        stratum, arm = np.divmod(clusters.cell, len(arms))
        findings += unequal_sizes(Design.of(arm, len(arms), stratum), clusters.rows, arms)
    if weighted:
        some = census.scattered
        mass = np.hstack([x.columns["sample_weight"] for x in some.batches])
        measured = list(np.hstack([_measured(x) for x in some.batches]))
        findings += weight_findings(weights, mass, some.design(arms), measured, some.codes)
    design, first = census.design(arms, clusters, weighted), census.sample.batches[0]
    header = Header(stream.columns) if stream.columns else np.empty((0, len(census.profiles)))
    return StreamedExperiment(
        header if covariates else None,
        np.empty((*first.y.shape[:-1], 0)),
        arms,
        design,
        first.outcome_names,
        named=stream.named,
        findings=tuple(findings),
        declared=first.declared,
        passes=passes,
        loader=Loader.of(design, arms, census, attrgetter("y")),
        census=census._replace(clusters=None, cluster_spellings=None),
    )


def _check_suspects(passes: Passes, suspects: Array, n_clusters: int) -> None:
    """Fetch the labels of clusters that were counted by their hashes, and check those."""
    places = passes.total(partial(_places, suspects)) or {}
    labels, strata, arms, texts = map(dict.fromkeys, zip(*places))
    cluster, stratum, arm = (
        np.array(list(map({x: code for code, x in enumerate(distinct)}.get, column)))
        for distinct, column in zip((labels, strata, arms), zip(*places))
    )
    if any(texts):
        check_spelling(labels, "clusters", ignore_case=False)
    check_clusters(Design.of(arm, len(arms), stratum, cluster), list(labels), n_clusters)


def _places(suspects: Array, batch: Batch) -> dict[tuple[object, ...], None]:
    assert batch.clusters is not None and batch.cluster is not None
    labels, cluster = batch.clusters.factorize()
    stratum = 0 * cluster if batch.stratum is None else batch.stratum
    rows = np.array([cluster, stratum, batch.arm])[:, np.isin(batch.cluster, suspects)]
    text = batch.clusters.kind == "text"
    return {
        (labels[i], batch.strata[j], batch.arms[k], text): None
        for i, j, k in np.unique(rows, axis=1).T.tolist()
    }


def read_draws(X: Any, n_units: int, given: dict[str, Any]) -> tuple[Array, Array | None]:
    """Read a design that has no arms yet: each draw's stratum, and each row's cluster if any."""
    groups = {role: read_groups(data, role) for role, data in given.items() if data is not None}
    check_lengths(
        {"the units": n_units} | {role: len(codes) for role, (_, codes) in groups.items()}
    )
    check_indexes({"X": X} | given)
    stratum = groups.get("strata", ([], None))[1]
    clusters, cluster = groups.get("clusters", ([], None))
    design = Design.of(np.zeros(n_units, dtype=np.intp), 1, stratum, cluster)
    if design.clustered:
        check_clusters(design, clusters)
    return design.strata_of_draws(), cluster


def _weighted(least: float | Array, most: float | Array) -> bool:
    if not most:
        raise ValueError("sample_weight is zero for every unit. Some weights must be positive.")
    return bool(least < most)


def check_given(y: object, z: object) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if z is None:
        raise ValueError(
            "The treatment z is missing: call fit(X, y, z) or score(X, y, z). Inside "
            "scikit-learn's pipelines and searches, first call "
            "sklearn.set_config(enable_metadata_routing=True), then pass z=z to their fit."
        )


def check_rows(n_units: int) -> None:
    if n_units < 2:
        hint = "" if n_units else " A stream that was read before, even in vain, must be made anew."
        raise ValueError(
            f"The inputs have {n_units} sample(s); each of two arms needs two units.{hint}"
        )


def check_clusters(design: Design, labels: list[object], n_clusters: int = 0) -> None:
    assert design.cluster is not None
    for name, by_row, by_draw in (
        ("treatment", design.arm, design.draw_arm),
        ("stratum", design.stratum, design.draw_stratum),
    ):
        if by_draw is not None:
            mixed = np.unique(design.cluster[by_row != by_draw[design.cluster]])
            if len(mixed):
                _refuse_mixed(name, [labels[code] for code in mixed], n_clusters or len(labels))


def _refuse_mixed(name: str, mixed: list[object], n_clusters: int) -> NoReturn:
    way_out = "Give each cluster one stratum, and a label of its own."
    if name == "treatment":
        way_out = (
            "Count the units that were in both arms with "
            "table.groupby(unit)[arm].nunique().gt(1).sum(), and find out how it happened. If "
            "they are few, keep each unit's first arm for all its rows: sort by time, and set "
            "table[arm] = table.groupby(unit)[arm].transform('first'). Removing them would bias "
            "the effect. Only if rows were randomized within these groups are the groups strata=."
        )
    raise ValueError(
        f"The {name} varies inside {len(mixed):,} clusters: {listing(mixed)} (of {n_clusters:,} "
        f"in all). {way_out}"
    )


def check_cells(design: Design, arms: list[object], strata: list[object]) -> None:
    """Refuse a design whose effect or variance cannot be estimated."""
    if not design.small.any():
        return
    check_arm_sizes(arms, design.draws.sum(axis=0), design.drawn)
    lacking = np.argwhere(design.counts == 0)
    if len(lacking):
        stratum, arm = lacking[0]
        raise ValueError(
            f"Stratum {strata[stratum]!r} has no unit in arm {arms[arm]!r}; in all, "
            f"{len(set(lacking[:, 0])):,} of {len(strata):,} strata lack an arm. Merge such strata "
            "with ones that had the same chance of treatment. If all had, pass "
            f"strata=skrand.merge_strata(strata, z{', clusters=clusters' * design.clustered})."
        )
