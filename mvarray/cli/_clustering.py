"""The commands kmeans and hclust, and what they share with gmm."""

import re
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

import mvarray
from mvarray import plot
from mvarray._text import counted, listed, quoted
from mvarray.cli._job import Job, Outcome, Panel, chosen_by, for_each_row
from mvarray.cli._profiles import Profiles
from mvarray.cli._units import warn_of_dominant_column
from mvarray.cluster._knee import knee
from mvarray.data._formats._table import Table
from mvarray.data._rows.omitted import Removed
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray_backends.arrays import to_host
from mvarray_backends.portable.contingency import BOOLEAN_KINDS

MOST_ROWS_TO_CHOOSE_BY = 50_000
_MOST_SILHOUETTES = 5_000
_MOST_CELLS_RESTARTED = 1_000_000
_MOST_NAMED_LEAVES, _SHOWN_LEAVES = 60, 40
# Standard units would change nothing under these, or would spoil the rows.
_METRICS_WITHOUT_UNITS = (
    *BOOLEAN_KINDS,
    "seuclidean",
    "mahalanobis",
    "hamming",
    "matching",
    "canberra",
    "jensenshannon",
    "haversine",
)


def kmeans(job: Job) -> Outcome:
    counts = job.counts(job.n_used, "cluster", job.used_rows, least=2)
    warn_of_dominant_column(job)
    n_init = 10 if job.n_rows * job.n_columns <= _MOST_CELLS_RESTARTED else 1
    options = job.options
    shared: dict[str, Any] = {
        "algorithm": "lloyd" if options.exact else "auto",
        "metric": options.metric,
        "n_init": n_init,
        "random_state": options.seed,
        **table_options(job),
    }
    k, panels = counts[0], list[Panel]()
    if len(counts) > 1 and (options.size_min or options.size_max):
        raise ValueError("--size-min and --size-max need one count of clusters, as in -k 8.")
    if len(counts) > 1:
        sample = job.sample(MOST_ROWS_TO_CHOOSE_BY)
        counts = range(counts[0], min(counts.stop, max(sample.shape[0], counts[0] + 1)))
        size = _MOST_SILHOUETTES if sample.shape[0] > _MOST_SILHOUETTES else None
        choice = mvarray.choose_k(sample, counts, sample_size=size, verbose=job.progress, **shared)
        k, panels = choice.n_clusters, [partial(plot.elbow, choice, score=True)]
    model = mvarray.KMeans(
        k, effort=options.effort, size_min=options.size_min, size_max=options.size_max, **shared
    )
    job.fit(model)
    lines = [
        f"k-means with {counted(k, 'cluster')}{chosen_by(counts, 'silhouette')}",
        f"Inertia {model.inertia_:,.6g} after {counted(model.n_iter_, 'iteration')}",
    ]
    json_fields = {"inertia": model.inertia_, "converged": model.converged_}
    panels.insert(0, partial(plot.clusters, job.rows, model))
    return cluster_outcome(job, model, job.rows, model.labels_, k, json_fields, lines, panels)


def hclust(job: Job) -> Outcome:
    counts, options = job.counts(job.n_used, "cluster", job.used_rows), job.options
    if options.linkage in ("ward", "centroid", "median") and options.metric != "euclidean":
        raise ValueError(
            f"{options.linkage} linkage needs Euclidean distances. "
            f"With --metric {options.metric}, give --linkage average, complete or single."
        )
    if options.metric not in _METRICS_WITHOUT_UNITS:
        warn_of_dominant_column(job)
    model = mvarray.AgglomerativeClustering(
        counts[0], linkage=options.linkage, metric=options.metric, **table_options(job)
    )
    try:
        rows = job.fit(model)
    except ValueError as error:
        if pair := re.match(r"Rows (\d+) and (\d+) of X", str(error)):
            raise ValueError(f"{error} {_how_to_find(job, *map(int, pair.groups()))}") from error
        raise
    Z = model.linkage_matrix_
    if len(counts) > 1:
        # One more count on each side lets either end of the range be the knee.
        judged = np.arange(max(1, counts[0] - 1), counts.stop + 1)
        heights = np.r_[to_host(Z)[::-1, 2], 0, 0][judged - 1]
        model.n_clusters = int(np.clip(judged[knee(judged, heights)], counts[0], counts[-1]))
        is_leaf = to_host(model.labels_) >= 0
        model._cut(Z)
        model.labels_ = Removed(lambda: is_leaf).put_back(model.labels_, -1)
    k, is_small = model.n_clusters_, model.n_leaves_ <= _MOST_NAMED_LEAVES
    names = next(iter(job.data.identifiers.values()), None) if options.plot else None
    panels: list[Panel] = [
        partial(
            plot.dendrogram,
            model,
            labels=names,
            max_leaves=None if is_small else max(_SHOWN_LEAVES, 2 * k),
        ),
        partial(plot.clusters, job.rows, model),
    ]
    lines = [
        f"Hierarchical clustering with {counted(k, 'cluster')}{chosen_by(counts, 'fusion levels')}",
        f"Linkage {options.linkage}, metric {options.metric}",
    ]
    return cluster_outcome(job, model, rows, model.labels_, k, {}, lines, panels)


