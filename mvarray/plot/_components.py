"""Plots of principal components and factors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._options import check_count
from mvarray._types import ArrayLike, Data
from mvarray.decomposition._tables import variable_names
from mvarray.plot._axes import (
    AS_TYPED,
    GUIDE_COLOR,
    MOST_MARKERS,
    MOST_TICK_NAMES,
    axes_or_new,
    label_text,
    name_ticks,
    whole_ticks,
)
from mvarray.plot._inputs import (
    as_groups,
    field,
    host_field,
    one_each,
    one_problem,
    shown_rows,
)
from mvarray.plot._points import draw_points, share_label
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.decomposition._factors.parallel import ParallelAnalysisResult
    from mvarray.decomposition._rotation.function import RotationResult
    from mvarray.plot._types import Decomposition

_FITS = "the result of pca or factor_analysis, or their estimator"
_MOST_PRINTED_ROWS, _MOST_PRINTED_COLUMNS = 30, 10
# A name's height and a letter's width, as parts of the width of a biplot of the usual size.
_NAME_HEIGHT, _LETTER_WIDTH = 0.036, 0.0165


def scree(fit: Decomposition | ParallelAnalysisResult, *, ax: Axes | None = None) -> Axes:
    """Each component's or factor's share of the variance, and their running total.

    Parameters
    ----------
    fit : result or fitted estimator
        From ``pca`` or ``factor_analysis``. For a result of ``parallel_analysis``, the
        eigenvalues are drawn beside those of random data.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    References
    ----------
    Cattell, R. B. (1966). The scree test for the number of factors. Multivariate Behavioral
    Research 1, 245–276.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> mvarray.plot.scree(mvarray.pca(X)).get_ylabel()
    'Variance explained (%)'
    """
    if (thresholds := field(fit, "thresholds")) is not None:
        eigenvalues, ax = one_problem(field(fit, "eigenvalues"), 1), axes_or_new(ax)
        numbers = np.arange(1, len(eigenvalues) + 1)
        ax.plot(numbers, eigenvalues, "o-", ms=4, label="Data")
        ax.plot(numbers, to_host(thresholds), "--", color=GUIDE_COLOR, label="Random data")
        ax.set(xlabel="Component", ylabel="Eigenvalue")
    else:
        shares, ax = 100 * host_field(fit, "explained_variance_ratio", 1, _FITS), axes_or_new(ax)
        numbers, few = np.arange(1, len(shares) + 1), len(shares) <= MOST_MARKERS
        ax.bar(numbers, shares, width=0.8 if few else 1, label="Each")
        ax.plot(numbers, shares.cumsum(), "o-" if few else "-", c="C1", ms=4, label="Cumulative")
        ax.set(xlabel="Component" if _is_pca(fit) else "Factor", ylabel="Variance explained (%)")
        ax.set_xlim(0.4, len(shares) + 0.6)
    whole_ticks(ax.xaxis)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def loadings(
    fit: Decomposition | RotationResult,
    *,
    feature_names: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of the loadings, with their values up to 30 variables and 10 columns.

    Parameters
    ----------
    fit : result or fitted estimator
        From ``pca``, ``factor_analysis`` or ``rotate``.
    feature_names : array of shape (p,), optional
        These replace the names that the fit took from a frame.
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
    >>> ax = mvarray.plot.loadings(mvarray.pca(X, 2), feature_names=["a", "b", "c", "d"])
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['PC1', 'PC2']
    """
    matrix = host_field(fit, "loadings", 2, _FITS)
    (p, k), limit = matrix.shape, float(np.abs(matrix).max()) or 1.0
    names, ax = _variables(fit, feature_names, p), axes_or_new(ax)
    limit = max(limit, 1) if field(fit, "standardize") else limit
    image = ax.imshow(
        matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="Loading")
    heads = _heads(fit, k)
    places = range(0, k, -(-k // _MOST_PRINTED_COLUMNS))
    ax.set_xticks(places, [heads[j] for j in places])
    if p <= MOST_TICK_NAMES:
        name_ticks(ax.yaxis, names, roomy=25)
    else:
        ax.set_ylabel("Variable")
    if p <= _MOST_PRINTED_ROWS and k <= _MOST_PRINTED_COLUMNS:
        style = "z.2f" if 0.1 <= limit < 100 else "z.0f" if 100 <= limit < 1e5 else "z.0e"
        for (i, j), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(j, i, f"{value:{style}}", ha="center", va="center", color=color, fontsize=8)
    return ax


def biplot(
    X: Data,
    fit: Decomposition,
    *,
    components: Sequence[int] = (0, 1),
    labels: ArrayLike | None = None,
    max_arrows: int = 15,
    feature_names: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The scores of the rows as points, and the loadings of the variables as arrows.

    One factor stretches all arrows to the size of the cloud. Of more than 20,000 rows, a sample
    is drawn.

    Parameters
    ----------
    X : array of shape (n, p)
        The rows to score.
    fit : result or fitted estimator
        From ``pca`` or ``factor_analysis``.
    components : two ints, default (0, 1)
        The components or factors on the axes, counted from 0.
    labels : array of shape (n,), optional
        Numbers or strings to colour the points by.
    max_arrows : int, default 15
        Draw only so many of the longest arrows.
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
    shares = host_field(fit, "explained_variance_ratio", 1, _FITS)
    pair = [check_count("components", j, least=0) for j in components]
    if len(set(pair)) != 2 or len(pair) != 2 or max(pair) >= len(shares):
        raise ValueError(
            f"components must be two of the fit's {len(shares)}, counted from 0, but got "
            f"{tuple(components)}. Choose others, or fit more."
        )
    arrows = host_field(fit, "loadings", 2, _FITS)[:, pair]
    names = _variables(fit, feature_names, len(arrows))
    scores = to_host(fit.transform(X))[:, pair]
    groups = None if labels is None else as_groups(labels, len(scores))
    lengths = np.hypot(*arrows.T)
    drawn = np.argsort(-lengths, kind="stable")[: check_count("max_arrows", max_arrows, least=0)]
    reach = float(np.abs(scores).max()) or 1.0

    ax, shown = axes_or_new(ax), shown_rows(len(scores))
    ax.axhline(0, color="0.88", lw=0.8, zorder=0)
    ax.axvline(0, color="0.88", lw=0.8, zorder=0)
    draw_points(ax, scores[shown], groups, shown)
    tips = arrows[drawn] * (0.85 * reach / (lengths.max() or 1.0))
    _draw_arrows(ax, tips, [label_text(names[j], 22) for j in drawn], 3.2 * reach)
    ax.set_aspect("equal", adjustable="datalim")
    heads = _heads(fit, len(shares))
    ax.set_xlabel(share_label(heads[pair[0]], shares[pair[0]]))
    ax.set_ylabel(share_label(heads[pair[1]], shares[pair[1]]))
    return ax


def _draw_arrows(ax: Axes, tips: np.ndarray, names: list[str], extent: float) -> None:
    height, placed = _NAME_HEIGHT * extent, list[tuple[float, float, float]]()
    style: dict[str, Any] = {"color": "0.15", "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    for (x, y), name in zip(tips.tolist(), names, strict=True):
        ax.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", **style})
        width = _LETTER_WIDTH * extent * len(name)
        left = x + height / 4 if x >= 0 else x - height / 4 - width
        neighbors = [level for start, end, level in placed if start < left + width and left < end]
        # The nearest level that is clear of the names placed so far.
        levels = (y + step * height / 4 for n in itertools.count() for step in (n, -n))
        level = next(v for v in levels if all(abs(v - other) >= height for other in neighbors))
        placed.append((left, left + width, level))
        anchor = left if x >= 0 else left + width
        if abs(level - y) > height / 2:
            ax.plot([x, anchor], [y, level], ":", color="0.3", lw=0.7)
        ax.text(
            anchor,
            level,
            name,
            ha="left" if x >= 0 else "right",
            va="center",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6},
            **AS_TYPED,
        )
        ax.update_datalim([(left, level - height), (left + width, level + height)])
    ax.autoscale_view()


def _variables(fit: Any, given: ArrayLike | None, count: int) -> Sequence[str]:
    if given is not None:
        return list(one_each(given, "feature_names", count, "variables"))
    return variable_names(field(fit, "feature_names"), count)


def _is_pca(fit: Any) -> bool:
    return field(fit, "standard_deviations") is not None


def _heads(fit: Any, count: int) -> list[str]:
    return [f"{'PC' if _is_pca(fit) else 'F'}{j + 1}" for j in range(count)]
