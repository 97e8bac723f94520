"""The parts of a variational posterior that follow from the components' counts alone.

They are a few numbers for each component, and need special functions, so they stay on the host.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from mvarray.data._storage.records import stored_as

_LEAST_LOG_WEIGHT = -1e30  # finite in float32
_sum = np.add.reduce  # on so few numbers, the wrapper of np.sum costs more than the sum


@stored_as("variational strengths")
class Strengths(NamedTuple):
    concentrations: np.ndarray
    """(b, 1, k): those of one Dirichlet distribution over the weights. Under a Dirichlet process,
    (b, 2, k): those of a beta distribution for the share that each takes of what is left."""
    mean_precisions: np.ndarray
    """(b, k): how many times as precise as a row each mean is."""
    freedoms: np.ndarray
    """(b, k): those of the precisions' Wishart distributions."""

    @property
    def is_process(self) -> bool:
        return self.concentrations.shape[1] == 2

    def weights(self) -> np.ndarray:
        """Their expected values (b, k), rescaled to sum to 1."""
        shares = self.concentrations / self._totals()
        weights = shares[:, 0]
        if self.is_process:
            weights[:, 1:] *= np.cumprod(shares[:, 1, :-1], axis=1)
        return weights / weights.sum(axis=1, keepdims=True)

    def expectations(self, p: int) -> tuple[np.ndarray, np.ndarray]:
        """The E-step's log-weights (b, k), and the posterior's log-normaliser (b,).

        With the log-density of the Gaussian that has the expected mean and precision, the first
        give the expected log of weight × density (Bishop 2006, 10.64 to 10.67). The second lacks
        constants, and each such Gaussian's peak log-density times its ``freedoms``.
        """
        (concentrations, mean_precisions, freedoms), totals = self, self._totals()
        log_shares = digamma(concentrations) - digamma(totals)
        log_weights = log_shares[:, 0]
        if self.is_process:
            log_weights[:, 1:] += np.add.accumulate(log_shares[:, 1, :-1], axis=1)
        halves = freedoms[..., None] / 2 - np.arange(0, p / 2, 0.5)
        log_halves = np.log(halves[..., 0])
        log_weights += (_sum(digamma(halves), 2) - p * (log_halves + 1 / mean_precisions)) / 2
        own = freedoms * (math.log(math.tau) - log_halves) - np.log(mean_precisions)
        own = p / 2 * own + _sum(gammaln(halves), 2) + _sum(gammaln(concentrations), 1)
        normalizer = _sum(own, 1) - _sum(gammaln(totals), (1, 2))
        return np.maximum(log_weights, _LEAST_LOG_WEIGHT), normalizer

    def _totals(self) -> np.ndarray:
        return _sum(self.concentrations, 1 if self.is_process else 2, keepdims=True)
