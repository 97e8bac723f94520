"""Curves of a fit's progress, and of the choice among fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._text import counted
from mvarray.plot._axes import (
    MOST_MARKERS,
    axes_or_new,
    mark_choice,
    side_legend,
    whole_ticks,
)
from mvarray.plot._inputs import field, host_field, wrong_kind
from mvarray.plot._palette import COLORS, colors_of, marker_of
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.cluster._choose_k import KSelection
    from mvarray.mixture._gaussian.selection import MixtureSelection
    from mvarray.plot._types import FitWithHistory

_SCORE_TITLES = {
    "silhouette": "Mean silhouette",
    "calinski_harabasz": "Calinski-Harabasz score",
    "gap": "Gap statistic",
}


def convergence(fit: FitWithHistory, *, ax: Axes | None = None) -> Axes:
    """The inertia, log-likelihood, log-posterior or variational bound after each iteration.

    Parameters
    ----------
    fit : result or fitted estimator
        From k-means (not mini-batch), a mixture, or a factor analysis by maximum likelihood.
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
    >>> mvarray.plot.convergence(mvarray.kmeans(X, 3, random_state=0)).get_ylabel()
    'Inertia'
    """
    wanted = "a fit with a history (k-means, a mixture, or factors by maximum likelihood)"
    history, ax = host_field(fit, "history", 1, wanted), axes_or_new(ax)
    style = "o-" if len(history) <= MOST_MARKERS else "-"
    ax.plot(np.arange(1, len(history) + 1), history, style, ms=4, c=COLORS[0])
    stopped = "" if bool(field(fit, "converged")) else " (not converged)"
    ax.set_xlabel("Iteration" + stopped)
    ax.set_ylabel(_objective(fit, history))
    ax.ticklabel_format(axis="y", useOffset=False)
    whole_ticks(ax.xaxis)
    return ax


def _objective(fit: Any, history: np.ndarray) -> str:
    if field(fit, "inertia") is not None:
        return "Inertia"
    if field(fit, "loadings") is not None:
        return "Mean log-likelihood"
    if field(fit, "mean_precision") is not None:
        return "Lower bound"
    # A result keeps no prior, but only with one does its history end away from its likelihood.
    ends_there = np.allclose(history[-1:], to_host(field(fit, "log_likelihood")), rtol=1e-6)
    return "Log-likelihood" if ends_there else "Log-posterior"


def elbow(selection: KSelection, *, score: bool = False, ax: Axes | None = None) -> Axes:
    """The inertia against the number of clusters, with the choice marked.

    Parameters
    ----------
    selection : KSelection
        The result of ``choose_k``.
    score : bool, default False
        Draw the score by which it chose, in place of the inertia.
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
    >>> selection = mvarray.choose_k(X, [2, 3, 4], random_state=0)
    >>> mvarray.plot.elbow(selection).get_xlabel()
    'Number of clusters'
    """
    table = _table(selection, "inertia", "the result of choose_k")
    counts, values = table["n_clusters"], table["score" if score else "inertia"]
    ax = axes_or_new(ax)
    ax.plot(counts, values, "o-", ms=4, c=COLORS[0])
    if score and "standard_error" in table:
        ax.errorbar(counts, values, table["standard_error"], fmt="none", capsize=3, c=COLORS[0])
    best = selection.best_index
    text = f"{counted(int(counts[best]), 'cluster')}, by {selection.method.replace('_', '-')}"
    ax.legend(handles=[mark_choice(ax, counts[best], values[best], text)], borderpad=0.7)
    title = _SCORE_TITLES.get(selection.method, "Depth below the chord") if score else "Inertia"
    ax.set(xlabel="Number of clusters", ylabel=title)
    whole_ticks(ax.xaxis)
    return ax


def bic(selection: MixtureSelection, *, ax: Axes | None = None) -> Axes:
    """BIC against the number of components, with a line for each covariance model.

    Degenerate fits leave gaps, and the choice is marked.

    Parameters
    ----------
    selection : MixtureSelection
        The result of ``select_mixture``. If that chose by AIC or ICL, those are drawn.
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
    >>> selection = mvarray.select_mixture(X, [1, 2], covariance_types="full", random_state=0)
    >>> mvarray.plot.bic(selection).get_ylabel()
    'BIC (lower is better)'
    """
    table = _table(selection, "bic", "the result of select_mixture")
    counts, types = table["n_components"], table["covariance_type"]
    values = np.where(table["degenerate"], np.nan, table[selection.criterion])
    names, lines, ax = list(dict.fromkeys(types.tolist())), [], axes_or_new(ax)
    for j, (name, color) in enumerate(zip(names, colors_of(np.arange(len(names))), strict=True)):
        own = np.flatnonzero(types == name)
        own = own[np.argsort(counts[own])]
        lines += ax.plot(
            counts[own], values[own], marker=marker_of(j), ms=4, lw=1, c=color, label=name
        )
    best = selection.best_index
    names.append(f"{types[best]}, {counts[best]}")
    lines.append(mark_choice(ax, counts[best], values[best], names[-1]))
    side_legend(ax, lines, names)
    ax.set(xlabel="Number of components", ylabel=f"{selection.criterion.upper()} (lower is better)")
    whole_ticks(ax.xaxis)
    return ax


def _table(selection: Any, column: str, wanted: str) -> dict[str, np.ndarray]:
    if column not in (table := field(selection, "table") or {}):
        raise wrong_kind(selection, wanted)
    return {name: to_host(values) for name, values in table.items()}
