"""Between the shapes that users see and those of the fit.

scikit-learn's four names have its shapes, and every three-letter code has (k, p, p).
"""

from mvarray.mixture._gaussian.factors import diagonal_of, like_covariances, shared_count
from mvarray.mixture._gaussian.models import model_named
from mvarray_backends.arrays import Array, device, namespace


def layout_of(covariance_type: str, scale: Array | None) -> str:
    """Whose shapes a fit has. A sphere in standard units has a variance for each column."""
    return "diag" if covariance_type == "spherical" and scale is not None else covariance_type


def public_shape(covariance_type: str, k: int, p: int) -> tuple[int, ...]:
    return {"spherical": (k,), "diag": (k, p), "tied": (p, p)}.get(covariance_type, (k, p, p))


def to_public(matrices: Array, covariance_type: str, k: int) -> Array:
    """The fit's matrices or diagonals as (b, *public_shape), in memory of their own."""
    xp = namespace(matrices)
    if covariance_type == "spherical":
        matrices = matrices[:, :, 0]
    elif covariance_type == "tied":
        matrices = matrices[:, 0, ...]
    elif matrices.ndim == 3:
        matrices = like_covariances(matrices, covariance_type == "diag")
    elif matrices.shape[1] < k:  # a copy of a broadcast would interleave the components
        return xp.concat([matrices] * k, axis=1)
    return xp.asarray(matrices, copy=True, device=device(matrices))


def from_public(matrices: Array, covariance_type: str, means: Array) -> Array:
    """The inverse of ``to_public``, for components with ``means`` (b, k, p)."""
    xp = namespace(matrices)
    if covariance_type == "spherical":
        return xp.broadcast_to(matrices[..., None], means.shape)
    if covariance_type == "tied":
        n_problems, k, p = means.shape
        return xp.broadcast_to(matrices[:, None, ...], (n_problems, shared_count(k, means), p, p))
    return diagonal_of(matrices) if model_named(covariance_type).is_diagonal else matrices


def public_variances(covariances: Array, covariance_type: str) -> Array:
    """The diagonals of public ``covariances``, to broadcast against means (..., k, p)."""
    if covariance_type in ("spherical", "diag"):
        return covariances[..., None] if covariance_type == "spherical" else covariances
    variances = namespace(covariances).linalg.diagonal(covariances)
    return variances[..., None, :] if covariance_type == "tied" else variances
