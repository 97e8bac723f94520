"""The von Mises-Fisher family, for directions such as unit-length embeddings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvarray._magnitudes import unit_rows
from mvarray._public import public_class, result_class
from mvarray.mixture._bessel import concentration_for, log_peak_and_length
from mvarray.mixture._family import MixtureFamily
from mvarray_backends.arrays import Array, arange, cast, epsilon, from_host, namespace, to_host


@result_class
class VonMisesFisherParameters(NamedTuple):
    """The components of a von Mises-Fisher mixture. ``VonMisesFisher.parameters`` makes them."""

    directions: Array
    """(..., k, p): the mean directions, of length 1."""
    concentrations: Array
    """(..., k)"""
    log_peaks: Array
    """(..., k): the log-density of each component at its mean direction."""


@public_class
@dataclass(frozen=True)
class VonMisesFisher(MixtureFamily):
    """Densities on the unit sphere proportional to exp(concentration × cosine to a direction).

    Pass an instance to ``fit_mixture``, whose ``parameters`` are then
    ``VonMisesFisherParameters``. Rows are scaled to length 1, so length carries no weight. A row
    of zeros has cosine 0 to every direction. Densities are with respect to surface area.
    """

    metric = "cosine"

    @staticmethod
    def parameters(directions: Array, concentrations: Array) -> VonMisesFisherParameters:
        """Parameters with these ``directions`` (..., k, p) and ``concentrations`` (..., k)."""
        kappa = to_host(concentrations).astype(np.float64)
        if not (np.isfinite(kappa) & (kappa >= 0)).all():
            raise ValueError(f"concentrations must be finite and not negative, but are {kappa}.")
        return _with_peaks(directions, kappa)

    def prepare(self, X: Array) -> Array:
        if X.shape[2] < 2:
            raise ValueError("Directions need at least 2 columns, but X has 1. Use another family.")
        return unit_rows(X)[0]

    def log_density(self, X: Array, parameters: Any) -> Array:
        directions, concentrations, log_peaks = parameters
        # Rounding to float32 changes a length by enough to matter at a high concentration.
        cosines = X @ namespace(X).matrix_transpose(unit_rows(directions)[0])
        return log_peaks[:, None, :] + concentrations[:, None, :] * (cosines - 1)

    def statistics(self, X: Array, responsibilities: Array, parameters: Any) -> Array:
        return namespace(X).matrix_transpose(responsibilities) @ X

    def maximize(self, counts: Array, statistics: Any, parameters: Any) -> Any:
        xp, n_features = namespace(counts), statistics.shape[2]
        means = statistics / counts[..., None]
        lengths = xp.linalg.vector_norm(means, axis=2)
        # Rows that cancel give the uniform distribution, which any direction describes.
        first_axis = cast(arange(n_features, means) == 0, means.dtype)
        directions = xp.where(lengths[..., None] > 0, unit_rows(means)[0], first_axis)
        usable = np.minimum(to_host(lengths).astype(np.float64), 1 - _least_gap(counts))
        return _with_peaks(directions, concentration_for(n_features, usable))

    def n_parameters(self, n_components: int, n_features: int) -> int:
        return n_components * n_features

    def collapsed(self, parameters: Any) -> Array:
        directions, concentrations, _ = parameters
        highest = (directions.shape[2] - 1) / (2 * _least_gap(directions))
        return concentrations > 0.9 * highest

    def sample(self, parameters: Any, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        direction = parameters[0].astype(np.float64)
        direction /= np.linalg.norm(direction)
        gaps = _draw_cosine_gaps(len(direction), float(parameters[1]), n_samples, rng)[:, None]
        sideways = rng.standard_normal((n_samples, len(direction)))
        sideways -= np.outer(sideways @ direction, direction)
        sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
        return (1 - gaps) * direction + np.sqrt(gaps * (2 - gaps)) * sideways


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
