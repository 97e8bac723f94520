"""The rows of a call, with all that its fits need to know of them. That is measured once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mvarray._options import check_flag
from mvarray.data._checks.gaps import MissingML
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._gaussian.components import GaussianComponents
from mvarray.mixture._gaussian.factors import shared_count
from mvarray.mixture._gaussian.layout import layout_of, public_shape
from mvarray.mixture._gaussian.models import Model, model_named
from mvarray.mixture._gaussian.noise import Noise, bounding_box, check_noise, noise_in
from mvarray.mixture._gaussian.prior import check_prior, default_prior, sample_spread
from mvarray.mixture._gaussian.units import measure
from mvarray.stats._columns import measure_columns
from mvarray.stats._standard import Standard
from mvarray.stats._weights import warn_if_shares
from mvarray_backends.arrays import Array, cast, item_bytes, namespace, to_host, widest_float

_MATRICES_OF_A_STEP = 8  # old and new factors, sums and scatters
_MATRICES_OF_A_RESULT = 2


class Problem:
    """For fits of these ``covariance_types`` with at most ``k`` components."""

    rows: Rows
    """As the fits see them: in standard units, if there is a ``standard``."""
    standard: Standard | None = None
    log_jacobian: Array | None = None

    def __init__(
        self,
        rows: Rows,
        k: int,
        covariance_types: Sequence[str],
        reg_covar: Any,
        prior: Any = None,
        noise: Any = False,
        missing: MissingML = "raise",
        standardize: Any = False,
    ) -> None:
        self.given_rows, self.missing, self.noise = rows, missing, check_noise(noise)
        self.prior = check_prior(prior, covariance_types)
        for covariance_type in covariance_types:
            _check_room(rows, k, covariance_type)
        if check_flag("standardize", standardize):
            xp, columns = namespace(rows.like), measure_columns(rows)
            self.standard = Standard.of(rows, columns)
            log_scale = xp.log(cast(self.standard.scale, columns.counts.dtype))
            self.log_jacobian = -xp.sum(columns.counts * log_scale, axis=1)
            rows = self.standard.rows(rows)
        is_diagonal = all(model_named(name).is_diagonal for name in covariance_types)
        self.rows, self.units = rows, measure(rows, reg_covar, needs_pairs=not is_diagonal)
        self._box = bounding_box(rows) if self.noise else None
        if self.prior:
            warn_if_shares(rows, "the prior and the criteria", self.units.total_weight)
            self._spread = sample_spread(rows, self.units, is_diagonal)

    def components(self, covariance_type: str, k: int) -> GaussianComponents:
        model = model_named(covariance_type)
        prior = default_prior(self._spread, self.units, model, k) if self.prior else None
        noise = self._noise_for(model)
        return GaussianComponents(model, self.units, prior, noise, self.rows.has_gaps)

    def layout(self, covariance_type: str) -> str:
        return layout_of(covariance_type, self.standard)

    def _noise_for(self, model: Model) -> Noise | None:
        if self._box is None:
            return None
        # In a constant column the noise gets the density that the Gaussians have there.
        units, is_lifted = self.units, model.shape == "I" or (self.prior and model.is_diagonal)
        variances = to_host(units.variances if is_lifted else units.first_floor).astype(np.float64)
        flat_sides = np.sqrt(2 * np.pi * variances) / to_host(units.scale)[:, None]
        log_volume = None
        if self.noise is not True:
            log_volume = np.full(len(flat_sides), math.log(self.noise))
            if self.standard is not None:
                log_volume -= np.log(to_host(self.standard.scale).astype(np.float64)).sum(axis=1)
        return noise_in(self._box, flat_sides, log_volume, self.rows.like)


def _check_room(rows: Rows, k: int, covariance_type: str) -> None:
    model, like, p = model_named(covariance_type), rows.like, rows.n_columns
    entries = math.prod(public_shape(covariance_type, k, p))
    n_bytes = _MATRICES_OF_A_RESULT * entries * item_bytes(like)
    if not model.is_diagonal:
        count = shared_count(k, like) if model == ("E", "E", "E") else k
        wide_bytes = item_bytes(like, widest_float(like))
        n_bytes = max(n_bytes, _MATRICES_OF_A_STEP * count * p * p * wide_bytes)
    check_memory(
        f"A {covariance_type!r} mixture with covariances of {p:,}×{p:,}",
        rows.n_problems * n_bytes,
        like,
        "Use covariance_type 'diag' (which is VVI) or 'spherical' (VII), whose results hold no "
        "such matrices, or reduce the columns with pca.",
    )
