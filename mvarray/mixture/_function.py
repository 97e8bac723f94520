"""Fit a mixture of any family."""

from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._fitting.driver import best_run
from mvarray._fitting.progress import Progress
from mvarray._public import result_class
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.data._checks.convert import move_arrays, move_options
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.mixture._density import Density
from mvarray.mixture._em import EM, Start, State, proportions
from mvarray.mixture._family import AnyFamily, MixtureFamily
from mvarray.mixture._family_components import FamilyComponents, FamilyDensity
from mvarray.mixture._given import (
    Effort,
    check_n_components,
    given_array,
    given_weights,
    total_weight,
)
from mvarray.mixture._result import FittedMixture, shared_fields, warn_of_trouble
from mvarray.mixture._starts import MixtureInit, partitioner
from mvarray.mixture._summary import unknown_means
from mvarray.mixture._von_mises_fisher import VonMisesFisher
from mvarray_backends.arrays import Array, cast, full, widest_float
from mvarray_backends.nested import map_leaves


@result_class
@dataclass(frozen=True, eq=False)
class MixtureResult(FittedMixture):
    """A mixture from ``fit_mixture``. Its methods score, label and draw rows.

    Attributes
    ----------
    weights : array (..., k)
        The components' shares, which sum to 1.
    parameters : array (..., k, ...) or tuple of such arrays
        As the family's M-step returns them.
    family : MixtureFamily
        That of the fit.
    n_features : int
        p.
    labels : array (..., n)
        Each row's most probable component.
    log_likelihood : array (...)
        The weighted sum over rows, at the returned parameters.
    n_parameters : int
        The free parameters, the weights included.
    bic, aic, icl : arrays (...)
        Lower is better. The sample size is the sum of the sample weights.
    n_iter, converged : arrays (...)
        The iterations of the best run, and whether ``tol`` ended it.
    degenerate : array (...)
        Whether a component is empty or has collapsed.
    history : array (..., iterations)
        The log-likelihood after each iteration. A problem that stops early repeats its last.
    feature_names : tuple of p strings, or None
        The columns of a frame.

    Examples
    --------
    >>> import mvarray
    >>> X = [[5, 1], [5, -1], [1, 5], [-1, 5]]
    >>> fit = mvarray.fit_mixture(X, 2, family=mvarray.VonMisesFisher(), init_labels=[0, 0, 1, 1])
    >>> fit.weights.round(3).tolist(), fit.predict([[0, 9], [9, 0]]).tolist()
    ([0.5, 0.5], [1, 0])
    """

    parameters: Any
    family: AnyFamily
    n_features: int

    def _density(self) -> Density:
        batch_axes = self.weights.ndim - 1
        weights, parameters = map_leaves(
            lambda x: flatten_batch(x, x.ndim - batch_axes), (self.weights, self.parameters)
        )
        return FamilyDensity(self.family, weights, parameters, self.n_features)

    def _n_columns(self) -> int:
        return self.n_features

    def _profiles(self) -> Array:
        if isinstance(self.family, VonMisesFisher):
            return self.parameters[0]
        return unknown_means(self.weights, self.n_features)


