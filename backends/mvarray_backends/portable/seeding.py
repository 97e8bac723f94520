"""The steps of greedy k-means++ that one pool of candidate rows serves."""

from collections.abc import Callable

import numpy as np

from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    epsilon,
    from_host,
    full,
    index_dtype,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import take_rows


@primitive
def choose_from_pool(
    table: Array,
    closest: Array,
    weights: Array | None,
    pool: np.ndarray,
    uniforms: np.ndarray,
    steps: np.ndarray,
    n_trials: int,
    to_squares: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Each step's winning place in the pool (b, steps), and ``closest`` with the winners counted.

    ``closest`` (b, n) are the rows' squared distances from the chosen centres, and ``table``
    (b, m, n) those from the rows ``pool`` (b, m), or what ``to_squares`` turns into them. A step
    tries the next ``n_trials`` candidates that keep their share ``uniforms`` (b, m) of the squared
    distance that they began with. The one of least inertia wins, or -1 once too few are left. A
    problem has ``steps`` (b,) × ``n_trials`` candidates.
    """
    xp = namespace(closest)
    pooled, places = from_host(pool, closest), arange(pool.shape[1], closest)
    thresholds = xp.take_along_axis(closest, pooled, axis=1) * from_host(uniforms, closest)
    unused = places < from_host(steps[:, None] * n_trials, closest)
    rejected_last = full((), 1, closest, index_dtype(closest))
    winners: list[Array] = []
    for _ in range(steps.max()):
        accepted = unused & (thresholds <= xp.take_along_axis(closest, pooled, axis=1))
        queue = xp.argsort(rejected_last - cast(accepted, rejected_last.dtype), axis=1)
        trials, last = queue[:, :n_trials], queue[:, n_trials - 1 : n_trials]
        enough = xp.take_along_axis(accepted, last, axis=1)
        if winners and not on_accelerator(enough) and not xp.any(enough):
            winners += [xp.full_like(last, -1)] * (steps.max() - len(winners))
            break

        lines = take_rows(table, trials)
        outcomes = xp.minimum(to_squares(lines) if to_squares else lines, closest[:, None, :])
        best = _first_best(outcomes, weights)
        closest = xp.where(enough, take_rows(outcomes, best)[:, 0, :], closest)
        winners.append(xp.where(enough, xp.take_along_axis(trials, best, axis=1), -1))
        unused = unused & (places > last) & enough
    return xp.concat(winners, axis=1), closest


def tie_factor(like: Array) -> float:
    """Inertias within this factor of the least are equal: rounding must not decide between them."""
    return 1 + 4 * epsilon(like)


def _first_best(outcomes: Array, weights: Array | None) -> Array:
    """The trial (b, 1) of least inertia."""
    xp = namespace(outcomes)
    terms = outcomes if weights is None else outcomes * weights[:, None, :]
    # Libraries add float32 in different orders, which would decide close calls.
    inertia = xp.sum(terms, axis=2, dtype=widest_float(terms))
    tied = inertia <= xp.min(inertia, axis=1, keepdims=True) * tie_factor(terms)
    return xp.argmax(cast(tied, inertia.dtype), axis=1, keepdims=True)
