"""Maximum-likelihood factors of the token embeddings."""

import numpy as np

import mvarray
from bench import datasets
from bench.harness import Contest, Race
from mvarray_backends.arrays import to_host

_FACTORS = 10


def _contest():
    from sklearn.decomposition import FactorAnalysis

    X = datasets.tokens()
    S = np.cov(X.T, ddof=0, dtype=np.float64)

    def loss(model):
        W, noise = (to_host(x).astype(float) for x in (model.components_, model.noise_variance_))
        sigma = W.T @ W + np.diag(noise)
        misfit = np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, S))
        return (misfit + len(S) * np.log(2 * np.pi)) / 2

    return Contest(
        inputs=(X,),
        ours=lambda X: mvarray.FactorAnalysis(_FACTORS).fit(X),
        peers={"scikit-learn": lambda X: FactorAnalysis(_FACTORS).fit(X)},
        loss=loss,
        loss_name="negative log-likelihood of a row",
        loss_is_fine=lambda ours, peer: ours <= peer + 1e-9,
        warm_up_inputs=(X[:2000],),
    )


JOBS = [Race("factors-tokens", "10 maximum-likelihood factors of tokens", 3, _contest)]
