"""Choose the number of components and the covariance model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal, TypeAlias, cast, get_args

from mvarray._fitting.driver import best_run
from mvarray._fitting.progress import Progress
from mvarray._options import MOST_REPEATS, check_choice
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._reporting import progress_bar, warn_convergence
from mvarray._types import Data, Device, RandomState, Weights
from mvarray.data._checks.gaps import MissingML, check_missing
from mvarray.data._sources import as_rows
from mvarray.mixture._gaussian.em import ProjectingEM
from mvarray.mixture._gaussian.fit import fit_gaussians
from mvarray.mixture._gaussian.models import CODES, CovarianceType, model_named
from mvarray.mixture._gaussian.outcome import COLLAPSE_REMEDY, GaussianFit
from mvarray.mixture._gaussian.partitions import Partitions
from mvarray.mixture._gaussian.prior import CODES_WITH_PRIOR, MixturePrior
from mvarray.mixture._gaussian.problem import Problem
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import Effort, check_n_components
from mvarray.mixture._result import run_scores
from mvarray.mixture._starts import MixtureInit, listed
from mvarray.stats._weights import warn_if_shares
from mvarray_backends.arrays import epsilon, from_host, to_host_together

Criterion: TypeAlias = Literal["bic", "aic", "icl"]
_MOST_DEFAULT_COMPONENTS = 9
_REFINEMENT = 1e-3
_MOST_KEPT_LABELS = 2**22  # beyond that, each model finds the rows' nearest centres again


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
    covariance_types: CovarianceType | Iterable[CovarianceType] | None = None,
    criterion: Criterion = "bic",
    init: MixtureInit = "kmeans",
    reg_covar: float | Literal["auto"] = "auto",
    n_init: int | None = None,
    max_iter: int = 1000,
    tol: float = 1e-5,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    device: Device | None = None,
    prior: MixturePrior | None = None,
    noise: bool | float | None = False,
    missing: MissingML = "raise",
    standardize: bool = False,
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
        The models to try, as in ``gaussian_mixture``. The default is all fourteen, or with a
        ``prior`` the ten that have one.
    criterion : {"bic", "aic", "icl"}, default "bic"
        The lowest wins, and the first of those that are equal to within rounding.
    init : {"kmeans", "k-means++", "random_from_data", "random"}, default "kmeans"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one. All models with one count share theirs.
    reg_covar : float or "auto", default "auto"
        What is added to each variance. "auto" is 10⁻⁶ of that variable's variance, or of its
        pooled variance within components once that is smaller.
    n_init : int, optional
        Restarts, at most 100,000. The highest likelihood wins, but a degenerate fit never beats a
        sound one. From 2 on, the last third of the k-means starts see whitened rows. The default
        is 2, or 1 for a single column.
    max_iter : int, default 1000
        The most iterations of one run. 0 gives the start itself.
    tol : float, default 1e-5
        Stop when the log-likelihood per unit of weight is projected to lie within this of its
        maximum. The best fit goes on to a thousandth of that, so that its parameters settle too.
    sample_weight : array (n,), optional
        How many times each row counts. Their sum is the sample size, so pass shares or survey
        weights through ``sampling_weights``.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    verbose : bool, default False
        Show a progress bar.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    prior : "default", optional
        Maximise the posterior under mclust's conjugate prior, which keeps components from
        collapsing. VEE, EVE, VVE and EVV have none.
    noise : bool or float, default False
        Add a uniform component for outliers, with label −1. Its density is one over this volume,
        or with True over that of the data's bounding box.
    missing : {"raise", "drop", "ml"}, default "raise"
        Refuse NaN, fit the complete rows, or maximise the likelihood of all observed values. New
        rows are treated alike. A row that is dropped, or has no value, gets label −1.
    standardize : bool, default False
        Take the start, the covariance model's constraints and ``reg_covar`` in units of the
        columns' standard deviations. Parameters and likelihoods stay in the data's own units.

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
    gaps = check_missing(missing, get_args(MissingML))
    rows = as_rows(X, sample_weight, device=device, batched=False, gaps=gaps)
    effort = Effort(min(2, rows.n_columns) if n_init is None else n_init, max_iter, tol)
    if n_components is None:
        n_components = range(1, min(_MOST_DEFAULT_COMPONENTS, rows.n_rows) + 1)
    counts = [check_n_components(k, rows) for k in _values_to_try("n_components", n_components)]
    if covariance_types is None:
        covariance_types = CODES if prior is None else CODES_WITH_PRIOR
    types = _values_to_try("covariance_types", covariance_types)
    for covariance_type in types:
        model_named(covariance_type, "Each of covariance_types")
    problem = Problem(rows, max(counts), types, reg_covar, prior, noise, missing, standardize)
    if prior is None:  # which has warned already
        warn_if_shares(rows, criterion.upper(), problem.units.total_weight)

    entries: list[dict[str, Any]] = []
    best, best_index, to_beat = None, 0, float("inf")
    with progress_bar(bool(verbose), "mixtures", len(counts) * len(types)) as advance:
        for k in counts:
            for fit in _fits(problem, k, types, init, effort, random_state):
                entry = _entry(fit)
                if not entry["degenerate"] and entry[criterion] < to_beat:
                    if (further := _refined(fit)) is not fit:
                        fit, entry = further, _entry(further)
                    if entry[criterion] < to_beat:  # ICL can rise on the way
                        best, best_index = fit, len(entries)
                        to_beat = entry[criterion] - 16 * epsilon(rows.like) * abs(entry[criterion])
                entries.append(entry)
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


def _values_to_try(name: str, value: Any) -> list[Any]:
    is_several = isinstance(value, Iterable) and not isinstance(value, str)
    values = list(islice(value, MOST_REPEATS + 1)) if is_several else [value]
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value to try.")
    if len(values) > MOST_REPEATS:
        raise ValueError(f"{name} must hold at most {MOST_REPEATS:,} values. Try fewer.")
    return values


def _fits(
    problem: Problem,
    k: int,
    types: list[str],
    init: MixtureInit,
    effort: Effort,
    random_state: RandomState,
) -> Iterator[GaussianFit]:
    """Those of all ``types`` with k components, from the same partitions."""
    rows, rng = problem.rows, host_generator(random_state)
    partitions = Partitions(rows, k, init, effort.n_init, bool(problem.noise))
    drawn = [partitions.draw(index, rng) for index in range(partitions.count)]
    if (block := rows.resident()) and len(drawn) * rows.n_rows <= _MOST_KEPT_LABELS:
        drawn = [listed(labels(block)) for labels in drawn]
    for name in types:
        components, weight = problem.components(name, k), problem.units.total_weight
        em = ProjectingEM(
            rows, components, weight, 0.0, k, problem.log_jacobian, distance=effort.tol
        )
        draw = iter(drawn).__next__
        yield fit_gaussians(
            problem, em, name, Given(), draw, len(drawn), effort.max_iter, Progress()
        )


def _refined(fit: GaussianFit) -> GaussianFit:
    """``fit``, taken on for the iterations that it has left, unless that spoils it.

    Parameters settle only as the square root of what the likelihood has left to gain.
    """
    state, progress = fit.run.state, Progress()
    em = cast(ProjectingEM, fit.em)
    if state.n_steps == fit.max_iter:
        return fit
    # A restart that waited for the others of its batch has a latest gain of 0.
    state = state._replace(gain=state.history[:, -1] - state.history[:, -2])
    if em.has_arrived(state)[0]:
        return fit
    progress.record(state._replace(converged=~state.converged))
    em = replace(em, distance=_REFINEMENT * em.distance)
    run = best_run(em, lambda: None, max_iter=fit.max_iter, progress=progress)
    run = run._replace(state=run.state._replace(converged=state.converged))
    return fit if run.degenerate[0] else replace(fit, run=run)


def _entry(fit: GaussianFit) -> dict[str, Any]:
    scores = run_scores(fit.em, fit.run, fit.n_parameters)
    on_host = to_host_together(*scores.values())
    return {
        "n_components": fit.em.n_components,
        "n_parameters": fit.n_parameters,
        **{name: float(value[0]) for name, value in zip(scores, on_host, strict=True)},
        "n_iter": fit.run.state.n_iter[0],
        "converged": fit.run.state.converged[0],
        "degenerate": fit.run.degenerate[0],
    }
