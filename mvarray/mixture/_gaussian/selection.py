"""Choose the number of components and the covariance model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mvarray._options import check_choice
from mvarray._public import result_class
from mvarray._reporting import progress_bar, warn_convergence
from mvarray._types import RandomState
from mvarray.data._sources import as_rows
from mvarray.mixture._gaussian.fit import (
    COLLAPSE_REMEDY,
    GaussianFit,
    GaussianMixtureResult,
    fit_gaussians,
)
from mvarray.mixture._gaussian.models import CODES, model_named
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._gaussian.units import measure
from mvarray.mixture._given import check_n_components
from mvarray.mixture._restarts import Stopping
from mvarray.mixture._result import run_scores
from mvarray.mixture._starts import partitions
from mvarray_backends.arrays import epsilon, from_host

_MOST_DEFAULT_COMPONENTS = 9


@result_class
@dataclass(frozen=True, eq=False)
class MixtureSelection:
    """The outcome of ``select_mixture``.

    Attributes
    ----------
    table : dict of columns, with one entry for each fit
        ``covariance_type`` is a tuple of strings. ``n_components``, ``log_likelihood``,
        ``n_parameters``, ``bic``, ``aic``, ``icl``, ``n_iter``, ``converged`` and ``degenerate``
        are arrays.
    best : GaussianMixtureResult
        The fit with the lowest criterion among those that are not degenerate.
    best_index : int
        Its place in the table.
    criterion : str
    """

    table: dict[str, Any]
    best: GaussianMixtureResult
    best_index: int
    criterion: str


def select_mixture(
    X: Any,
    n_components: int | Iterable[int] | None = None,
    *,
    covariance_types: str | Iterable[str] = CODES,
    criterion: str = "bic",
    init: str = "kmeans",
    reg_covar: float | str = "auto",
    n_init: int = 1,
    max_iter: int = 300,
    tol: float = 1e-5,
    sample_weight: Any = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    device: Any = None,
) -> MixtureSelection:
    """Fit a Gaussian mixture for every count and covariance model, and pick the best.

    Parameters
    ----------
    X : array (n, p)
    n_components : int or iterable of int
        The counts to try. The default is 1 to 9, or to n if that is less.
    covariance_types : str or iterable of str
        The models to try. The default is all fourteen.
    criterion : "bic", "aic" or "icl"
        The lowest wins, and the first of those that are equal to within rounding.
    init, reg_covar, n_init, max_iter, tol, sample_weight, random_state, verbose, device
        As for ``gaussian_mixture``. The default ``tol`` is smaller, as criteria compare sums over
        all rows. All models with one count start from the same partitions.

    Returns
    -------
    MixtureSelection
    """
    criterion = check_choice("criterion", criterion, ("bic", "aic", "icl"))
    rows, stopping = (
        as_rows(X, sample_weight, device=device, batched=False),
        Stopping(max_iter, tol),
    )
    if n_components is None:
        n_components = range(1, min(_MOST_DEFAULT_COMPONENTS, rows.n_rows) + 1)
    counts = [check_n_components(k, rows) for k in _listed("n_components", n_components)]
    types = _listed("covariance_types", covariance_types)
    for covariance_type in types:
        model_named(covariance_type, "Each of covariance_types")
    units = measure(rows, reg_covar)

    entries: list[dict[str, Any]] = []
    best, best_index, to_beat = None, 0, float("inf")
    with progress_bar(bool(verbose), "mixtures", len(counts) * len(types)) as advance:
        for k in counts:
            labellings = list(partitions(rows, k, init, None, n_init, random_state))
            for covariance_type in types:
                fit = fit_gaussians(rows, k, covariance_type, units, Given(), labellings, stopping)
                entries.append(entry := _entry(k, fit))
                if not entry["degenerate"] and entry[criterion] < to_beat:
                    best, best_index = fit, len(entries) - 1
                    to_beat = entry[criterion] - 16 * epsilon(rows.like) * abs(entry[criterion])
                advance()
    if best is None:
        raise ValueError(f"Every fit to X is degenerate. {COLLAPSE_REMEDY}")
    if unfinished := sum(not (entry["converged"] or entry["degenerate"]) for entry in entries):
        warn_convergence(
            f"EM did not converge in {stopping.max_iter} iterations for {unfinished} of "
            f"{len(entries)} fits: see the table's converged column. Raise max_iter or tol."
        )
    columns = {
        name: from_host([entry[name] for entry in entries], rows.like) for name in entries[0]
    }
    table = {"covariance_type": tuple(types * len(counts)), **columns}
    return MixtureSelection(rows.to_home(table), best.result(), best_index, criterion)


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value to try.")
    return values


def _entry(n_components: int, fit: GaussianFit) -> dict[str, Any]:
    scores = run_scores(fit.em, fit.run, fit.n_parameters)
    return {
        "n_components": n_components,
        "n_parameters": fit.n_parameters,
        **{name: float(value[0]) for name, value in scores.items()},
        "n_iter": fit.run.state.n_iter[0],
        "converged": fit.run.state.converged[0],
        "degenerate": fit.run.degenerate[0],
    }
