"""Plots of results from any array library. Each takes ``ax=`` and returns the axes."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._biplot import biplot as biplot
    from ._clusters import clusters as clusters
    from ._components import loadings as loadings
    from ._components import scree as scree
    from ._curves import bic as bic
    from ._curves import convergence as convergence
    from ._curves import elbow as elbow
    from ._profiles import profiles as profiles
    from ._silhouette import silhouette as silhouette
    from ._trees import dendrogram as dendrogram
    from ._trees import fusion_levels as fusion_levels
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._biplot": ["biplot"],
            "._clusters": ["clusters"],
            "._components": ["loadings", "scree"],
            "._curves": ["bic", "convergence", "elbow"],
            "._profiles": ["profiles"],
            "._silhouette": ["silhouette"],
            "._trees": ["dendrogram", "fusion_levels"],
        },
    )
