"""Clusters in two dimensions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._types import Data
from mvarray.data._sources import as_rows
from mvarray.decomposition._pca.function import pca
from mvarray.decomposition._tables import variable_names
from mvarray.plot._axes import AS_TYPED, axes_or_new, label_text, name_ticks, palette
from mvarray.plot._inputs import as_groups, field, host_rows, one_problem, shown_rows
from mvarray.plot._points import draw_points, share_label
from mvarray_backends.portable.directions import unit_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._types import Clustering

# The square of the radius that holds 95% of a standard normal in the plane.
_ELLIPSE_SQUARE = -2 * math.log(0.05)


def clusters(X: Data, fit: Clustering, *, ax: Axes | None = None) -> Axes:
    """The rows in their first two principal components, coloured by cluster, with the centres.

    Two columns are drawn as they are, and one column against the clusters. The components of a
    Gaussian mixture get ellipses that hold 95% of their mass in the plane. Of more than 20,000
    rows, a sample is drawn.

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
    rows = as_rows(X, batched=False)
    groups, shown = as_groups(fit, rows.n_rows), shown_rows(rows.n_rows)
    values, codes = host_rows(rows, shown), groups.codes[shown]
    present, centers = np.unique(codes), _fitted_centers(fit, rows.n_columns)
    covariances = field(fit, "covariances")
    if centers is not None and covariances is None and _are_directions(centers):
        # The fit was by cosine. Its centres would lie outside the clouds, whose means are shorter.
        directions, _ = unit_rows(values[None])
        values, centers = directions[0], None
    if centers is None:
        centers = np.array([values[codes == code].mean(axis=0) for code in present])
    elif rows.n_columns == 1:
        centers = centers[np.array(groups.names)[present]]
    titles = list(map(label_text, variable_names(rows.column_names, rows.n_columns)[:2]))
    origin, plane = np.zeros(rows.n_columns), np.eye(rows.n_columns, 2)
    if rows.n_columns > 2 and len(values) > 1:
        found = pca(values, 2, random_state=0)
        origin, plane = found.mean, found.components.T
        titles = [share_label(f"PC{j + 1}", found.explained_variance_ratio[j]) for j in range(2)]

    ax = axes_or_new(ax)
    points, centers = (values - origin) @ plane, (centers - origin) @ plane
    if rows.n_columns == 1:
        points[:, 1], centers[:, 1], titles = codes, present, [*titles, "Cluster"]
        name_ticks(ax.yaxis, groups.names, roomy=25)
    elif covariances is not None:
        flat = _in_plane(one_problem(covariances, 3), field(fit, "covariance_type"), plane)
        _draw_ellipses(ax, centers, np.broadcast_to(flat, (len(centers), 2, 2)))
    draw_points(ax, points, groups, shown)
    size = float(np.clip(2000 / len(centers), 6, 90))
    x, y = centers.T
    ax.scatter(x, y, s=size, marker="X", c="black", ec="white", lw=size / 90, zorder=3)
    ax.set_xlabel(titles[0], **AS_TYPED)
    ax.set_ylabel(titles[1], **AS_TYPED)
    return ax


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
    """Covariances in any of their public shapes, seen along the orthonormal ``plane`` (p, 2)."""
    if covariance_type == "spherical":
        return covariances[:, None, None] * np.eye(2)
    if covariance_type == "diag":
        return (plane.T * covariances[:, None, :]) @ plane
    return plane.T @ covariances @ plane


def _draw_ellipses(ax: Axes, centers: np.ndarray, covariances: np.ndarray) -> None:
    from matplotlib.patches import Ellipse

    for center, covariance, color in zip(centers, covariances, palette(len(centers)), strict=True):
        variances, directions = np.linalg.eigh(covariance)
        height, width = 2 * np.sqrt(_ELLIPSE_SQUARE * np.maximum(variances, 0))
        angle = math.degrees(math.atan2(directions[1, 1], directions[0, 1]))
        ax.add_patch(Ellipse(center, width, height, angle=angle, ec=color, fc=(color, 0.1), lw=1.3))
