"""The density of a Gaussian mixture."""

import math
from collections.abc import Callable

import numpy as np

from mvarray._batches import flatten_batch
from mvarray.mixture._density import Density, log_of
from mvarray.mixture._gaussian.factors import diagonal_of, factorize, times_transpose
from mvarray.mixture._gaussian.layout import from_public
from mvarray_backends.arrays import Array, cast, namespace, to_host, widest_float
from mvarray_backends.portable.gaussian import gaussian_log_joint


class GaussianDensity(Density):
    """From ``weights`` (b, k), ``means`` (b, k, p) and the whiteners of the primitives.

    With ``log_weights``, the ``weights`` serve only for drawing rows.
    """

    def __init__(
        self, weights: Array, means: Array, whiteners: Array, log_weights: Array | None = None
    ) -> None:
        xp, wide = namespace(means), widest_float(means)
        self.weights, self.means, self.whiteners = weights, means, whiteners
        self.n_columns = means.shape[2]
        log_scales = xp.log(cast(diagonal_of(whiteners), wide)) - math.log(2 * math.pi) / 2
        self.log_weights = log_of(cast(weights, wide)) if log_weights is None else log_weights
        self.offsets = self.log_weights + xp.sum(log_scales, axis=2)

    @classmethod
    def from_public(
        cls, weights: Array, means: Array, precisions_cholesky: Array, covariance_type: str
    ) -> "GaussianDensity":
        core_axes = precisions_cholesky.ndim - (weights.ndim - 1)
        means, factors = flatten_batch(means), flatten_batch(precisions_cholesky, core_axes)
        return cls(flatten_batch(weights, 1), means, from_public(factors, covariance_type, means))

    @classmethod
    def from_covariances(
        cls, weights: Array, means: Array, covariances: Array
    ) -> "GaussianDensity":
        """Of one problem, whose ``covariances`` are shaped like whiteners."""
        factors, fine = factorize(cast(covariances, widest_float(means)))
        if (wrong := ~to_host(fine)[0]).any():
            raise ValueError(
                f"covariances_ must be positive definite, but is not for component "
                f"{wrong.argmax()}. Assign another matrix, or fit again."
            )
        return cls(weights[None, :], means[None, ...], factors.whiteners)

    def has_covariances(self, covariances: Array) -> bool:
        """Whether the whiteners stand for ``covariances``, as far as those keep any digits."""
        whiteners, given = (to_host(x).astype(np.float64) for x in (self.whiteners, covariances))
        limits = namespace(covariances).finfo(covariances.dtype)
        with np.errstate(all="ignore"):  # what overflows or underflows cannot disagree
            own = times_transpose(1 / whiteners if given.ndim == 3 else np.linalg.inv(whiteners).mT)
            sizes = np.sqrt(diagonal_of(own))
            sizes = sizes * sizes if given.ndim == 3 else sizes[..., None] * sizes[..., None, :]
            slack = math.sqrt(limits.eps) * sizes + float(limits.smallest_normal)
            return not (np.isfinite(given) & (np.abs(own - given) > slack)).any()

    def log_joint(self, X: Array) -> Array:
        # Rounding float64 means to suit float32 rows would move them.
        dtype = namespace(X).result_type(X.dtype, self.means.dtype)
        arrays = (X, self.means, self.whiteners, self.offsets)
        return gaussian_log_joint(*(cast(array, dtype) for array in arrays))

    def sampler(self) -> Callable[[int, int, int, np.random.Generator], np.ndarray]:
        means, whiteners = (to_host(x).astype(np.float64) for x in (self.means, self.whiteners))

        def draw(problem: int, component: int, count: int, rng: np.random.Generator) -> np.ndarray:
            z = rng.standard_normal((count, means.shape[2]))
            whitener = whiteners[problem, min(component, whiteners.shape[1] - 1)]
            gaps = z / whitener if whitener.ndim == 1 else z @ np.linalg.inv(whitener)
            return means[problem, component] + gaps

        return draw
