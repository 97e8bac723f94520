"""A summary of clusters as text, or as a data frame."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvarray._extras import require
from mvarray._text import counted, shortened
from mvarray.decomposition._tables import figures, table, variable_names

_MOST_CLUSTERS, _MOST_COLUMNS, _MOST_PROBLEMS = 50, 40, 3
_LINE_WIDTH = 100

_Line = tuple[str, list[str]]


class Profile(NamedTuple):
    """The attributes of a ``ClusterSummary``, on the host. Those that it lacks are None."""

    names: tuple[str, ...] | None
    sizes: Any
    shares: Any
    means: Any
    deviations: Any
    overall_means: Any
    overall_deviations: Any
    standardized_means: Any
    n_unassigned: Any
    noise_share: Any


def profile_text(profile: Profile, digits: int, full: bool) -> str:
    batch_shape, parts = profile.means.shape[:-2], []
    for index in itertools.islice(np.ndindex(batch_shape), None if full else _MOST_PROBLEMS):
        own = Profile(profile.names, *(None if x is None else x[index] for x in profile[1:]))
        parts += ([f"Problem {list(index)}"] if index else []) + list(_sections(own, digits, full))
    if not full and (rest := math.prod(batch_shape) - _MOST_PROBLEMS) > 0:
        parts.append(f"Not shown: {counted(rest, 'more problem')}.")
    return "\n\n".join(parts)


def _sections(profile: Profile, digits: int, full: bool) -> Iterator[str]:
    (k, p), sizes = profile.means.shape, profile.sizes
    shares = np.ones(k) if sizes is None else profile.shares
    contrasts = shares @ np.nan_to_num(profile.standardized_means.astype(float)) ** 2
    if profile.overall_deviations is None:  # that scale gives every column the same contrast
        contrasts = np.nan_to_num(np.fmax.reduce(profile.means) - np.fmin.reduce(profile.means))
    clusters = _highest(shares, k if full else _MOST_CLUSTERS)
    columns = _highest(contrasts, p if full else _MOST_COLUMNS)
    names, heads = variable_names(profile.names, p), [str(j) for j in clusters]

    def lines(within: np.ndarray, *overall: np.ndarray | None) -> list[_Line]:
        values = np.vstack([within[clusters], *(x for x in overall if x is not None)])
        return [(shortened(names[j]), _cells(values[:, j], digits)) for j in columns]

    yield _title(profile)
    head: list[_Line] = []
    if sizes is not None:
        head = [
            ("Size", _counts([*sizes[clusters], sizes.sum()], digits)),
            ("Share", [f"{share:.1%}" for share in (*shares[clusters], shares.sum())]),
        ]
    if profile.deviations is None and profile.overall_means is not None:
        body = lines(profile.means, profile.overall_means, profile.overall_deviations)
    else:
        body = lines(profile.means, profile.overall_means)
    yield from _panels([*heads, "All", "SD"], head + body)
    if profile.deviations is not None:
        yield "Standard deviations"
        yield from _panels([*heads, "All"], lines(profile.deviations, profile.overall_deviations))
    left_out = [
        *[counted(k - len(clusters), "smaller cluster")] * (len(clusters) < k),
        *[f"{counted(p - len(columns), 'column')} that differ less"] * (len(columns) < p),
    ]
    if left_out:
        yield f"Not shown: {' and '.join(left_out)}.\nSee to_frame() or to_string(full=True)."


def _title(profile: Profile) -> str:
    title = f"Profiles of {counted(len(profile.means), 'cluster')}"
    if profile.n_unassigned:
        title += f", leaving out {counted(int(profile.n_unassigned), 'row')} with label -1"
    if profile.noise_share is not None:
        title += f"\nNoise has a share of {profile.noise_share:.1%} in the mixture"
    return title


def _highest(scores: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(-scores, kind="stable")[:count])


def _cells(values: np.ndarray, digits: int) -> list[str]:
    texts = figures(np.nan_to_num(values).tolist(), digits)
    return ["-" if np.isnan(value) else text for value, text in zip(values, texts, strict=True)]


def _counts(sizes: Sequence[float], digits: int) -> list[str]:
    are_whole = all(size == round(size) and size < 1e15 for size in sizes)
    return [f"{size:,.0f}" for size in sizes] if are_whole else figures(sizes, digits)


def _panels(heads: list[str], lines: list[_Line]) -> Iterator[str]:
    """One table, in as many parts as the width of a line asks for. Short lines end in blanks."""
    count = max(len(cells) for _, cells in lines)
    lines = [(label, cells + [""] * (count - len(cells))) for label, cells in lines]
    widest = max(len(cell) for cells in (heads, *(own for _, own in lines)) for cell in cells)
    fitting = max(1, (_LINE_WIDTH - max(len(label) for label, _ in lines)) // (widest + 2))
    for part in np.array_split(np.arange(count), -(-count // fitting)):
        own = slice(part[0], part[-1] + 1)
        yield table(heads[own], ((label, cells[own]) for label, cells in lines))


def profile_frame(profile: Profile, values: np.ndarray) -> Any:
    pd = require("pandas", "to_frame")
    *batch_shape, k, p = values.shape
    index = pd.RangeIndex(k, name="cluster")
    if batch_shape:
        levels = (
            [f"problem_{i}" for i in range(len(batch_shape))] if batch_shape[1:] else ["problem"]
        )
        index = pd.MultiIndex.from_product(
            [*map(range, batch_shape), range(k)], names=[*levels, "cluster"]
        )
    names = list(profile.names or variable_names(None, p))
    frame = pd.DataFrame(values.reshape(-1, p), index, names, copy=True)
    if profile.sizes is not None:
        for name, column in (("share", profile.shares), ("size", profile.sizes)):
            while name in names:
                name = f"cluster_{name}"
            frame.insert(0, name, column.ravel().copy())
    return frame
