"""Small inverses with the batch as the innermost loop, as LAPACK would spend its time on calls."""

import numpy as np

_LARGEST = 24
_LEAST_MATRICES = 64


def definite_inverses(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = A.shape[-1]
    if size > _LARGEST or A.size < _LEAST_MATRICES * size * size:
        return NotImplemented
    entries = A.reshape(-1, size, size).transpose(1, 2, 0).copy()
    least_pivots = np.finfo(A.dtype).eps * entries.diagonal().T
    whitener = np.zeros_like(entries)  # the inverse of the Cholesky factor, built row by row
    for j in range(size):
        known = whitener[:j, :j]
        row = np.einsum("ikn,kn->in", known, entries[j, :j])
        pivot = entries[j, j] - np.einsum("in,in->n", row, row)
        # A variable that the earlier ones determine is taken as independent of them.
        fine = pivot > least_pivots[j]
        whitener[j, j] = 1 / np.sqrt(np.where(fine, pivot, entries[j, j]))
        row *= -whitener[j, j] * fine
        np.einsum("in,ikn->kn", row, known, out=whitener[j, :j])
    log_determinants = -2 * np.log(whitener.diagonal()).sum(axis=1)
    # Both buffers serve again, as fresh pages cost more than this arithmetic.
    for j in range(size):
        np.einsum("in,ikn->kn", whitener[j:, j], whitener[j:, : j + 1], out=entries[j, : j + 1])
        entries[:j, j] = entries[j, :j]
    inverses = whitener.reshape(-1, size, size)
    inverses[...] = entries.transpose(2, 0, 1)
    return inverses.reshape(A.shape), log_determinants.reshape(A.shape[:-2])
