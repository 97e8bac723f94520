"""A Gaussian fit with all its restarts, which a checkpoint can carry over a kill."""

import itertools
from typing import Any

from mvarray._random import host_generator
from mvarray._types import Path, RandomState
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.checkpoint import Checkpoint
from mvarray.mixture._gaussian.fit import GaussianFit, fit_gaussians
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._gaussian.units import measure
from mvarray.mixture._restarts import Stopping
from mvarray.mixture._starts import partitions


def fit_with_restarts(
    rows: Rows,
    n_components: int,
    given: Given,
    stopping: Stopping,
    *,
    covariance_type: str,
    init: str,
    n_init: int,
    reg_covar: Any,
    random_state: RandomState,
    checkpoint: Path | None,
    verbose: bool | int,
) -> GaussianFit:
    options = {
        "n_components": n_components,
        "covariance_type": covariance_type,
        "init": init,
        "n_init": n_init,
        "reg_covar": reg_covar,
        "random_state": random_state,
        **vars(stopping),
        **{f"the start's {name}": value for name, value in vars(given).items()},
    }
    log = Checkpoint(checkpoint, rows, options, host_generator(random_state))
    labellings = partitions(rows, n_components, init, given.labels, n_init, log.rng)
    remaining = itertools.islice(labellings, n_init - log.run - (log.state is not None))
    units = measure(rows, reg_covar)
    return fit_gaussians(
        rows, n_components, covariance_type, units, given, remaining, stopping, verbose, log
    )
