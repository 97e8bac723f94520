"""The FactorAnalysis estimator."""

from dataclasses import replace
from typing import Literal, Self, get_args

from mvarray._options import check_choice, check_count
from mvarray._public import public_class
from mvarray._reporting import warn
from mvarray._types import ArrayLike, Data, Device, Out, RandomState, Weights
from mvarray.data._checks.convert import move_argument
from mvarray.data._checks.gaps import Gaps, Missing
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._estimator import LatentTransformer
from mvarray.decomposition._factors.correlations import as_analysed
from mvarray.decomposition._factors.function import fit
from mvarray.decomposition._factors.plan import Method, Plan, too_many_factors
from mvarray.decomposition._factors.result import ScoreMethod
from mvarray.decomposition._factors.wide import correlations_for_factors, read_for_factors
from mvarray.decomposition._rotation.function import Rotation
from mvarray.decomposition._sample import Sample
from mvarray.stats._estimates import Correlation
from mvarray_backends.arrays import Array, cast, detach, namespace, to_host


@public_class
class FactorAnalysis(LatentTransformer):
    """Factor analysis, as a scikit-learn estimator. ``factor_analysis`` is the function.

    As in scikit-learn, data of any rank are accepted, and maximum likelihood on the covariance
    matrix divides by n and accepts constant columns.

    Parameters
    ----------
    n_components : int, optional
        The number of factors m, by default p. With 0 the variables are independent. Too many for
        the degrees of freedom give a warning.
    method : {"ml", "minres", "iterated", "principal"}, default "ml"
        Maximum likelihood; least squares off the diagonal; iterated principal factors; or the
        leading principal components.
    rotation : {"varimax", "quartimax", "equamax", "promax", "oblimin"}, optional
        A method of ``rotate``. The default leaves the factors unrotated.
    normalize : bool, optional
        Kaiser's normalisation while rotating. The default is True for varimax and promax alone.
    scores : {"regression", "bartlett"}, default "regression"
        The scores of least squared error, or Bartlett's unbiased ones by weighted least squares.
    standardize : bool, default False
        Analyse the correlation matrix, as R does.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    n_samples : int, optional
        The number of rows behind a precomputed matrix. The χ² test needs it.
    min_uniqueness : float, optional
        The floor of a uniqueness, as a share of its variable's variance, above 0 and at most 0.5.
        The default is 1e-6, or 1e-3 on a device without float64. R's is 0.005.
    max_iter : int, default 1000
        The most iterations of the extraction.
    tol : float, default 1e-7
        The relative size of the gradient at which to stop, or for ``"iterated"`` that of the
        change in the communalities.
    noise_variance_init : array of shape (p,), optional
        The first uniquenesses, in the units of the matrix that is analysed. The default comes
        from the squared multiple correlations. With them, ``n_init="auto"`` makes no other start.
    copy : bool, default True
        Accepted for scikit-learn's sake, with no effect: input is never written to.
    svd_method : {"lapack", "randomized"}, default "randomized"
        Accepted for scikit-learn's sake, with no effect: the eigenproblems are solved to ``tol``.
    iterated_power : int, default 3
        Accepted for scikit-learn's sake, with no effect.
    random_state : int, Generator or RandomState, default 0
        Accepted for scikit-learn's sake, with no effect: every fit starts in the same way.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        Refuse gaps; fit the complete rows; fit the matrix of observed pairs; or use all observed
        values by maximum likelihood, which with ``method="ml"`` is that of the factor model itself.
    correlation : {"pearson", "spearman", "polychoric"}, default "pearson"
        Of the values, of their ranks, or of the normal variables behind ordinal items. The last two
        imply ``standardize=True``, and exclude ``missing="ml"``.
    n_init : int or "auto", default "auto"
        The number of starts of ``"ml"`` and ``"minres"``, which are the same on every call.
        ``"auto"`` makes more than one only if the first fit may be a local optimum.

    Attributes
    ----------
    loadings_ : array of shape (p, m)
        The pattern matrix.
    components_ : array of shape (m, p)
        Its transpose.
    noise_variance_ : array of shape (p,)
        The uniquenesses.
    communalities_ : array of shape (p,)
        The variance that the factors explain.
    heywood_ : boolean array of shape (p,)
        Whether the uniqueness is at its floor.
    factor_correlation_ : array of shape (m, m)
        The identity, unless the rotation is oblique.
    mean_, scale_ : arrays of shape (p,)
        What is subtracted from each column, and what it is divided by.
    loglike_ : list of float
        The log-likelihood after each iteration. Empty without ``"ml"`` and a known sample size.
    rmsea_, tli_, bic_ : float or None
        Indices of fit, as in ``FactorAnalysisResult``.
    rmsea_interval_ : tuple of two floats, or None
        The 90% confidence interval of ``rmsea_``.
    n_iter_ : int
        The iterations of the extraction.
    converged_ : bool
        Whether both the extraction and the rotation converged.
    n_features_in_ : int
        The number of columns, p.
    feature_names_in_ : array of shape (p,)
        The names of the columns, if ``X`` was a frame with string names.
    result_ : FactorAnalysisResult
        The whole fit, with the test, the residuals and the variance explained.

    References
    ----------
    Jöreskog, K. G. (1967). Some contributions to maximum likelihood factor analysis. Psychometrika
    32, 443–482.

    Harman, H. H. and Jones, W. H. (1966). Factor analysis by minimizing residuals (minres).
    Psychometrika 31, 351–368.

    Bartlett, M. S. (1950). Tests of significance in factor analysis. British Journal of Psychology,
    Statistical Section 3, 77–85.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_wine
    >>> X = load_wine().data
    >>> model = mvarray.FactorAnalysis(3, standardize=True, rotation="varimax").fit(X)
    >>> model.noise_variance_[:3].round(2).tolist()
    [0.39, 0.73, 0.52]
    >>> model.transform(X).shape
    (178, 3)
    """

    # For the pickles of releases that had no such parameters.
    correlation: Correlation = "pearson"
    n_init: int | Literal["auto"] = "auto"

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: Method = "ml",
        rotation: Rotation | None = None,
        normalize: bool | None = None,
        scores: ScoreMethod = "regression",
        standardize: bool = False,
        precomputed: bool = False,
        n_samples: int | None = None,
        min_uniqueness: float | None = None,
        max_iter: int = 1000,
        tol: float = 1e-7,
        noise_variance_init: ArrayLike | None = None,
        copy: bool = True,
        svd_method: Literal["lapack", "randomized"] = "randomized",
        iterated_power: int = 3,
        random_state: RandomState = 0,
        device: Device | None = None,
        missing: Missing = "raise",
        correlation: Correlation = "pearson",
        n_init: int | Literal["auto"] = "auto",
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.rotation = rotation
        self.normalize = normalize
        self.scores = scores
        self.standardize = standardize
        self.precomputed = precomputed
        self.n_samples = n_samples
        self.min_uniqueness = min_uniqueness
        self.max_iter = max_iter
        self.tol = tol
        self.noise_variance_init = noise_variance_init
        self.copy = copy
        self.svd_method = svd_method
        self.iterated_power = iterated_power
        self.random_state = random_state
        self.device = device
        self.missing = missing
        self.correlation = correlation
        self.n_init = n_init

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Find the factors.

        Parameters
        ----------
        X : array of shape (n, p), or (p, p) if ``precomputed``
            One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask
            array.
        y : object, optional
            Ignored.
        sample_weight : array of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        self
            The fitted estimator.
        """
        as_scikit_learn = (
            self.method == "ml" and not self.standardize and self.correlation == "pearson"
        )
        plan = Plan(
            self.method,
            self.rotation,
            self.normalize,
            self.standardize,
            0 if as_scikit_learn else 1,
            self.min_uniqueness,
            self.max_iter,
            self.tol,
            self.missing,
            self.correlation,
            self.n_init,
        )
        if self.noise_variance_init is not None and self.n_init == "auto":
            plan = replace(plan, n_init=1)
        check_choice("scores", self.scores, get_args(ScoreMethod))
        with self._fitting(X, sample_weight) as rows:
            p = rows.n_columns
            m = p if self.n_components is None else self.n_components
            m = check_count("n_components", m, least=0)
            if m > p:
                raise ValueError(f"n_components={m} must be at most n_features={p}.")
            sample = read_for_factors(
                rows, sample_weight, self.precomputed, self.n_samples, m, plan
            )
            correlations = correlations_for_factors(sample, m, allow_constant=as_scikit_learn)
            if message := too_many_factors("n_components", m, p, self.method):
                warn(message)

            result = fit(correlations, m, plan, self._start(sample, plan), any_rank=True)
            self.result_ = result = rows.to_home(result)
            self.components_ = result.loadings.mT
            self.loadings_ = result.loadings
            self.noise_variance_ = result.uniquenesses
            self.communalities_ = result.communalities
            self.factor_correlation_ = result.factor_correlation
            self.heywood_ = result.heywood
            self.mean_ = result.mean
            self.scale_ = result.scale
            self.n_iter_ = int(result.n_iter)
            self.converged_ = bool(result.converged)
        return self

    @property
    def loglike_(self) -> list[float]:
        result = self._fitted()
        if result.history is None or result.n_samples is None:
            return []
        return [float(result.n_samples) * value for value in to_host(result.history).tolist()]

    @property
    def rmsea_(self) -> float | None:
        return _as_float(self._fitted().rmsea)

    @property
    def rmsea_interval_(self) -> tuple[float, float] | None:
        ends = self._fitted().rmsea_interval
        return None if ends is None else (float(ends[0]), float(ends[1]))

    @property
    def tli_(self) -> float | None:
        return _as_float(self._fitted().tli)

    @property
    def bic_(self) -> float | None:
        return _as_float(self._fitted().bic)

    def transform(self, X: Data, *, out: Out | None = None) -> Array:
        """Estimate the factors of each row, by the method that ``scores`` names.

        Parameters
        ----------
        X : array of shape (n, p)
            Rows with the columns of the fit, in any form that ``fit`` takes.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (n, m)
            The factor scores. ``FactorAnalysisResult.transform`` says what rows with gaps get.
        """
        rows = self._new_rows("transform", X)
        return rows.from_home(self._result()).transform(rows, scores=self.scores, out=out)

    def summary(self, *, digits: int = 3, cutoff: float = 0, sort: bool = False) -> str:
        """The tables of loadings, variance explained and factor correlations, and the fit.

        Parameters
        ----------
        digits : int, default 3
            Decimal places.
        cutoff : float, default 0
            Loadings smaller than this in magnitude are left blank.
        sort : bool, default False
            Group the variables by the factor on which they load most.

        Returns
        -------
        str
            Plain text, which shows as itself at a prompt.
        """
        return self._fitted().summary(digits=digits, cutoff=cutoff, sort=sort)

    def _open_rows(
        self, X: Data, sample_weight: Weights | None, keep_gradients: bool, gaps: Gaps
    ) -> Rows:
        X = as_analysed(X, self.correlation)
        return super()._open_rows(X, sample_weight, keep_gradients, gaps)

    def _start(self, sample: Sample, plan: Plan) -> Array | None:
        if self.noise_variance_init is None:
            return None
        deviations = sample.scaling(standardize=True).divisor
        given = move_argument(self.noise_variance_init, "noise_variance_init", deviations)
        xp, start = namespace(given), cast(detach(given), deviations.dtype)
        if start.shape != deviations.shape[1:] or not bool(
            xp.all(xp.isfinite(start) & (start > 0))
        ):
            raise ValueError(
                f"noise_variance_init must hold {deviations.shape[1]} finite positive numbers, "
                "one for each feature."
            )
        return start[None, :] if plan.in_standard_units else start / deviations / deviations


def _as_float(value: Array | None) -> float | None:
    return None if value is None else float(value)
