"""How many rows stand behind a covariance matrix, which bounds its rank.

The sample size alone does not say: weights below 1 make it smaller than the number of rows, and a
given matrix may have been shrunk to full rank.
"""

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.decomposition._sample import Sample
from mvarray_backends.arrays import Array, cast, epsilon, full, index_dtype, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigvalsh

_RANK_SLACK = 64  # in rounding errors


def effective_rows_of_data(sample: Sample) -> np.ndarray:
    """The sample size (b,), or the number of rows that have weight if that is more."""
    rows, sizes = sample.rows, _capped_sizes(sample)
    if sizes.min() >= min(rows.n_rows, rows.n_columns):
        return sizes
    xp, integer = namespace(rows.like), index_dtype(rows.like)

    def count(block: Block) -> Array:
        if block.weights is None:
            return full((rows.n_problems,), block.values.shape[1], rows.like, integer)
        return xp.sum(cast(block.weights > 0, integer), axis=1)

    return np.maximum(sizes, to_host(rows.reduce(count)))


def effective_rows_of_matrix(sample: Sample) -> np.ndarray:
    """The same with no rows to count: at least one more than the rank of the matrix."""
    sizes = _capped_sizes(sample)
    if sizes.min() >= sample.rows.n_columns:
        return sizes
    R = sample.scaling(standardize=True).covariance()
    values = to_host(symmetric_eigvalsh(R))
    eps = epsilon(R if sample.from_data else sample.rows.like)
    return np.maximum(sizes, 1 + np.sum(values > _RANK_SLACK * eps * values[:, -1:], axis=1))


def _capped_sizes(sample: Sample) -> np.ndarray:
    """Sizes above p + 1 bound nothing, and nor does an unknown one."""
    enough = sample.rows.n_columns + 1
    if sample.sizes is None:
        return np.full(sample.rows.n_problems, enough)
    return np.minimum(np.ceil(sample.sizes), enough).astype(int)
