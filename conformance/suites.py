"""The peers' test modules that are run."""

from typing import NamedTuple


class Suite(NamedTuple):
    tests: str
    tested: str
    """The module whose names are swapped. Helpers from other modules stay the peer's."""

    @property
    def name(self):
        return self.tests.rpartition(".test_")[2]


SUITES = [
    Suite("sklearn.cluster.tests.test_k_means", "sklearn.cluster"),
    Suite("sklearn.cluster.tests.test_hierarchical", "sklearn.cluster"),
    Suite("sklearn.cluster.tests.test_bisect_k_means", "sklearn.cluster"),
    Suite("sklearn.mixture.tests.test_gaussian_mixture", "sklearn.mixture"),
    Suite("sklearn.mixture.tests.test_bayesian_mixture", "sklearn.mixture"),
    Suite("sklearn.mixture.tests.test_mixture", "sklearn.mixture"),
    Suite("sklearn.decomposition.tests.test_pca", "sklearn.decomposition"),
    Suite("sklearn.decomposition.tests.test_incremental_pca", "sklearn.decomposition"),
    Suite("sklearn.decomposition.tests.test_factor_analysis", "sklearn.decomposition"),
    Suite("sklearn.metrics.cluster.tests.test_unsupervised", "sklearn.metrics.cluster"),
    Suite("sklearn.metrics.cluster.tests.test_supervised", "sklearn.metrics.cluster"),
    Suite("scipy.cluster.tests.test_hierarchy", "scipy.cluster.hierarchy"),
    Suite("scipy.spatial.tests.test_distance", "scipy.spatial.distance"),
]
BY_NAME = {suite.name: suite for suite in SUITES}
BY_MODULE = {suite.tests: suite for suite in SUITES}
