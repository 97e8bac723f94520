"""Scores that compare partitions."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._agreement import adjusted_mutual_info_score as adjusted_mutual_info_score
    from ._agreement import adjusted_rand_score as adjusted_rand_score
    from ._agreement import normalized_mutual_info_score as normalized_mutual_info_score
    from ._compactness import calinski_harabasz_score as calinski_harabasz_score
    from ._compactness import davies_bouldin_score as davies_bouldin_score
    from ._scatter import ClusterCriteria as ClusterCriteria
    from ._scatter import ScatterMatrices as ScatterMatrices
    from ._scatter import cluster_criteria as cluster_criteria
    from ._scatter import scatter_matrices as scatter_matrices
    from ._silhouette import silhouette_samples as silhouette_samples
    from ._silhouette import silhouette_score as silhouette_score
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._agreement": [
                "adjusted_mutual_info_score",
                "adjusted_rand_score",
                "normalized_mutual_info_score",
            ],
            "._compactness": ["calinski_harabasz_score", "davies_bouldin_score"],
            "._scatter": [
                "ClusterCriteria",
                "ScatterMatrices",
                "cluster_criteria",
                "scatter_matrices",
            ],
            "._silhouette": ["silhouette_samples", "silhouette_score"],
        },
    )