def fit_mixture(
    X: Data,
    n_components: int,
    *,
    family: AnyFamily,
    init: MixtureInit = "kmeans",
    init_labels: ArrayLike | None = None,
    weights_init: ArrayLike | None = None,
    parameters_init: ArrayLike | None = None,
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-3,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    checkpoint: Path | None = None,
    device: Device | None = None,
    missing: MissingDrop = "raise",
) -> MixtureResult:
    """Fit a mixture of ``n_components`` distributions of one family by EM.

    Parameters
    ----------
    X : array (..., n, p)
        One observation a row. Leading axes hold independent problems. One problem may also be a
        ``.npy`` path, a list of shards, a source of blocks or a Dask array.
    n_components : int
        k, from 1 to n.
    family : MixtureFamily
        ``VonMisesFisher()``, or an instance of your own subclass.
    init : {"kmeans", "k-means++", "random_from_data", "random"}, default "kmeans"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one.
    init_labels : integer array (..., n), optional
        A partition to use instead.
    weights_init : array (..., k), optional
        Starting weights. The default is the shares of the starting partition, or equal weights
        with ``parameters_init``.
    parameters_init : array (..., k, ...) or tuple of such arrays, optional
        Starting parameters with all the batch axes of ``X``, such as an earlier result's.
    n_init : int, default 1
        Restarts, at most 100,000. The highest likelihood wins, but a degenerate fit never beats a
        sound one.
    max_iter : int, default 100
        The most iterations of one run. 0 gives the start itself.
    tol : float, default 1e-3
        Stop when the log-likelihood per unit of weight changes by less than this.
    sample_weight : array (n,) or (..., n), optional
        How many times each row counts.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    verbose : bool, default False
        Show a progress bar.
    checkpoint : path, optional
        Keep the progress in this file. After a kill, the same call resumes from it.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop"}, default "raise"
        Refuse NaN, or fit the complete rows. The others get label −1, as do such new rows.

    Returns
    -------
    MixtureResult
        The best run, for each problem.

    References
    ----------
    Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). Maximum likelihood from incomplete data
    via the EM algorithm. Journal of the Royal Statistical Society B 39.

    Examples
    --------
    >>> import mvarray
    >>> X = [[5, 1], [50, -10], [1, 5], [-10, 50]]
    >>> fit = mvarray.fit_mixture(X, 2, family=mvarray.VonMisesFisher(), random_state=0)
    >>> sorted(abs(fit.parameters.directions).round(3).tolist())
    [[0.0, 1.0], [1.0, 0.0]]
    """
    if not isinstance(family, MixtureFamily):
        raise TypeError(
            "family must be an instance of a MixtureFamily, such as VonMisesFisher(), "
            f"but got {family!r}."
        )
    rows = as_rows(
        X, sample_weight, device=device, gaps=check_missing(missing, get_args(MissingDrop))
    )
    if device is not None:
        init_labels, weights_init = move_options(
            rows.like, init_labels=init_labels, weights_init=weights_init
        )
        parameters_init = move_arrays(parameters_init, rows.like)
    k, effort = check_n_components(n_components, rows), Effort(n_init, max_iter, tol)
    components = FamilyComponents(family)
    weights = given_weights(weights_init, rows, k)
    partition = partitioner(rows, k, init, init_labels, family.metric)
    if parameters_init is not None and init_labels is not None:
        raise ValueError("Give init_labels or parameters_init, not both.")
    given = _given_parameters(parameters_init, rows, k)

    def draw(rng: np.random.Generator) -> Start:
        if given is None:
            counts, parameters = components.from_labels(rows, partition(rng), k)
            return Start(proportions(counts) if weights is None else weights, parameters)
        equal = full((rows.n_problems, k), 1 / k, rows.like, widest_float(rows.like))
        return Start(equal if weights is None else weights, given)

    options = {"n_components": k, "init": init, "init_labels": init_labels, **vars(effort)}
    options |= {"weights_init": weights, **_as_options(family, given)}
    options |= {"missing": None if missing == "raise" else missing}
    progress = Progress.open(checkpoint, rows, random_state, options)
    em = EM(rows, components, total_weight(rows), tol)
    if progress.n_runs or progress.state is not None:
        example = em.start(draw(np.random.default_rng(0)))
        _restore_classes(progress, em.step(example) if max_iter else example)
    run = best_run(
        em,
        partial(draw, progress.rng),
        max_iter=max_iter,
        n_init=n_init if given is None and init_labels is None else 1,
        progress=progress,
        verbose=verbose,
    )
    warn_of_trouble(em, run, max_iter, "Use fewer components.")
    fitted_weights, parameters = map_leaves(
        lambda x: cast(x, rows.like.dtype), (run.state.weights, run.state.parameters)
    )
    density = FamilyDensity(family, fitted_weights, parameters, rows.n_columns)
    result = MixtureResult(
        **shared_fields(rows, em, run, density, k - 1 + family.n_parameters(k, rows.n_columns)),
        weights=rows.restore(fitted_weights),
        parameters=map_leaves(rows.restore, parameters),
        family=family,
        _missing=missing,
        n_features=rows.n_columns,
    )
    return rows.to_home(result)


def _given_parameters(value: ArrayLike | None, rows: Rows, n_components: int) -> Any:
    def checked(part: Any) -> Array:
        array = given_array(part, "parameters_init", rows)
        core_shape = (n_components, *array.shape[len(rows.batch_shape) + 1 :])
        return broadcast_to_batch(array, "parameters_init", rows.batch_shape, core_shape)

    return None if value is None else map_leaves(checked, value, tuples_only=True)


def _as_options(family: AnyFamily, given: Any) -> dict[str, Any]:
    """What a checkpoint compares of the family and of the starting parameters."""
    members = {"metric": family.metric, **getattr(family, "__dict__", {})}
    for name in ("prepare", "log_density", "statistics", "maximize", "collapsed"):
        method = getattr(family, name)
        # Our own code changes between releases, which must still resume.
        if not str(getattr(method, "__module__", "")).startswith("mvarray."):
            members[name] = method
    arrays: list[Array] = []
    map_leaves(arrays.append, given)
    return {
        "family": type(family).__qualname__,
        **{f"the family's {name}": value for name, value in members.items()},
        **{f"array {index} of parameters_init": array for index, array in enumerate(arrays)},
    }


def _restore_classes(progress: Progress, example: State) -> None:
    """A file holds a family's named tuples as plain ones, so an ``example`` lends its classes."""

    def restored(state: State) -> State:
        return map_leaves(lambda _, stored: stored, example, state)

    if progress.state is not None:
        progress.state = restored(progress.state)
    if progress.best is not None:
        progress.best = progress.best._replace(state=restored(progress.best.state))
