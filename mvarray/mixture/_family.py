"""The public way to describe a kind of component."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from mvarray._public import public_class
from mvarray.cluster._kmeans.geometry import KMeansMetric

Values = TypeVar("Values")
Parameters = TypeVar("Parameters")
Statistics = TypeVar("Statistics")


@public_class
class MixtureFamily(ABC, Generic[Values, Parameters, Statistics]):
    """A family of distributions for ``fit_mixture``. Subclasses define four methods.

    Every array has one leading axis over the b problems of a batch (b is 1 without a batch), is
    of the data's library and device, and has the device's widest float type. Parameters and
    statistics are each an array or a tuple of arrays (named or not) of shape (b, k, ...). The
    optional type arguments are those of arrays, parameters and statistics.

    Attributes
    ----------
    metric : {"euclidean", "cosine"}
        That of the k-means that finds a start. The default is ``"euclidean"``.

    Examples
    --------
    >>> import numpy as np
    >>> import mvarray
    >>> class Exponential(mvarray.MixtureFamily):
    ...     def log_density(self, X, means):
    ...         return -X @ (1 / means).mT - np.log(means).sum(axis=2)[:, None, :]
    ...
    ...     def statistics(self, X, responsibilities, means):
    ...         return responsibilities.mT @ X
    ...
    ...     def maximize(self, counts, sums, means):
    ...         return sums / counts[..., None]
    ...
    ...     def n_parameters(self, n_components, n_features):
    ...         return n_components * n_features
    >>> mvarray.fit_mixture([[1], [2], [6]], 1, family=Exponential()).parameters.tolist()
    [[3.0]]
    """

    metric: KMeansMetric = "euclidean"

    @abstractmethod
    def log_density(self, X: Values, parameters: Parameters) -> Values:
        """Evaluate every component.

        Parameters
        ----------
        X : array (b, m, p)
            A block of rows.
        parameters : array or tuple of arrays
            As ``maximize`` returns them.

        Returns
        -------
        array (b, m, k)
            Each component's log-density at each row.
        """

    @abstractmethod
    def statistics(
        self, X: Values, responsibilities: Values, parameters: Parameters | None
    ) -> Statistics:
        """Reduce a block of rows to what the M-step needs.

        Parameters
        ----------
        X : array (b, m, p)
            A block of rows.
        responsibilities : array (b, m, k)
            Posteriors times sample weights.
        parameters : array, tuple of arrays or None
            Those of the E-step, or None for the partition that starts a fit.

        Returns
        -------
        array (b, k, ...) or tuple of such arrays
            Sums over the rows, which are then added over all blocks.
        """

    @abstractmethod
    def maximize(
        self, counts: Values, statistics: Statistics, parameters: Parameters | None
    ) -> Parameters:
        """The M-step.

        Parameters
        ----------
        counts : array (b, k)
            The summed responsibilities. None is zero: an empty component is given a vanishing
            share of all rows.
        statistics : array or tuple of arrays
            Summed over all rows.
        parameters : array, tuple of arrays or None
            As in ``statistics``.

        Returns
        -------
        array (b, k, ...) or tuple of such arrays
            The parameters that maximise the weighted likelihood.
        """

    @abstractmethod
    def n_parameters(self, n_components: int, n_features: int) -> int:
        """Count the free parameters, for BIC, AIC and ICL.

        Parameters
        ----------
        n_components : int
            k.
        n_features : int
            p.

        Returns
        -------
        int
            Those of all components together, without the mixing weights.
        """

    def prepare(self, X: Values) -> Values:
        """Optional: transform rows before the other methods see them.

        Parameters
        ----------
        X : array (b, m, p)
            A block of rows.

        Returns
        -------
        array (b, m, p)
            By default ``X`` itself.
        """
        return X

    def collapsed(self, parameters: Parameters) -> Values | None:
        """Optional: mark the components that make a fit degenerate.

        Parameters
        ----------
        parameters : array or tuple of arrays
            As ``maximize`` returns them.

        Returns
        -------
        boolean array (b, k) or None
            Which are at a limit where the likelihood is unbounded. By default None, for none.
        """
        return None

    def sample(
        self, parameters: Parameters, n_samples: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Optional: draw rows from one component, all in NumPy.

        Parameters
        ----------
        parameters : array or tuple of arrays
            That component's, without the two leading axes.
        n_samples : int
            How many rows to draw.
        rng : Generator
            The source of the draws.

        Returns
        -------
        array (n_samples, p)
            The rows.
        """
        raise NotImplementedError(f"Define {type(self).__name__}.sample() to draw from this fit.")


AnyFamily: TypeAlias = MixtureFamily[Any, Any, Any]
