"""Bayes' rule in log space."""

import math

from mvarray_backends.arrays import Array, detach, epsilon, namespace


def log_negligible(like: Array) -> float:
    """The log of the ratio to a row's largest posterior below which a fit takes one as zero.

    Such a posterior moves no sum, and products with it would be subnormal and slow.
    """
    return 1.5 * math.log(epsilon(like))


def posteriors(log_joint: Array, *, axis: int, least: float) -> tuple[Array, Array, Array]:
    """Normalise ``exp(log_joint)`` along ``axis``, dropping terms ``least`` below the top in logs.

    Also returns the log of the sum and the largest log, both without that axis.
    """
    xp = namespace(log_joint)
    top = xp.max(detach(log_joint), axis=axis, keepdims=True)
    impossible = top == -xp.inf
    gaps = log_joint - xp.where(impossible, 0.0, top)
    dropped = gaps < least
    terms = xp.where(dropped, 0.0, xp.exp(xp.where(dropped, 0.0, gaps)))
    total = xp.where(impossible, 1.0, xp.sum(terms, axis=axis, keepdims=True))
    return terms / total, xp.squeeze(top + xp.log(total), axis=axis), xp.squeeze(top, axis=axis)
