"""Fit a mixture of any family."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mvarray._batches import flatten_batch
from mvarray._public import result_class
from mvarray._types import RandomState
from mvarray.data._checks.convert import move_options
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.mixture._density import Density
from mvarray.mixture._em import EM, proportions
from mvarray.mixture._family import MixtureFamily
from mvarray.mixture._family_components import FamilyComponents, FamilyDensity
from mvarray.mixture._given import check_n_components, given_array, given_weights, total_weight
from mvarray.mixture._restarts import Stopping, best_run, report
from mvarray.mixture._result import FittedMixture, shared_fields
from mvarray.mixture._starts import partitions
from mvarray_backends.arrays import Array, cast, full, widest_float
from mvarray_backends.nested import map_leaves


@result_class
@dataclass(frozen=True, eq=False)
class MixtureResult(FittedMixture):
    """A mixture from ``fit_mixture``.

    It has the fields and methods of ``GaussianMixtureResult``, with these in place of the means
    and covariances.

    Attributes
    ----------
    parameters : an array (..., k, ...) or a tuple of them, as the family's M-step returns them
    family : MixtureFamily
    n_features : int
    """

    parameters: Any
    family: MixtureFamily
    n_features: int

    def _density(self) -> Density:
        batch_axes = self.weights.ndim - 1
        weights, parameters = map_leaves(
            lambda x: flatten_batch(x, x.ndim - batch_axes), (self.weights, self.parameters)
        )
        return FamilyDensity(self.family, weights, parameters)

    def _n_columns(self) -> int:
        return self.n_features


def fit_mixture(
    X: Any,
    n_components: int,
    *,
    family: MixtureFamily,
    init: str = "kmeans",
    init_labels: Any = None,
    weights_init: Any = None,
    parameters_init: Any = None,
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-3,
    sample_weight: Any = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    device: Any = None,
) -> MixtureResult:
    """Fit a mixture of ``n_components`` distributions of one family by EM.

    Parameters
    ----------
    X : array (..., n, p)
    n_components : int
    family : MixtureFamily
        ``VonMisesFisher()``, or an instance of your own subclass.
    init, init_labels, n_init, max_iter, tol, sample_weight, random_state, verbose, device
        As for ``gaussian_mixture``.
    weights_init : array (..., k), optional
        Starting weights. The default is the shares of the starting partition, or equal weights
        with ``parameters_init``.
    parameters_init : array (..., k, ...) or tuple of such arrays, optional
        Starting parameters with all the batch axes of ``X``, such as an earlier result's.

    Returns
    -------
    MixtureResult
    """
    if not isinstance(family, MixtureFamily):
        raise TypeError(
            "family must be an instance of a MixtureFamily, such as VonMisesFisher(), "
            f"but got {family!r}."
        )
    rows = as_rows(X, sample_weight, device=device)
    if device is not None:
        init_labels, weights_init, parameters_init = move_options(
            rows.like,
            init_labels=init_labels,
            weights_init=weights_init,
            parameters_init=parameters_init,
        )
    k, stopping = check_n_components(n_components, rows), Stopping(max_iter, tol)
    components = FamilyComponents(family)
    weights = given_weights(weights_init, rows, k)
    labellings = partitions(rows, k, init, init_labels, n_init, random_state, family.metric)
    if parameters_init is not None and init_labels is not None:
        raise ValueError("Give init_labels or parameters_init, not both.")

    def starts() -> Iterator[tuple[Array, Any]]:
        if parameters_init is not None:
            equal = full((rows.n_problems, k), 1 / k, rows.like, widest_float(rows.like))
            parameters = map_leaves(
                lambda x: _given_parameter(x, rows, k), parameters_init, tuples_only=True
            )
            yield equal if weights is None else weights, parameters
            return
        for labels in labellings:
            counts, parameters = components.from_labels(rows, labels, k)
            yield proportions(counts) if weights is None else weights, parameters

    em = EM(rows, components, total_weight(rows), stopping.tol)
    run = best_run(em, starts(), stopping.max_iter, bool(verbose))
    report(run, rows.batch_shape, stopping.max_iter, "Use fewer components.")
    fitted_weights, parameters = map_leaves(
        lambda x: cast(x, rows.like.dtype), (run.state.weights, run.state.parameters)
    )
    density = FamilyDensity(family, fitted_weights, parameters)
    result = MixtureResult(
        **shared_fields(em, run, density, k - 1 + family.n_parameters(k, rows.n_columns)),
        parameters=map_leaves(rows.restore, parameters),
        family=family,
        n_features=rows.n_columns,
    )
    return rows.to_home(result)


def _given_parameter(value: Any, rows: Rows, n_components: int) -> Array:
    array = given_array(value, "parameters_init", rows)
    core_shape = (n_components, *array.shape[len(rows.batch_shape) + 1 :])
    return broadcast_to_batch(array, "parameters_init", rows.batch_shape, core_shape)
