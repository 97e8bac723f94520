"""The size of the data, which sets the working units and the floor under the variances."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._magnitudes import safe_scale
from mvarray._options import check_choice, check_number
from mvarray._reporting import name_problems
from mvarray.data._rows.protocol import Rows
from mvarray.stats._incomplete.pairs import observed_pairs
from mvarray.stats._moments import moments
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host, to_host_together

RELATIVE_FLOOR = 1e-6
# A reg_covar above this share of a variable's variance is smoothing, and no sign of a collapse.
_LARGEST_GUARD = 1e-4


@dataclass(frozen=True)
class Units:
    """Covariances are fitted for the data times ``scale``, so their squares are always in range.

    Variances here are in those units. Arrays have the widest float type.
    """

    total_weight: np.ndarray
    """(b,), on the host."""
    weight_scale: Array | None
    """(b,): what brings the sample weights near 1, unless they are."""
    scale: Array
    """(b,): powers of two."""
    mean: Array
    """(b, p), in the data's own units."""
    variances: Array
    """(b, p), with a stand-in for that of a constant column."""
    resolution: Array
    """(b, p): a variance too small for the data's type to tell from zero."""
    first_floor: Array
    """(b, p)"""
    adapts: bool
    rounding: float
    """The share of its diagonal that keeps a covariance positive definite when rounded."""
    fit_rounding: float
    """The same for a covariance that stays in the widest float type."""

    def next_floor(self, floor: Array, within: Array, earlier: Array | None) -> Array:
        """Lower the default floor to its share of the pooled variances ``within`` components.

        A share of the total variance would swamp clusters that are tight and far apart. The floor
        never rises, which could lower the likelihood. It trails the ``earlier`` variances, so that
        it does not follow a variable that is collapsing in every component.
        """
        xp = namespace(floor)
        target = RELATIVE_FLOOR * (within if earlier is None else xp.maximum(within, earlier))
        lowered = xp.maximum(xp.minimum(floor, target), self.resolution)
        return xp.where(within > self.resolution, lowered, floor)

    def guard(self, floor: Array) -> Array:
        """The part of ``floor`` whose only use is to stop a collapse."""
        return namespace(floor).minimum(floor, _LARGEST_GUARD * self.variances)


def measure(rows: Rows, reg_covar: Any, *, needs_pairs: bool = False) -> Units:
    """With ``needs_pairs``, two columns that are never observed together are refused."""
    if isinstance(reg_covar, str):
        check_choice("reg_covar, if not a number,", reg_covar, ("auto",))
    added = 0.0 if isinstance(reg_covar, str) else check_number("reg_covar", reg_covar)
    limits, eps = namespace(rows.like).finfo(rows.like.dtype), epsilon(rows.like)
    _refuse(rows, rows.largest > float(limits.max) / 4, "large that differences overflow")
    if rows.has_gaps:
        found = observed_pairs(rows, diagonal=not needs_pairs).columns
    else:
        found = moments(rows, diagonal=True)
    by_column = to_host_together(found.mean, found.unit, found.variances_in_units)
    weight, mean, unit, variances = (
        part.astype(np.float64) for part in (to_host(found.weight), *by_column)
    )
    deviations = np.sqrt(variances) * unit
    # Constant data have no spread, so their size stands in for it.
    size = np.where(deviations.any(axis=1), deviations.max(axis=1), np.abs(mean).max(axis=1))
    size = np.maximum(np.where(size > 0, size, 1.0), math.sqrt(added))
    least_deviation = 16 * float(limits.smallest_normal)
    _refuse(rows, size < least_deviation / eps**0.5, "small that its precisions overflow")

    scale = safe_scale(size, size, ordinary=0)[:, None]
    variances = (deviations * scale) ** 2
    smallest = np.min(variances, axis=1, keepdims=True, where=variances > 0, initial=1.0)
    variances = np.where(variances > 0, variances, smallest)
    least = float(namespace(rows.like).finfo(found.weight.dtype).smallest_normal) / eps
    resolution = np.maximum((eps / 4) ** 2 * variances, (least_deviation * scale) ** 2 + least)
    floor = RELATIVE_FLOOR * variances if isinstance(reg_covar, str) else added * scale * scale
    weight_scale = safe_scale(weight / rows.n_rows, rows.like)
    root = math.sqrt(rows.n_columns)
    fit_rounding = (4 + root) * epsilon(found.weight)

    def on_device(values: np.ndarray) -> Array:
        return from_host(values, found.weight)

    return Units(
        total_weight=weight,
        weight_scale=None if (weight_scale == 1).all() else on_device(weight_scale),
        scale=on_device(scale[:, 0]),
        mean=found.mean,
        variances=on_device(variances),
        resolution=on_device(resolution),
        first_floor=on_device(np.maximum(floor, resolution)),
        adapts=isinstance(reg_covar, str),
        rounding=max((1 + root / 2) * eps, fit_rounding),
        fit_rounding=fit_rounding,
    )


def _refuse(rows: Rows, affected: np.ndarray, trouble: str) -> None:
    if affected.any():
        raise ValueError(
            f"X{name_problems(affected, rows.batch_shape)} is so {trouble} {rows.like.dtype}. "
            "Rescale it."
        )
