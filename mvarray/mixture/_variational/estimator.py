"""The variational Gaussian mixture estimator."""

from typing import Literal

import numpy as np

from mvarray._public import public_class
from mvarray._types import ArrayLike, Device, Path, RandomState
from mvarray.data._checks.gaps import MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.estimator_base import PEER_ADVICE, GaussianEstimator
from mvarray.mixture._gaussian.outcome import GaussianFit
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import Effort
from mvarray.mixture._result import warn_of_trouble
from mvarray.mixture._starts import MixtureInit
from mvarray.mixture._summary import labels_and_sizes
from mvarray.mixture._variational.em import EarlierFit
from mvarray.mixture._variational.fit import fit_variational
from mvarray.mixture._variational.prior import (
    BayesianCovarianceType,
    ConjugatePrior,
    GivenPrior,
    WeightPrior,
)
from mvarray.mixture._variational.strengths import Strengths
from mvarray_backends.arrays import (
    Array,
    cast,
    from_host,
    namespace,
    to_host,
    to_host_together,
    widest_float,
)


@public_class
class BayesianGaussianMixture(GaussianEstimator):
    """A Gaussian mixture fitted by variational inference, which lets spare components empty.

    As in scikit-learn, labels, posteriors and scores use the expected log of each component's
    weight × density. So ``score_samples`` lies a little below the log of a true density.

    Parameters
    ----------
    n_components : int, default 1
        k, from 1 to n: the most components that the fit may use.
    covariance_type : {"full", "tied", "diag", "spherical"}, default "full"
        A matrix for each component, one for all, a diagonal for each, or a variance for each.
    tol : float, default 1e-3
        Stop when the whole lower bound, not that per row, changes by less than this. Unless it is
        0, a change within the bound's rounding error also stops the fit.
    reg_covar : float or "auto", default "auto"
        What is added to the variances of each component's rows. "auto" adds to each fitted
        variance 10⁻⁶ of that variable's pooled variance within components.
    max_iter : int, default 100
        The most iterations of one run. 0 gives the start itself.
    n_init : int, default 1
        Restarts, at most 100,000. The highest bound wins. From 2 on, the last third of the k-means
        starts see whitened rows.
    init_params : {"kmeans", "k-means++", "random_from_data", "random"}, default "kmeans"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one.
    weight_concentration_prior_type : str, default "dirichlet_process"
        That, cut off after k components, or a symmetric "dirichlet_distribution".
    weight_concentration_prior : float, optional
        Above 0, and by default 1 / k. A lower one favours fewer components.
    mean_precision_prior : float, optional
        How many rows ``mean_prior`` counts for in each mean. Above 0, and by default 1.
    mean_prior : array (p,), optional
        Where the means are drawn to. The default is the mean of the rows.
    degrees_of_freedom_prior : float, optional
        Those of the Wishart prior on the precisions. Above p − 1, and by default p.
    covariance_prior : float or array, optional
        The inverse of that prior's scale: (p, p) for "full" and "tied", (p,) for "diag", and a
        number for "spherical". The default is the sample covariance, its diagonal, or its mean.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    warm_start : bool, default False
        Let each ``fit`` after the first continue from the fitted posterior.
    verbose : int, default 0
        Above 0, show a progress bar.
    verbose_interval : int, default 10
        No effect: the bar moves at every iteration.
    init_labels : integer array (n,), optional
        A partition to start from, in place of ``init_params``.
    checkpoint : path, optional
        Keep the progress in this file. After a kill, the same call resumes from it.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "ml"}, default "raise"
        Refuse NaN, fit the complete rows, or use all observed values. New rows are treated alike.
        A row that is dropped, or has no value, gets label −1.

    Attributes
    ----------
    weights_ : array (k,)
        The expected shares, which sum to 1. Those of unused components are near 0.
    means_ : array (k, p)
        The expected centres.
    covariances_, precisions_, precisions_cholesky_ : arrays
        The expected precisions, with their inverses and factors: (k, p, p) for "full", (p, p) for
        "tied", (k, p) for "diag" and (k,) for "spherical".
    weight_concentration_ : array (k,), or a pair of them
        The posterior's Dirichlet parameters, or under a process those of its beta distributions.
    mean_precision_ : array (k,)
        ``mean_precision_prior_`` plus each component's count of rows.
    degrees_of_freedom_ : array (k,), or a float for "tied"
        ``degrees_of_freedom_prior_`` plus those counts, or plus their mean.
    weight_concentration_prior_, mean_precision_prior_, degrees_of_freedom_prior_ : floats
        As given, or their defaults.
    mean_prior_, covariance_prior_ : arrays, or a float for a "spherical" covariance
        Likewise.
    labels_ : array (n,)
        Each row's most probable component.
    converged_ : bool
        Whether ``tol`` ended the best run.
    n_iter_ : int
        The iterations of that run.
    lower_bound_ : float
        The lower bound on the log-evidence of all rows. As in scikit-learn, it lacks the terms
        that depend only on the prior and the size of the data, so it compares only like fits.
    lower_bounds_ : list of n_iter_ floats
        The same after each iteration.
    history_ : array (n_iter_,)
        Those as an array.
    n_features_in_ : int
        p.
    feature_names_in_ : array (p,)
        The column names, if the data had any.

    References
    ----------
    Bishop, C. M. (2006). Pattern Recognition and Machine Learning, chapter 10. Springer.

    Blei, D. M. and Jordan, M. I. (2006). Variational inference for Dirichlet process mixtures.
    Bayesian Analysis 1.

    Examples
    --------
    >>> import numpy as np
    >>> import mvarray
    >>> X = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[0], [10]], 100, axis=0)
    >>> model = mvarray.BayesianGaussianMixture(5, random_state=0).fit(X)
    >>> sorted(model.weights_.round(1).tolist())
    [0.0, 0.0, 0.0, 0.5, 0.5]
    """

    _floor_shares: Array | None = None
    _fitted_reg_covar: float | str | None = None

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: BayesianCovarianceType = "full",
        tol: float = 1e-3,
        reg_covar: float | Literal["auto"] = "auto",
        max_iter: int = 100,
        n_init: int = 1,
        init_params: MixtureInit = "kmeans",
        weight_concentration_prior_type: WeightPrior = "dirichlet_process",
        weight_concentration_prior: float | None = None,
        mean_precision_prior: float | None = None,
        mean_prior: ArrayLike | None = None,
        degrees_of_freedom_prior: float | None = None,
        covariance_prior: float | ArrayLike | None = None,
        random_state: RandomState = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        init_labels: ArrayLike | None = None,
        checkpoint: Path | None = None,
        device: Device | None = None,
        missing: MissingML = "raise",
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weight_concentration_prior_type = weight_concentration_prior_type
        self.weight_concentration_prior = weight_concentration_prior
        self.mean_precision_prior = mean_precision_prior
        self.mean_prior = mean_prior
        self.degrees_of_freedom_prior = degrees_of_freedom_prior
        self.covariance_prior = covariance_prior
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.init_labels = init_labels
        self.checkpoint = checkpoint
        self.device = device
        self.missing = missing

    def _fit(self, rows: Rows, k: int, given: Given, effort: Effort, init: MixtureInit) -> None:
        fit, prior = fit_variational(
            rows,
            k,
            given,
            self._earlier_fit(rows) if self._continues else None,
            GivenPrior(*(getattr(self, name) for name in GivenPrior._fields)),
            effort,
            covariance_type=self.covariance_type,
            init=init,
            reg_covar=self.reg_covar,
            missing=self.missing,
            random_state=self.random_state,
            checkpoint=self.checkpoint,
            verbose=self.verbose,
        )
        self._keep_gaussians(fit, *rows.to_home([x[0, ...] for x in fit.public_gaussians()]))
        self._keep_strengths(fit.run.state.parameters.strengths)
        self._keep_prior(prior)
        self._keep_floor(fit)
        self.labels_, self._sizes = rows.to_home(labels_and_sizes(rows, self._density(rows), k))
        self.lower_bounds_ = fit.run.history[0].tolist()
        self.lower_bound_ = float(fit.run.state.history[0, -1])
        self.history_ = from_host(fit.run.history[0], self.means_)
        remedy = "Raise reg_covar or covariance_prior."
        warn_of_trouble(fit.em, fit.run, effort.max_iter, remedy, PEER_ADVICE)

    def _keep_strengths(self, strengths: Strengths) -> None:
        def kept(values: np.ndarray) -> Array:
            return from_host(values, self.means_)

        self.weights_ = kept(strengths.weights()[0])
        concentrations, mean_precisions, freedoms = (part[0] for part in strengths)
        self.weight_concentration_ = (
            tuple(map(kept, concentrations)) if strengths.is_process else kept(concentrations[0])
        )
        self.mean_precision_ = kept(mean_precisions)
        is_tied = self.covariance_type == "tied"
        self.degrees_of_freedom_ = float(freedoms[0]) if is_tied else kept(freedoms)

    def _keep_prior(self, prior: ConjugatePrior) -> None:
        self.weight_concentration_prior_ = prior.concentration
        self.mean_precision_prior_ = prior.mean_precision
        self.degrees_of_freedom_prior_ = prior.freedom
        self.mean_prior_ = from_host(to_host(prior.mean)[0, 0].copy(), self.means_)
        scale = to_host(prior.scale).item()
        with np.errstate(over="ignore", under="ignore"):  # covariances_ has warned of that
            scatter = to_host(prior.scatter)[0, 0].astype(np.float64) / scale / scale
            is_number = self.covariance_type == "spherical"
            self.covariance_prior_ = (
                float(scatter[0]) if is_number else from_host(scatter, self.means_)
            )

    def _keep_floor(self, fit: GaussianFit) -> None:
        """A warm start from a higher floor would lower the bound."""
        rows, variances = fit.em.rows, fit.problem.units.variances
        floor = namespace(variances).minimum(fit.run.state.parameters.gaussians.floor, variances)
        self._floor_shares = rows.to_home(cast(floor / variances, rows.like.dtype))
        self._fitted_reg_covar = self.reg_covar

    def _earlier_fit(self, rows: Rows) -> EarlierFit:
        shares = self._floor_shares if self.reg_covar == self._fitted_reg_covar else None
        return EarlierFit(self._strengths(), self.lower_bound_, rows.from_home(shares))

    def _strengths(self) -> Strengths:
        """From the attributes, which people may have assigned."""
        pair, freedoms = self.weight_concentration_, self.degrees_of_freedom_
        parts = [*(pair if isinstance(pair, tuple | list) else [pair]), self.mean_precision_]
        if getattr(freedoms, "ndim", 0):
            found = to_host_together(*parts, freedoms)
        else:
            found = [*to_host_together(*parts), np.full(self.means_.shape[0], float(freedoms))]
        # In float32, what an empty component has from a very weak prior rounds to its limit.
        table = np.maximum(np.array([found], np.float64), 1e-100)
        table[:, -1] = np.maximum(table[:, -1], (self.means_.shape[1] - 1) * (1 + 1e-15))
        return Strengths(table[:, :-2], table[:, -2], table[:, -1])

    def _gaussians(self, rows: Rows | None = None) -> GaussianDensity:
        plain = super()._gaussians(rows)
        log_weights = self._strengths().expectations(plain.n_columns)[0]
        log_weights = from_host(log_weights, plain.means, widest_float(plain.means))
        return GaussianDensity(plain.weights, plain.means, plain.whiteners, log_weights)
