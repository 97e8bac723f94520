"""How many components to keep."""

import math

import numpy as np


def count_for_share(ratios: np.ndarray, share: float, eps: float) -> np.ndarray:
    """The fewest components (b,) whose ``ratios`` (b, k) reach ``share``, to within rounding."""
    reached = np.cumsum(ratios, axis=1, dtype=np.float64)
    return 1 + (reached < np.minimum(share * (1 - 4 * eps), reached[:, -1:])).sum(axis=1)


def count_by_evidence(ratios: np.ndarray, n_samples: float) -> int:
    """The count with the greatest evidence, by Minka's (2000) Laplace approximation."""
    p = len(ratios)
    rank = int(np.count_nonzero(ratios))
    if rank < p or p == 1:  # the evidence is unbounded where nothing is left over
        return max(1, rank)
    values = ratios.astype(np.float64)
    evidence, log_prior = [], 0.0
    for k in range(1, p):
        log_prior += (
            math.lgamma((p - k + 1) / 2) - (p - k + 1) / 2 * math.log(math.pi) - math.log(2)
        )
        fitted = np.r_[values[:k], np.full(p - k, values[k:].mean())]
        i, j = np.triu_indices(k, 1, p)
        curvatures = n_samples * (values[i] - values[j]) * (1 / fitted[j] - 1 / fitted[i])
        if not (curvatures > 0).all():  # tied variances leave the approximation undefined
            break
        log_width = (len(i) + k) * math.log(math.tau) - np.log(curvatures).sum()
        log_width -= k * math.log(n_samples)
        evidence.append(log_prior + (log_width - n_samples * np.log(fitted).sum()) / 2)
    return 1 + int(np.argmax(evidence)) if evidence else 1
