"""A Gaussian fit with all its restarts, which a checkpoint can carry over a kill."""

import itertools
from typing import Any

from mvarray._random import RandomState, host_generator
from mvarray.data._archive import Path
from mvarray.data._checkpoint import Checkpoint
from mvarray.data._rows import Rows
from mvarray.mixture._em import State, Summary
from mvarray.mixture._gaussian.components import Gaussians
from mvarray.mixture._gaussian.factors import Factors
from mvarray.mixture._gaussian.fit import GaussianFit, fit_gaussians
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._gaussian.units import measure
from mvarray.mixture._restarts import Run, Stopping
from mvarray.mixture._starts import partitions

# Checkpoints store these by name and field, so a change to one is a change of the file format.
_RECORDS: dict[str, type] = {
    "EM run": Run,
    "EM state": State,
    "EM summary": Summary,
    "Gaussian factors": Factors,
    "Gaussians": Gaussians,
}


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
    log = Checkpoint(checkpoint, rows, options, host_generator(random_state), _RECORDS)
    labellings = partitions(rows, n_components, init, given.labels, n_init, log.rng)
    remaining = itertools.islice(labellings, n_init - log.run - (log.state is not None))
    units = measure(rows, reg_covar)
    return fit_gaussians(
        rows, n_components, covariance_type, units, given, remaining, stopping, verbose, log
    )
