"""Mixture models fitted by EM."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._family import MixtureFamily as MixtureFamily
    from ._function import MixtureResult as MixtureResult
    from ._function import fit_mixture as fit_mixture
    from ._gaussian.estimator import GaussianMixture as GaussianMixture
    from ._gaussian.function import gaussian_mixture as gaussian_mixture
    from ._gaussian.result import GaussianMixtureResult as GaussianMixtureResult
    from ._gaussian.selection import MixtureSelection as MixtureSelection
    from ._gaussian.selection import select_mixture as select_mixture
    from ._variational.estimator import BayesianGaussianMixture as BayesianGaussianMixture
    from ._von_mises_fisher import VonMisesFisher as VonMisesFisher
    from ._von_mises_fisher import VonMisesFisherParameters as VonMisesFisherParameters
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "._family": ["MixtureFamily"],
            "._function": ["MixtureResult", "fit_mixture"],
            "._gaussian.estimator": ["GaussianMixture"],
            "._gaussian.result": ["GaussianMixtureResult"],
            "._gaussian.function": ["gaussian_mixture"],
            "._gaussian.selection": ["MixtureSelection", "select_mixture"],
            "._variational.estimator": ["BayesianGaussianMixture"],
            "._von_mises_fisher": ["VonMisesFisher", "VonMisesFisherParameters"],
        },
    )
