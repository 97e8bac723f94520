"""The silhouette plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mvarray._types import Data
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._sources import gathered
from mvarray.distance._metrics import MetricOrPrecomputed
from mvarray.metrics._silhouette import silhouette_samples
from mvarray.plot._axes import (
    AS_TYPED,
    MARK_COLOR,
    MOST_NAMED_GROUPS,
    axes_or_new,
    label_text,
    palette,
)
from mvarray.plot._inputs import as_groups
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._types import Clustering


def silhouette(
    X: Data,
    fit: Clustering,
    *,
    metric: MetricOrPrecomputed = "euclidean",
    ax: Axes | None = None,
) -> Axes:
    """Every row's silhouette width, sorted within its cluster, with a line at their mean.

    Parameters
    ----------
    X : array of shape (n, p), or (n, n) with ``metric="precomputed"``
        The rows that were clustered, or their distances.
    fit : result, fitted estimator, or labels of shape (n,)
        The clusters.
    metric : str, default "euclidean"
        As for ``silhouette_samples``.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    References
    ----------
    Rousseeuw, P. J. (1987). Silhouettes: a graphical aid to the interpretation and validation of
    cluster analysis. Journal of Computational and Applied Mathematics 20, 53–65.

    Examples
    --------
    >>> import mvarray
    >>> ax = mvarray.plot.silhouette([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1])
    >>> ax.get_legend().get_texts()[0].get_text()
    'Mean 0.90'
    """
    X = gathered(X)[0]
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
