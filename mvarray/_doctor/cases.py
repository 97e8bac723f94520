"""One small call of every algorithm. Each takes a ``Sample`` and gives an array or several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mvarray as mv
from mvarray.cluster._hierarchy.linkage import Linkage
from mvarray.distance._metrics import MetricName
from mvarray_backends.arrays import Array, cast, compute_dtype, from_host, namespace
from mvarray_backends.portable.shortlists import nearest_listed, shortlist_centers

K = 3
MANY = 72  # more than one tile of centres, and not a whole number of them


class Sample(NamedTuple):
    X: Array
    """(n, p): three clusters that lie apart."""
    wide: Array
    """(n, more columns): the same clusters, for the kernels that depend on the width."""
    scores: Array
    """(n, p): two common factors and noise."""
    matrices: Array
    """(b, p, p): symmetric, with eigenvalues that lie apart."""
    loadings: Array
    aligned: Array
    """(3 × MANY, 64): row i is in cluster i mod MANY, and those lie far apart."""
    ragged: Array
    """The same with 37 columns, which no vector or tile divides."""
    labels: Array
    """(n,): the clusters, with a few rows in the wrong one."""


def make_sample(array: Callable[[np.ndarray, str], Array], dtype: str) -> Sample:
    rng, n, p = np.random.default_rng(0), 150, 6
    labels = np.arange(n) % K
    X, wide = (3 * rng.normal(size=(K, m))[labels] + rng.normal(size=(n, m)) for m in (p, 70))
    loadings = np.kron(np.diag([0.8, 0.6]), np.ones((p // 2, 1))) + rng.uniform(0, 0.2, (p, 2))
    scores = rng.normal(size=(n, 2)) @ loadings.T + 0.5 * rng.normal(size=(n, p))
    noise = rng.normal(size=(20, p, p)) / 20
    labels[:9] = 0
    many = np.tile(rng.normal(0, 30, (MANY, 64)), (3, 1)) + rng.normal(0, 3, (3 * MANY, 64))
    matrices = noise + noise.mT + np.diag(np.arange(p))
    floats = [X + 10, wide, scores, matrices, loadings, many, many[:, :37].copy()]
    if dtype in ("int8", "uint8"):  # half of uint8's values would be negative as int8
        floats = [x.round().clip(-128, 127) + 128 * (dtype == "uint8") for x in floats]
    return Sample._make([*(array(values, dtype) for values in floats), array(labels, "int64")])


def _kmeans(sample: Sample, data: str = "X", **options: Any) -> Any:
    fit = mv.kmeans(getattr(sample, data), K, random_state=0, **options)
    return fit.centers, fit.labels, fit.inertia


def _bisecting(sample: Sample) -> Any:
    model = mv.BisectingKMeans(K, init="k-means++", random_state=0).fit(sample.X)
    return model.cluster_centers_, model.labels_, model.predict(sample.X)


def _many_means(sample: Sample, data: str, **options: Any) -> Any:
    """From a row of each cluster, so that rounding has no choice to sway."""
    X = getattr(sample, data)
    fit = mv.kmeans(X, MANY, init=cast(X[:MANY, :], compute_dtype(X)), **options)
    return fit.centers, fit.labels, fit.inertia


def _shortlists(sample: Sample, data: str, n_directions: int | None = None) -> Any:
    """The steps of ``algorithm="auto"``, which takes them only for far larger data."""
    X = getattr(sample, data)[None, ...]
    centers = cast(X[:, :MANY, :], compute_dtype(X))
    basis = from_host(np.eye(X.shape[2], n_directions), X) if n_directions else None
    return nearest_listed(X, centers, shortlist_centers(X, centers, 4, basis=basis))[:2]


def _neighbors(sample: Sample, data: str, metric: MetricName = "euclidean") -> Any:
    """The first two are the rest of a row's cluster, in an order that rounding may decide."""
    distances, indices = mv.nearest_neighbors(getattr(sample, data), k=4, metric=metric)
    return distances, namespace(indices).sum(indices[:, :2], axis=1)


def _covariance(sample: Sample, data: str = "X", **options: Any) -> Array:
    return mv.covariance(getattr(sample, data), **options)


def _gaussians(sample: Sample, model: Any, aligned: bool = False, **options: Any) -> Any:
    X = sample.wide[:, :16] * 1 if aligned else sample.X  # the product is a dense copy
    fit = mv.gaussian_mixture(X, K, covariance_type=model, init_labels=sample.labels, **options)
    return fit.means, fit.covariances, fit.log_likelihood, fit.predict_proba(X)


