"""The conjugate prior of Fraley and Raftery (2007), with mclust's defaults.

It acts like a few more rows. Each component's mean is drawn towards the mean of all rows, and its
scatter matrix and its count grow, after which the M-step is that of maximum likelihood.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._batches import trailing
from mvarray._options import check_choice
from mvarray.data._rows.mapped import mapped_rows
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._gaussian.factors import Factors, diagonal_of, like_covariances
from mvarray.mixture._gaussian.models import CODES, Model, model_named
from mvarray.mixture._gaussian.units import Units
from mvarray.stats._columns import measure_columns
from mvarray.stats._moments import moments, rescale
from mvarray_backends.arrays import Array, cast, from_host, namespace

MixturePrior: TypeAlias = Literal["default"]
CODES_WITH_PRIOR = tuple(code for code in CODES if code not in ("VEE", "EVE", "VVE", "EVV"))
_SHRINKAGE = 0.01  # the weight of the overall mean, in rows


class Prior(NamedTuple):
    mean: Array
    """(b, 1, p), in the data's units."""
    unit: Array
    """(b, 1, 1): what brings those to working units."""
    scatter: Array
    """(b, 1, p, p) or (b, 1, p): what each component's scatter matrix gains."""
    extra_count: float
    """What the divisor of that matrix gains."""
    moves_means: bool
    """mclust's EEI charges the variances for the means' distance, but leaves the means alone."""
    log_size: Array
    """(b, 1): the log of a typical variance, which frees the log-density from the data's unit."""

    def update(self, counts: Array, means: Array, scatters: Array) -> tuple[Array, Array, Array]:
        """The components' counts, means and covariances about them, with the prior's added."""
        xp, gaps = namespace(counts), self._gaps(means)
        pull = _SHRINKAGE / (counts + _SHRINKAGE)
        added = self.scatter + trailing(pull * counts, scatters) * self._square(gaps)
        if self.moves_means:
            means = cast(means - pull[..., None] * gaps / self.unit, means.dtype)
        own, divisors = counts, counts + self.extra_count
        if scatters.shape[1] < counts.shape[1]:  # they come pooled
            own, divisors, added = (
                xp.sum(x, axis=1, keepdims=True) for x in (own, divisors, added)
            )
        divisors = trailing(xp.where(divisors > 0, divisors, 1.0), scatters)
        return (
            counts + self.extra_count,
            means,
            (trailing(own, scatters) * scatters + added) / divisors,
        )

    def log_density(self, means: Array, factors: Factors) -> Array:
        """(b,), but for a constant."""
        xp, whiteners = namespace(means), factors.whiteners
        spread = self.scatter + _SHRINKAGE * self._square(self._gaps(means))
        terms = whiteners * (spread * whiteners if spread.ndim == 3 else spread @ whiteners)
        traces = xp.sum(terms, axis=tuple(range(2, terms.ndim)))
        log_determinants = means.shape[2] * (factors.log_volumes - self.log_size)
        return xp.sum(traces + self.extra_count * log_determinants, axis=1) / -2

    def _gaps(self, means: Array) -> Array:
        return (cast(means, self.mean.dtype) - self.mean) * self.unit

    def _square(self, gaps: Array) -> Array:
        return gaps * gaps if self.scatter.ndim == 3 else gaps[..., None] * gaps[..., None, :]


def check_prior(prior: Any, covariance_types: Sequence[str]) -> str | None:
    if prior is None:
        return None
    for name in covariance_types:
        if "".join(model_named(name)) not in CODES_WITH_PRIOR:
            raise ValueError(
                f"There is no prior for covariance_type {name!r}. Leave prior out, or use one of "
                f"{', '.join(CODES_WITH_PRIOR)}, or 'full', 'tied', 'diag' or 'spherical'."
            )
    return str(check_choice("prior, if not None,", prior, get_args(MixturePrior)))


def sample_covariance(rows: Rows, units: Units, is_diagonal: bool) -> Array:
    """The sample covariance (b, 1, p, p) in working units, or its diagonal.

    With gaps, it has the observed variances and the correlations of rows filled with means, so it
    has no negative eigenvalue.
    """
    xp, weight = namespace(rows.like), units.total_weight
    filled, means = rows, cast(units.mean, rows.like.dtype)[:, None, :]
    if rows.has_gaps:
        filled = mapped_rows(
            rows, lambda x: xp.where(xp.isnan(x), means, cast(x, means.dtype)), means.dtype, "X"
        )
    found = moments(filled, diagonal=is_diagonal, precise=True)
    unit = found.unit * units.scale[:, None]
    if rows.has_gaps:
        unit = unit * xp.sqrt(found.weight[:, None] / measure_columns(rows).counts)
    correction = from_host(weight / np.maximum(weight - 1, weight / 2), found.weight)
    spread = rescale(found.spread, unit)
    return (spread * trailing(correction, spread))[:, None, ...]


def sample_spread(rows: Rows, units: Units, is_diagonal: bool) -> Array:
    """The ``sample_covariance``, or only its diagonal where too few rows make it singular."""
    spread = sample_covariance(rows, units, is_diagonal)
    if is_diagonal:
        return spread
    has_rank = trailing(from_host(units.total_weight > rows.n_columns, spread), spread)
    return namespace(spread).where(has_rank, spread, like_covariances(diagonal_of(spread), False))


def default_prior(spread: Array, units: Units, model: Model, k: int) -> Prior:
    xp, p = namespace(spread), spread.shape[2]
    variances = diagonal_of(spread)
    if model.is_diagonal:
        spread = xp.mean(variances, axis=2, keepdims=True) * xp.ones_like(variances)
    copies, count = _strength(model, k, p)
    return Prior(
        units.mean[:, None, :],
        units.scale[:, None, None],
        spread * (copies / k ** (2 / p)),
        count,
        model != ("E", "E", "I") or min(k, p) == 1,
        xp.log(xp.mean(units.variances, axis=1, keepdims=True)),
    )


def _strength(model: Model, k: int, p: int) -> tuple[float, float]:
    """How many times each scatter matrix gains the prior's scale, and what its count gains.

    The values are those at which mclust's fits are stationary. For EII, EEI, VEI, EVI, EEV and VEV
    they are not those of one inverse gamma or Wishart prior for each free covariance.
    """
    code, dof = "".join(model), p + 2
    if p == 1:  # only the volumes differ between models
        code = "EEE" if model.volume == "E" else "VVV"
    elif k == 1:  # nothing differs between components
        code = "VII" if model.shape == "I" else "VVI" if model.is_diagonal else "VVV"
    return {
        "EII": (0, 1 + (dof + 2) / (k * p)),
        "VII": (1 / p, 1 + (dof + 2) / p),
        "EEI": (1 / k, (dof + 2) / k),
        "VEI": (1, (dof + 3) / p),
        "EVI": (1, (dof + 2) / k),
        "VVI": (1, dof + 3),
        "EEE": (1 / k, 1 + (dof + p + 1) / k),
        "EEV": (1, (dof + p + 2) / k),
        "VEV": (1, 0),
        "VVV": (1, dof + p + 2),
    }[code]
