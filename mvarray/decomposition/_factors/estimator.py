"""The FactorAnalysis estimator."""

from typing import Any, Self

from mvarray._options import check_choice, check_count
from mvarray._public import public_class
from mvarray._reporting import warn
from mvarray._types import RandomState
from mvarray.data._checks.convert import move_argument
from mvarray.decomposition._estimator import LatentTransformer
from mvarray.decomposition._factors.correlations import correlations_of
from mvarray.decomposition._factors.function import fit
from mvarray.decomposition._factors.plan import Plan, describe_excess
from mvarray.decomposition._factors.result import SCORE_METHODS
from mvarray.decomposition._sample import Sample, read_sample
from mvarray_backends.arrays import Array, cast, detach, namespace, to_host


@public_class
class FactorAnalysis(LatentTransformer):
    """Factor analysis of ``X`` (n, p), with the options of ``factor_analysis``.

    As in scikit-learn, ``n_components=None`` fits p factors, data of any rank are accepted, and
    maximum likelihood on the covariance matrix divides by n and accepts constant columns.
    Too many factors for the degrees of freedom give a warning. ``scores`` is "regression" or
    "bartlett", and ``noise_variance_init`` (p,) holds the first uniquenesses. ``copy``,
    ``svd_method``, ``iterated_power`` and ``random_state`` are accepted and have no effect.

    Attributes
    ----------
    components_ : array of shape (m, p)
    loadings_ : array of shape (p, m), its transpose
    noise_variance_, communalities_, heywood_, mean_, scale_ : arrays of shape (p,)
        The first holds the uniquenesses.
    factor_correlation_ : array of shape (m, m)
    loglike_ : list of the log-likelihood after each iteration; empty unless the method is "ml"
    n_iter_ : int
    converged_ : bool
    result_ : FactorAnalysisResult, with the test, the residuals and the variance explained
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str = "ml",
        rotation: str | None = None,
        normalize: bool | None = None,
        scores: str = "regression",
        standardize: bool = False,
        precomputed: bool = False,
        n_samples: int | None = None,
        min_uniqueness: float | None = None,
        max_iter: int = 1000,
        tol: float = 1e-7,
        noise_variance_init: Any = None,
        copy: bool = True,
        svd_method: str = "randomized",
        iterated_power: int = 3,
        random_state: RandomState = 0,
        device: Any = None,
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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the factors of ``X`` (n, p), whose rows count ``sample_weight`` (n,) times."""
        as_scikit_learn = self.method == "ml" and not self.standardize
        plan = Plan(
            self.method,
            self.rotation,
            self.normalize,
            self.standardize,
            0 if as_scikit_learn else 1,
            self.min_uniqueness,
            self.max_iter,
            self.tol,
        )
        check_choice("scores", self.scores, SCORE_METHODS)
        with self._fitting(X, sample_weight) as rows:
            p = rows.n_columns
            m = p if self.n_components is None else check_count("n_components", self.n_components)
            if m > p:
                raise ValueError(f"n_components={m} must be at most n_features={p}.")
            sample = read_sample(rows, sample_weight, self.precomputed, self.n_samples)
            correlations = correlations_of(sample, allow_constant=as_scikit_learn)
            if excess := describe_excess("n_components", m, p, self.method):
                warn(excess)

            self.result_ = result = rows.to_home(fit(correlations, m, plan, self._start(sample)))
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

    def transform(self, X: Any, *, out: Any = None) -> Array:
        """The factor scores (n, m) of ``X`` (n, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._new_rows("transform", X)
        return rows.from_home(self.result_).transform(rows, scores=self.scores, out=out)

    def _start(self, sample: Sample) -> Array | None:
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
        return start[None, :] if self.standardize else start / deviations / deviations
