"""k-means and hierarchical clustering."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._choose_k import KSelection as KSelection
    from ._choose_k import choose_k as choose_k
    from ._duplicates.function import NearDuplicates as NearDuplicates
    from ._duplicates.function import near_duplicates as near_duplicates
    from ._hierarchy.bisecting import bisecting_kmeans as bisecting_kmeans
    from ._hierarchy.cophenetic import cophenet as cophenet
    from ._hierarchy.cophenetic import cophenetic_correlation as cophenetic_correlation
    from ._hierarchy.cutting import FusionLevels as FusionLevels
    from ._hierarchy.cutting import cut_tree as cut_tree
    from ._hierarchy.cutting import fusion_levels as fusion_levels
    from ._hierarchy.diana import diana as diana
    from ._hierarchy.estimator import AgglomerativeClustering as AgglomerativeClustering
    from ._hierarchy.flat import fcluster as fcluster
    from ._hierarchy.flat import fclusterdata as fclusterdata
    from ._hierarchy.inconsistency import inconsistent as inconsistent
    from ._hierarchy.linkage import linkage as linkage
    from ._hierarchy.ordering import leaves_list as leaves_list
    from ._hierarchy.ordering import optimal_leaf_ordering as optimal_leaf_ordering
    from ._kmeans.estimators.bisecting import BisectingKMeans as BisectingKMeans
    from ._kmeans.estimators.kmeans import KMeans as KMeans
    from ._kmeans.estimators.minibatch import MiniBatchKMeans as MiniBatchKMeans
    from ._kmeans.function import kmeans as kmeans
    from ._kmeans.plusplus_function import kmeans_plusplus as kmeans_plusplus
    from ._kmeans.result import KMeansResult as KMeansResult
    from ._profiles import ClusterSummary as ClusterSummary
    from ._representatives import representatives as representatives
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._choose_k": ["KSelection", "choose_k"],
            "._duplicates.function": ["NearDuplicates", "near_duplicates"],
            "._hierarchy.bisecting": ["bisecting_kmeans"],
            "._hierarchy.cophenetic": ["cophenet", "cophenetic_correlation"],
            "._hierarchy.cutting": ["FusionLevels", "cut_tree", "fusion_levels"],
            "._hierarchy.diana": ["diana"],
            "._hierarchy.estimator": ["AgglomerativeClustering"],
            "._hierarchy.flat": ["fcluster", "fclusterdata"],
            "._hierarchy.inconsistency": ["inconsistent"],
            "._hierarchy.linkage": ["linkage"],
            "._hierarchy.ordering": ["leaves_list", "optimal_leaf_ordering"],
            "._kmeans.estimators.bisecting": ["BisectingKMeans"],
            "._kmeans.estimators.kmeans": ["KMeans"],
            "._kmeans.function": ["kmeans"],
            "._kmeans.plusplus_function": ["kmeans_plusplus"],
            "._kmeans.result": ["KMeansResult"],
            "._kmeans.estimators.minibatch": ["MiniBatchKMeans"],
            "._profiles": ["ClusterSummary"],
            "._representatives": ["representatives"],
        },
    )
