"""How far rows lie from the means of their clusters."""

from mvarray_backends.arrays import Array, join, namespace, on_accelerator
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import spans

_CACHED_SIZE = 2**14  # a few arrays of so many numbers stay in a CPU's second-level cache


def residuals(X: Array, labels: Array, anchors: Array, offsets: Array) -> Array:
    """The rows of ``X`` (1, n, p) less their labels' ``anchors``, then their ``offsets`` (k, p)."""
    xp = namespace(X)
    return X - xp.take(anchors, labels, axis=0) - xp.take(offsets, labels, axis=0)


@primitive
def residual_squares(X: Array, labels: Array, anchors: Array, offsets: Array) -> Array:
    """The squared lengths (1, n) of the ``residuals``. All floats have the widest type."""
    xp, (_, n_rows, n_columns) = namespace(X), X.shape
    row_spans = spans(n_rows, n_rows if on_accelerator(X) else _CACHED_SIZE // n_columns)
    parts = (residuals(X[:, span, :], labels[span], anchors, offsets) for span in row_spans)
    return join([xp.sum(part * part, axis=2) for part in parts], axis=1)
