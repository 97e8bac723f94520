"""``missing="ml"``: the Gaussian maximum likelihood of the observed values, by EM.

The columns are standardised. A point of the iteration is (b, p + p²): the means, then the
covariances.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvarray._batches import select
from mvarray._reporting import warn, warn_convergence
from mvarray.data._rows.block import Block
from mvarray.data._rows.complete import is_complete
from mvarray.data._rows.protocol import Rows, add_summaries
from mvarray.linalg._matrices import identity, outer
from mvarray.stats._incomplete.conditionals import Conditionals, Gaussians, gaussians
from mvarray.stats._incomplete.extrapolation import Secants
from mvarray.stats._incomplete.pairs import observed_pairs, summed_products
from mvarray.stats._incomplete.patterns import Patterns, pattern_tiles
from mvarray.stats._moments import Moments, rescale
from mvarray.stats._scaling import Scaling, standard_scaling
from mvarray_backends.arrays import Array, cast, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh, symmetric_eigvalsh

MOST_PASSES = 500
_TOLERANCE = 1e-9  # of the distance to the optimum, in standard deviations and their products
_LEAST_START = 0.02  # of an eigenvalue, as EM is slow to leave a nearly singular matrix
_MOST_SHRINKING = 0.9  # of the variance in any direction, by one leap
_PATIENCE = 4  # passes that bring no smaller step, once steps are as small as rounding


class _Pass(NamedTuple):
    """An E-step at ``point``, and the M-step that follows. Arrays (b,) are on the host."""

    point: Array
    likelihood: np.ndarray
    next_point: Array
    least: np.ndarray
    """The least eigenvalue of the next covariances, before they were raised to the floor."""
    next_covariances: Array
    """(b, p, p): as they were then."""


def ml_moments(rows: Rows) -> Moments:
    _ = rows.n_rows  # which refuses an iterator before it is used up
    pairs = observed_pairs(rows)
    xp, columns = namespace(pairs.weight), pairs.columns
    scaling = standard_scaling(columns)
    S = _with_unit_constants(rescale(pairs.covariance, scaling.factor), scaling)
    start = as_point(xp.zeros_like(columns.offset), _raised(S, _LEAST_START, reflect=True)[0])
    # EM closes no more of the distance in a step than the share of the rows that a pair has.
    coverage = to_host(xp.min(pairs.weight, axis=(1, 2)) / pairs.total).astype(np.float64)
    del pairs, S
    try:
        last, converged = _iterate(rows, scaling, start, Secants(1 / coverage))
    finally:
        rows.forget()

    S, floor = last.next_covariances, _floor(start)
    if (singular := last.least < floor).any():
        values, vectors = symmetric_eigh(S)
        S = S - (vectors * xp.where(values < floor, values, 0.0)[:, None, :]) @ vectors.mT
    _warn_of_trouble(rows, converged, singular)
    deviations = xp.sqrt(columns.variances_in_units)
    offset = columns.offset + last.next_point[:, : rows.n_columns] * deviations
    return replace(columns, offset=offset, spread=(S + S.mT) / 2 * outer(deviations))


def _iterate(
    rows: Rows, scaling: Scaling, start: Array, secants: Secants
) -> tuple[_Pass, np.ndarray]:
    """Leap from each EM step towards the fixed point, unless that lowers the likelihood."""
    xp, eps, floor, p = namespace(start), epsilon(start), _floor(start), rows.n_columns
    tolerance = max(_TOLERANCE, epsilon(rows.like) / 2)
    last = _em_pass(rows, scaling, start)
    done, has_fallen, is_sinking = np.zeros((3, rows.n_problems), bool)
    smallest, waited = np.full(rows.n_problems, np.inf), np.zeros(rows.n_problems, int)
    for _ in range(MOST_PASSES - 1):
        step = last.next_point - last.point
        leap = secants.leap(step)
        size, ahead = to_host(xp.max(xp.abs(xp.stack([step, step + leap])), axis=2))
        least = np.maximum(last.least, floor)
        noise = 4 * eps * (p + 1 / least)
        waited, smallest = np.where(size < smallest, 0, waited + 1), np.minimum(size, smallest)
        is_near = np.maximum(size * secants.amplification, ahead) <= tolerance
        is_stuck = (size <= eps) | ((size <= noise) & (waited >= _PATIENCE))
        done |= (is_near | is_stuck) & ~is_sinking
        if done.all():
            break

        new = _em_pass(rows, scaling, _after_leap(last.next_point, leap, p))
        # After a fall there are no secants, so this was a plain step, which cannot fall.
        has_fallen = ~has_fallen & (new.likelihood < last.likelihood - p * noise)
        new = select(done | has_fallen, last, new)
        is_sinking = np.where(has_fallen, is_sinking, np.maximum(new.least, floor) < 0.9 * least)
        secants.add(new.point - last.point, (new.next_point - new.point) - step)
        secants.forget(has_fallen)
        last = new
    return last, done


def _em_pass(rows: Rows, scaling: Scaling, point: Array) -> _Pass:
    likelihood, means, S = expected_moments(rows, scaling, *moments_at(point, rows.n_columns))
    raised, least = _raised(S, _floor(S))
    return _Pass(point, likelihood, as_point(means, raised), to_host(least), S)


def expected_moments(
    rows: Rows, scaling: Scaling, means: Array, covariances: Array
) -> tuple[np.ndarray, Array, Array]:
    """The E-step under a Gaussian of the scaled columns, in one pass over the rows.

    It gives a row's mean log density (b,), and the means (b, p) and covariances (b, p, p) that the
    complete rows are expected to have.
    """
    model = gaussians(means[:, None, :], covariances[:, None, :, :])
    likelihood, shift, products = rows.reduce(functools.partial(_expected_sums, scaling, model))
    S = _with_unit_constants((products + products.mT) / 2 - outer(shift), scaling)
    return to_host(likelihood), means + shift, S


def _expected_sums(scaling: Scaling, model: Gaussians, block: Block) -> tuple[Array, ...]:
    """A block's part of the mean log density, and of the expected moments about the means."""
    xp, dtype = namespace(model.means), model.means.dtype

    def of_tile(tile: Block, patterns: Patterns) -> tuple[Array, ...]:
        given = Conditionals(scaling.apply(tile, dtype), patterns, model)
        counts = from_host(patterns.n_observed[:, :, None] > 0, model.means)
        shares = xp.where(counts, scaling.shares(tile), 0.0)
        deviations = given.deviations[:, 0, :, :]
        products = summed_products(deviations * shares, deviations)
        return (
            xp.sum(shares.mT * given.log_densities(), axis=(1, 2)),
            (shares.mT @ deviations)[:, 0, :],
            products + given.covariance_sum(shares.mT)[:, 0, :, :],
        )

    return functools.reduce(add_summaries, (of_tile(*parts) for parts in pattern_tiles(block)))


