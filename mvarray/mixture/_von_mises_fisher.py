"""The von Mises-Fisher family, for directions such as unit-length embeddings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvarray._public import public_class, result_class
from mvarray._types import Shaped
from mvarray.mixture._bessel import concentration_for, log_peak_and_length
from mvarray.mixture._family import MixtureFamily
from mvarray_backends.arrays import Array, arange, cast, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.magnitude import inverse_row_norms


@result_class
class VonMisesFisherParameters(NamedTuple):
    """The components of a von Mises-Fisher mixture. ``VonMisesFisher.parameters`` makes them.

    Attributes
    ----------
    directions : array (..., k, p)
        The mean directions, of length 1.
    concentrations : array (..., k)
        0 is the uniform distribution.
    log_peaks : array (..., k)
        The log-density of each component at its mean direction.

    Examples
    --------
    >>> import numpy as np
    >>> import mvarray
    >>> uniform = mvarray.VonMisesFisher.parameters(np.array([[0.0, 0.0, 1.0]]), np.zeros(1))
    >>> (4 * np.pi * np.exp(uniform.log_peaks)).round(6).tolist()
    [1.0]
    """

    directions: Array
    concentrations: Array
    log_peaks: Array


@public_class
@dataclass(frozen=True)
class VonMisesFisher(MixtureFamily[Shaped, VonMisesFisherParameters, Shaped]):
    """Densities on the unit sphere proportional to exp(concentration × cosine to a direction).

    Pass an instance to ``fit_mixture``, whose ``parameters`` are then
    ``VonMisesFisherParameters``. Rows are scaled to length 1, so length carries no weight. A row
    of zeros has cosine 0 to every direction. Densities are with respect to surface area.

    References
    ----------
    Banerjee, A., Dhillon, I. S., Ghosh, J. and Sra, S. (2005). Clustering on the unit hypersphere
    using von Mises-Fisher distributions. Journal of Machine Learning Research 6.

    Examples
    --------
    >>> import mvarray
    >>> fit = mvarray.fit_mixture([[3, 4], [40, 30]], 1, family=mvarray.VonMisesFisher())
    >>> fit.parameters.directions.round(3).tolist()
    [[0.707, 0.707]]
    """

    metric = "cosine"

    @staticmethod
    def parameters(directions: Shaped, concentrations: Shaped) -> VonMisesFisherParameters:
        """Make a start for ``parameters_init``.

        Parameters
        ----------
        directions : array (..., k, p)
            The mean directions.
        concentrations : array (..., k)
            Finite, and not negative.

        Returns
        -------
        VonMisesFisherParameters
            With the normalising constants filled in.
        """
        kappa = to_host(concentrations).astype(np.float64)
        if not (np.isfinite(kappa) & (kappa >= 0)).all():
            raise ValueError(f"concentrations must be finite and not negative, but are {kappa}.")
        return _with_peaks(directions, kappa)

    def prepare(self, X: Shaped) -> Array:
        if X.shape[2] < 2:
            raise ValueError("Directions need at least 2 columns, but X has 1. Use another family.")
        return _directions(X)

    def log_density(self, X: Shaped, parameters: VonMisesFisherParameters) -> Array:
        directions, concentrations, log_peaks = parameters
        # Rounding to float32 changes a length by enough to matter at a high concentration.
        cosines = X @ namespace(X).matrix_transpose(_directions(directions))
        return log_peaks[:, None, :] + concentrations[:, None, :] * (cosines - 1)

    def statistics(
        self, X: Shaped, responsibilities: Shaped, parameters: VonMisesFisherParameters | None
    ) -> Array:
        return namespace(X).matrix_transpose(responsibilities) @ X

    def maximize(
        self, counts: Shaped, statistics: Shaped, parameters: VonMisesFisherParameters | None
    ) -> VonMisesFisherParameters:
        xp, n_features = namespace(counts), statistics.shape[2]
        means = statistics / xp.expand_dims(counts, axis=2)
        lengths = xp.linalg.vector_norm(means, axis=2)
        # Rows that cancel give the uniform distribution, which any direction describes.
        first_axis = cast(arange(n_features, means) == 0, means.dtype)
        directions = xp.where(lengths[..., None] > 0, _directions(means), first_axis)
        usable = np.minimum(to_host(lengths).astype(np.float64), 1 - _least_gap(counts))
        return _with_peaks(directions, concentration_for(n_features, usable))

    def n_parameters(self, n_components: int, n_features: int) -> int:
        return n_components * n_features

    def collapsed(self, parameters: VonMisesFisherParameters) -> Array:
        directions, concentrations, _ = parameters
        highest = (directions.shape[2] - 1) / (2 * _least_gap(directions))
        return concentrations > 0.9 * highest

    def sample(
        self, parameters: VonMisesFisherParameters, n_samples: int, rng: np.random.Generator
    ) -> np.ndarray:
        direction = parameters[0].astype(np.float64)
        direction /= np.linalg.norm(direction)
        gaps = _draw_cosine_gaps(len(direction), float(parameters[1]), n_samples, rng)[:, None]
        sideways = rng.standard_normal((n_samples, len(direction)))
        sideways -= np.outer(sideways @ direction, direction)
        sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
        return (1 - gaps) * direction + np.sqrt(gaps * (2 - gaps)) * sideways


def _directions(X: Array) -> Array:
    """As spherical k-means, which finds the start, sees the rows."""
    return X * inverse_row_norms(X)[..., None]


def _least_gap(like: Array) -> float:
    """How near to 1 the length of a mean may come, which bounds the concentration."""
    return max(1e-10, 16 * epsilon(like))


def _with_peaks(directions: Array, kappa: np.ndarray) -> VonMisesFisherParameters:
    log_peaks, _ = log_peak_and_length(directions.shape[-1], kappa)
    return VonMisesFisherParameters(
        directions, from_host(kappa, directions), from_host(log_peaks, directions)
    )


def _draw_cosine_gaps(
    n_features: int, kappa: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """One minus the cosine to the mean direction, by Wood's (1994) rejection method."""
    freedom = n_features - 1
    b = freedom / (2 * kappa + np.hypot(2 * kappa, freedom))
    pivot = 2 * b / (1 + b)
    accepted = np.empty(0)
    while len(accepted) < count:
        z = rng.beta(freedom / 2, freedom / 2, count)
        gaps = 2 * b * z / (1 - (1 - b) * z)
        envelope = (pivot + gaps - pivot * gaps) / (pivot * (2 - pivot))
        log_chance = kappa * (pivot - gaps) + freedom * np.log(envelope)
        accepted = np.append(accepted, gaps[log_chance >= -rng.exponential(size=count)])
    return accepted[:count]
