"""The PCA estimator."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal, Self

from mvarray._public import public_class
from mvarray._reporting import warn
from mvarray._types import Data, Device, RandomState, Weights
from mvarray.data._checks.gaps import Missing
from mvarray.data._rows.complete import NoCompleteRowError
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._pca.base_estimator import ComponentsTransformer, attributes_of
from mvarray.decomposition._pca.function import fit, fit_to_moments
from mvarray.decomposition._pca.incomplete import Continued, pairs_of_complete_rows
from mvarray.decomposition._pca.plan import NComponents, Plan, Solver, make_plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.room import check_room
from mvarray.decomposition._sample import read_sample, sample_of
from mvarray.stats._incomplete.pairs import Pairs
from mvarray.stats._moments import Moments, merge_moments, moments
from mvarray_backends.arrays import Array


@public_class
class PCA(ComponentsTransformer):
    """Principal component analysis, as a scikit-learn estimator. ``pca`` is the function.

    Parameters
    ----------
    n_components : int, float or "mle", optional
        A count from 0; a share of the variance between 0 and 1, for the fewest components that
        reach it; or Minka's choice, which needs n ≥ p. The default is all min(n, p).
    standardize : bool, default False
        Analyse the correlation matrix.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    n_samples : int, optional
        The number of rows behind a precomputed matrix. ``"mle"`` needs it.
    whiten : bool, default False
        Have ``transform`` give scores of variance 1.
    svd_solver : {"auto", "covariance_eigh", "full", "gram", "randomized"}, default "auto"
        The eigenpairs of the p×p matrix; the SVD of the data; the eigenpairs of the n×n inner
        products; or subspace iteration, which is approximate and needs a count. ``"auto"``
        chooses by shape among the exact three and Lanczos iteration, which runs to convergence.
        ``"arpack"`` is accepted as such a choice. A precomputed matrix takes ``"auto"`` or
        ``"covariance_eigh"``.
    iterated_power : int or "auto", default "auto"
        The iterations of ``"randomized"``: by default 7, or 4 if k is at least min(n, p) / 10.
    n_oversamples : int, default 10
        The directions that ``"randomized"`` follows beyond the k that are wanted.
    random_state : int, Generator or RandomState, optional
        The seed of ``"randomized"``.
    copy : bool, default True
        Accepted for scikit-learn's sake, with no effect: input is never written to.
    tol : float, default 0.0
        Accepted for scikit-learn's sake, with no effect.
    power_iteration_normalizer : {"auto", "QR", "LU", "none"}, default "auto"
        Accepted for scikit-learn's sake, with no effect: QR is always used.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        What NaN in rows means: an error; that the row is left out; or that the matrix comes from
        the observed pairs, or from all observed values by maximum likelihood, which needs n > p.
        These two solve that matrix whatever ``svd_solver`` says. It governs new rows as well.

    Attributes
    ----------
    components_ : array of shape (k, p)
        Orthonormal rows, each with its largest entry positive.
    explained_variance_ : array of shape (k,)
        The eigenvalues, falling.
    explained_variance_ratio_ : array of shape (k,)
        Their shares of the total variance.
    singular_values_ : array of shape (k,), or None
        Of the centred and scaled data. None for a precomputed matrix with no ``n_samples``.
    loadings_ : array of shape (p, k)
        The components in columns, each times its standard deviation.
    mean_, scale_ : arrays of shape (p,)
        What is subtracted from each column, and what it is divided by.
    noise_variance_ : float
        The mean of the p − k eigenvalues left out, zeros included.
    n_components_ : int
        The count kept, k.
    n_samples_ : int, float or None
        The number of rows seen or the sum of their weights, if known.
    n_features_in_ : int
        The number of columns, p.
    feature_names_in_ : array of shape (p,)
        The names of the columns, if ``X`` was a frame with string names.
    result_ : PCAResult
        The whole fit, as ``pca`` returns it.

    References
    ----------
    Halko, N., Martinsson, P.-G. and Tropp, J. A. (2011). Finding structure with randomness:
    probabilistic algorithms for constructing approximate matrix decompositions. SIAM Review 53,
    217–288.

    Minka, T. P. (2000). Automatic choice of dimensionality for PCA. Advances in Neural Information
    Processing Systems 13, 598–604.

    Tipping, M. E. and Bishop, C. M. (1999). Probabilistic principal component analysis. Journal of
    the Royal Statistical Society, Series B 61, 611–622.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> model = mvarray.PCA(2).fit(X)
    >>> model.explained_variance_.round(2).tolist()
    [4.23, 0.24]
    >>> model.transform(X[:1]).round(2).tolist()
    [[-2.68, 0.32]]
    """

    scale_: Array
    n_samples_: int | float | None
    _moments: Moments | None
    _pairs: tuple[Array, ...] | None = None
    """The fields of ``Pairs``, which take over from the moments once ``partial_fit`` meets gaps."""

    def __init__(
        self,
        n_components: NComponents = None,
        *,
        standardize: bool = False,
        precomputed: bool = False,
        n_samples: int | None = None,
        whiten: bool = False,
        svd_solver: Solver = "auto",
        iterated_power: int | Literal["auto"] = "auto",
        n_oversamples: int = 10,
        random_state: RandomState = None,
        copy: bool = True,
        tol: float = 0.0,
        power_iteration_normalizer: Literal["auto", "QR", "LU", "none"] = "auto",
        device: Device | None = None,
        missing: Missing = "raise",
    ) -> None:
        self.n_components = n_components
        self.standardize = standardize
        self.precomputed = precomputed
        self.n_samples = n_samples
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.random_state = random_state
        self.copy = copy
        self.tol = tol
        self.power_iteration_normalizer = power_iteration_normalizer
        self.device = device
        self.missing = missing

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array of shape (n, p), or (p, p) if ``precomputed``
            One observation a row. Also a frame, ``.npy`` files, a source of blocks, a Dask array
            or a SciPy sparse matrix.
        y : object, optional
            Ignored.
        sample_weight : array of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        self
            The fitted estimator.
        """
        plan = self._plan()
        with self._fitting(X, sample_weight) as rows:
            result, sample = fit(rows, sample_weight, self.precomputed, self.n_samples, plan)
            can_continue = not (self.precomputed or sample.moments.is_diagonal or rows.has_gaps)
            self._pairs = None
            self._moments = rows.to_home(sample.moments) if can_continue else None
            return self._set_attributes(rows.to_home(result))

    def partial_fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Add rows. The model is that of all rows so far, once their weights sum to more than 1.

        It keeps a p×p matrix and solves it at each call, whatever ``svd_solver`` says. It can
        continue a ``fit`` that formed that matrix from complete rows. Rows with gaps need
        ``missing="drop"`` or ``"pairwise"``, which warns while some pair has too few rows.

        Parameters
        ----------
        X : array of shape (n, p)
            The next rows. One is enough.
        y : object, optional
            Ignored.
        sample_weight : array of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        self
            The updated estimator.
        """
        plan = self._plan()
        if self.precomputed:
            raise ValueError("partial_fit takes rows of data. Call fit for a precomputed matrix.")
        is_first = not hasattr(self, "_moments")
        with suppress(NoCompleteRowError), self._fitting(X, sample_weight, reset=is_first) as rows:
            check_room("covariance_eigh", rows, plan)
            if isinstance(plan.n_components, int) and plan.n_components > rows.n_columns:
                raise ValueError(
                    f"n_components={plan.n_components} must be at most n_features={rows.n_columns}."
                )
            if rows.has_gaps or self._pairs:
                self._add_pairs(rows, plan)
                return self
            seen, earlier = moments(rows, precise=True), self._earlier_moments(rows)
            seen = seen if earlier is None else merge_moments(earlier, seen)
            if float(seen.weight[0]) > 1:
                result = fit_to_moments(sample_of(rows, seen), plan, is_last=False)
                self._set_attributes(rows.to_home(result))
            self._moments = rows.to_home(seen)
        return self

    def _plan(self) -> Plan:
        return make_plan(
            self.n_components,
            self.standardize,
            self.whiten,
            self.svd_solver,
            self.iterated_power,
            self.n_oversamples,
            self.random_state,
            self.missing,
        )

    def _earlier_moments(self, rows: Rows) -> Moments | None:
        if not hasattr(self, "_moments"):
            return None
        if self._moments is None:
            raise ValueError(
                "partial_fit cannot continue a fit that formed no covariance matrix of complete "
                'rows. Fit such rows with svd_solver="covariance_eigh", use partial_fit from '
                "the first rows, or use IncrementalPCA, which can continue any fit."
            )
        self._check_same_place("partial_fit", rows, self._moments.weight)
        return rows.from_home(self._moments)

    def _add_pairs(self, rows: Rows, plan: Plan) -> None:
        if plan.gaps.missing != "pairwise":
            raise ValueError(
                f'partial_fit cannot take rows with gaps under missing="{plan.gaps.missing}". Pass '
                'missing="pairwise", or give fit all the pieces: EM reads them several times.'
            )
        earlier: Pairs | None
        if self._pairs:
            self._check_same_place("partial_fit", rows, self._pairs[0])
            earlier = Pairs(*rows.from_home(self._pairs))
        else:
            seen = self._earlier_moments(rows)
            earlier = None if seen is None else pairs_of_complete_rows(seen)
        so_far = Continued(rows, earlier)
        try:
            sample = read_sample(
                so_far,
                None,
                False,
                None,
                gaps=plan.gaps,
                standardize=plan.standardize,
                indefinite="keep any estimate",
            )
        except ValueError as error:
            if so_far.summary is earlier:  # the fault is in these rows, which were not added
                raise
            warn(f"partial_fit kept the rows, but needs more to update the model. {error}")
        else:
            result = fit_to_moments(replace(sample, rows=rows), plan, is_last=False)
            self._set_attributes(rows.to_home(result))
        self._moments, self._pairs = None, rows.to_home(tuple(so_far.summary))

    def _set_attributes(self, result: PCAResult) -> Self:
        self.__dict__.update(attributes_of(result))
        return self
