"""Sweep the number of k-means clusters, and choose one."""

import itertools
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mvarray._options import MOST_REPEATS, check_choice, check_count
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._reporting import progress_bar
from mvarray._text import listed
from mvarray._types import Data, RandomState
from mvarray.cluster._gap import first_plateau, gap_statistic
from mvarray.cluster._kmeans.fitting import Algorithm
from mvarray.cluster._kmeans.function import kmeans
from mvarray.cluster._kmeans.geometry import METRICS, KMeansMetric
from mvarray.cluster._kmeans.result import KMeansResult
from mvarray.cluster._kmeans.space import Space
from mvarray.cluster._knee import depths_below_chord, knee
from mvarray.cluster._sweep_scores import CompleteScores, GappedScores
from mvarray.data._checks.gaps import Gaps, MissingPairwise, check_missing
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import draw_seed
from mvarray.data._sources import as_rows, gathered
from mvarray.metrics._silhouette import silhouette_score
from mvarray_backends.arrays import Array, cast, compute_dtype, detach, epsilon, from_host, to_host
from mvarray_backends.portable.directions import unit_rows

KMethod: TypeAlias = Literal["silhouette", "calinski_harabasz", "elbow", "gap"]
_COMPARING = ("silhouette", "calinski_harabasz")  # these need at least two clusters
_MOST_BY_DEFAULT = 10


@result_class
@dataclass(frozen=True, eq=False)
class KSelection:
    """The outcome of ``choose_k``.

    Attributes
    ----------
    table : dict of arrays (m,), with one entry for each count
        ``n_clusters``, ``inertia`` and ``score``, and for the gap statistic ``standard_error``.
    n_clusters : int
        The chosen count.
    best : KMeansResult
        The fit with that count.
    best_index : int
        Its place in the table.
    method : str
        The one that chose.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0], [1], [10], [11], [20], [21]]
    >>> chosen = mvarray.choose_k(X, [2, 3], random_state=0)
    >>> chosen.table["inertia"].round(1).tolist(), chosen.best_index
    ([101.5, 1.5], 1)
    """

    table: dict[str, Array]
    n_clusters: int
    best: KMeansResult
    best_index: int
    method: str