def _how_to_find(job: Job, *rows: int) -> str:
    counting = "Rows count from 0, after any header"
    if (name := next(iter(job.data.identifiers), None)) is None:
        return f"{counting}."
    values = " and ".join(quoted(str(value)) for value in job.data.identifiers[name][list(rows)])
    return f"{counting}: in column {quoted(name)} these have {values}."


def predict_clusters(job: Job, model: Any, inputs: Job) -> Outcome:
    """``inputs`` has the rows that ``model`` takes: in a pipeline, from the steps before it."""
    rows = inputs.rows_for(model)
    labels = to_host(model.predict(rows))
    k = getattr(model, "n_clusters_", None) or getattr(model, "n_clusters", 0) or model.n_components
    lines = [f"{type(model).__name__} with {counted(k, 'cluster')}"]
    drawn: Any = SimpleNamespace(
        labels=labels,
        scale=getattr(model, "scale_", None),
        noise_weight=getattr(model, "noise_weight_", None),
    )
    return cluster_outcome(
        job, model, rows, labels, k, {}, lines, [partial(plot.clusters, inputs.rows, drawn)]
    )


def table_options(job: Job) -> dict[str, Any]:
    return {"missing": job.gaps.missing, "standardize": job.options.standardize}


def cluster_outcome(
    job: Job,
    model: Any,
    rows: Rows,
    labels: Any,
    k: int,
    json_fields: dict[str, Any],
    lines: list[str],
    panels: list[Panel],
) -> Outcome:
    labels = to_host(labels)

    @cache
    def distances() -> np.ndarray:
        on_device = as_rows(rows, device=getattr(model, "device", None))
        return to_host(model._assign(on_device).distances_to(labels[None, :]))

    def results() -> dict[str, np.ndarray]:
        columns = {"cluster": labels}
        if job.options.out.lower().endswith(".npy"):  # it holds the labels alone
            return columns
        if hasattr(model, "predict_proba"):
            columns["probability"] = job.blanked(
                for_each_row(rows, lambda part: to_host(model.predict_proba(part)).max(axis=1), k)
            )
        elif hasattr(model, "cluster_centers_"):
            columns["distance"] = job.blanked(distances())
        return columns

    def representatives(count: int) -> Table:
        nearest = to_host(mvarray.representatives(rows, model, min(count, job.n_rows)))
        # Bounds on the sizes may have sent a row to another cluster than its nearest.
        is_member = (nearest >= 0) & (labels[nearest] == np.arange(k)[:, None])
        chosen, ranks = nearest[is_member], is_member.cumsum(axis=1)[is_member] - 1
        columns = {
            "row": chosen,
            "cluster": labels[chosen],
            "rank": ranks,
            "distance": distances()[chosen],
        }
        return Table.of_rows(job.data.identifiers, chosen, columns)

    profiles = Profiles(job, model, labels, k)
    lines = [*lines, f"Sizes: {listed(list(map(str, profiles.sizes)))}"]
    if getattr(model, "scale_", None) is not None:
        lines[0] += ", on standardised columns"
    json_fields = {**profiles.json_fields(), **json_fields}
    if has_noise := bool(getattr(model, "noise", False)):
        json_fields["n_noise"] = int(np.count_nonzero(job.is_used & (labels < 0)))
        lines.append(f"Noise, with label -1: {counted(json_fields['n_noise'], 'row')}")
    return Outcome(
        model,
        results,
        json_fields,
        lines + profiles.lines(),
        panels + profiles.panels(),
        representatives,
        profiles.table,
        job.row_use(None if has_noise else labels >= 0),
        profiles.n_plotted_names,
    )
