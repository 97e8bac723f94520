"""The profiles of clusters over the variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from mvarray._options import check_choice, check_count
from mvarray._text import counted
from mvarray._types import ArrayLike
from mvarray.cluster._profiles import ClusterSummary
from mvarray.plot._axes import add_note, side_legend
from mvarray.plot._heat_map import axes_with_names, heat_map
from mvarray.plot._inputs import field, one_problem, variables, wrong_kind
from mvarray.plot._palette import GUIDE_COLOR, colors_of, marker_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._types import ClusterFit

ProfileKind: TypeAlias = Literal["auto", "lines", "heatmap"]
_MOST_LINES = 5
_MOST_HEADS_WITH_SHARES = 16
_DEEPEST_COLOR = 3.0
"""One outlying cluster must not bleach the rest."""


def profiles(
    fit: ClusterSummary | ClusterFit,
    *,
    kind: ProfileKind = "auto",
    max_variables: int = 40,
    feature_names: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's mean of each variable, in standard deviations from the overall mean.

    That scale, the summary's ``standardized_means``, lets variables in any units share the plot.

    Parameters
    ----------
    fit : ClusterSummary, result or fitted estimator
        A summary, or a fit whose ``summary()`` gives one.
    kind : {"auto", "lines", "heatmap"}, default "auto"
        A line for each cluster, or a heat map, whose cells also give the means in the data's own
        units if there is room. "auto" takes lines for up to 5 clusters.
    max_variables : int, default 40
        Of more variables, draw so many that differ most between the clusters, in their own order.
    feature_names : array of shape (p,), optional
        These replace the names that the fit took from a frame.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure, of a size that suits the names.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mvarray
    >>> X = [[20.0, 900.0], [22.0, 1100.0], [24.0, 1000.0], [60.0, 5000.0]]
    >>> ax = mvarray.plot.profiles(mvarray.AgglomerativeClustering(2).fit(X))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['0 (75%)', '1 (25%)']
    """
    check_choice("kind", kind, get_args(ProfileKind))
    summary = _summary_of(fit)
    scores = one_problem(summary.standardized_means, 2)
    k, p = scores.shape
    if np.isnan(scores).all():
        raise ValueError("This fit keeps no means. Pass fit.summary(X), with a table X.")
    shares = None if summary.sizes is None else one_problem(summary.shares, 1)
    contrasts = np.average(np.nan_to_num(scores) ** 2, axis=0, weights=shares)
    unit = "SDs from the overall mean"
    if summary.overall_deviations is None:  # that scale gives every variable the same contrast
        means, unit = one_problem(summary.means, 2), "SDs of the clusters' means"
        contrasts = np.nan_to_num(np.fmax.reduce(means) - np.fmin.reduce(means))
    count = check_count("max_variables", max_variables, least=1)
    chosen = np.sort(np.argsort(-contrasts, kind="stable")[:count])
    all_names = variables(summary, feature_names, p)
    names, scores = [all_names[j] for j in chosen], scores[:, chosen]

    if kind == "lines" or (kind == "auto" and k <= _MOST_LINES):
        ax = _draw_lines(ax, scores, names, shares)
        ax.set_xlabel(f"Mean, in {unit}")
    else:
        ax = _draw_table(ax, scores, names, shares, _own_means(summary)[:, chosen], unit)
    if len(chosen) < p:
        add_note(ax, f"The {len(chosen)} of {p:,} variables that differ most")
    if summary.n_unassigned is not None and (n := int(one_problem(summary.n_unassigned, 0))):
        add_note(ax, f"Left out: {counted(n, 'row')} with no cluster")
    return ax


def _summary_of(fit: Any) -> ClusterSummary:
    if field(fit, "centers", "cluster_centers", "weights", "labels") is not None:
        fit = fit.summary() if hasattr(fit, "summary") else fit
    if not isinstance(fit, ClusterSummary):
        raise wrong_kind(fit, "a ClusterSummary, or a fit whose summary() gives one")
    return fit


def _own_means(summary: ClusterSummary) -> np.ndarray:
    """(k, p), and below them the overall means, if they are known."""
    known = [x for x in (summary.means, summary.overall_means) if x is not None]
    return np.vstack([one_problem(x, 2) for x in known])


def _draw_lines(
    ax: Axes | None, scores: np.ndarray, names: Sequence[str], shares: np.ndarray | None
) -> Axes:
    ax, _ = axes_with_names(ax, names, body=230, key=95)
    numbers, places = np.arange(len(scores)), np.arange(len(names))
    lines = [
        ax.plot(own, places, marker=marker_of(j), ms=5, lw=1.2, color=color)[0]
        for j, (own, color) in enumerate(zip(scores, colors_of(numbers), strict=True))
    ]
    ax.axvline(0, color=GUIDE_COLOR, lw=0.8, zorder=1)
    ax.grid(axis="y", color="0.92")
    ax.set(ylim=(len(names) - 0.5, -0.5), axisbelow=True)
    keys = [f"{j}" if shares is None else f"{j} ({_percent(shares[j])})" for j in numbers]
    side_legend(ax, lines, keys, title="Cluster")
    return ax


def _draw_table(
    ax: Axes | None,
    scores: np.ndarray,
    names: Sequence[str],
    shares: np.ndarray | None,
    means: np.ndarray,
    unit: str,
) -> Axes:
    k, title = len(scores), "Cluster"
    heads = [str(j) for j in range(k)]
    if k > _MOST_HEADS_WITH_SHARES:
        means = means[:k]
    elif shares is not None:
        heads = [f"{j}\n{_percent(share)}" for j, share in enumerate(shares)]
        title = "Cluster, and its share"
    limit = min(float(np.nan_to_num(np.abs(scores)).max()), _DEEPEST_COLOR) or 1.0
    blank = np.full((len(means) - k, len(names)), np.nan)
    ax = heat_map(
        ax,
        np.r_[scores, blank].T,
        names,
        heads + ["All"] * len(blank),
        row_texts=lambda j: _figures(means[:, j]),
        limit=limit,
        title=unit,
    )
    if len(blank):
        ax.axvline(k - 0.5, color="black", lw=0.8)
    ax.set_xlabel(title)
    return ax


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def _figures(means: np.ndarray) -> list[str]:
    """One variable's means, with two digits of their range."""
    known = means[~np.isnan(means)]
    largest = float(np.abs(known).max(initial=0)) or 1.0
    spread = (float(np.ptp(known)) if len(known) else 0) or largest
    places = 1 - math.floor(math.log10(max(spread, largest * 1e-5)))
    style = f"z,.{max(0, places)}f" if places <= 5 and largest < 1e7 else "z.2e"
    return ["" if math.isnan(mean) else f"{mean:{style}}" for mean in means]
