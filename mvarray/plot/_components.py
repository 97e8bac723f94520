"""Plots of principal components and factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._options import check_flag, check_number
from mvarray._text import counted
from mvarray._types import ArrayLike
from mvarray.plot._axes import MOST_MARKERS, add_note, axes_or_new, mark_choice, whole_ticks
from mvarray.plot._heat_map import heat_map
from mvarray.plot._inputs import field, host_field, one_problem, variables
from mvarray.plot._palette import COLORS, GUIDE_COLOR
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.decomposition._factors.parallel import ParallelAnalysisResult
    from mvarray.decomposition._rotation.function import RotationResult
    from mvarray.plot._types import Decomposition

DECOMPOSITIONS = "the result of pca or factor_analysis, or their estimator"


def scree(fit: Decomposition | ParallelAnalysisResult, *, ax: Axes | None = None) -> Axes:
    """Each component's or factor's share of the variance, and their running total.

    Parameters
    ----------
    fit : result or fitted estimator
        From ``pca`` or ``factor_analysis``. For a result of ``parallel_analysis``, the
        eigenvalues are drawn beside those of random data, and the last that counts is marked.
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
    if field(fit, "thresholds") is not None:
        ax = _draw_parallel_analysis(fit, ax)
    else:
        shares = 100 * host_field(fit, "explained_variance_ratio", 1, DECOMPOSITIONS)
        ax = axes_or_new(ax)
        numbers, few = np.arange(1, len(shares) + 1), len(shares) <= MOST_MARKERS
        ax.bar(numbers, shares, width=0.8 if few else 1, color=COLORS[0], label="Each")
        style = "o-" if few else "-"
        ax.plot(numbers, shares.cumsum(), style, c=COLORS[1], ms=4, label="Cumulative")
        ax.set(xlabel="Component" if _is_pca(fit) else "Factor", ylabel="Variance explained (%)")
        ax.set_xlim(0.4, len(shares) + 0.6)
    whole_ticks(ax.xaxis)
    ax.legend(frameon=False)
    return ax


def _draw_parallel_analysis(fit: Any, ax: Axes | None) -> Axes:
    eigenvalues, ax = one_problem(fit.eigenvalues, 1), axes_or_new(ax)
    numbers, thresholds = np.arange(1, len(eigenvalues) + 1), to_host(fit.thresholds)
    style = "o-" if len(numbers) <= MOST_MARKERS else "-"
    ax.plot(numbers, eigenvalues, style, ms=4, c=COLORS[0], label="Data")
    ax.plot(numbers, thresholds, "--", color=GUIDE_COLOR, label="Random data")
    # The eigenvalues' mean is that of the diagonal: ones for components, or else communalities.
    # Where those are near one too, random data still have negative eigenvalues.
    noun = "component" if eigenvalues.mean() > 0.999 and thresholds.min() >= 0 else "factor"
    if count := int(fit.n_factors):
        mark_choice(ax, count, eigenvalues[count - 1], f"Suggested: {counted(count, noun)}")
    if noun == "factor":
        ax.axhline(0, color="0.8", lw=0.8, zorder=0)
    else:
        ax.set_ylim(bottom=0)
    ax.set(xlabel=noun.capitalize(), ylabel="Eigenvalue", xlim=(0.4, len(numbers) + 0.6))
    return ax


def loadings(
    fit: Decomposition | RotationResult,
    *,
    feature_names: ArrayLike | None = None,
    ax: Axes | None = None,
    sort: bool = False,
    cutoff: float = 0,
) -> Axes:
    """A heat map of the loadings, with their values if there is room. Long names are wrapped.

    Parameters
    ----------
    fit : result or fitted estimator
        From ``pca``, ``factor_analysis`` or ``rotate``.
    feature_names : array of shape (p,), optional
        These replace the names that the fit took from a frame.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure, of a size that suits the names.
    sort : bool, default False
        Group the variables by the column on which they load most, with the largest first.
    cutoff : float, default 0
        Loadings smaller than this in magnitude are left blank.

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
    matrix = host_field(fit, "loadings", 2, DECOMPOSITIONS)
    sizes, cutoff = np.abs(matrix), check_number("cutoff", cutoff)
    (p, k), limit, homes = matrix.shape, float(sizes.max()) or 1.0, sizes.argmax(axis=1)
    standardize = field(fit, "standardize")  # None for a rotation, which does not know
    limit = max(limit, 1) if standardize else limit
    order = np.lexsort((-sizes.max(axis=1), homes)) if check_flag("sort", sort) else np.arange(p)
    names, shown = variables(fit, feature_names, p), np.where(sizes < cutoff, np.nan, matrix)[order]
    style = "z.2f" if 0.1 <= limit < 100 else "z.0f" if 100 <= limit < 1e5 else "z.0e"
    ax = heat_map(
        ax,
        shown,
        [names[i] for i in order],
        column_heads(fit, k),
        row_texts=lambda i: ["" if np.isnan(x) else f"{x:{style}}" for x in shown[i]],
        limit=limit,
        title="Loading" if standardize or standardize is None else "Loading, in the data's units",
    )
    if sort:
        for last in np.flatnonzero(np.diff(homes[order])):
            ax.axhline(last + 0.5, color=GUIDE_COLOR, lw=0.6)
    if cutoff:
        add_note(ax, f"Blank: |loading| < {cutoff:g}")
    return ax


def _is_pca(fit: Any) -> bool:
    return field(fit, "standard_deviations") is not None


def column_heads(fit: Any, count: int) -> list[str]:
    return [f"{'PC' if _is_pca(fit) else 'F'}{j + 1}" for j in range(count)]
