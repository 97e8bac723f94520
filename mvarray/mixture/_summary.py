"""The sizes and profiles of a mixture's clusters."""

import math
from dataclasses import replace

from mvarray.cluster._profiles import (
    ClusterSummary,
    cluster_sizes,
    count_unassigned,
    measure_clusters,
    pooled,
)
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import Density
from mvarray.mixture._gaussian.layout import public_variances
from mvarray.stats._columns import Columns
from mvarray_backends.arrays import Array, full, library, namespace


def labels_and_sizes(rows: Rows, density: Density, k: int) -> tuple[Array, Array | None]:
    """The labels of the caller's rows, and the clusters' weights unless the labels tell them."""
    tallies: list[Array] = []

    def sizes(block: Block) -> Array:
        return cluster_sizes(density.block_labels(block), k, block.weights)

    def tallied(block: Block) -> Array:
        own = density.block_labels(block)
        if block.weights is not None:
            tallies.append(cluster_sizes(own, k, block.weights))
        return own

    if rows.is_distributed:
        labels, tallies = density.labels(rows), [rows.reduce(sizes)]
    else:
        labels = rows.collect(tallied)
    return rows.omitted.put_back(labels, -1), rows.restore(sum(tallies)) if tallies else None


def measured_summary(rows: Rows, density: Density, k: int, noise_share: Array) -> ClusterSummary:
    return replace(measure_clusters(rows, density.block_labels, k), noise_share=noise_share)


def kept_summary(
    means: Array,
    labels: Array | None,
    sizes: Array | None,
    names: tuple[str, ...] | None,
    sample_weight: object,
) -> ClusterSummary:
    """From what a fit keeps. All have the caller's batch axes."""
    if sample_weight is not None:
        raise ValueError("sample_weight describes the rows of X. Pass both, or neither.")
    if labels is None:
        return ClusterSummary(sizes, means, feature_names=names)
    labels = labels.compute() if library(labels) == "dask" else labels
    sizes = cluster_sizes(labels, means.shape[-2]) if sizes is None else sizes
    return ClusterSummary(sizes, means, n_unassigned=count_unassigned(labels), feature_names=names)


def with_gaussians(
    summary: ClusterSummary, weights: Array, covariances: Array, layout: str, noise_share: Array
) -> ClusterSummary:
    """``summary`` with the components' deviations, and the moments of their mixture."""
    xp, shape = namespace(weights), summary.means.shape
    deviations = xp.sqrt(xp.broadcast_to(public_variances(covariances, layout), shape))
    overall = pooled(Columns(xp.broadcast_to(weights[..., None], shape), summary.means, deviations))
    return replace(
        summary,
        deviations=deviations,
        overall_means=overall.means,
        overall_deviations=overall.deviations,
        noise_share=noise_share,
    )


def unknown_means(weights: Array, n_columns: int) -> Array:
    return full((*weights.shape, n_columns), math.nan, weights)