def _variational(sample: Sample) -> Any:
    """A fourth component starts empty."""
    model = mv.BayesianGaussianMixture(K + 1, tol=0.1, init_labels=sample.labels).fit(sample.X)
    return model.weights_, model.means_, model.covariances_, model.score_samples(sample.X)


def _tree(Z: Array) -> Any:
    """Rounding may reorder merges of nearly one height, but changes neither of these."""
    return Z[:, 2], mv.cut_tree(Z, n_clusters=K)


def _linkage(sample: Sample, method: Linkage, metric: MetricName = "euclidean") -> Any:
    return _tree(mv.linkage(sample.X[:45, :], method, metric))


def _ward_without_matrix(sample: Sample) -> Any:
    with mv.config(working_memory=0.06):  # less than the matrix takes
        return _tree(mv.linkage(sample.X, "ward"))


def _distances(sample: Sample, metric: MetricName, **options: Any) -> Array:
    X = sample.scores > 0 if metric in ("hamming", "jaccard") else sample.wide
    return mv.pairwise_distances(X[:70, :], X[65:, :], metric=metric, **options)


def _factors(sample: Sample, **options: Any) -> Any:
    fit = mv.factor_analysis(sample.scores, 2, **options)
    return fit.loadings, fit.uniquenesses


def _pca(sample: Sample, **options: Any) -> Any:
    fit = mv.pca(sample.wide, 2, **options)
    return fit.components, fit.explained_variance, fit.transform(sample.wide)


def _incremental_pca(sample: Sample) -> Any:
    model = mv.IncrementalPCA(2).fit(sample.wide).partial_fit(sample.wide[:50, :])
    return model.components_, model.explained_variance_


def _small_tree(sample: Sample) -> Array:
    return mv.linkage(sample.X[:20, :], "average")


_METRICS: tuple[MetricName, ...] = (
    "euclidean",
    "cosine",
    "manhattan",
    "chebyshev",
    "hamming",
    "jaccard",
)
_LINKAGES: tuple[Linkage, ...] = (
    "single",
    "complete",
    "average",
    "weighted",
    "ward",
    "centroid",
    "median",
)

