"""Choose the number of components and the covariance model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from mvarray._options import check_choice
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._reporting import progress_bar, warn_convergence
from mvarray._types import Data, Device, RandomState, Weights
from mvarray.data._sources import as_rows
from mvarray.mixture._gaussian.fit import (
    COLLAPSE_REMEDY,
    GaussianFit,
    fit_gaussians,
)
from mvarray.mixture._gaussian.models import CODES, CovarianceType, model_named
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._gaussian.units import measure
from mvarray.mixture._given import Effort, check_n_components
from mvarray.mixture._result import run_scores
from mvarray.mixture._starts import MixtureInit, partitioner
from mvarray_backends.arrays import epsilon, from_host

Criterion: TypeAlias = Literal["bic", "aic", "icl"]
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
        The column that chose.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0], [1], [2], [30], [31], [32]]
    >>> chosen = mvarray.select_mixture(X, [1, 2], covariance_types="EII", random_state=0)
    >>> chosen.table["bic"].round(1).tolist(), chosen.best_index
    ([53.1, 30.1], 1)
    """

    table: dict[str, Any]
    best: GaussianMixtureResult
    best_index: int
    criterion: str


def select_mixture(
    X: Data,
    n_components: int | Iterable[int] | None = None,
    *,
    covariance_types: CovarianceType | Iterable[CovarianceType] = CODES,
    criterion: Criterion = "bic",
    init: MixtureInit = "kmeans",
    reg_covar: float | Literal["auto"] = "auto",
    n_init: int = 1,
    max_iter: int = 300,
    tol: float = 1e-5,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    device: Device | None = None,
) -> MixtureSelection:
    """Fit a Gaussian mixture for every count and covariance model, and pick the best.

    Parameters
    ----------
    X : array (n, p), file or source of blocks
        One observation a row.
    n_components : int or iterable of int, optional
        The counts to try. A bare count is the only one (in ``choose_k`` it is the largest). The
        default is 1 to 9, or to n if that is less.
    covariance_types : str or iterable of str, optional
        The models to try, as in ``gaussian_mixture``. The default is all fourteen.
    criterion : {"bic", "aic", "icl"}, default "bic"
        The lowest wins, and the first of those that are equal to within rounding.
    init : {"kmeans", "k-means++", "random_from_data", "random"}, default "kmeans"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one. All models with one count share theirs.
    reg_covar : float or "auto", default "auto"
        What is added to each variance. "auto" is 10⁻⁶ of that variable's variance, or of its
        pooled variance within components once that is smaller.
    n_init : int, default 1
        Restarts. The highest likelihood wins, but a degenerate fit never beats a sound one.
    max_iter : int, default 300
        The most iterations of one run. 0 gives the start itself.
    tol : float, default 1e-5
        Stop when the log-likelihood per unit of weight changes by less than this. It is
        smaller than for one fit, as the criteria compare sums over all rows.
    sample_weight : array (n,), optional
        How many times each row counts.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    verbose : bool, default False
        Show a progress bar.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    MixtureSelection
        The best fit, and a table of all.

    References
    ----------
    Fraley, C. and Raftery, A. E. (2002). Model-based clustering, discriminant analysis, and density
    estimation. Journal of the American Statistical Association 97.

    Biernacki, C., Celeux, G. and Govaert, G. (2000). Assessing a mixture model for clustering with
    the integrated completed likelihood. IEEE Transactions on Pattern Analysis and Machine
    Intelligence 22.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0], [1], [2], [30], [31], [32]]
    >>> models = ["EII", "VII"]
    >>> best = mvarray.select_mixture(X, [1, 2], covariance_types=models, random_state=0).best
    >>> best.covariance_type, len(best.weights)
    ('EII', 2)
    """
    criterion = check_choice("criterion", criterion, get_args(Criterion))
    rows, effort = (
        as_rows(X, sample_weight, device=device, batched=False),
        Effort(n_init, max_iter, tol),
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
            partition, rng = partitioner(rows, k, init, None), host_generator(random_state)
            partitions = [partition(rng) for _ in range(n_init)]
            for covariance_type in types:
                draw = iter(partitions).__next__
                fit = fit_gaussians(rows, k, covariance_type, units, Given(), draw, effort)
                entries.append(entry := _entry(k, fit))
                if not entry["degenerate"] and entry[criterion] < to_beat:
                    best, best_index = fit, len(entries) - 1
                    to_beat = entry[criterion] - 16 * epsilon(rows.like) * abs(entry[criterion])
                advance()
    if best is None:
        raise ValueError(f"Every fit to X is degenerate. {COLLAPSE_REMEDY}")
    if unfinished := sum(not (entry["converged"] or entry["degenerate"]) for entry in entries):
        warn_convergence(
            f"EM did not converge in {effort.max_iter} iterations for {unfinished} of "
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
