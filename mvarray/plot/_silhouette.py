"""The silhouette plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._text import counted
from mvarray._types import Data
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._sources import gathered
from mvarray.distance._metrics import MetricOrPrecomputed
from mvarray.metrics._silhouette import silhouette_samples
from mvarray.plot._axes import axes_or_new, room_of, side_legend
from mvarray.plot._inputs import Groups, as_groups, field, one_problem
from mvarray.plot._names import AS_TYPED, SMALLEST_TYPE, Room, label_text
from mvarray.plot._palette import MARK_COLOR, NO_CLUSTER_COLOR, colors_of
from mvarray_backends.arrays import cast, compute_dtype, from_host, namespace, to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._types import Clustering

_MOST_NAMED_GROUPS = 100


def silhouette(
    X: Data,
    fit: Clustering,
    *,
    metric: MetricOrPrecomputed = "euclidean",
    ax: Axes | None = None,
) -> Axes:
    """Every row's silhouette width, sorted within its cluster, with a line at their mean.

    Rows with the label −1 are left out and counted in the key, unless there is only one cluster
    to compare them with. ``silhouette_score`` takes the complete ones for a cluster, so its mean
    may differ. Rows with gaps are compared on the coordinates that they share. If the fit
    standardised the columns, the distances are in those units.

    Parameters
    ----------
    X : array of shape (n, p), or (n, n) with ``metric="precomputed"``
        The rows that were clustered, or their distances.
    fit : result, fitted estimator, or labels of shape (n,)
        The clusters.
    metric : str or callable, default "euclidean"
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
    X = as_matrices(gathered(X, gaps=ALLOWED)[0], batched=False)
    groups = as_groups(fit, X.shape[0], has_gaps=_has_gaps(X))
    scale = None if metric == "precomputed" else field(fit, "scale")
    widths = _widths(X, groups, scale, metric)
    is_known = ~np.isnan(widths)
    present, sizes = np.unique(groups.codes[is_known], return_counts=True)
    is_named = len(present) <= _MOST_NAMED_GROUPS
    ax = axes_or_new(ax, Room(0, 11 * len(present) * is_named))
    height = room_of(ax).height
    is_named &= SMALLEST_TYPE * len(present) < 0.97 * height
    size = float(np.clip(0.7 * height / len(present), SMALLEST_TYPE, 10))
    slots = _slots(sizes, size / height if is_named else 0)
    middles = slots.cumsum() - slots / 2
    colors = colors_of(groups.numbers[present])
    for code, middle, color in zip(present, middles, colors, strict=True):
        own = np.sort(widths[is_known & (groups.codes == code)])[::-1]
        edges = middle - len(own) / 2 + np.arange(len(own) + 1)
        ax.fill_betweenx(edges, np.r_[own, own[-1]], step="post", color=color, lw=0)
    _draw_key(ax, widths[is_known].mean(), groups, ~is_known)
    named = slice(None if is_named else 0)
    names = [label_text(groups.names[code]) for code in present[named]]
    ax.set_yticks(middles[named], names, fontsize=size, **AS_TYPED)
    low, high = min(0, np.nanmin(widths)), max(0, np.nanmax(widths))
    margin = 0.04 * (high - low) or 0.04
    ax.axvline(0, color="0.6", lw=0.6)
    title = "Silhouette width" + ("" if scale is None else ", on standardised columns")
    ax.set(xlabel=title, ylabel="Cluster", ylim=(slots.sum(), 0))
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlim(max(-1, low - margin), min(1, high + margin))
    return ax


def _widths(X: Any, groups: Groups, scale: Any, metric: MetricOrPrecomputed) -> np.ndarray:
    """(n,), with NaN for the rows that have none."""
    xp, kept = namespace(X), np.flatnonzero(groups.numbers[groups.codes] >= 0)
    if len(kept) == 0:
        raise ValueError("Every row has the label −1, so there is no cluster to draw.")
    if np.sum(groups.numbers >= 0) == 1:  # a lone cluster has only the rest to be compared with
        kept = np.arange(X.shape[0])
    is_square = metric == "precomputed"
    if len(kept) < X.shape[0]:
        for axis in range(2 if is_square and X.shape[0] == X.shape[1] else 1):
            X = xp.take(X, from_host(kept, X), axis=axis)
    if scale is not None:
        X = cast(X, compute_dtype(X))
        X = X / from_host(one_problem(scale, 1), X, X.dtype)
    has_gaps = not is_square and _has_gaps(X)
    labels, widths = groups.numbers[groups.codes[kept]].tolist(), np.full(len(groups.codes), np.nan)
    widths[kept] = to_host(
        silhouette_samples(X, labels, metric=metric, missing="pairwise" if has_gaps else "raise")
    )
    return widths


def _has_gaps(X: Any) -> bool:
    xp = namespace(X)
    return bool(xp.isdtype(X.dtype, "real floating") and xp.any(xp.isnan(X)))


def _slots(sizes: np.ndarray, least_share: float) -> np.ndarray:
    """Each cluster's stretch of the axis, in rows. Small clusters get room for their names."""
    needed = slots = sizes + sizes.sum() * min(0.02, 0.2 / len(sizes))
    for _ in range(30):
        slots = np.maximum(needed, least_share * slots.sum())
    return slots


def _draw_key(ax: Axes, mean: float, groups: Groups, is_left_out: np.ndarray) -> None:
    from matplotlib.patches import Patch

    handles: list[Any] = [ax.axvline(mean, color=MARK_COLOR, ls="--", lw=1.2, gapcolor="white")]
    names, is_unassigned = [f"Mean {mean:z.2f}"], groups.numbers[groups.codes] < 0
    if is_left_out.any():
        handles.append(Patch(visible=False))
        names.append("of those drawn")
    for is_counted, name in (is_unassigned, groups.names[0]), (~is_unassigned, "No distances"):
        if count := int(np.sum(is_left_out & is_counted)):
            handles += [Patch(color=NO_CLUSTER_COLOR), Patch(visible=False)]
            names += [name, f"{counted(count, 'row')} left out"]
    side_legend(ax, handles, names)
