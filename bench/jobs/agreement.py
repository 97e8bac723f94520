"""Mutual information between two labelings with many clusters."""

from functools import partial

import numpy as np

import mvarray
from bench.harness import Contest, Race


def _labelings(n, k):
    """Clusters of very unequal sizes, so that few share one. Half the rows keep their label."""
    rng = np.random.default_rng(0)
    labels, others = rng.choice(k, (2, n), p=rng.dirichlet(np.ones(k)))
    return labels, np.where(rng.random(n) < 0.5, labels, others)


def _contest(name, n, k):
    from sklearn import metrics

    return Contest(
        inputs=_labelings(n, k),
        ours=getattr(mvarray, name),
        peers={"scikit-learn": getattr(metrics, name)},
        loss=float,
        loss_name="score",
        # The peer's logarithms of factorials are off by about n log n roundings.
        loss_is_fine=lambda ours, peer: abs(ours - peer) <= 1e-7,
        warm_up_inputs=_labelings(1000, 10),
    )


JOBS = [
    Race(
        "agreement-ami",
        "adjusted mutual information of 1,000,000 rows in 1,000 clusters",
        20,
        partial(_contest, "adjusted_mutual_info_score", 1_000_000, 1000),
    ),
    Race(
        "agreement-nmi",
        "normalised mutual information of 1,000,000 rows in 1,000 clusters",
        2,
        partial(_contest, "normalized_mutual_info_score", 1_000_000, 1000),
    ),
]
