"""The biplot."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._options import check_count
from mvarray._types import ArrayLike, Data
from mvarray.plot._axes import MOST_KEYED_GROUPS, axes_or_new
from mvarray.plot._components import DECOMPOSITIONS, column_heads
from mvarray.plot._inputs import as_groups, host_field, shown_rows, variables
from mvarray.plot._names import wrapped
from mvarray.plot._points import draw_points, note_gaps, note_sample, share_label
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._inputs import Groups
    from mvarray.plot._types import Decomposition

_USUAL_ARROWS, _MOST_UNNAMED_VARIABLES = 15, 30
_MERE_NUMBER = re.compile(r"(x|(dim|emb|feat|col|vec)[a-z]*)?[ _.\[]?\d+\]?", re.IGNORECASE)


def biplot(
    X: Data,
    fit: Decomposition,
    *,
    components: Sequence[int] = (0, 1),
    labels: ArrayLike | None = None,
    max_arrows: int | None = None,
    feature_names: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The scores of the rows as points, and the loadings of the variables as arrows.

    One factor stretches all arrows to the size of the cloud. Of more than 20,000 rows, a sample
    is drawn. Rows whose scores are NaN are left out, and counted below the axes.

    Parameters
    ----------
    X : array of shape (n, p)
        The rows to score.
    fit : result or fitted estimator
        From ``pca`` or ``factor_analysis``.
    components : two ints, default (0, 1)
        The components or factors on the axes, counted from 0.
    labels : array of shape (n,), optional
        Numbers or strings to colour the points by. The label −1 and missing labels are grey.
    max_arrows : int, optional
        Draw only so many of the longest arrows. The default is 15, or none for an embedding: more
        than 30 variables with no names, or with mere numbers such as ``dim_7``.
    feature_names : array of shape (p,), optional
        These replace the names that the fit took from a frame.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    References
    ----------
    Gabriel, K. R. (1971). The biplot graphic display of matrices with application to principal
    component analysis. Biometrika 58, 453–467.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> mvarray.plot.biplot(X, mvarray.pca(X, 2)).get_xlabel()
    'PC1 (92.5% of variance)'
    """
    shares = host_field(fit, "explained_variance_ratio", 1, DECOMPOSITIONS)
    pair = [check_count("components", j, least=0) for j in components]
    if len(set(pair)) != 2 or len(pair) != 2 or max(pair) >= len(shares):
        raise ValueError(
            f"components must be two of the fit's {len(shares)}, counted from 0, but got "
            f"{tuple(components)}. Choose others, or fit more."
        )
    arrows = host_field(fit, "loadings", 2, DECOMPOSITIONS)[:, pair]
    names = variables(fit, feature_names, len(arrows))
    if max_arrows is None:
        max_arrows = 0 if _is_embedding(names) else _USUAL_ARROWS
    scores = to_host(fit.transform(X))[:, pair]
    groups = None if labels is None else as_groups(labels, len(scores))
    lengths, has_scores = np.hypot(*arrows.T), ~np.isnan(scores).any(axis=1)
    drawn = np.argsort(-lengths, kind="stable")[: check_count("max_arrows", max_arrows, least=0)]
    reach = float(np.abs(scores[has_scores]).max(initial=0)) or 1.0

    ax, shown = axes_or_new(ax), np.flatnonzero(has_scores)[shown_rows(int(has_scores.sum()))]
    ax.axhline(0, color="0.88", lw=0.8, zorder=0)
    ax.axvline(0, color="0.88", lw=0.8, zorder=0)
    draw_points(ax, scores[shown], groups, shown)
    tips = arrows[drawn] * (0.85 * reach / (lengths.max() or 1.0))
    _draw_arrows(ax, tips, [wrapped(names[j], 30, 2) for j in drawn])
    if groups is not None and np.sum(groups.numbers >= 0) > MOST_KEYED_GROUPS:
        _name_groups(ax, groups, scores[shown], groups.codes[shown])
    ax.set_aspect("equal", adjustable="datalim")
    heads = column_heads(fit, len(shares))
    ax.set_xlabel(share_label(heads[pair[0]], shares[pair[0]]))
    ax.set_ylabel(share_label(heads[pair[1]], shares[pair[1]]))
    note_sample(ax, len(shown), int(has_scores.sum()))
    note_gaps(ax, has_scores)
    return ax


def _is_embedding(names: Sequence[str]) -> bool:
    return len(names) > _MOST_UNNAMED_VARIABLES and all(map(_MERE_NUMBER.fullmatch, names))


def _draw_arrows(ax: Axes, tips: np.ndarray, names: list[str]) -> None:
    from mvarray.plot._tags import keep_apart, tag

    style: dict[str, Any] = {"color": "0.15", "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    box, tags = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6}, []
    has_long_names = any("\n" in name for name in names)
    for tip, name in zip(tips, names, strict=True):
        ax.annotate("", tuple(tip), (0, 0), arrowprops={"arrowstyle": "->", **style})
        tags.append(tag(ax, tip, name, fontsize=7 if has_long_names else 8, bbox=box))
    shafts = np.linspace(0.1, 1, 10)[:, None, None] * tips
    keep_apart(ax, tags, tips @ [1, 1j], shafts.reshape(-1, 2))
    ax.update_datalim(tips * (1.15 + min(24, max(map(len, names), default=0)) / 40, 1.15))
    ax.autoscale_view()


def _name_groups(ax: Axes, groups: Groups, points: np.ndarray, codes: np.ndarray) -> None:
    from mvarray.plot._tags import tag_groups

    sizes = np.bincount(codes, minlength=len(groups.names))
    named = np.flatnonzero((sizes > 0) & (groups.numbers >= 0))
    sums = np.column_stack([np.bincount(codes, own, len(sizes)) for own in points.T])
    tag_groups(ax, groups, named, sums[named] / sizes[named, None], beside=False)
