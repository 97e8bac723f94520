"""Principal components and factor analysis."""

import numpy as np
from sklearn.decomposition import PCA, FactorAnalysis

import mvarray
from bench.grid.cells import ROWS, Contender, Exact, Job
from bench.grid.inputs import SPARSE, dense, documents, other_rows, relative_error, sample
from mvarray._doctor.speed.answers import Judge

_KS = (2, 50)


def fit(estimator, takes=lambda cell: True, **options):
    return Contender(lambda X, k: estimator(k, random_state=0, **options).fit(X), takes=takes)


def variance_missed(inputs, model):
    """Minus the variance explained, or NaN unless orthonormal components have that covariance."""
    variances = model.explained_variance_.astype(np.float64)
    kept = np.unique(np.linspace(0, len(variances) - 1, 8).astype(int))
    axes = model.components_[kept].astype(np.float64)
    error = relative_error(np.atleast_2d(np.cov(axes @ inputs[0].T)), np.diag(variances[kept]))
    is_true = error < 0.01 and relative_error(axes @ axes.T, np.eye(len(kept))) < 1e-3
    return -variances.sum() if is_true else np.nan


def is_short(cell):
    """Otherwise scikit-learn solves the covariance matrix by itself, which is the fastest way."""
    return cell.p > 1000 or cell.n < 10 * cell.p


def has_room_for_k(cell):
    return cell.k < min(cell.n, cell.p)


def with_factors(cell):
    rng = np.random.default_rng(1)
    scores = rng.standard_normal((cell.n, cell.k), cell.dtype)
    return dense(cell) + scores @ rng.standard_normal((cell.k, cell.p), cell.dtype) / 2, cell.k


def factor_misfit(inputs, model):
    """The exponential of the negative log-likelihood of an entry, by Woodbury's identity."""
    unit = np.sqrt(model.noise_variance_.astype(np.float64))
    Z, W = (sample(inputs[0]) - model.mean_) / unit, model.components_ / unit
    core, projected = np.eye(len(W)) + W @ W.T, W @ Z.T
    squares = (np.sum(Z**2) - np.sum(projected * np.linalg.solve(core, projected))) / len(Z)
    return np.exp((squares / 2 + np.linalg.slogdet(core)[1] / 2 + np.log(unit).sum()) / len(unit))


def transform(estimator):
    return Contender(
        lambda model, X: model.transform(X),
        prepare=lambda X, training, k: (estimator(k, random_state=0).fit(training), X),
    )


def projection_error(inputs, scores):
    model, X = inputs
    return relative_error(sample(scores, 64), (sample(X, 64) - model.mean_) @ model.components_.T)


_BY_VARIANCE = Judge(variance_missed, 1e-3, "variance missed")
_PCA_PEERS = {
    "scikit-learn": fit(PCA),
    "scikit-learn covariance": fit(
        PCA,
        lambda cell: is_short(cell) and cell.p <= min(cell.n, 1000),
        svd_solver="covariance_eigh",
    ),
}
JOBS = [
    Job(
        "pca-few",
        "k principal components",
        lambda cell: (dense(cell), cell.k),
        fit(mvarray.PCA),
        {"scikit-learn ARPACK": fit(PCA, is_short, svd_solver="arpack"), **_PCA_PEERS},
        _BY_VARIANCE,
        work=lambda n, p: n * p * min(n + 100, p + 100, 500),
        ks=_KS,
        takes=has_room_for_k,
    ),
    Job(
        "pca-all",
        "all principal components",
        lambda cell: (dense(cell), None),
        fit(mvarray.PCA),
        _PCA_PEERS,
        _BY_VARIANCE,
        work=lambda n, p: n * p * (min(n, p) + 200),
    ),
    Job(
        "pca-sparse",
        "k principal components of TF-IDF",
        lambda cell: (documents(cell), cell.k),
        fit(mvarray.PCA),
        {
            "scikit-learn": fit(PCA),
            "scikit-learn covariance": fit(
                PCA, lambda cell: cell.p <= 1000, svd_solver="covariance_eigh"
            ),
        },
        _BY_VARIANCE,
        work=lambda n, p: 5 * n + p,
        ks=_KS,
        takes=has_room_for_k,
        **SPARSE,
    ),
    Job(
        "pca-transform",
        "the scores of one row or many on k components",
        lambda cell: (dense(cell), other_rows(cell, 2 * cell.k + 100), cell.k),
        transform(mvarray.PCA),
        {"scikit-learn": transform(PCA)},
        Exact(projection_error),
        ks=_KS,
        takes=lambda cell: cell.k <= cell.p,
        rows=(1, *ROWS),
    ),
    Job(
        "factors",
        "k maximum-likelihood factors, each library to its own convergence",
        with_factors,
        fit(mvarray.FactorAnalysis),
        {
            "scikit-learn": fit(FactorAnalysis),
            "scikit-learn LAPACK": fit(
                FactorAnalysis, lambda cell: min(cell.n, cell.p) <= 256, svd_method="lapack"
            ),
        },
        Judge(factor_misfit, 1e-3, "misfit"),
        ks=(2, 10),
        takes=lambda cell: has_room_for_k(cell) and (cell.p - cell.k) ** 2 >= cell.p + cell.k,
    ),
]
