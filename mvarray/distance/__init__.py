"""Distance matrices and nearest neighbours."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._cdist import cdist as cdist
    from ._condensed import pdist as pdist
    from ._condensed import squareform as squareform
    from ._neighbors import Neighbors as Neighbors
    from ._neighbors import nearest_neighbors as nearest_neighbors
    from ._pairwise import DistanceBlock as DistanceBlock
    from ._pairwise import distance_blocks as distance_blocks
    from ._pairwise import pairwise_distances as pairwise_distances
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._cdist": ["cdist"],
            "._condensed": ["pdist", "squareform"],
            "._neighbors": ["Neighbors", "nearest_neighbors"],
            "._pairwise": ["DistanceBlock", "distance_blocks", "pairwise_distances"],
        },
    )
