"""Clusters in two dimensions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._text import counted
from mvarray._types import Data
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._sources import as_rows
from mvarray.decomposition._pca.function import pca
from mvarray.decomposition._tables import variable_names
from mvarray.plot._axes import add_note, axes_or_new
from mvarray.plot._inputs import Groups, as_groups, field, host_rows, one_problem, shown_rows
from mvarray.plot._names import AS_TYPED, name_ticks, wrapped
from mvarray.plot._palette import colors_of
from mvarray.plot._points import draw_points, note_gaps, note_sample, share_label
from mvarray_backends.portable.directions import unit_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._types import Clustering

# The square of the radius that holds 95% of a standard normal in the plane.
_ELLIPSE_SQUARE = -2 * math.log(0.05)


def clusters(X: Data, fit: Clustering, *, ax: Axes | None = None) -> Axes:
    """The rows in their first two principal components, by cluster, with numbered centres.

    Two columns are drawn as they are, and one column against the clusters. The components of a
    Gaussian mixture get ellipses that hold 95% of their mass in the plane. Of more than 20,000
    rows, a sample is drawn. Rows with the label −1 are grey. If the fit standardised the columns,
    the components are those of the standardised columns. For the projection, a gap takes the value
    of the row's centre, or with the label −1 the column's mean.

    Parameters
    ----------
    X : array of shape (n, p)
        The rows that were clustered.
    fit : result, fitted estimator, or labels of shape (n,)
        Where it has no centres of its own, the clusters' means are marked.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> mvarray.plot.clusters(X, mvarray.kmeans(X, 3, random_state=0)).get_xlabel()
    'PC1 (92.5% of variance)'
    """
    rows = as_rows(X, batched=False, gaps=ALLOWED)
    shown, p = shown_rows(rows.n_rows), rows.n_columns
    values = host_rows(rows, shown)
    n_gaps = np.isnan(values).sum(axis=1)
    is_drawn = n_gaps < (p if p > 2 else 1)
    n_filled = np.count_nonzero(n_gaps[is_drawn])
    groups = as_groups(fit, rows.n_rows, has_gaps=bool(n_filled))
    values, shown = values[is_drawn], shown[is_drawn]
    centers, covariances = _fitted_centers(fit, p), field(fit, "covariances")
    scale = np.ones(p) if (kept := field(fit, "scale")) is None else one_problem(kept, 1)
    if centers is not None and covariances is None and _are_directions(centers / scale):
        # The fit was by cosine. Its centres would lie outside the clouds, whose means are shorter.
        directions, _ = unit_rows(np.nan_to_num(values / scale)[None])
        values, centers, scale = np.where(np.isnan(values), np.nan, directions[0]), None, np.ones(p)
    codes = groups.codes[shown]
    present = np.unique(codes[groups.numbers[codes] >= 0])
    values, own_centers = _filled(values, codes, present, groups, centers)
    centers = own_centers if centers is None or p == 1 else centers
    titles = [wrapped(name, 50, 2) for name in variable_names(rows.column_names, p)[:2]]
    origin, plane = np.zeros(p), np.eye(p, 2)
    if p > 2 and len(values) > 1:
        found = pca(values / scale, 2, random_state=0)
        origin, plane = found.mean * scale, found.components.T / scale[:, None]
        titles = [share_label(f"PC{j + 1}", found.explained_variance_ratio[j]) for j in range(2)]

    ax = axes_or_new(ax)
    points, centers = (values - origin) @ plane, (centers - origin) @ plane
    used = np.arange(len(centers))
    if p > 1 and field(fit, "mean_precision") is not None:  # its unused components are the prior
        used = groups.numbers[groups.numbers >= 0]
    if p == 1:
        points[:, 1], centers[:, 1], titles = codes, present, [*titles, "Cluster"]
        name_ticks(ax.yaxis, groups.names, roomy=25)
    elif covariances is not None:
        kind = field(fit, "covariance_type")
        flat = _in_plane(one_problem(covariances, 3), kind, plane)
        _draw_ellipses(ax, centers, np.broadcast_to(flat, (len(centers), 2, 2)), used)
    draw_points(ax, points, groups, shown, "Cluster")
    size = float(np.clip(1000 / max(1, len(used)), 6, 70))
    x, y = centers[used].T
    ax.scatter(x, y, s=size, marker="X", c="black", ec="white", lw=size / 90, zorder=3)
    if p > 1:
        from mvarray.plot._tags import tag_groups

        tag_groups(ax, groups, present, (own_centers - origin) @ plane, beside=True)
    ax.set_xlabel(titles[0], **AS_TYPED)
    ax.set_ylabel(titles[1], **AS_TYPED)
    note_sample(ax, len(is_drawn), rows.n_rows)
    if n_filled:
        add_note(ax, f"Gaps are filled with means in {counted(int(n_filled), 'row')}")
    note_gaps(ax, is_drawn)
    return ax


def _filled(
    values: np.ndarray,
    codes: np.ndarray,
    present: np.ndarray,
    groups: Groups,
    fitted: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows with their centres' values in their gaps, and the centres of those ``present``."""
    overall = _observed_means(values, np.zeros(values.shape[1]))
    centers = np.tile(overall, (len(groups.names), 1))
    for code in present:
        if fitted is None:
            centers[code] = _observed_means(values[codes == code], overall)
        else:
            centers[code] = fitted[groups.numbers[code]]
    return np.where(np.isnan(values), centers[codes], values), centers[present]


def _observed_means(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    counts = np.sum(~np.isnan(values), axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), otherwise)


def _fitted_centers(fit: Any, n_columns: int) -> np.ndarray | None:
    if (centers := field(fit, "centers", "cluster_centers", "means")) is None:
        return None
    if centers.shape[-1] != n_columns:
        raise ValueError(
            f"X has {n_columns} columns, but the fit had {centers.shape[-1]}. "
            "Pass the rows that were clustered."
        )
    return one_problem(centers, 2)


def _are_directions(centers: np.ndarray) -> bool:
    return centers.shape[1] > 1 and np.allclose(np.hypot.reduce(centers, axis=1), 1, atol=0)


def _in_plane(covariances: np.ndarray, covariance_type: str, plane: np.ndarray) -> np.ndarray:
    """Covariances in any of their public shapes, as the map ``plane`` (p, 2) shows them."""
    if covariances.ndim == 1:
        covariances = covariances[:, None]
    if covariance_type in ("spherical", "diag") and covariances.ndim == 2:
        return (plane.T * covariances[:, None, :]) @ plane
    return plane.T @ covariances @ plane


def _draw_ellipses(
    ax: Axes, centers: np.ndarray, covariances: np.ndarray, used: np.ndarray
) -> None:
    from matplotlib.patches import Ellipse

    colors = colors_of(used)
    for center, covariance, color in zip(centers[used], covariances[used], colors, strict=True):
        variances, directions = np.linalg.eigh(covariance)
        height, width = 2 * np.sqrt(_ELLIPSE_SQUARE * np.maximum(variances, 0))
        angle = math.degrees(math.atan2(directions[1, 1], directions[0, 1]))
        ax.add_patch(Ellipse(center, width, height, angle=angle, ec=color, fc=(color, 0.1), lw=1.3))
