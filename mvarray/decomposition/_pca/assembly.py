"""From a solver's eigenpairs to the result, in the units of the data."""

import numpy as np

from mvarray.decomposition._latent import latent_model
from mvarray.decomposition._pca.lanczos import across
from mvarray.decomposition._pca.plan import NComponents, Plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.selection import count_by_evidence, count_for_share
from mvarray.decomposition._pca.solvers import Spectrum
from mvarray.decomposition._sample import Sample
from mvarray.stats._output import finite_like_input, like_input
from mvarray.stats._scaling import Scaling
from mvarray_backends.arrays import Array, arange, cast, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.eigh import column_signs


def assemble(
    sample: Sample,
    scaling: Scaling,
    spectrum: Spectrum,
    effective_rows: np.ndarray,
    plan: Plan,
    doubt: Array | None = None,
) -> PCAResult:
    """For a smoothed matrix, the density holds each variance and the rest at ``doubt`` (b, 1)."""
    rows, wide = sample.rows, scaling.factor.dtype
    xp, p = namespace(rows.like), rows.n_columns
    variances = cast(spectrum.variances, wide)
    solver_floor = spectrum.error * variances[:, :1]
    variances = xp.where(variances > solver_floor, variances, 0.0)
    columns = scaling.variances
    total = xp.sum(columns, axis=1, keepdims=True)
    is_constant = cast(total == 0, wide)
    divisor = total + is_constant

    counts = _counts(plan.n_components, variances, divisor, sample, effective_rows)
    k = max(counts.tolist())
    found, variances = variances, variances[:, :k]
    axes = _complete_null_axes(cast(spectrum.axes[:, :, :k], wide), variances > 0)
    axes = cast(axes, rows.like.dtype)
    axes = axes * column_signs(axes)
    kept, beyond = None, found[:, k:]
    if min(counts.tolist()) < k:  # zeros pad the problems that keep fewer
        kept = arange(k, total) < from_host(counts[:, None], total)
        beyond = xp.concat([xp.where(kept, 0.0, variances), beyond], axis=1)
        axes, variances = xp.where(kept[:, None, :], axes, 0.0), xp.where(kept, variances, 0.0)

    if spectrum.rest is None:
        left_over = total - xp.sum(variances, axis=1, keepdims=True)
        left_over = xp.where(left_over > spectrum.error * total, left_over, 0.0)
    else:  # a sum, where the difference could cancel
        left_over = spectrum.rest + xp.sum(beyond, axis=1, keepdims=True)
    # The eigenvalues beyond the rank count too, as zeros, so that the model keeps the trace.
    has_rest = counts < np.minimum(effective_rows, p)
    n_left = np.maximum(p - counts, 1)[:, None]
    noise = left_over * from_host(has_rest[:, None] / n_left, total)

    # Below these floors a variance is rounding error: whitening drops it, the density keeps to it.
    column_floors = _rounding_variances(sample, scaling, columns)
    floors = solver_floor + (column_floors[:, None, :] @ cast(axes, wide) ** 2)[:, 0, :]
    noise_floor = solver_floor + xp.sum(column_floors, axis=1, keepdims=True) / p
    least = is_constant * epsilon(rows.like) ** 2
    model_noise = xp.maximum(noise, noise_floor + least)
    model_variances = xp.maximum(variances, floors + least)
    if doubt is not None:
        model_variances = xp.maximum(model_variances, doubt)
        model_noise = xp.maximum(model_noise, doubt / from_host(n_left, total, wide))
    if kept is not None:
        model_variances = xp.where(kept, model_variances, model_noise)
    if k == p:
        model_noise = model_noise * from_host(counts[:, None] < p, total, wide)

    # Standardised scores keep their size, and the columns' units go into the scale instead.
    correction = xp.sqrt(sample.correction_factor())
    scale = scaling.divisor * correction if plan.standardize else xp.ones_like(columns)
    unit = xp.ones_like(total) if plan.standardize else scaling.divisor[:, :1] * correction
    with np.errstate(over="ignore"):
        largest = (variances if k else noise) * unit * unit
        explained = finite_like_input(largest, rows, "variances")[..., :k]
    model = latent_model(
        rows,
        sample.moments,
        scale,
        axes.mT,
        xp.sqrt(model_variances) * unit,
        xp.sqrt(model_noise) * unit,
        plan.gaps.missing,
    )
    return PCAResult(
        components=model.axes,
        explained_variance=explained,
        explained_variance_ratio=like_input(variances / divisor, rows),
        mean=model.mean,
        scale=model.scale,
        standard_deviations=like_input(xp.sqrt(variances) * unit, rows),
        noise_variance=like_input((noise * unit * unit)[:, 0], rows),
        resolved=rows.restore(variances > floors),
        n_components=rows.restore(from_host(counts, total)),
        n_samples=sample.n_samples(),
        feature_names=rows.column_names,
        standardize=plan.standardize,
        whiten=plan.whiten,
        _model=model,
        _is_smoothed=doubt is not None,
    )


def _counts(
    n_components: NComponents,
    variances: Array,
    total: Array,
    sample: Sample,
    effective_rows: np.ndarray,
) -> np.ndarray:
    n_problems, n_found = variances.shape
    sizes = sample.sizes
    if isinstance(n_components, float):
        return count_for_share(to_host(variances / total), n_components, epsilon(sample.rows.like))
    if n_components == "mle":
        if sizes is None or sizes.min() < sample.rows.n_columns:
            raise ValueError(
                "n_components='mle' is only supported if n_samples >= n_features, and n_samples "
                "is known. Pass a count or a share of the variance instead."
            )
        sample.warn_if_shares('n_components="mle"')
        return np.array(list(map(count_by_evidence, to_host(variances / total), sizes)))
    if n_components is None:
        return np.minimum(effective_rows, n_found)
    return np.full(n_problems, n_components)


def _complete_null_axes(axes: Array, has_variance: Array) -> Array:
    """Replace axes of no variance, which rounding chose, by a completion that the others fix."""
    xp = namespace(axes)
    if (on_host := to_host(has_variance)).all():
        return axes
    first = int(on_host.sum(axis=1).min())
    generic = np.random.default_rng(0).standard_normal((axes.shape[2], axes.shape[1]))[first:]
    known, others = axes.mT[:, :first, :], axes.mT[:, first:, :]
    others = xp.where(has_variance[:, first:, None], others, from_host(generic, axes))
    for _ in range(2):  # the second removes what the first amplified
        others = xp.linalg.qr(across(others, known).mT)[0].mT
    return xp.concat([known, others], axis=1).mT


def _rounding_variances(sample: Sample, scaling: Scaling, variances: Array) -> Array:
    """A bound (b, p) on what storing the input in its type adds to each column's variance."""
    eps, moments = epsilon(sample.rows.like), sample.moments
    if not sample.from_data:  # a given matrix was rounded after the squaring
        return 4 * eps * variances
    distance = (moments.origin / moments.unit + moments.offset) * scaling.factor
    return (eps * distance) ** 2 + (8 * eps) ** 2 * variances
