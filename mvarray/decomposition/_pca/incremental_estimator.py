"""The IncrementalPCA estimator."""

from contextlib import suppress
from typing import Any, Self, get_args

from sklearn.utils.validation import check_is_fitted

from mvarray._options import check_count, check_flag
from mvarray._public import public_class
from mvarray._types import Data, Device, Weights
from mvarray.data._checks.gaps import MissingDrop
from mvarray.data._rows.complete import NoCompleteRowError
from mvarray.data._rows.device import through_device
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._pca.base_estimator import ComponentsTransformer, as_count, attributes_of
from mvarray.decomposition._pca.plan import Plan, make_plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.seen import (
    SeenRows,
    fit_at_once,
    nothing_seen,
    rows_counted,
    solve,
    suits_one_fit,
    with_rows,
)
from mvarray.stats._moments import Moments
from mvarray.stats._output import like_input
from mvarray.stats._weights import is_too_little
from mvarray_backends import scope
from mvarray_backends.arrays import Array, namespace

_SOLVED = (
    "result_",
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "singular_values_",
    "loadings_",
    "mean_",
    "var_",
    "noise_variance_",
)


@public_class
class IncrementalPCA(ComponentsTransformer):
    """Principal components of rows that come in batches, as a scikit-learn estimator.

    Up to 1,024 columns, or 2,048 if a batch has p / 24 rows, it merges the batches' moments, so the
    model is that of ``PCA`` on all the rows. Wider data keep only their leading directions from
    batch to batch, which is approximate, and takes memory in proportion to (k + batch) × p.

    Parameters
    ----------
    n_components : int, optional
        The count k. The default is the lesser of p and the rows of the first batch.
    whiten : bool, default False
        Have ``transform`` give scores of variance 1.
    copy : bool, default True
        Accepted for scikit-learn's sake, with no effect: input is never written to.
    batch_size : int, optional
        The rows that ``fit`` may hold at a time, by default 5 p.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop"}, default "raise"
        What NaN in rows means: an error, or that the row is left out. It governs new rows as well.

    Attributes
    ----------
    components_ : array of shape (k, p)
        Orthonormal rows, each with its largest entry positive.
    explained_variance_ : array of shape (k,)
        The eigenvalues, falling. Where they are approximate, they are too low.
    explained_variance_ratio_ : array of shape (k,)
        Their shares of the total variance.
    singular_values_ : array of shape (k,)
        Of the centred data.
    loadings_ : array of shape (p, k)
        The components in columns, each times its standard deviation.
    mean_, var_ : arrays of shape (p,)
        The columns' means, and their variances with the divisor n.
    noise_variance_ : float
        The variance that the components leave, over p − k.
    n_components_ : int
        The count kept, k.
    n_samples_seen_ : int or float
        The number of rows seen, or the sum of their weights.
    batch_size_ : int
        The batch size of ``fit``.
    n_features_in_ : int
        The number of columns, p.
    feature_names_in_ : array of shape (p,)
        The names of the columns, if ``X`` was a frame with string names.
    result_ : PCAResult
        The whole fit, as ``pca`` returns it.

    References
    ----------
    Levy, A. and Lindenbaum, M. (2000). Sequential Karhunen–Loeve basis extraction and its
    application to images. IEEE Transactions on Image Processing 9, 1371–1374.

    Ross, D. A., Lim, J., Lin, R.-S. and Yang, M.-H. (2008). Incremental learning for robust visual
    tracking. International Journal of Computer Vision 77, 125–141.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> model = mvarray.IncrementalPCA(2)
    >>> for start in range(0, 150, 50):
    ...     model = model.partial_fit(X[start : start + 50])
    >>> model.explained_variance_.round(2).tolist()
    [4.23, 0.24]
    >>> model.n_samples_seen_
    150
    """

    precomputed = False
    _missing_choices = get_args(MissingDrop)
    var_: Array
    _seen: SeenRows
    _solution: dict[str, Any]
    """Filled when an attribute is first read after ``partial_fit``, which leaves ``vars`` alone."""

    def __init__(
        self,
        n_components: int | None = None,
        *,
        whiten: bool = False,
        copy: bool = True,
        batch_size: int | None = None,
        device: Device | None = None,
        missing: MissingDrop = "raise",
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.copy = copy
        self.batch_size = batch_size
        self.device = device
        self.missing = missing

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Find the components of these rows alone.

        Parameters
        ----------
        X : array of shape (n, p)
            One observation a row. Also a memory map, a frame, files, a source of blocks, an
            iterator of blocks, a Dask array or a SciPy sparse matrix.
        y : object, optional
            Ignored.
        sample_weight : array of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        self
            The fitted estimator, which ``partial_fit`` can continue.
        """
        self._check_options()
        with self._fitting(X, sample_weight) as rows:
            self.batch_size_ = int(self.batch_size or 5 * rows.n_columns)
            if rows.is_read_once or not suits_one_fit(rows, self.batch_size_):
                self._begin(rows, self.batch_size_)
                self.__dict__.update(self._solve())
                return self
            self.n_components_ = self._first_count(rows, self.batch_size_, rows_counted(rows))
            seen, result, moments = fit_at_once(rows, self._plan(), self.batch_size_)
            self._keep(seen, rows)
            self.__dict__.update(_solved_attributes(rows, result, moments))
        return self

    def partial_fit(
        self,
        X: Data,
        y: object = None,
        check_input: bool = True,
        *,
        sample_weight: Weights | None = None,
    ) -> Self:
        """Add a batch of rows. The components are solved for when they are next used.

        Parameters
        ----------
        X : array of shape (n, p)
            The next rows, in any form that ``fit`` takes. The first batch needs k of them.
        y : object, optional
            Ignored.
        check_input : bool, default True
            Accepted for scikit-learn's sake, with no effect: input is always checked.
        sample_weight : array of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        self
            The updated estimator.
        """
        self._check_options()
        is_first = not hasattr(self, "_seen")
        with suppress(NoCompleteRowError), self._fitting(X, sample_weight, reset=is_first) as rows:
            if is_first:
                self._begin(rows, None)
            else:
                self._continue(rows)
            if _may_overflow(rows) and self.__sklearn_is_fitted__():
                self._solution = self._solve()  # only now can the batch still be refused
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_seen") and not is_too_little(self._seen.weight, 1)

    def _check_options(self) -> None:
        check_flag("whiten", self.whiten)
        for name in ("n_components", "batch_size"):
            if (value := getattr(self, name)) is not None:
                check_count(name, value)

    def _plan(self) -> Plan:
        return make_plan(self.n_components_, False, self.whiten, "auto", 0, 0, None, self.missing)

    def _first_count(self, rows: Rows, batch_rows: int | None, n_rows: int | None) -> int:
        """The count for first rows, whose number an iterator tells only at its end."""
        k, p = self.n_components, rows.n_columns
        if k is None:
            return min(p, batch_rows or p, n_rows or p)
        if k > p:
            raise ValueError(
                f"n_components={k} invalid for n_features={p}, need more rows than columns for "
                f"IncrementalPCA processing and at least {k} columns. Ask for at most {p}."
            )
        if n_rows is not None and k > n_rows:
            raise ValueError(
                f"n_components={k} must be less or equal to the batch number of samples {n_rows} "
                f"for the first partial_fit call, and for fit. Begin with at least {k} rows."
            )
        return int(k)

    def _begin(self, rows: Rows, batch_rows: int | None) -> None:
        n_rows = None if rows.is_read_once else rows_counted(rows)
        self.n_components_ = self._first_count(rows, batch_rows, n_rows)
        self._add(nothing_seen(rows), rows, batch_rows)
        if n_rows is None:
            self.n_components_ = self._first_count(rows, batch_rows, rows.n_rows)

    def _continue(self, rows: Rows) -> None:
        if self.n_components not in (None, self.n_components_):
            raise ValueError(
                f"n_components has changed from {self.n_components_} to {self.n_components} "
                "between calls to partial_fit. Set it back, or start again with fit."
            )
        self._check_same_place("partial_fit", rows, self._seen.empty)
        self._add(rows.from_home(self._seen), rows, None)

    def _add(self, seen: SeenRows, rows: Rows, batch_rows: int | None) -> None:
        if rows.is_read_once:
            batch_rows = int(self.batch_size or 1)
        else:
            batch_rows = min(batch_rows or rows.n_rows, rows.n_rows)
        self._keep(with_rows(seen, rows, self.n_components_, batch_rows), rows)

    def _keep(self, seen: SeenRows, rows: Rows) -> None:
        self._seen, self._solution = rows.to_home(seen), {}
        self.n_samples_seen_ = as_count(seen.weight)
        for name in _SOLVED:
            self.__dict__.pop(name, None)

    def _solve(self) -> dict[str, Any]:
        rows = through_device(self._seen.rows(), self.device)
        with scope.around(rows.like):
            found = solve(rows.from_home(self._seen), self._plan(), self.n_components_)
            return _solved_attributes(rows, *found)

    def _read(self, name: str) -> Any:
        solution = vars(self).get("_solution", {})  # another thread's batch may replace it
        if not solution:
            check_is_fitted(self)
            solution.update(scope.public_call(IncrementalPCA._solve)(self))
        return solution[name]

    def _fitted_state(self) -> dict[str, Any]:
        """A file holds the solved attributes themselves."""
        state = super()._fitted_state()
        if self.__sklearn_is_fitted__():
            state |= {name: getattr(self, name) for name in _SOLVED} | {"_solution": {}}
        return state


class _SolvedWhenRead:
    """Stands for an attribute that the estimator itself does not hold."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, model: IncrementalPCA | None, owner: type | None = None) -> Any:
        return self if model is None else model._read(self._name)


for _name in _SOLVED:
    setattr(IncrementalPCA, _name, _SolvedWhenRead(_name))


def _may_overflow(rows: Rows) -> bool:
    """Whether the sum of the columns' variances could be beyond the type of the rows."""
    limit = float(namespace(rows.like).finfo(rows.like.dtype).max)
    return float(rows.largest[0]) > (limit / (4 * rows.n_columns)) ** 0.5


def _solved_attributes(rows: Rows, result: PCAResult, moments: Moments) -> dict[str, Any]:
    variances = like_input(moments.variances_in_units * moments.unit * moments.unit, rows)
    found = attributes_of(rows.to_home(result)) | {"var_": rows.to_home(variances)}
    return {name: found[name] for name in _SOLVED}
