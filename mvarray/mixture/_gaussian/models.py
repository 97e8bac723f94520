"""The fourteen covariance models, composed of volume, shape and orientation.

A covariance is λ D A Dᵀ: a volume λ, a diagonal shape A of determinant 1, and orthogonal axes D
(Celeux and Govaert 1995). Scatters and covariances are (b, k, p, p), or (b, k, p) where they are
diagonal. Inner iterations continue from the previous M-step and have a fixed count, so each
raises the likelihood, none reads from the device, and no problem waits on another.
"""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from mvarray._batches import trailing
from mvarray._options import check_choice
from mvarray.mixture._gaussian.axes import principal_axes, sweep_common_axes
from mvarray_backends.arrays import Array, namespace
from mvarray_backends.portable.cholesky import cholesky_with_inverse

Code: TypeAlias = Literal[
    "EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"
]
CovarianceType: TypeAlias = Literal["spherical", "diag", "tied", "full", Code]
CODES = get_args(Code)
NAMES = {"spherical": "VII", "diag": "VVI", "tied": "EEE", "full": "VVV"}
_ALTERNATIONS = 4
_MOST_CANDIDATE_AXES = 10


class Model(NamedTuple):
    """Each part is Equal across components, Variable, or the Identity."""

    volume: str
    shape: str
    orientation: str

    @property
    def is_diagonal(self) -> bool:
        return self.orientation == "I"

    @property
    def iterates(self) -> bool:
        """Whether the M-step has no closed form."""
        return self.needs_common_axes or self[:2] == ("V", "E")

    @property
    def needs_common_axes(self) -> bool:
        return self.orientation == "E" and self.shape == "V"

    def n_parameters(self, n_components: int, n_features: int, has_noise: bool) -> int:
        """The free parameters of a mixture: weights, means and covariances.

        As in mclust, noise has two: its weight and its volume.
        """
        k, p = n_components, n_features
        copies = {"I": 0, "E": 1, "V": k}
        sizes = (1, p - 1, p * (p - 1) // 2)
        covariances = sum(copies[part] * n for part, n in zip(self, sizes, strict=True))
        return k - 1 + k * p + covariances + 2 * has_noise


def model_named(covariance_type: Any, name: str = "covariance_type") -> Model:
    known = check_choice(name, covariance_type, get_args(CovarianceType))
    return Model(*NAMES.get(known, known))


def fit_covariances(
    model: Model, scatters: Array, shares: Array, volumes: Array, axes: Array
) -> tuple[Array, Array]:
    """Covariances for components with these ``scatters`` and mixing ``shares`` (b, k).

    ``volumes`` (b, k) and the common ``axes`` (b, p, p) are where the inner iterations start.
    The new axes are returned too. An axis over components has length 1 if all are equal.
    """
    xp = namespace(scatters)
    if model.orientation in ("I", model.shape):  # D is known, or D A Dᵀ is fitted as one matrix
        return _volume_times_shape(model, scatters, shares, volumes), axes

    def variances_for(spreads: Array) -> Array:
        return _volume_times_shape(model, spreads, shares, volumes)

    if model.needs_common_axes:
        axes = sweep_common_axes(scatters, shares, axes, variances_for)
        frames = axes[:, None, ...]
    else:
        frames = principal_axes(scatters)
    variances = variances_for(_spreads_along(frames, scatters))
    return (frames * variances[:, :, None, :]) @ xp.matrix_transpose(frames), axes


def first_common_axes(model: Model, scatters: Array, shares: Array) -> Array:
    """The best of the pooled scatter's axes and those of a few components.

    The M-step for common axes has local optima, often one near each thin component's own axes.
    """
    xp = namespace(scatters)
    sources = xp.concat([pool(scatters, shares), scatters], axis=1)
    n_candidates = min(sources.shape[1], _MOST_CANDIDATE_AXES)
    candidates = principal_axes(sources[:, :n_candidates, ...])
    losses = []
    for index in range(n_candidates):
        spreads = _spreads_along(candidates[:, index : index + 1, ...], scatters)
        variances = _volume_times_shape(model, spreads, shares, xp.ones_like(shares))
        losses.append(xp.sum(pool(xp.log(variances), shares), axis=2))
    best = xp.argmin(xp.concat(losses, axis=1), axis=1)
    return xp.take_along_axis(candidates, trailing(best, candidates), axis=1)[:, 0, ...]


def pool(values: Array, shares: Array) -> Array:
    """The mean (b, 1, ...) of ``values`` (b, k, ...) over components."""
    return namespace(values).sum(trailing(shares, values) * values, axis=1, keepdims=True)


def _spreads_along(axes: Array, scatters: Array) -> Array:
    return namespace(axes).sum(axes * (scatters @ axes), axis=2)


def _volume_times_shape(model: Model, scatters: Array, shares: Array, volumes: Array) -> Array:
    xp = namespace(scatters)
    if model.volume == model.shape:  # the product is unconstrained
        return scatters if model.volume == "V" or scatters.shape[1] == 1 else pool(scatters, shares)
    if model.shape == "I":
        variances = xp.sum(scatters, axis=2, keepdims=True) / scatters.shape[2]
        variances = pool(variances, shares) if model.volume == "E" else variances
        return variances * xp.ones_like(scatters[:, :1, :])
    if model.shape == "V":
        volumes, _ = _volume_and_inverse(scatters)
        shapes = scatters / trailing(volumes, scatters)
    else:
        shapes, volumes = _common_shape(scatters, shares, volumes)
    if model.volume == "E":
        volumes = pool(volumes, shares)
    return trailing(volumes, shapes) * shapes


def _common_shape(scatters: Array, shares: Array, volumes: Array) -> tuple[Array, Array]:
    """Alternate between the best shape for the volumes and the best volumes for the shape."""
    xp = namespace(scatters)
    entries = tuple(range(2, scatters.ndim))
    for _ in range(_ALTERNATIONS):
        pooled = pool(scatters, shares / volumes)
        size, inverse = _volume_and_inverse(pooled)
        volumes = size * xp.sum(scatters * inverse, axis=entries) / scatters.shape[2]
    return pooled / trailing(size, pooled), volumes


def _volume_and_inverse(matrices: Array) -> tuple[Array, Array]:
    """The p-th roots of the determinants, and the inverses."""
    xp = namespace(matrices)
    if matrices.ndim == 3:
        return xp.exp(xp.mean(xp.log(matrices), axis=2)), 1 / matrices
    lower, inverse, _ = cholesky_with_inverse(matrices)
    volumes = xp.exp(2 * xp.mean(xp.log(xp.linalg.diagonal(lower)), axis=2))
    return volumes, xp.matrix_transpose(inverse) @ inverse
