"""Small matrices that the algorithms build again and again."""

from mvarray_backends.arrays import Array, device, namespace


def identity(like: Array) -> Array:
    """The identity matrix of the size of the last axis of ``like``."""
    return namespace(like).eye(like.shape[-1], dtype=like.dtype, device=device(like))


def outer(vectors: Array) -> Array:
    """v vᵀ (b, p, p) for each of ``vectors`` (b, p)."""
    return vectors[:, :, None] * vectors[:, None, :]
