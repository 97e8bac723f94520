"""The silhouette plot."""

from typing import Any

import numpy as np

from mvarray.data._checks.shapes import as_matrices
from mvarray.metrics._silhouette import silhouette_samples
from mvarray.plot._axes import (
    AS_TYPED,
    MARK_COLOR,
    MOST_NAMED_GROUPS,
    Axes,
    axes_or_new,
    label_text,
    palette,
)
from mvarray.plot._inputs import as_groups
from mvarray_backends.arrays import to_host


def silhouette(X: Any, fit: Any, *, metric: str = "euclidean", ax: "Axes | None" = None) -> Axes:
    """Every row's silhouette width, sorted within its cluster, with a line at their mean.

    Parameters
    ----------
    X : array (n, p), or (n, n) with ``metric="precomputed"``
    fit : result, fitted estimator or labels (n,)
    metric : str
        As for ``silhouette_samples``.
    """
    groups = as_groups(fit, as_matrices(X, batched=False).shape[0])
    widths = to_host(silhouette_samples(X, groups.codes.tolist(), metric=metric)).astype(float)
    ax, start, middles = axes_or_new(ax), 0.0, []
    gap = len(widths) * min(0.02, 0.2 / len(groups.names))
    for code, color in enumerate(palette(20)[groups.colors]):
        own = np.sort(widths[groups.codes == code])[::-1]
        edges = start + np.arange(len(own) + 1)
        ax.fill_betweenx(edges, np.r_[own, own[-1]], step="post", color=color, lw=0)
        middles.append(start + len(own) / 2)
        start += len(own) + gap
    mean = ax.axvline(widths.mean(), color=MARK_COLOR, ls="--", label=f"Mean {widths.mean():.2f}")
    ax.legend(handles=[mean], loc="lower right", frameon=False)
    if len(middles) <= MOST_NAMED_GROUPS:
        ax.set_yticks(middles, list(map(label_text, groups.names)), **AS_TYPED)
    else:
        ax.set_yticks([])
    ax.set(xlabel="Silhouette width", ylabel="Cluster", ylim=(start, -gap))
    ax.set_xlim(min(0, widths.min()) - 0.03, 1)
    return ax