def choose_k(
    X: Data,
    n_clusters: int | Iterable[int] | None = None,
    *,
    method: KMethod = "silhouette",
    metric: KMeansMetric = "euclidean",
    algorithm: Algorithm = "lloyd",
    n_init: int = 5,
    max_iter: int = 300,
    tol: float = 1e-4,
    sample_size: int | None = None,
    n_references: int = 10,
    random_state: RandomState = None,
    verbose: bool | int = False,
    missing: MissingPairwise = "raise",
    standardize: bool = False,
) -> KSelection:
    """Fit k-means with each of several counts, score the fits, and choose one.

    Parameters
    ----------
    X : array (n, p), file or source of blocks
        One observation a row.
    n_clusters : int or iterable of ints, optional
        The counts to try, or the largest of them (in ``select_mixture`` a bare count is the only
        one). The default is up to 10. Silhouette and Calinski-Harabasz start at 2, the others at 1.
    method : {"silhouette", "calinski_harabasz", "elbow", "gap"}, default "silhouette"
        The first two take the highest score. ``"elbow"``: the log inertia farthest below the line
        from the first count to the last. ``"gap"``: the lowest count whose gap statistic the next
        does not pass by more than a standard error, among those within log 2 of the highest.
    metric : {"euclidean", "cosine"}, default "euclidean"
        Of the fits and the scores.
    algorithm : str, default "lloyd"
        As in ``kmeans``.
    n_init : int, default 5
        The restarts for each count, up to 100,000.
    max_iter : int, default 300
        As in ``kmeans``.
    tol : float, default 1e-4
        As in ``kmeans``.
    sample_size : int, optional
        Take silhouettes of this many rows, the same for every count.
    n_references : int, default 10
        How many uniform data sets the gap statistic compares with, up to 100,000.
    random_state : int, Generator or RandomState, optional
        The source of the starts, the sample and the references.
    verbose : bool, default False
        Show a progress bar.
    missing : {"raise", "drop", "pairwise"}, default "raise"
        As in ``kmeans``. The scores use the same rows and values as the fits.
    standardize : bool, default False
        As in ``kmeans``. The scores are in standard units too.

    Returns
    -------
    KSelection
        The chosen count, its fit, and a table of all the scores.

    References
    ----------
    Rousseeuw, P. J. (1987). Silhouettes: a graphical aid to the interpretation and validation of
    cluster analysis. Journal of Computational and Applied Mathematics 20.

    Tibshirani, R., Walther, G. and Hastie, T. (2001). Estimating the number of clusters in a data
    set via the gap statistic. Journal of the Royal Statistical Society B 63.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.choose_k([[0], [1], [10], [11], [20], [21]], 4, random_state=0).n_clusters
    3
    """
    method, metric = (
        check_choice("method", method, get_args(KMethod)),
        check_choice("metric", metric, METRICS),
    )
    n_references = check_count("n_references", n_references, least=2, most=MOST_REPEATS)
    rows = _rows_in_memory(X, check_missing(missing, get_args(MissingPairwise)))
    seen = Space.of(rows, metric, missing, standardize).rows
    X = seen.whole().values[0, ...]
    scores = _scores(X, seen, metric)
    counts = _counts(n_clusters, method, scores.n_rows)
    if scores.total == 0:
        raise ValueError("All rows of X are equal, so there is no number of clusters to choose.")
    seed = draw_seed(host_generator(random_state))
    options = {"algorithm": algorithm, "n_init": n_init, "max_iter": max_iter, "tol": tol}
    fit: Any = partial(kmeans, random_state=seed, missing=missing, **options)  # type: ignore[arg-type]

    def judge(labels: Array) -> float:
        if method == "silhouette":
            sampling: Any = {"sample_size": sample_size, "random_state": seed}
            return float(silhouette_score(X, labels, metric=metric, missing=missing, **sampling))
        if method == "calinski_harabasz":
            return scores.variance_ratio(labels)
        return scores.within(labels) / scores.total

    fits, values = [], []
    with progress_bar(bool(verbose), "choose_k", len(counts)) as advance:
        for count in counts.tolist():
            fits.append(fit(rows, count, metric=metric, standardize=standardize))
            values.append(judge(rows.omitted.select(fits[-1].labels)))
            advance()

    columns = {"n_clusters": counts, "inertia": np.array([to_host(one.inertia) for one in fits])}
    if method in _COMPARING:
        columns["score"], best = np.array(values), int(np.argmax(values))
    else:
        log_shares = np.log(np.maximum(values, epsilon(X) ** 2))
        if method == "elbow":
            columns["score"], best = (
                depths_below_chord(counts, log_shares),
                knee(counts, log_shares),
            )
        else:
            gaps = gap_statistic(scores.box(), X, counts, log_shares, fit, n_references, seed)
            (columns["score"], columns["standard_error"]), best = gaps, first_plateau(*gaps)
    table = {name: from_host(column, X) for name, column in columns.items()}
    return KSelection(table, int(counts[best]), fits[best], best, method)


def _rows_in_memory(X: Data, gaps: Gaps) -> Rows:
    values, names = gathered(X, gaps=gaps)
    values = detach(as_matrices(values, batched=False))
    if names:  # for an error to name its column
        check_finite(values, "X", names, gaps=gaps)
    rows = as_rows(values, gaps=gaps)
    rows.column_names = names
    return rows


def _scores(X: Array, rows: Rows, metric: str) -> CompleteScores | GappedScores:
    if rows.has_gaps:
        return GappedScores(X, float(rows.largest[0]))
    if metric == "cosine":
        X = cast(unit_rows(X[None, ...])[0][0, ...], compute_dtype(X))
    return CompleteScores(X)


def _counts(n_clusters: Any, method: str, n_rows: int) -> np.ndarray:
    least = 2 if method in _COMPARING else 1
    if n_clusters is None:
        n_clusters = range(least, min(_MOST_BY_DEFAULT + 1, n_rows))
    elif isinstance(n_clusters, numbers.Integral) or not hasattr(n_clusters, "__iter__"):
        n_clusters = range(least, check_count("n_clusters", n_clusters, least=least) + 1)
    elif hasattr(n_clusters, "shape"):
        n_clusters = to_host(n_clusters).tolist()
    given = list(itertools.islice(n_clusters, MOST_REPEATS + 1))
    counts = sorted({check_count(f"n_clusters for {method}", k, least=least) for k in given})
    needed = 3 if method == "elbow" else 1
    if len(given) > MOST_REPEATS:
        raise ValueError(
            f"n_clusters gives more than {MOST_REPEATS:,} counts, each of which takes a fit. Pass "
            f"a few, below the {n_rows} rows of X."
        )
    if len(counts) < needed or counts[-1] >= n_rows:
        raise ValueError(
            f"The {method} method needs at least {needed} count(s) below the {n_rows} rows of X, "
            f"but n_clusters gives [{listed(list(map(str, counts)))}]. Pass other counts, or more "
            "rows."
        )
    return np.array(counts)
