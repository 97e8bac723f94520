"""k-means and hierarchical clustering."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._kmeans.estimator import KMeans as KMeans
    from ._kmeans.function import KMeansResult as KMeansResult
    from ._kmeans.function import kmeans as kmeans
    from ._kmeans.minibatch_estimator import MiniBatchKMeans as MiniBatchKMeans
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._kmeans.estimator": ["KMeans"],
            "._kmeans.function": ["KMeansResult", "kmeans"],
            "._kmeans.minibatch_estimator": ["MiniBatchKMeans"],
        },
    )
