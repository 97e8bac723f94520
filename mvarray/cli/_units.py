"""Notice a column whose units let it decide the result alone."""

import numpy as np

from mvarray._reporting import warn
from mvarray._text import quoted
from mvarray.cli._job import Job
from mvarray.cli._messages import verbatim
from mvarray.data._formats._contents import default_names

_NEARLY_ALL = 0.9
_MOST_CELLS, _LEAST_ROWS = 2**20, 100


def warn_of_dominant_column(job: Job) -> None:
    """Large data are judged on a sample."""
    if job.options.standardize or job.n_columns < 2:
        return
    sample = job.host_sample(max(_LEAST_ROWS, _MOST_CELLS // job.n_columns), seed=0)
    values = np.array(sample, np.float64)
    values /= np.nanmax(np.abs(values)) or 1.0  # so that no square overflows
    values -= np.fmin.reduce(values, axis=0)  # so that a constant has no variance at all
    values[:, np.isnan(values).all(axis=0)] = 0
    variances = np.nanvar(values, axis=0)
    if (
        np.count_nonzero(variances) < 2
        or (share := variances.max() / variances.sum()) < _NEARLY_ALL
    ):
        return
    name = (job.data.names or default_names(job.n_columns))[int(variances.argmax())]
    with verbatim():
        warn(
            f"column {quoted(name)} holds {'over 99.9%' if share > 0.999 else f'{share:.1%}'} of "
            "the variance, so the others hardly count. Pass --standardize to give all columns "
            "the same weight" + (", or --id to leave it out." if job.data.named else ".")
        )
