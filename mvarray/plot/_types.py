"""What the plots take. Only type checkers import this, as it loads every estimator."""

from typing import TypeAlias

from mvarray._types import ArrayLike
from mvarray.cluster._hierarchy.estimator import AgglomerativeClustering
from mvarray.cluster._kmeans.estimators.base import CentersModel
from mvarray.cluster._kmeans.estimators.kmeans import KMeans
from mvarray.cluster._kmeans.result import KMeansResult
from mvarray.decomposition._factors.estimator import FactorAnalysis
from mvarray.decomposition._factors.result import FactorAnalysisResult
from mvarray.decomposition._pca.estimator import PCA
from mvarray.decomposition._pca.incremental_estimator import IncrementalPCA
from mvarray.decomposition._pca.result import PCAResult
from mvarray.mixture._function import MixtureResult
from mvarray.mixture._gaussian.estimator import GaussianMixture
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._variational.estimator import BayesianGaussianMixture

Decomposition: TypeAlias = PCAResult | PCA | IncrementalPCA | FactorAnalysisResult | FactorAnalysis
_Mixture: TypeAlias = (
    MixtureResult | GaussianMixtureResult | GaussianMixture | BayesianGaussianMixture
)
FitWithHistory: TypeAlias = KMeansResult | KMeans | _Mixture | FactorAnalysisResult | FactorAnalysis
ClusterFit: TypeAlias = KMeansResult | CentersModel | AgglomerativeClustering | _Mixture
Clustering: TypeAlias = ClusterFit | ArrayLike
"""A fit that has labels, or the labels themselves."""
