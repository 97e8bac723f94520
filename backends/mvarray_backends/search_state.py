"""What a search for the nearest centres keeps about its rows, so that the next can skip work."""

from dataclasses import dataclass

import numpy as np

from mvarray_backends.arrays import Array


@dataclass(eq=False)
class SearchState:
    """No label or distance depends on it.

    It refers to the last centres and results, so the caller must not change those in place.
    """

    share: float = 1.0
    """The part of the working memory that it may take."""
    guess: np.ndarray | None = None
    """Likely labels (b, n) on the host, for the first search."""
    labels: Array | None = None
    """Those of the last ``cluster_statistics``, to tell whether any has changed."""
    bounds: object = None
    """A backend's own record of distances that cannot win."""
