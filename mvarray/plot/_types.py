"""What the plots take. Only type checkers import this, as it loads every estimator."""

from typing import TypeAlias

from mvarray._types import ArrayLike
from mvarray.cluster import AgglomerativeClustering, KMeans, KMeansResult, MiniBatchKMeans
from mvarray.decomposition import PCA, FactorAnalysis, FactorAnalysisResult, PCAResult
from mvarray.mixture import GaussianMixture, GaussianMixtureResult, MixtureResult

Decomposition: TypeAlias = PCAResult | PCA | FactorAnalysisResult | FactorAnalysis
_Mixture: TypeAlias = MixtureResult | GaussianMixtureResult | GaussianMixture
FitWithHistory: TypeAlias = KMeansResult | KMeans | _Mixture | FactorAnalysisResult | FactorAnalysis
Clustering: TypeAlias = (
    KMeansResult | KMeans | MiniBatchKMeans | AgglomerativeClustering | _Mixture | ArrayLike
)
"""A fit that has labels, or the labels themselves."""
