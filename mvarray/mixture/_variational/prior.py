"""The conjugate prior: Dirichlet over the weights, and Gaussian-Wishart over each component."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._batches import trailing
from mvarray._options import check_choice, check_number
from mvarray.data._checks.convert import move_argument
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._gaussian.factors import checked_factors, factorize, plus_diagonals
from mvarray.mixture._gaussian.prior import sample_covariance
from mvarray.mixture._gaussian.problem import Problem
from mvarray.mixture._gaussian.units import RELATIVE_FLOOR, Units
from mvarray.mixture._given import given_array
from mvarray.mixture._variational.strengths import Strengths
from mvarray.stats._weights import warn_if_shares
from mvarray_backends.arrays import Array, epsilon, full, namespace, to_host

WeightPrior: TypeAlias = Literal["dirichlet_process", "dirichlet_distribution"]
BayesianCovarianceType: TypeAlias = Literal["full", "tied", "diag", "spherical"]


class GivenPrior(NamedTuple):
    """As the caller passed it, under the estimator's names. None asks for a default."""

    weight_concentration_prior_type: WeightPrior
    weight_concentration_prior: Any
    mean_precision_prior: Any
    mean_prior: Any
    degrees_of_freedom_prior: Any
    covariance_prior: Any


class ConjugatePrior(NamedTuple):
    """That of one problem. Its arrays broadcast over restarts."""

    is_process: bool
    is_tied: bool
    concentration: float
    mean_precision: float
    freedom: float
    mean: Array
    """(1, 1, p), in the data's units."""
    scale: Array
    """(1, 1, 1): what brings those to working units."""
    scatter: Array
    """(1, 1, p, p) or (1, 1, p), in working units: the inverse of the Wishart's scale."""
    floor_count: float
    """How many times the floor under the variances is added to ``scatter``."""

    def strengths(self, counts: np.ndarray) -> Strengths:
        """Those of the posterior, once the components have so many rows (b, k)."""
        n_problems, k = counts.shape
        if self.is_process:  # each component's own rows, and those of all later ones
            concentrations = np.full((n_problems, 2, k), self.concentration)
            concentrations[:, 0] = 1 + counts
            concentrations[:, 1, -2::-1] += np.add.accumulate(counts[:, :0:-1], axis=1)
        else:
            concentrations = self.concentration + counts[:, None, :]
        seen = np.add.reduce(counts / k, 1, keepdims=True).repeat(k, 1) if self.is_tied else counts
        return Strengths(concentrations, self.mean_precision + counts, self.freedom + seen)


def conjugate_prior(
    given: GivenPrior, problem: Problem, covariance_type: str, k: int
) -> ConjugatePrior:
    """Check what is ``given``, and take the rest from the rows."""
    rows, units, p = problem.rows, problem.units, problem.rows.n_columns

    def number(name: str, default: float) -> float:
        value = getattr(given, name)
        return default if value is None else check_number(name, value, positive=True)

    kind = given.weight_concentration_prior_type
    check_choice("weight_concentration_prior_type", kind, get_args(WeightPrior))
    concentration = number("weight_concentration_prior", 1 / k)
    mean_precision = number("mean_precision_prior", 1.0)
    if (freedom := number("degrees_of_freedom_prior", p)) <= p - 1:
        raise ValueError(
            f"The parameter 'degrees_of_freedom_prior' should be greater than {p - 1}, but got "
            f"{freedom:.3f}. Leave it out to use the number of columns."
        )
    mean = units.mean
    if given.mean_prior is not None:
        mean = _array(given.mean_prior, "mean_prior", problem, (p,))
    floor_count = freedom if units.adapts else 0.0
    if given.covariance_prior is not None:
        scatter = _given_scatter(given.covariance_prior, problem, covariance_type)
    else:
        scatter = _default_scatter(rows, units, covariance_type)
        if not units.adapts:  # a singular prior would leave an empty component no variance
            floor_count = freedom * _is_singular(scatter, rows, units)
    warn_if_shares(rows, "the prior", units.total_weight)
    return ConjugatePrior(
        kind == "dirichlet_process",
        covariance_type == "tied",
        concentration,
        mean_precision,
        freedom,
        mean[:, None, :],
        units.scale[:, None, None],
        scatter,
        floor_count,
    )


def _array(value: Any, name: str, problem: Problem, shape: tuple[int, ...]) -> Array:
    array = given_array(move_argument(value, name, problem.units.scale), name, problem.rows)
    return broadcast_to_batch(array, name, (), shape)


def _given_scatter(value: Any, problem: Problem, covariance_type: str) -> Array:
    p, scale = problem.rows.n_columns, problem.units.scale
    shape = {"spherical": (), "diag": (p,)}.get(covariance_type, (p, p))
    scatter = _array(value, "covariance_prior", problem, shape)[:, None, ...]
    if not shape:
        scatter = scatter[..., None] * full((p,), 1, scale)
    factors, fine = checked_factors(scatter * trailing(scale, scatter) * trailing(scale, scatter))
    if not to_host(fine).all():
        wanted = "symmetric, positive-definite" if len(shape) == 2 else "positive"
        raise ValueError(
            f"covariance_prior should be {wanted}. Leave it out to use the covariance of X."
        )
    return factors.covariances


def _default_scatter(rows: Rows, units: Units, covariance_type: str) -> Array:
    scatter = sample_covariance(rows, units, covariance_type in ("diag", "spherical"))
    if covariance_type != "spherical":
        return scatter
    xp = namespace(scatter)
    return xp.mean(scatter, axis=2, keepdims=True) * xp.ones_like(scatter)


def _is_singular(scatter: Array, rows: Rows, units: Units) -> bool:
    """Whether its variance in some direction is below the floor, or is rounding."""
    xp = namespace(scatter)
    noise = (16 * epsilon(rows.like)) ** 2 + 4 * units.fit_rounding
    least = xp.minimum(units.first_floor, RELATIVE_FLOOR * units.variances)
    least = xp.maximum(least, noise * units.variances)
    return not to_host(factorize(plus_diagonals(scatter, -least[:, None, :]))[1]).all()
