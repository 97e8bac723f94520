"""Principal components and factor analysis."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._factors.adequacy import KMOResult as KMOResult
    from ._factors.adequacy import SphericityResult as SphericityResult
    from ._factors.adequacy import bartlett_sphericity as bartlett_sphericity
    from ._factors.adequacy import kmo as kmo
    from ._factors.estimator import FactorAnalysis as FactorAnalysis
    from ._factors.function import factor_analysis as factor_analysis
    from ._factors.parallel import ParallelAnalysisResult as ParallelAnalysisResult
    from ._factors.parallel import parallel_analysis as parallel_analysis
    from ._factors.result import FactorAnalysisResult as FactorAnalysisResult
    from ._pca.estimator import PCA as PCA
    from ._pca.function import pca as pca
    from ._pca.incremental_estimator import IncrementalPCA as IncrementalPCA
    from ._pca.result import PCAResult as PCAResult
    from ._rotation.function import RotationResult as RotationResult
    from ._rotation.function import rotate as rotate
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._factors.adequacy": [
                "KMOResult",
                "SphericityResult",
                "bartlett_sphericity",
                "kmo",
            ],
            "._factors.estimator": ["FactorAnalysis"],
            "._factors.function": ["factor_analysis"],
            "._factors.parallel": ["ParallelAnalysisResult", "parallel_analysis"],
            "._factors.result": ["FactorAnalysisResult"],
            "._pca.estimator": ["PCA"],
            "._pca.function": ["pca"],
            "._pca.incremental_estimator": ["IncrementalPCA"],
            "._pca.result": ["PCAResult"],
            "._rotation.function": ["RotationResult", "rotate"],
        },
        pickled={"._latent": ["LatentModel"], "._pca.seen": ["SeenRows"], "._tables": ["Summary"]},
    )
