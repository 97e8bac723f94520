"""KMO and Bartlett's test, for the summary of a factor analysis."""

from contextlib import suppress
from typing import Any

import mvarray
from mvarray.cli._job import Job, as_list

_MOST_VARIABLES = 1000  # beyond which they would take longer than the fit
_KEYS = ("kmo", "kmo_per_variable", "bartlett_chi2", "bartlett_dof", "bartlett_p_value")


def adequacy(job: Job) -> tuple[str, dict[str, Any]]:
    """A line of the summary, and the JSON fields, which are null if there are no such figures."""
    reason = "they need correlations of full rank"
    if job.n_columns > _MOST_VARIABLES:
        reason = f"there are over {_MOST_VARIABLES:,} variables"
    elif job.n_used <= job.n_columns:
        reason = "they need more rows than variables"
    else:
        with suppress(ValueError):
            return _figures(job)
    return f"No KMO or Bartlett's test: {reason}", dict.fromkeys(_KEYS)


def _figures(job: Job) -> tuple[str, dict[str, Any]]:
    R = mvarray.correlation(
        job.rows,
        method=job.options.correlation,
        missing=job.gaps.missing,
        device=job.options.device,
    )
    kmo = mvarray.kmo(R, precomputed=True)
    test = mvarray.bartlett_sphericity(R, precomputed=True, n_samples=job.n_used)
    overall, chi2, p_value = float(kmo.overall), float(test.chi2), float(test.p_value)
    line = (
        f"KMO {overall:.3f}. Bartlett's test of sphericity: chi-square {chi2:.2f} on {test.dof} "
        f"degrees of freedom, p {'< 1e-16' if p_value < 1e-16 else f'= {p_value:.3g}'}"
    )
    values = (overall, as_list(kmo.per_variable), chi2, test.dof, p_value)
    return line, dict(zip(_KEYS, values, strict=True))
