"""The data and starts of the races, drawn on the host."""

from typing import Any, NamedTuple

import numpy as np

_N_GROUPS = 256
_LEAST_ROWS, _LEAST_ROWS_PER_K = 256, 128


class Size(NamedTuple):
    n: int
    p: int
    k: int | None = None

    def scaled(self, share: float) -> "Size":
        """With that share of the rows, and fewer clusters if those would have too few."""
        n = max(_LEAST_ROWS, round(self.n * share))
        if n >= self.n or self.k is None:
            return self._replace(n=n)
        return Size(n, self.p, min(self.k, max(2, n // _LEAST_ROWS_PER_K)))


def rows(n: int, p: int, seed: int = 0) -> np.ndarray:
    """Like embeddings: a falling spectrum, and groups that overlap, so that no fit ends early."""
    rng = np.random.default_rng(seed)
    groups = rng.standard_normal((_N_GROUPS, p), np.float32)
    X = rng.standard_normal((n, p), np.float32)
    X += groups[rng.integers(_N_GROUPS, size=n)] / 2
    X *= (1 + np.arange(p, dtype=np.float32) / 4) ** -0.5
    return X


def random_rows(X: np.ndarray, count: int) -> np.ndarray:
    chosen = np.random.default_rng(0).choice(X.shape[-2], count, replace=False)
    return np.ascontiguousarray(X[..., chosen, :])


def mixture_start(X: np.ndarray, k: int, covariance_type: str) -> tuple[np.ndarray, ...]:
    """Equal weights, random rows as means, and the variances of all the data."""
    precision = 1 / X.var(axis=0)
    precision = np.diag(precision) if covariance_type == "full" else precision
    return np.full(k, 1 / k, np.float32), random_rows(X, k), np.stack([precision] * k)


def one_set(n: int, p: int, k: int | None) -> tuple[Any, ...]:
    return (rows(n, p), k) if k else (rows(n, p),)


def two_sets(n: int, p: int, k: int | None) -> tuple[Any, ...]:
    sets = np.split(rows(2 * n, p), 2)
    return (*sets, k) if k else (*sets,)


def with_centers(n: int, p: int, k: int, dtype: str = "float32") -> tuple[Any, ...]:
    X = rows(n, p).astype(dtype, copy=False)
    return X, random_rows(X, k)


def with_mixture(n: int, p: int, k: int, covariance_type: str) -> tuple[Any, ...]:
    X = rows(n, p)
    return X, *mixture_start(X, k, covariance_type)


def symmetric_matrices(n: int, p: int, k: None = None) -> tuple[np.ndarray]:
    A = np.random.default_rng(0).standard_normal((n, p, p), np.float32)
    return (A + A.mT,)
