"""Means, covariances and correlations."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._summaries import correlation as correlation
    from ._summaries import covariance as covariance
    from ._summaries import mean as mean
    from ._weights import sampling_weights as sampling_weights
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {"._summaries": ["correlation", "covariance", "mean"], "._weights": ["sampling_weights"]},
        pickled={"._moments": ["Moments"]},
    )
