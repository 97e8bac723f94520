"""Principal components of rows that come in batches: tall, wide and small."""

from functools import partial

import numpy as np

import mvarray
from bench import datasets
from bench.harness import Contest, Race
from mvarray_backends.arrays import to_host


def _by_fit(kind, count, batch_size, X):
    return kind(count, batch_size=batch_size).fit(X).components_


def _by_loop(kind, count, batch_size, X):
    model = kind(count)
    for start in range(0, X.shape[0], batch_size):
        model.partial_fit(X[start : start + batch_size, :])
    return model.components_


def _wide():
    """2,000×20,000: random features of images, whose variances fall slowly."""
    mixing = np.random.default_rng(0).standard_normal((784, 20_000), np.float32)
    return np.maximum(datasets.fashion()[:2000] @ mixing, 0)


def _digits():
    from sklearn.datasets import load_digits

    return load_digits().data


def _contest(load, run, count, batch_size):
    from sklearn.decomposition import IncrementalPCA

    X = load()
    total = X.var(axis=0, dtype=np.float64).sum()

    def share_missed(components):
        axes = np.linalg.qr(to_host(components).astype(np.float64).T)[0]
        return 1 - (X @ axes).var(axis=0).sum() / total

    return Contest(
        inputs=(X,),
        ours=partial(run, mvarray.IncrementalPCA, count, batch_size),
        peers={"scikit-learn": partial(run, IncrementalPCA, count, batch_size)},
        loss=share_missed,
        loss_name="share of the variance missed",
        loss_is_fine=lambda ours, peer: ours <= peer + 1e-6,
        warm_up_inputs=(X[:1000],),
    )


def _race(name, title, target, *how):
    return Race(f"incremental-pca-{name}", title, target, partial(_contest, *how))


JOBS = [
    _race("fit", "50 components of fashion", 3, datasets.fashion, _by_fit, 50, None),
    _race("loop", "50 of fashion, 200 rows a call", 3, datasets.fashion, _by_loop, 50, 200),
    _race("tokens", "50 of tokens, 1,000 rows a call", 3, datasets.tokens, _by_loop, 50, 1000),
    _race("wide", "20 of 2,000×20,000, 100 rows a call", 1, _wide, _by_loop, 20, 100),
    _race("small", "10 of digits, 200 rows a call", 1, _digits, _by_loop, 10, 200),
]