CASES: dict[str, Callable[..., Any]] = {
    "mean": lambda s: mv.mean(s.X),
    "sampling_weights": lambda s: mv.sampling_weights(abs(s.X[:, 0])),
    "covariance": _covariance,
    "covariance aligned": partial(_covariance, data="aligned"),
    "correlation": lambda s: mv.correlation(s.X),
    "eigh": lambda s: mv.eigh(s.matrices),
    "eigvalsh": lambda s: mv.eigvalsh(s.matrices),
    "pca": _pca,
    "pca full": partial(_pca, svd_solver="full"),
    "pca randomized": partial(_pca, svd_solver="randomized", random_state=0),
    "IncrementalPCA": _incremental_pca,
    "factor_analysis": partial(_factors, rotation="varimax"),
    "rotate": lambda s: mv.rotate(s.loadings, "promax").loadings,
    "kmo": lambda s: mv.kmo(s.scores).per_variable,
    "bartlett_sphericity": lambda s: mv.bartlett_sphericity(s.scores).chi2,
    "parallel_analysis": lambda s: mv.parallel_analysis(s.scores, random_state=0).thresholds,
    **{f"pairwise_distances {name}": partial(_distances, metric=name) for name in _METRICS},
    "pairwise_distances minkowski": partial(_distances, metric="minkowski", p=3),
    "pairwise_distances mahalanobis": lambda s: mv.pairwise_distances(s.X, metric="mahalanobis"),
    "pairwise_distances canberra": partial(_distances, metric="canberra", w=[0, 2] * 35),
    "pdist": lambda s: mv.pdist(s.X),
    "cdist": lambda s: mv.cdist(s.X, s.X[:7, :]),
    "squareform": lambda s: mv.squareform(s.X[0, :]),
    "distance_blocks": lambda s: tuple(block.distances for block in mv.distance_blocks(s.X)),
    "nearest_neighbors": lambda s: mv.nearest_neighbors(s.X, k=3).distances,
    "nearest_neighbors aligned": partial(_neighbors, data="aligned"),
    "nearest_neighbors cosine": partial(_neighbors, data="ragged", metric="cosine"),
    "near_duplicates": lambda s: mv.near_duplicates(s.X, 1.5, metric="euclidean").duplicate_of,
    "kmeans": _kmeans,
    "kmeans wide": partial(_kmeans, data="wide"),
    "kmeans cosine": partial(_kmeans, data="wide", metric="cosine"),
    "kmeans many aligned": partial(_many_means, data="aligned"),
    "kmeans many ragged": partial(_many_means, data="ragged"),
    "kmeans shortlists": partial(_shortlists, data="ragged"),
    "kmeans shortlists projected": partial(_shortlists, data="aligned", n_directions=32),
    "kmeans macqueen": partial(_kmeans, algorithm="macqueen"),
    "kmeans hartigan": partial(_kmeans, algorithm="hartigan"),
    "kmeans_plusplus": lambda s: mv.kmeans_plusplus(s.X, K, random_state=0),
    "BisectingKMeans": _bisecting,
    "MiniBatchKMeans": lambda s: mv.MiniBatchKMeans(K, random_state=0).fit(s.X).labels_,
    "representatives": lambda s: mv.representatives(s.X, mv.kmeans(s.X, K, random_state=0), 2),
    **{f"linkage {name}": partial(_linkage, method=name) for name in _LINKAGES},
    "linkage manhattan": partial(_linkage, method="average", metric="manhattan"),
    "linkage ward without a matrix": _ward_without_matrix,
    "diana": lambda s: _tree(mv.diana(s.X[:20, :])),
    "bisecting_kmeans": lambda s: _tree(mv.bisecting_kmeans(s.X[:12, :], random_state=0)),
    "cut_tree": lambda s: mv.cut_tree(_small_tree(s), height=5.0),
    "fcluster": lambda s: mv.fcluster(_small_tree(s), K, "maxclust"),
    "fclusterdata": lambda s: mv.fclusterdata(s.X[:20, :], K, "maxclust", method="average"),
    "inconsistent": lambda s: mv.inconsistent(_small_tree(s))[:, 0],
    "leaves_list": lambda s: mv.leaves_list(_small_tree(s)),
    "optimal_leaf_ordering": lambda s: mv.optimal_leaf_ordering(_small_tree(s), s.X[:20, :]),
    "cophenet": lambda s: mv.cophenet(_small_tree(s)),
    "cophenetic_correlation": lambda s: mv.cophenetic_correlation(_small_tree(s), s.X[:20, :]),
    "fusion_levels": lambda s: mv.fusion_levels(_small_tree(s)).heights,
    "choose_k": lambda s: mv.choose_k(s.X, [2, 3], n_init=1, random_state=0).best.inertia,
    **{
        f"gaussian_mixture {name}": partial(_gaussians, model=name)
        for name in ("full", "tied", "diag", "spherical", "VEV")
    },
    "gaussian_mixture full aligned": partial(_gaussians, model="full", aligned=True),
    "BayesianGaussianMixture": _variational,
    "select_mixture": lambda s: (
        mv.select_mixture(s.X, [1, 3], covariance_types=["diag"], random_state=0).best.bic
    ),
    "fit_mixture": lambda s: (
        mv.fit_mixture(s.wide, K, family=mv.VonMisesFisher(), init_labels=s.labels).log_likelihood
    ),
    "scatter_matrices": lambda s: mv.scatter_matrices(s.X, s.labels).within,
    "cluster_criteria": lambda s: mv.cluster_criteria(s.X, s.labels).wilks_lambda,
    "silhouette_samples": lambda s: mv.silhouette_samples(s.X, s.labels),
    "silhouette_score": lambda s: mv.silhouette_score(s.X, s.labels),
    "calinski_harabasz_score": lambda s: mv.calinski_harabasz_score(s.X, s.labels),
    "davies_bouldin_score": lambda s: mv.davies_bouldin_score(s.X, s.labels),
    "adjusted_rand_score": lambda s: mv.adjusted_rand_score(s.labels[3:], s.labels[:-3]),
    "normalized_mutual_info_score": lambda s: mv.normalized_mutual_info_score(
        s.labels[3:], s.labels[:-3]
    ),
    "adjusted_mutual_info_score": lambda s: mv.adjusted_mutual_info_score(
        s.labels[3:], s.labels[:-3]
    ),
}

# The cases that take another path on a GPU with TF32, with such rows, or from the host.
TF32_CASES = (
    "kmeans many aligned",
    "kmeans many ragged",
    "kmeans shortlists",
    "nearest_neighbors aligned",
)
HALF_PRECISION_CASES = ("kmeans", "kmeans wide", "kmeans cosine", *TF32_CASES)
BYTE_CASES = ("covariance", "covariance aligned", "pca", *TF32_CASES)
HOST_DATA_CASES = ("covariance aligned", "pca", "kmeans many aligned", "gaussian_mixture full")