def _after_leap(point: Array, leap: Array, p: int) -> Array:
    """The leap is cut short well before a singular matrix, where the likelihood has spikes."""
    xp, (means, S), change = namespace(point), moments_at(point, p), moments_at(leap, p)[1]
    whitener = gaussians(means, S).whiteners
    shrinking = -symmetric_eigvalsh(whitener.mT @ change @ whitener)[:, :1]
    share = _MOST_SHRINKING / xp.clip(shrinking, min=_MOST_SHRINKING)
    means, S = moments_at(point + leap * share, p)
    return as_point(means, _raised(S, _floor(S))[0])


def _floor(like: Array) -> float:
    """The least eigenvalue in an E-step. Its bias is about as large as the rounding it lets in."""
    return epsilon(like) ** 0.5 / 4


def _raised(S: Array, floor: float, *, reflect: bool = False) -> tuple[Array, Array]:
    """``S`` with no eigenvalue below ``floor``, and its least (b,) as it was."""
    xp, (values, vectors) = namespace(S), symmetric_eigh(S)
    missing = xp.clip(xp.abs(values) if reflect else values, min=floor) - values
    added = (vectors * missing[:, None, :]) @ vectors.mT
    return S + (added + added.mT) / 2, values[:, 0]


def _with_unit_constants(S: Array, scaling: Scaling) -> Array:
    """A constant column stands in as an independent one, which leaves the others as they are."""
    xp = namespace(S)
    return xp.where(outer(scaling.factor) > 0, S, identity(S))


def as_point(means: Array, S: Array) -> Array:
    xp = namespace(S)
    return xp.concat([means, xp.reshape(S, (S.shape[0], -1))], axis=1)


def moments_at(point: Array, p: int) -> tuple[Array, Array]:
    return point[:, :p], namespace(point).reshape(point[:, p:], (-1, p, p))


def _warn_of_trouble(rows: Rows, converged: np.ndarray, singular: np.ndarray) -> None:
    remedy = 'Drop the columns with most gaps, or pass missing="pairwise".'
    if not converged.all():
        warn_convergence(
            f"EM did not converge in {MOST_PASSES} passes{rows.name_problems(~converged)}, as the "
            f"observed values of X say too little about some covariances. {remedy}"
        )
    elif singular.any():
        # Enough complete rows would show that the columns do depend on each other.
        doubtful = singular & (to_host(rows.reduce(_count_complete)) <= rows.n_columns)
        if doubtful.any():
            warn(
                f"The maximum-likelihood covariances of X are singular"
                f"{rows.name_problems(doubtful)}. Unless some columns determine another, there "
                f"are too few rows for the likelihood to have a maximum. {remedy}"
            )


def _count_complete(block: Block) -> Array:
    xp, complete = namespace(block.values), is_complete(block.values)
    counted = complete if block.weights is None else complete & (block.weights > 0)
    return xp.sum(cast(counted, xp.float32), axis=1)
