"""The public way to describe a kind of component."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mvarray._public import public_class
from mvarray_backends.arrays import Array


@public_class
class MixtureFamily(ABC):
    """A family of distributions for ``fit_mixture``. Subclasses define four methods.

    Every array has one leading axis over the b problems of a batch (b is 1 without a batch), is
    of the data's library and device, and has the device's widest float type. Parameters and
    statistics are each an array or a tuple of arrays (named or not) of shape (b, k, ...).
    """

    metric: str = "euclidean"
    """The ``metric`` of the k-means that finds a start."""

    @abstractmethod
    def log_density(self, X: Array, parameters: Any) -> Array:
        """Each component's log-density (b, m, k) at the rows ``X`` (b, m, p)."""

    @abstractmethod
    def statistics(self, X: Array, responsibilities: Array, parameters: Any) -> Any:
        """Sums over the rows ``X`` (b, m, p), which are then added over all blocks of rows.

        ``responsibilities`` (b, m, k) are posteriors times sample weights. ``parameters`` are
        those of the E-step, or None for the partition that starts a fit.
        """

    @abstractmethod
    def maximize(self, counts: Array, statistics: Any, parameters: Any) -> Any:
        """The parameters that maximise the weighted likelihood.

        ``counts`` (b, k) are the summed responsibilities. None is zero: an empty component is
        given a vanishing share of all rows. ``parameters`` are as in ``statistics``.
        """

    @abstractmethod
    def n_parameters(self, n_components: int, n_features: int) -> int:
        """The free parameters of all components together, without the mixing weights."""

    def prepare(self, X: Array) -> Array:
        """Optional: transform rows (b, m, p) before the other methods see them."""
        return X

    def collapsed(self, parameters: Any) -> Array | None:
        """Optional: which components (b, k) are at a limit where the likelihood is unbounded."""
        return None

    def sample(self, parameters: Any, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Optional: draw rows (n_samples, p) from one component, all in NumPy.

        ``parameters`` are that component's, without the two leading axes.
        """
        raise NotImplementedError(f"Define {type(self).__name__}.sample() to draw from this fit.")
