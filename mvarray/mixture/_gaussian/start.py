"""Gaussian starts from given parameters, completed from a partition where some are missing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mvarray._batches import trailing
from mvarray._reporting import name_problems
from mvarray.data._checks.convert import move_options
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Labelling, Start, proportions
from mvarray.mixture._gaussian.components import GaussianComponents
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import checked_factors, times_rows, times_transpose
from mvarray.mixture._gaussian.layout import from_public, public_shape
from mvarray.mixture._gaussian.noise import FIRST_SHARE
from mvarray.mixture._gaussian.observed import ObservedDensity
from mvarray.mixture._gaussian.partitions import Partitions
from mvarray.mixture._gaussian.problem import Problem
from mvarray.mixture._gaussian.units import Units
from mvarray.mixture._given import given_for_each_problem, given_weights
from mvarray_backends.arrays import Array, cast, full, join, namespace, to_host


@dataclass(frozen=True)
class Given:
    """Starting values as the caller passed them. At most one form of the covariances is set."""

    weights: Any = None
    means: Any = None
    covariances: Any = None
    precisions: Any = None
    precisions_cholesky: Any = None
    labels: Any = None
    earlier_score: float = -np.inf
    """The ``lower_bound_`` of a fit that continues."""
    noise_weight: float | None = None
    """That of a fit which continues. It can be too small to show in the sum of the others."""

    def moved_to(self, like: Array) -> "Given":
        named = {f"{name}_init": value for name, value in vars(self).items()}
        return Given(*move_options(like, **named))

    def as_options(self) -> dict[str, Any]:
        """For a checkpoint, whose files know the fields by these names."""
        return {f"the start's {name}": value for name, value in vars(self).items()}

    @property
    def is_fixed(self) -> bool:
        """Whether the start leaves nothing to chance."""
        return self.means is not None or self.labels is not None


def gaussian_starter(
    problem: Problem,
    components: GaussianComponents,
    covariance_type: str,
    k: int,
    given: Given,
    draw_partition: Callable[[], Labelling],
) -> Callable[[], Start]:
    """Check what is ``given``, and give the function that draws one restart's start."""
    rows, standard = problem.rows, problem.standard
    xp, units, has_noise = namespace(rows.like), components.units, components.noise is not None
    weights = _given_shares(given, rows, k, has_noise)
    covariances = _given_covariances(given, problem.layout(covariance_type), problem, k)
    earlier = given.earlier_score * units.total_weight
    means = None
    if given.means is not None:
        means = given_for_each_problem(
            given.means, "means_init", "means", rows, (k, rows.n_columns)
        )
        means = cast(means, rows.like.dtype)
        means = means if standard is None else standard.apply(means)
        if weights is not None and covariances is not None:
            return lambda: Start(weights, components.at(means, covariances), earlier)
        if given.labels is None and has_noise:
            draw_partition = partial(Partitions(rows, k, "kmeans", 1, True).trimmed_around, means)
        elif given.labels is None:
            draw_partition = partial(_nearest_means, means, units, rows.has_gaps)

    def draw() -> Start:
        shares, gaussians, _ = partition_start(rows, components, draw_partition(), k)
        if means is not None:
            gaussians = gaussians._replace(means=means)
            shares = proportions(xp.where(shares > 0, shares, 1 / k))  # a weight of 0 stays 0
        if covariances is not None:
            gaussians = components.at(gaussians.means, covariances)
        return Start(shares if weights is None else weights, gaussians, earlier)

    return draw


def partition_start(rows: Rows, components: GaussianComponents, labels: Labelling, k: int) -> Start:
    counts, gaussians = components.from_labels(rows, labels, k)
    shares = proportions(counts)
    return Start(shares if components.noise is None else _with_some_noise(shares), gaussians)


def _given_shares(given: Given, rows: Rows, k: int, has_noise: bool) -> Array | None:
    weights = given_weights(given.weights, rows, k, has_noise=has_noise or bool(given.noise_weight))
    if weights is None:
        return None
    if not has_noise:
        return proportions(weights[:, :k]) if given.noise_weight else weights
    if given.noise_weight:
        last = full((rows.n_problems, 1), given.noise_weight, weights)
        return proportions(join([weights[:, :k], last], axis=1))
    return _with_some_noise(weights)


def _with_some_noise(weights: Array) -> Array:
    last = weights[:, -1:]
    last = namespace(weights).where(last > 0, last, FIRST_SHARE / (1 - FIRST_SHARE))
    return proportions(join([weights[:, :-1], last], axis=1))


def _nearest_means(means: Array, units: Units, has_gaps: bool) -> Labelling:
    scales = full(means.shape, 1, means) * cast(units.scale, means.dtype)[:, None, None]
    spheres = GaussianDensity(full(means.shape[:2], 1, means), means, scales)
    spheres.offsets = full(means.shape[:2], 0, means)  # a constant would only round the distances
    return (ObservedDensity(spheres) if has_gaps else spheres).block_labels


def _given_covariances(
    given: Given, covariance_type: str, problem: Problem, k: int
) -> Array | None:
    """The starting covariances in working units, from whichever form was given."""
    forms = ("covariances", "precisions", "precisions_cholesky")
    present = [form for form in forms if getattr(given, form) is not None]
    if not present:
        return None
    if len(present) > 1:
        raise ValueError("Give covariances_init or precisions_init, not both.")
    rows, units, standard = problem.rows, problem.units, problem.standard
    (form,), xp = present, namespace(rows.like)
    name, shape = f"{form}_init", public_shape(covariance_type, k, rows.n_columns)
    known_as = f"{covariance_type} {'covariance' if form == 'covariances' else 'precision'}"
    public = given_for_each_problem(getattr(given, form), name, known_as, rows, shape)
    like_means = full((rows.n_problems, k, rows.n_columns), 0, rows.like)
    matrices = from_public(public, covariance_type, like_means)
    scale = trailing(units.scale, matrices)
    if standard is not None:
        factors = cast(standard.scale, matrices.dtype)
        factors = 1 / factors if form == "covariances" else factors
        matrices = times_rows(matrices, factors)
        if form != "precisions_cholesky":
            matrices = times_rows(matrices if matrices.ndim == 3 else matrices.mT, factors)
    if form == "precisions_cholesky":
        if matrices.ndim == 3:
            return (scale / matrices) ** 2
        return times_transpose(xp.matrix_transpose(xp.linalg.inv(matrices / scale)))

    matrices = matrices * scale * scale if form == "covariances" else matrices / scale / scale
    factors, fine = checked_factors(matrices)
    if (wrong := ~to_host(fine)).any():
        wanted = "symmetric, positive-definite" if matrices.ndim == 4 else "positive"
        raise ValueError(
            f"The parameter '{known_as}' should be {wanted}: "
            f"{name} must be symmetric and positive definite, but is not for component "
            f"{np.argwhere(wrong)[0, 1]}{name_problems(wrong.sum(axis=1) > 0, rows.batch_shape)}."
        )
    return matrices if form == "covariances" else times_transpose(factors.whiteners)
